"""Reproducing a paper's experiment. It imports torch only when it trains."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sleepzoo.api.training import require_training
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.atomic import PathLike
from sleepzoo.signals.options import Names, ReadingOptions
from sleepzoo.training.reproduction.planning import Request, plan_runs
from sleepzoo.zoo.experiments import Experiment
from sleepzoo.zoo.registry import find_experiment


def reproduce(
    experiment: str | Experiment,
    data: PathLike | Sequence[PathLike] | None = None,
    output: PathLike | None = None,
    *,
    only: str | Sequence[str] = (),
    dry_run: bool = False,
    start_from: PathLike | None = None,
    options: Mapping[str, Any] | None = None,
    coding: str | None = None,
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    jobs: int | None = None,
    tensorboard: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Run a paper's experiment, and compare our figures with the paper's. The same call resumes it.

    Parameters
    ----------
    experiment : str or sleepzoo.plugin.Experiment
        A name that `sleepzoo list` shows, or a declaration of your own.
    data : str, Path or a sequence of them
        The folders that hold its datasets, in their providers' layout. A dry run needs none.
    output : str or Path
        A folder that is new, empty, or this experiment's own. A dry run needs none.
    only : str or sequence of str
        Start only the runs with these names, labels or groups. They may have wildcards.
    dry_run : bool
        List the runs, and start none. This needs no torch.
    start_from : str or Path, optional
        Weights to use in place of those that the experiment fine-tunes, adapts or would pretrain.
    options : mapping, optional
        Options to change, in every run whose architecture has them.
    coding : str, optional
        What a hypnogram's integers mean, and its step or column if needed, as in `rk` or `rk,step=5,column=scorer_2`.
    eeg, eog, emg : str or sequence of str, optional
        The channels to use, in place of the experiment's.
    unit : str, optional
        The signals' true unit, whatever the files say.
    jobs : int, optional
        How many nights to prepare at once, as for `train`.
    tensorboard : bool
        Also log each run to TensorBoard. It needs the `tensorboard` extra.
    **settings
        Fields of `sleepzoo.nn.Recipe` to change in every run, such as `passes` or `folds`. The results list them.

    Returns
    -------
    dict
        What `results.json` holds. Each of its `rows` has `ours` and `paper`, which map a metric to its figure.
        For a dry run, `runs` lists each run's folder, model, dataset, starting weights, options, settings and
        `method`, which is "training", "scikit-learn" or "staging only".

    Examples
    --------
    >>> runs = sleepzoo.reproduce("seqsleepnet-personalization", dry_run=True)["runs"]
    >>> runs[2]["folder"], runs[2]["settings"]["alpha"]
    ('all-alpha-0.4', 0.4)
    """
    declared = experiment if isinstance(experiment, Experiment) else find_experiment(experiment)
    patterns = [only] if isinstance(only, str) else list(only)
    request = Request(declared, patterns, options or {}, settings, str(start_from) if start_from else None)
    runs = plan_runs(request)
    if dry_run:
        facts = {"experiment": declared.name, "summary": declared.summary, "citation": declared.citation}
        return facts | {"each_subject": bool(declared.personalization), "runs": [run.as_data() for run in runs]}
    if not data or output is None:
        raise SleepzooError(f"To run {declared.name}, give the data and an output folder. A dry run needs neither.")
    require_training("Reproducing an experiment", tensorboard)
    from sleepzoo.training.reproduction.run_settings import RunSettings
    from sleepzoo.training.reproduction.running import run_experiment

    reading = ReadingOptions(eeg=eeg, eog=eog, emg=emg, unit=unit, coding=coding)
    return run_experiment(request, runs, data, RunSettings(Path(output), reading, tensorboard, jobs))
