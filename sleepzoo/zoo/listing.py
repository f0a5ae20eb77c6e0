"""What is in the zoo, as plain data."""

import re
from collections.abc import Callable, Iterator
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.io.atomic import PathLike
from sleepzoo.zoo import cache, ensembles, hub, registry
from sleepzoo.zoo.bundle import HASHED, exported_config, open_bundle, read_model_file
from sleepzoo.zoo.cards import about_entry, inputs_of
from sleepzoo.zoo.config import IMPORTED_LIMITS, About, Config
from sleepzoo.zoo.contract import Architecture, Converted, Ensemble, Setup
from sleepzoo.zoo.departures import departures_of
from sleepzoo.zoo.experiments import Experiment
from sleepzoo.zoo.locating import as_declared, local_path, locate
from sleepzoo.zoo.registry import Entry, Plugin

Row = dict[str, Any]


def list_models(pattern: str = "*") -> list[dict[str, Any]]:
    """List what is installed or pulled. This never uses the network.

    Parameters
    ----------
    pattern : str
        Keep the names that match it. It takes the wildcards `*` and `?`.

    Returns
    -------
    list of dict
        Each architecture followed by its weights, then the ensembles, what was pulled from the Hub, and the
        experiments. A row has `name`, `kind`, `status` and `summary`. Weights also have `architecture`, `licence`,
        `training_data`, `shortest_minutes`, `bytes` (to download, or else on disk), and `kappa` with what it was
        `measured_on`. An ensemble is weights with `members`, and with no architecture.

    Examples
    --------
    >>> [(row["name"], row["licence"]) for row in sleepzoo.list_models("ensemble*")]
    [('ensemble', 'MIT'), ('ensemble-gssc', 'AGPL-3.0')]
    """
    rows = []
    for name, kind, make_row in _everything():
        if fnmatch(name, pattern):
            try:
                rows.append(make_row())
            except SleepzooError as error:
                warn(f"{name} cannot be used: {error}")
                rows.append({"name": name, "kind": kind, "status": "broken", "summary": str(error)})
    return rows


def info(name: PathLike) -> dict[str, Any]:
    """Describe one thing in the zoo. This never uses the network.

    Parameters
    ----------
    name : str or path
        An architecture, weights, an ensemble, an experiment, a bundle's folder, an exported file, or an `hf:`
        address that has been pulled.

    Returns
    -------
    dict
        Its `name` and `kind`, and what else is known: for weights, the licence, the training data, the measured
        `results` and the options.

    Examples
    --------
    >>> sleepzoo.info("ensemble")["members"]
    ['robustsleepnet-no-dodh', 'seqsleepnet-shhs']
    """
    if lineup := ensembles.lineup_of(name):
        return _of_ensemble_folder(lineup) if local_path(name) else _of_ensemble(lineup.ensemble)
    if local_path(name) or str(name).startswith(cache.HUB_PREFIX):
        return _of_stored(name)
    if entry := registry.find_entry(str(name)):
        if cache.status_of(entry) in ("embedded", "cached"):
            return _weights_row(entry) | _of_stored(name)
        options = entry.architecture.defaults | dict(getattr(entry.weights, "options", {}))
        facts = {"options": options, "inputs": msgspec.to_builtins(inputs_of(entry))}
        return _weights_row(entry) | facts | msgspec.to_builtins(about_entry(entry))
    if not registry.installed(str(name)) and any(each.name == name for _, each in registry.experiments()):
        return _of_experiment(registry.find_experiment(str(name)))
    return _of_architecture(registry.find_architecture(str(name)))


def _everything() -> Iterator[tuple[str, str, Callable[[], Row]]]:
    """Yield each name and its kind, with a function that makes its row."""
    for plugin in registry.installed():
        if plugin.problem:
            warn(f"The plugin {plugin.name} of {plugin.package} cannot be used: {plugin.problem}")
        if plugin.problem or plugin.architecture:
            yield plugin.name, "architecture", partial(_plugin_row, plugin)
        if architecture := plugin.architecture:
            for entry in (Entry(architecture, weights) for weights in architecture.weights):
                yield entry.name, "weights", partial(_weights_row, entry)
    for ensemble in registry.ensembles():
        yield ensemble.name, "weights", partial(_ensemble_row, ensemble)
    for address, folder in hub.pulled():
        yield address, "weights", partial(_hub_row, address, folder)
    for _, experiment in registry.experiments():
        yield experiment.name, "experiment", partial(_experiment_row, experiment)


def _plugin_row(plugin: Plugin) -> Row:
    summary = plugin.problem or (plugin.architecture.summary if plugin.architecture else "")
    return {"name": plugin.name, "kind": "architecture", "status": plugin.status, "summary": summary}


