"""Running one ONNX graph, which may be untrusted."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.runtime.telemetry import import_onnxruntime

# A graph cannot point to another file, or use another operator set, without containing one of these.
SUSPECT_WORDS = (b"location", b"com.microsoft", b"ai.onnx.", b"org.pytorch")

Arrays = Mapping[str, np.ndarray]


class Session:
    def __init__(self, graph: bytes, source: str, threads: int | None = None) -> None:
        self._source = source
        if any(word in graph for word in SUSPECT_WORDS):
            check_graph(graph, source)
        onnxruntime = import_onnxruntime()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads or default_threads()
        # Planning each shape's memory gains no time here, and keeps a second copy of the buffers.
        options.enable_mem_pattern = False
        options.log_severity_level = 4
        options.add_session_config_entry("session.load_model_format", "ONNX")
        try:
            self._session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        except Exception as error:  # ONNX Runtime's errors share no narrower class.
            raise SleepzooError(f"{source} is not an ONNX model that can be run here: {error}") from error
        self._inputs = [each.name for each in self._session.get_inputs()]
        self._outputs = [each.name for each in self._session.get_outputs()]

    @property
    def metadata(self) -> dict[str, str]:
        return self._session.get_modelmeta().custom_metadata_map

    def __call__(self, inputs: Arrays) -> dict[str, np.ndarray]:
        try:
            outputs = self._session.run(None, {name: inputs[name] for name in self._inputs})
        except Exception as error:
            raise SleepzooError(f"{self._source} failed to run: {error}") from error
        return dict(zip(self._outputs, outputs, strict=True))


def default_threads() -> int:
    """Use at most four: each thread has a block in memory, and a night has too few blocks for more."""
    return min(available_cores(), 4)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_graph(graph: bytes, source: str) -> None:
    """Refuse a graph that refers to other files, or that uses anything but standard operators."""
    import onnx

    try:
        model = onnx.load_model_from_string(graph)
    except Exception as error:
        raise SleepzooError(f"{source} is not an ONNX model.") from error
    for part in messages_in(model):
        if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location):
            raise SleepzooError(f"{source} refers to external data. A model may not read other files.")
        if isinstance(part, onnx.NodeProto) and part.domain not in ("", "ai.onnx"):
            raise SleepzooError(f"{source} uses {part.domain}.{part.op_type}, which is not a standard operator.")


def messages_in(message: Any) -> Iterator[Any]:
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None:
            for child in [value] if hasattr(value, "ListFields") else value:
                yield from messages_in(child)
