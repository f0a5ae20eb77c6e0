"""Training, personalization and plugin checks. They import torch only when they run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sleepzoo.domain.errors import SleepzooError, require_extra
from sleepzoo.io.atomic import PathLike
from sleepzoo.signals.options import Names, ReadingOptions


def train(
    architecture: str,
    data: PathLike | Sequence[PathLike] | None,
    output: PathLike,
    *,
    start_from: PathLike | None = None,
    teachers: Sequence[PathLike] = (),
    config: PathLike | None = None,
    options: Mapping[str, Any] | None = None,
    tag: str | None = None,
    data_name: str | None = None,
    licence: str | None = None,
    citation: str | None = None,
    figures: Sequence[str] = (),
    hold_out: Sequence[str] = (),
    dataset: str | None = None,
    coding: str | None = None,
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    jobs: int | None = None,
    tensorboard: bool = False,
    **settings: Any,
) -> Path:
    """Train, fine-tune or distil a model, and write it as a bundle. The same call resumes a run that was stopped.

    Parameters
    ----------
    architecture : str
        An architecture, or a set-up of the catalogue such as `xsleepnet2-shhs`, which brings the paper's channels,
        dataset and split.
    data : str, Path, a sequence of them, or None
        Folders of recordings with hypnograms beside them, or manifests. With None, nothing is trained: the file
        that `start_from` names is written as a bundle, with its weights unchanged.
    output : str or Path
        A folder that is new, empty, or this run's own.
    start_from : str or Path, optional
        Weights of the same architecture to fine-tune: a name, a bundle's folder, `hf:owner/repo`, or a `.pt`,
        `.pth`, `.ckpt` or `.safetensors` file. They are kept unchanged if no step improves on them.
    teachers : sequence of str or Path
        Models or ensembles whose mean is part of the target. With them, unscored recordings are used too.
    config : str or Path, optional
        A TOML file of recipe fields, and a table of `[options]`.
    options : mapping, optional
        The architecture's options, which `sleepzoo.info` lists.
    tag : str, optional
        Names the weights ARCHITECTURE-TAG, after their data. The default is `custom`.
    data_name : str, optional
        What the card calls the training data.
    licence : str, optional
        An SPDX id. The copyleft or non-commercial licence of `start_from` or of a teacher overrules it.
    citation : str, optional
        How to cite these weights, for the card.
    figures : sequence of str
        Figures that you have published for these weights, a line each, for the card.
    hold_out : sequence of str
        The subjects to validate on, in place of a draw.
    dataset : str, optional
        Keep to one of the papers' datasets, such as `sleep-edf-78`.
    coding : str, optional
        What a hypnogram's integers mean, and its step or column if needed, as in `rk` or `rk,step=5,column=scorer_2`.
    eeg, eog, emg : str or sequence of str, optional
        The channels to use, in place of the automatic choice.
    unit : str, optional
        The signals' true unit, whatever the files say.
    jobs : int, optional
        How many nights to prepare at once. By default, a large dataset uses one process for each core, up to eight.
    tensorboard : bool
        Also log to `training/tensorboard` in the output. It needs the `tensorboard` extra.
    **settings
        Fields of `sleepzoo.nn.Recipe`, such as `passes`, `learning_rate` or `folds`. They override `config`,
        which overrides the plugin's recipe.

    Returns
    -------
    Path
        The bundle's folder. After a cross-validation it holds the weights of the first fold.

    Examples
    --------
    >>> options = {"lstm": "plain", "window": 4}
    >>> folder = sleepzoo.train("seqsleepnet", "nights", "runs/first", options=options, steps=2, batch_size=2)
    >>> len(sleepzoo.stage("night.edf", folder))
    60
    """
    require_training("Training", tensorboard)
    import torch

    from sleepzoo.datasets.finding import find_nights
    from sleepzoo.runtime.model import load_all
    from sleepzoo.training.identity import as_begun
    from sleepzoo.training.output import write_unchanged
    from sleepzoo.training.plan import make_plan
    from sleepzoo.training.provenance import Credits
    from sleepzoo.training.runs import Run
    from sleepzoo.training.weight_files import is_weight_file

    output, reading = Path(output), ReadingOptions(eeg=eeg, eog=eog, emg=emg, unit=unit)
    if start_from and not is_weight_file(start_from):
        start_from = as_begun(start_from, output)
    plan = make_plan(architecture, start_from, config, options or {}, settings, tag)
    credits = Credits(data_name, licence, citation=citation, figures=figures)
    if data is None:
        if teachers or hold_out or any(settings.values()):
            raise SleepzooError("Training settings were given, but no data. Add the data, or leave the settings out.")
        write_unchanged(plan, credits, output)
        return output
    nights = find_nights(data, coding, plan.setup.dataset if plan.setup else dataset)
    names = [teachers] if isinstance(teachers, str) or not isinstance(teachers, Sequence) else teachers
    loaded = load_all([as_begun(name, output) for name in names], torch.get_num_threads()) if teachers else []
    Run(plan, output, credits, loaded, reading, hold_out, tensorboard=tensorboard, jobs=jobs).execute(nights)
    return output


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
    lights_off: float | str | None = None,
    lights_on: float | str | None = None,
    tensorboard: bool = False,
    **settings: Any,
) -> Path:
    """Adapt a model to one person from one scored night, by Phan et al.'s KL-regularised fine-tuning.

    It first logs the model's accuracy on that night, and whether the paper found adapting worth it at that accuracy.
    It warns if some of the hypnogram is still model-labelled. The result is that person's health data.

    Parameters
    ----------
    model : str or Path
        The weights to adapt: a name, a bundle's folder or `hf:owner/repo`.
    recording : str or Path
        One night of the person.
    hypnogram : str or Path
        Its scoring, which may be one that was saved from `sleepzoo review`.
    output : str or Path
        A folder that is new, empty, or this run's own.
    alpha : float
        How closely to stay with the starting model, from 0 to 1.
    strategy : {"all", "epoch+softmax", "sequence+softmax", "softmax"}
        The parts to adapt.
    coding : str, optional
        What the hypnogram's integers mean, and its step or column if needed, as in `rk` or `rk,step=5,column=scorer_2`.
    eeg, eog, emg : str or sequence of str, optional
        The channels to use, in place of the automatic choice.
    unit : str, optional
        The signals' true unit, whatever the file says.
    lights_off, lights_on : float or str, optional
        For `trim="in-bed"`: seconds from the start, or a clock time. Sleep-EDF's own table is found without them.
    tensorboard : bool
        Also log to `training/tensorboard` in the output. It needs the `tensorboard` extra.
    **settings
        Fields of `sleepzoo.nn.Recipe`, such as `passes` (50) or `trim`.

    Returns
    -------
    Path
        The bundle's folder.

    Examples
    --------
    >>> folder = sleepzoo.personalize("sam-starter", "night.edf", "night.hypnogram.csv", "me", steps=1, batch_size=1)
    >>> sleepzoo.info(folder)["personal"]
    True
    """
    require_training("Personalization", tensorboard)
    from sleepzoo.datasets.finding import night_of
    from sleepzoo.training.personalization import adapt

    off, on = (None if time is None else str(time) for time in (lights_off, lights_on))
    night = replace(night_of(Path(recording), Path(hypnogram), coding), lights_off=off, lights_on=on)
    settings |= {"alpha": alpha, "strategy": strategy}
    reading = ReadingOptions(eeg=eeg, eog=eog, emg=emg, unit=unit)
    return adapt(model, night, Path(output), reading, settings, tensorboard)


def check_plugin(name: str, **options: Any) -> None:
    """Run the checks that every plugin must pass, and raise SleepzooError with how to fix each failure.

    Parameters
    ----------
    name : str
        The architecture.
    **options
        Its options, where the defaults are not the ones to check.

    Examples
    --------
    >>> sleepzoo.check_plugin("seqsleepnet", lstm="plain", window=4)
    """
    require_extra("train", "Checking a plugin", "torch")
    from sleepzoo.networks.checks import run_checks

    if failures := [f"{check}: {problem}" for check, problem in run_checks(name, options) if problem]:
        raise SleepzooError("\n".join([f"{name} fails {len(failures)} check(s).", *failures]))


def require_training(purpose: str, tensorboard: bool) -> None:
    require_extra("train", purpose, "torch", "accelerate")
    if tensorboard:
        require_extra("tensorboard", "Logging to TensorBoard", "tensorboard")
