"""A model zoo for automatic sleep staging. A research tool, not a medical device."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from sleepzoo.version import __version__

# Set this early in case the caller imports ONNX Runtime before we do. See runtime/telemetry.py.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

# Each name is imported when it is first used, so that a command pays only for what it runs.
_HOMES = {
    "Hypnogram": "domain.hypnogram",
    "Model": "runtime.model",
    "ReviewServer": "cohorts.review.server",
    "STAGES": "domain.stages",
    "SleepzooError": "domain.errors",
    "SleepzooWarning": "domain.errors",
    "Stream": "runtime.stream",
    "check_plugin": "api.training",
    "compare": "evaluation.comparison",
    "embed": "runtime.embedding",
    "evaluate": "evaluation.evaluate",
    "explain": "runtime.staging",
    "export": "exporting.export",
    "import_onnx": "exporting.importing.onnx_file",
    "info": "zoo.listing",
    "list_models": "zoo.listing",
    "load": "runtime.model",
    "personalize": "api.training",
    "pull": "api.weights",
    "push": "api.weights",
    "read_hypnogram": "io.hypnograms.reading",
    "report": "reports.report",
    "reproduce": "api.experiments",
    "review": "reports.review",
    "review_study": "cohorts.review.server",
    "sleep_statistics": "domain.statistics",
    "stage": "runtime.staging",
    "stage_cohort": "cohorts.cohort",
    "stats": "cohorts.statistics_table",
    "train": "api.training",
    "write_hypnogram": "io.hypnograms.writing",
}
__all__ = [
    "STAGES",
    "Hypnogram",
    "Model",
    "ReviewServer",
    "SleepzooError",
    "SleepzooWarning",
    "Stream",
    "__version__",
    "check_plugin",
    "compare",
    "embed",
    "evaluate",
    "explain",
    "export",
    "import_onnx",
    "info",
    "list_models",
    "load",
    "personalize",
    "pull",
    "push",
    "read_hypnogram",
    "report",
    "reproduce",
    "review",
    "review_study",
    "sleep_statistics",
    "stage",
    "stage_cohort",
    "stats",
    "train",
    "write_hypnogram",
]

if TYPE_CHECKING:
    from sleepzoo.api.experiments import reproduce
    from sleepzoo.api.training import check_plugin, personalize, train
    from sleepzoo.api.weights import pull, push
    from sleepzoo.cohorts.cohort import stage_cohort
    from sleepzoo.cohorts.review.server import ReviewServer, review_study
    from sleepzoo.cohorts.statistics_table import stats
    from sleepzoo.domain.errors import SleepzooError, SleepzooWarning
    from sleepzoo.domain.hypnogram import Hypnogram
    from sleepzoo.domain.stages import STAGES
    from sleepzoo.domain.statistics import sleep_statistics
    from sleepzoo.evaluation.comparison import compare
    from sleepzoo.evaluation.evaluate import evaluate
    from sleepzoo.exporting.export import export
    from sleepzoo.exporting.importing.onnx_file import import_onnx
    from sleepzoo.io.hypnograms.reading import read_hypnogram
    from sleepzoo.io.hypnograms.writing import write_hypnogram
    from sleepzoo.reports.report import report
    from sleepzoo.reports.review import review
    from sleepzoo.runtime.embedding import embed
    from sleepzoo.runtime.model import Model, load
    from sleepzoo.runtime.staging import explain, stage
    from sleepzoo.runtime.stream import Stream
    from sleepzoo.zoo.listing import info, list_models


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sleepzoo' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sleepzoo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
