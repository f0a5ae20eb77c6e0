"""Writing a run's bundle in two stages: the weights at once, and the card again when the figures are known."""

import hashlib
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import safetensors.torch

from sleepzoo.domain.errors import SleepzooError, log
from sleepzoo.io.atomic import write_atomically
from sleepzoo.networks.onnx_bundle import write_bundle
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.training.night_cache import Prepared
from sleepzoo.training.plan import Plan
from sleepzoo.training.provenance import Credits, describe_own_loop
from sleepzoo.zoo.bundle import CARD, WEIGHTS, Bundle, open_bundle
from sleepzoo.zoo.bundle_writer import publish, publish_as
from sleepzoo.zoo.cache import is_whole
from sleepzoo.zoo.config import About
from sleepzoo.zoo.run_folder import RUN_FOLDER

# It holds a hash of what the run last put on the card. While that stays the same, a person's edits stay too.
CARD_STAMP = ".card"


def write_weights(model: TorchModel, about: About, folder: Path, night: Prepared) -> tuple[Bundle, bool]:
    """Export the model, unless the folder has these weights already. Return the bundle, and whether it is new."""
    if _holds(folder, model):
        return open_bundle(folder), False
    (folder / RUN_FOLDER / CARD_STAMP).unlink(missing_ok=True)
    # The export is compared with torch on a real night. Flat stretches are never staged, and only amplify rounding.
    waveform, usable = night.waveform(), night.array("usable")
    signal = waveform.reshape(len(waveform), len(usable), -1)[:, usable].reshape(len(waveform), -1)
    with TemporaryDirectory(dir=folder / RUN_FOLDER) as draft:
        publish(write_bundle(model, about, Path(draft), signal), folder)
    return open_bundle(folder), True


def write_card(folder: Path, about: About) -> None:
    path, stamp = folder / RUN_FOLDER / CARD_STAMP, hashlib.sha256(msgspec.json.encode(about)).hexdigest()
    if not ((folder / CARD).exists() and path.exists() and path.read_text() == stamp):
        publish_as(folder, about, folder)
        write_atomically(path, stamp)


def write_unchanged(plan: Plan, credits: Credits, output: Path) -> None:
    """Write a file of weights as a bundle, with no training."""
    if plan.weight_file is None:
        raise SleepzooError("Training needs data. Only a file of weights, given with --from, can do without.")
    if plan.setup:
        raise SleepzooError(
            f"A set-up needs data. For a file of weights, name its architecture, {plan.architecture.name}."
        )
    model = plan.fresh_model().eval()
    if model.preprocessing.by_cohort and not model.preprocessing.cohort.any():
        raise SleepzooError(
            "This network is normalised by the statistics of its training cohort, and the file does not hold them. "
            "Give the training data too, with --steps 0: they are then computed, and the weights stay unchanged."
        )
    is_empty = not any(output.iterdir()) if output.is_dir() else not output.exists()
    if not (is_empty or _holds(output, model)):
        raise SleepzooError(f"{output} is neither empty nor a bundle of these weights. Choose another output folder.")
    about = describe_own_loop(model, plan.name, credits.bound_by(None))
    with TemporaryDirectory() as draft:
        publish(write_bundle(model, about, Path(draft)), output)
    log.info("No data was given, so the weights were written as a bundle without training.")


def _holds(folder: Path, model: TorchModel) -> bool:
    digest = hashlib.sha256(safetensors.torch.save(model.state())).hexdigest()
    return is_whole(folder) and open_bundle(folder).config.files[WEIGHTS] == digest