def _weights_row(entry: Entry) -> Row:
    weights, status = entry.weights, cache.status_of(entry)
    is_published = isinstance(weights, Setup) and status == "cached"
    about = open_bundle(cache.folder_of(entry)).config.about if is_published else about_entry(entry)
    row = _row_about(about, status, entry.architecture.name, _size(entry))
    if isinstance(weights, Setup) and not is_published:
        row["summary"] = f"A paper's set-up for {weights.dataset}."
    return row | {"name": entry.name}


def _ensemble_row(ensemble: Ensemble) -> Row:
    entries = ensembles.entries_of(ensemble)
    sizes = [size for entry in entries if (size := _size(entry))]
    size = sum(sizes) if len(sizes) == len(entries) else None
    row = _row_about(ensembles.about_ensemble(ensemble), ensembles.status_of(ensemble), None, size)
    return row | {"summary": ensemble.summary, "members": [entry.name for entry in entries]}


def _hub_row(address: str, folder: Path) -> Row:
    config = open_bundle(folder).config
    return _row_about(config.about, "cached", config.architecture, _size_on_disk(folder)) | {"name": address}


def _experiment_row(experiment: Experiment) -> Row:
    return {"name": experiment.name, "kind": "experiment", "status": "experiment", "summary": experiment.summary}


def _row_about(about: About, status: str, architecture: str | None, size: int | None) -> Row:
    """Give the facts that a user chooses weights by."""
    result = next((each for each in about.results if each.kappa is not None), None)
    # A sentence ends at a full stop before a capital, unless that follows a short word such as "St.".
    first_sentence = re.split(r"(?<=\S{3}\.)\s+(?=[A-Z])", about.training_data)[0]
    return {
        "name": about.name,
        "kind": "weights",
        "status": status,
        "summary": first_sentence or "Its training data is not stated.",
        "architecture": architecture,
        "licence": about.licence,
        "training_data": about.training_data,
        "shortest_minutes": about.shortest_minutes,
        "bytes": size,
        "kappa": result and result.kappa,
        "measured_on": result and f"{result.dataset}. {result.method}",
    }


def _size(entry: Entry) -> int | None:
    if isinstance(entry.weights, Converted) and all(file.size for file in entry.weights.files):
        return sum(file.size for file in entry.weights.files)
    return _size_on_disk(cache.folder_of(entry))


def _size_on_disk(folder: Path) -> int | None:
    return sum((folder / name).stat().st_size for name in HASHED if (folder / name).is_file()) or None


def _of_architecture(architecture: Architecture) -> Row:
    entries, paper = [Entry(architecture, weights) for weights in architecture.weights], architecture.paper
    default = registry.default_entry(architecture)
    return {
        "name": architecture.name,
        "kind": "architecture",
        "summary": architecture.summary,
        "rate": architecture.rate,
        "any_channels": architecture.any_channels,
        "optional_channels": architecture.optional_channels,
        "whole_recording": architecture.whole_recording,
        "options": architecture.defaults,
        "install": registry.missing_requirements(architecture),
        "default_weights": default and default.name,
        "licence": default and about_entry(default).licence,
        "weights": {entry.name: cache.status_of(entry) for entry in entries},
        "experiments": [experiment.name for experiment in architecture.experiments],
        "citation": paper and paper.citation,
        "paper_figures": list(paper.figures) if paper else [],
        "departures": list(paper.departures) if paper else [],
    }


def _of_ensemble(ensemble: Ensemble) -> Row:
    return _ensemble_row(ensemble) | msgspec.to_builtins(ensembles.about_ensemble(ensemble))


def _of_ensemble_folder(lineup: ensembles.Lineup) -> Row:
    about = ensembles.about_ensemble(lineup.ensemble, [_stored_config(member).about for member in lineup.members])
    facts = {"name": about.name, "kind": "weights", "path": str(lineup.folder), "members": lineup.ensemble.members}
    return facts | msgspec.to_builtins(about)


def _of_experiment(experiment: Experiment) -> Row:
    return _experiment_row(experiment) | {
        "dataset": experiment.dataset,
        "arms": [f"{arm.group}: {arm.label}" if arm.group else arm.label for arm in experiment.arms],
        "notes": list(experiment.notes),
        "citation": experiment.citation,
        "command": f"sleepzoo reproduce {experiment.name} DIR -o OUT",
    }


def _of_stored(model: PathLike) -> Row:
    config = _stored_config(model)
    facts = msgspec.to_builtins(config)
    about = facts.pop("about")
    if departures := departures_of(config.about):
        about["caution"] = f"{departures} {about['caution']}".strip()
    if config.is_imported:
        about["limits"] = IMPORTED_LIMITS
    return {"name": about["name"], "kind": "weights", "path": str(locate(model))} | about | facts


def _stored_config(model: PathLike) -> Config:
    path = locate(model)
    if path.is_dir():
        return as_declared(model, open_bundle(path).config)
    import onnx

    try:
        metadata = {each.key: each.value for each in onnx.load_model_from_string(read_model_file(path)).metadata_props}
    except Exception as error:
        raise SleepzooError(f"{path} is neither a bundle's folder nor an ONNX model.") from error
    return exported_config(metadata, path)
