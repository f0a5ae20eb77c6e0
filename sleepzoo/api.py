"""The public functions that may need torch. They import it only when they do."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepzoo.domain.errors import SleepzooError, log, require_extra
from sleepzoo.files.atomic import PathLike

if TYPE_CHECKING:
    from sleepzoo.zoo.bundle import Bundle

Names = str | Sequence[str] | None


def pull(model: str) -> Path:
    """Put a catalogue name's weights, or those at `hf:owner/repo[@revision]`, in the cache. Gives their folder."""
    from sleepzoo.zoo import cache, hub
    from sleepzoo.zoo.contract import Converted, Setup
    from sleepzoo.zoo.registry import find_weights

    if model.startswith(cache.HUB_PREFIX):
        return _announced(hub.fetch(hub.parse_address(model), _verify))
    entry = find_weights(model)
    folder, weights = cache.folder_of(entry), entry.weights
    if isinstance(weights, Setup):
        return _announced(hub.fetch_setup(entry, _verify))
    if isinstance(weights, Converted):
        log.info(f"Licence of {entry.name}: {weights.licence}. {weights.attribution}")
        if not cache.is_whole(folder):
            require_extra("train", f"Converting the authors' checkpoint of {entry.name}", "torch")
            from sleepzoo.networks.bundling import convert

            cache.make_once(folder, lambda draft: convert(entry, weights, draft))
    return folder


def push(bundle: PathLike, repo: str | None = None, *, public: bool = False, personal_ok: bool = False) -> str:
    """Publish a bundle to the Hub in one commit, and give its `hf:` address.

    A personalized model is health data, and goes into a public repository only with `personal_ok`.
    """
    from sleepzoo.zoo import cache, publishing
    from sleepzoo.zoo.bundle import open_bundle

    opened = open_bundle(cache.locate(bundle))
    _verify(opened)
    return publishing.push(opened, repo, public, personal_ok)


def train(
    architecture: str,
    data: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    start_from: PathLike | None = None,
    teachers: Sequence[PathLike] = (),
    config: PathLike | None = None,
    options: Mapping[str, Any] | None = None,
    tag: str | None = None,
    data_name: str | None = None,
    licence: str | None = None,
    hold_out: Sequence[str] = (),
    dataset: str | None = None,
    coding: str | None = None,
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    **settings: Any,
) -> Path:
    """Train, fine-tune or distil, and give the bundle's folder. `settings` override the recipe's fields."""
    require_extra("train", "Training", "torch", "accelerate")
    import torch

    from sleepzoo.files.datasets import find_nights
    from sleepzoo.runtime.staging import load_all, wanted_channels
    from sleepzoo.training.plan import make_plan
    from sleepzoo.training.provenance import Credits
    from sleepzoo.training.runs import Run

    plan = make_plan(architecture, start_from, config, options or {}, settings, tag)
    nights = find_nights(data, coding, plan.setup.dataset if plan.setup else dataset)
    loaded = load_all(teachers, torch.get_num_threads()) if teachers else []
    credits, wanted = Credits(data_name, licence), wanted_channels(eeg, eog, emg)
    return Run(plan, Path(output), credits, loaded, wanted, unit, hold_out).execute(nights)


def personalize(
    model: PathLike,
    recording: PathLike,
    hypnogram: PathLike,
    output: PathLike,
    *,
    alpha: float = 0.4,
    strategy: str = "all",
    coding: str | None = None,
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    **settings: Any,
) -> Path:
    """Adapt a model to one person from one scored night, and give the bundle's folder."""
    require_extra("train", "Personalization", "torch", "accelerate")
    from sleepzoo.files.nights import Night
    from sleepzoo.runtime.staging import wanted_channels
    from sleepzoo.training.personalization import adapt

    night = Night(Path(recording), Path(hypnogram), "the sleeper", coding)
    settings |= {"alpha": alpha, "strategy": strategy}
    return adapt(model, night, Path(output), wanted_channels(eeg, eog, emg), unit, settings)


def check_plugin(name: str, **options: Any) -> None:
    """Run the checks that every plugin must pass. Raises SleepzooError with how to mend each failure."""
    require_extra("train", "Checking a plugin", "torch")
    from sleepzoo.networks.checks import run_checks

    if failures := [f"{check}: {problem}" for check, problem in run_checks(name, options) if problem]:
        raise SleepzooError("\n".join([f"{name} fails {len(failures)} check(s).", *failures]))


def _verify(bundle: "Bundle") -> None:
    from sleepzoo.runtime.model import verify

    verify(bundle)


def _announced(folder: Path) -> Path:
    from sleepzoo.zoo.bundle import open_bundle

    about = open_bundle(folder).config.about
    log.info(f"Licence of {about.name}: {about.licence}. {about.attribution}".strip())
    return folder
