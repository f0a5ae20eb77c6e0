"""Export every architecture with the tracer switched off, and compare the result with the usual export.

    python scripts/check_torch_export.py [NAME[,OPTION=VALUE...] ...]

With no names, it takes a small form of each. That is still five minutes or more, so the tests do this for one network
only. Run it after upgrading torch.
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import torch

import sleepzoo
from sleepzoo.networks import exporters
from sleepzoo.networks.onnx_bundle import write_bundle
from sleepzoo.networks.onnx_export import varied_signal
from sleepzoo.networks.torch_model import TorchModel, create
from sleepzoo.networks.tracing import eager_pipeline
from sleepzoo.zoo.config import About
from sleepzoo.zoo.registry import find_architecture, plugins

EPOCHS = 30
# Smaller forms, since torch.export takes longer with every layer and every step of a recurrent one.
SMALL = {
    "deepsleepnet": ",width=0.1,window=3",
    "deepsleepnet2017": ",width=0.1,window=3",
    "fcnnrnn": ",width=0.1,window=3",
    "gssc": ",blocks=1,layers=1,window=3",
    "hybridatt": ",window=3",
    "iitnet": ",window=3,context=2",
    "naivefusion": ",width=0.1,window=3,lstm=plain",
    "robustsleepnet": ",window=3",
    "salientsleepnet": ",window=11,stride=11,mse_width=0.2",
    "sam": ",window=4",
    "seqsleepnet": ",window=3",
    "sleepeegnet": ",width=0.1,window=3",
    "sleeptransformer": ",window=3,blocks=1",
    "timm": ",backbone=test_resnet,window=3",
    "tinysleepnet": ",width=0.1,window=3",
    "usleep": ",window=2",
    "utime": ",window=2",
    "xsleepnet1": ",width=0.1,window=3,lstm=plain",
    "xsleepnet2": ",width=0.1,window=3,lstm=plain",
}


def random_model(request: str) -> TorchModel:
    """Move the weights off their initial values, which can hide a wrong export."""
    torch.manual_seed(0)
    name, *assignments = request.split(",")
    options = dict(each.split("=") for each in assignments)
    if "normalisation" in find_architecture(name).options:
        options["normalisation"] = "night"
    model = create(name, **options)
    with torch.no_grad():
        for weights in model.network.parameters():
            weights.add_(0.01 * torch.randn_like(weights))
    return model


def measure(model: TorchModel, folder: Path, signal: np.ndarray) -> tuple[float, np.ndarray, float, set[str]]:
    """Give the CPU time to export, the probabilities, the CPU time to stage, and the step graph's operators."""
    start = time.process_time()
    write_bundle(model, About(name=model.architecture.name), folder)
    exporting, loaded, times = time.process_time() - start, sleepzoo.load(folder, threads=1), []
    for _ in range(3):
        start = time.process_time()
        probabilities = loaded.predict(signal)
        times.append(time.process_time() - start)
    facts = sleepzoo.export(folder, folder / "file.onnx", streaming=not model.architecture.whole_recording)
    return exporting, probabilities, min(times), set(facts.get("operators", ()))


def main(names: list[str]) -> None:
    print(
        "| Architecture | Difference from torch | Usual export, CPU s | torch.export | Staging time | New operators |"
    )
    print("| --- | --- | --- | --- | --- | --- |")
    failed = False
    for name in names or [each.name + SMALL.get(each.name, "") for each in plugins() if each.status == "ready"]:
        model = random_model(name)
        signal = varied_signal(len(model.options["channels"]), EPOCHS, model.architecture.rate)[:, ::-1].copy()
        try:
            with TemporaryDirectory() as first, TemporaryDirectory() as second:
                usual_seconds, _, usual_staging, usual_operators = measure(model, Path(first), signal)
                with patch.object(exporters, "with_tracer", return_value=None):
                    seconds, probabilities, staging, operators = measure(model, Path(second), signal)
        except sleepzoo.SleepzooError as error:
            print(f"| {name} | FAILED: {error} |", flush=True)
            failed = True
            continue
        gap = np.abs(probabilities - eager_pipeline(model).predict(signal)).max()
        failed |= not gap <= 1e-4
        added = ", ".join(sorted(operators - usual_operators))
        print(
            f"| {name} | {gap:.0e} | {usual_seconds:.0f} | {seconds:.0f} | {staging / usual_staging:.2f} | {added} |",
            flush=True,
        )
    sys.exit(failed)


if __name__ == "__main__":
    main(sys.argv[1:])
