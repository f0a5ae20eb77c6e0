"""Pulling and pushing weights."""

from pathlib import Path
from typing import TYPE_CHECKING

from sleepzoo.domain.errors import log, require_extra, warn
from sleepzoo.io.atomic import PathLike

if TYPE_CHECKING:
    from sleepzoo.zoo.bundle import Bundle
    from sleepzoo.zoo.contract import Converted
    from sleepzoo.zoo.registry import Entry


def pull(model: str) -> Path:
    """Put weights in the cache, whole or not at all. Their licence goes to the `sleepzoo` logger.

    Parameters
    ----------
    model : str
        A name from `sleepzoo.list_models`, or `hf:owner/repo[@revision]`. For an ensemble, every member is pulled.

    Returns
    -------
    pathlib.Path
        Their folder, which can be given wherever a model is asked for.

    Examples
    --------
    >>> sleepzoo.pull("robustsleepnet").name  # doctest: +SKIP
    'robustsleepnet-no-dodh'
    """
    from sleepzoo.zoo import cache, ensembles, hub, licences
    from sleepzoo.zoo.registry import find_ensemble, find_weights

    if model.startswith(cache.HUB_PREFIX):
        return _announced(hub.fetch(hub.parse_address(model), _verify))
    if ensemble := find_ensemble(model):
        for entry in ensembles.entries_of(ensemble):
            _pull_entry(entry)
        licence = ensembles.about_ensemble(ensemble).licence
        log.info(f"Licence of {model}: {licence}, as its strictest member's. {licences.meaning(licence)}".strip())
        return ensembles.write_folder(ensemble)
    return _pull_entry(find_weights(model))


def push(bundle: PathLike, repo: str | None = None, *, public: bool = False, personal_ok: bool = False) -> str:
    """Publish a bundle and its card to the Hugging Face Hub, in one commit.

    Weights with the name of a paper's set-up, such as `xsleepnet2-shhs`, are first compared with its recipe and its
    cohort. Any differences are given as a warning, and are put at the top of the card.

    Parameters
    ----------
    bundle : str or path
        A bundle's folder, or the name of weights that are on this machine.
    repo : str, optional
        `owner/name`, or only the name. By default the weights' name, under your account.
    public : bool
        Let everyone see it. A repository that is already public needs this too.
    personal_ok : bool
        A personalized model is health data, and goes into a public repository only with this.

    Returns
    -------
    str
        The `hf:` address.

    Examples
    --------
    >>> sleepzoo.push("runs/first", "lab/first")  # doctest: +SKIP
    'hf:lab/first'
    """
    from sleepzoo.zoo import ensembles, publishing
    from sleepzoo.zoo.bundle import open_bundle
    from sleepzoo.zoo.locating import locate
    from sleepzoo.zoo.run_folder import warn_of_unfinished_run

    ensembles.refuse(bundle, "A push")
    opened = open_bundle(locate(bundle))
    warn_of_unfinished_run(opened.folder)
    _verify(opened)
    return publishing.push(opened, repo, public, personal_ok)


def _pull_entry(entry: "Entry") -> Path:
    from sleepzoo.zoo import cache, hub, licences
    from sleepzoo.zoo.cards import about_entry
    from sleepzoo.zoo.contract import Converted, Setup

    folder = cache.folder_of(entry)
    if isinstance(entry.weights, Setup):
        return _announced(hub.fetch_setup(entry, _verify))
    if isinstance(entry.weights, Converted):
        log.info(licences.notice(about_entry(entry)))
        if cache.is_whole(folder):
            _renew_card(entry, folder)
        else:
            _convert(entry, entry.weights)
    return folder


def _convert(entry: "Entry", weights: "Converted") -> None:
    from sleepzoo.runtime.pulling import pull_from_template
    from sleepzoo.zoo import cache

    if weights.template:
        pull_from_template(entry, weights)
        return
    require_extra("train", f"Converting the authors' checkpoint of {entry.name}", "torch")
    from sleepzoo.networks.onnx_bundle import convert

    cache.make_once(cache.folder_of(entry), lambda draft: convert(entry, weights, draft))


def _renew_card(entry: "Entry", folder: Path) -> None:
    """A plugin may have corrected what it says of weights since they were pulled."""
    from contextlib import suppress

    from sleepzoo.io.atomic import WriteError
    from sleepzoo.zoo import cache
    from sleepzoo.zoo.bundle import open_bundle
    from sleepzoo.zoo.bundle_writer import seal
    from sleepzoo.zoo.locating import as_declared

    stored = open_bundle(folder).config
    if (declared := as_declared(entry.name, stored)) != stored:
        # A shared cache may be read-only, and the weights in it are as good as ever.
        with suppress(WriteError), cache.locked(folder):
            seal(folder, declared)


def _verify(bundle: "Bundle") -> None:
    from sleepzoo.runtime.model import verify

    verify(bundle)


def _announced(folder: Path) -> Path:
    from sleepzoo.zoo.bundle import open_bundle
    from sleepzoo.zoo.departures import departures_of
    from sleepzoo.zoo.licences import notice

    about = open_bundle(folder).config.about
    log.info(notice(about))
    if departures := departures_of(about):
        warn(str(departures))
    return folder
