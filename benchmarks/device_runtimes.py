"""A step graph under runtimes that run none of our code. The tests use these too."""

import logging
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnx

# Both report usage unless these are set before they are imported. OpenVINO does so on import itself.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ["OPENVINO_TELEMETRY_OPTOUT"] = "1"

WEB = Path(__file__).parent.parent / "examples" / "web"

# From samples and a state to probabilities, valid and the next state.
Step = Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]


def under_onnxruntime(path: Path) -> Step:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    return lambda samples, state: session.run(None, {"samples": samples, "state": state})


def under_tract(path: Path) -> Step:
    import tract

    model = tract.onnx().load(str(path)).into_model().into_runnable()
    return lambda samples, state: [each.to_numpy() for each in model.run([samples, state])]


def under_openvino(path: Path) -> Step:
    import openvino

    # By default it computes in 16 bits where the processor can, and in 8 beside eight-bit weights.
    settings = {"EXECUTION_MODE_HINT": "ACCURACY", "INFERENCE_NUM_THREADS": 1}
    model = openvino.Core().compile_model(path, "CPU", settings)
    return lambda samples, state: model([samples, state]).to_tuple()


# By the name of each one's package.
RUNTIMES = {"onnxruntime": under_onnxruntime, "tract": under_tract, "openvino": under_openvino}


def first_state(path: Path) -> np.ndarray:
    return np.zeros(onnx.load(path).graph.input[1].type.tensor_type.shape.dim[0].dim_value, np.float32)


def run_steps(step: Step, state: np.ndarray, epochs: np.ndarray) -> np.ndarray:
    """Give [steps, 5] for [steps, channels, samples], with a row of NaN where `valid` is 0."""
    rows = []
    for samples in epochs:
        probabilities, valid, state = step(np.ascontiguousarray(samples), state)
        rows.append(probabilities if valid[0] else np.full(5, np.nan))
    return np.array(rows)


def has_node() -> bool:
    return shutil.which("node") is not None and (WEB / "node_modules" / "onnxruntime-web").is_dir()


def node_example(script: str, path: Path, signal: np.ndarray) -> list[str]:
    """Give the lines that a script of examples/web prints."""
    with TemporaryDirectory() as folder:
        signal.astype("<f4").tofile(samples := Path(folder, "eeg.f32"))
        # Optimising all of the WebAssembly would take far longer than the run.
        command = ["node", "--liftoff-only", str(WEB / script), str(path), str(samples)]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()


def run_steps_in_node(path: Path, epochs: np.ndarray) -> np.ndarray:
    return np.array([line.split()[1:] or ["nan"] * 5 for line in node_example("step.js", path, epochs)], float)


def mobile_verdicts(path: Path) -> dict[str, tuple[str, str]]:
    """Give, for each accelerator, the verdict of ONNX Runtime's mobile checker and its account of the partitions."""
    from onnxruntime.tools.mobile_helpers.usability_checker import analyze_model

    # The checker gives its verdicts only in its log.
    lines: list[str] = []

    class Keep(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            lines.append(record.getMessage())

    logger = logging.Logger("mobile checker", logging.INFO)
    logger.addHandler(Keep())
    analyze_model(path, logger=logger)
    verdicts = {}
    for name in ("NNAPI", "CoreML NeuralNetwork", "CoreML MLProgram"):
        verdict = next(line for line in lines if f"{name} as is: " in line).split()[-1]
        partitions, taken, nodes = re.findall(r"\d+", next(line for line in lines if f"by the {name} EP" in line))
        verdicts[name] = verdict, f"{taken} of {nodes} nodes, in {partitions} piece{'s' * (partitions != '1')}"
    return verdicts
