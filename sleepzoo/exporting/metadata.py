"""What an exported file says about itself."""

import msgspec
import onnx

from sleepzoo.domain.stages import STAGES
from sleepzoo.version import __version__
from sleepzoo.zoo.bundle import CONFIG_KEY
from sleepzoo.zoo.config import Config


def with_inputs(config: Config, **changes: object) -> Config:
    return msgspec.structs.replace(config, inputs=msgspec.structs.replace(config.inputs, **changes))


def add_metadata(model: onnx.ModelProto, config: Config, **further: str) -> onnx.ModelProto:
    """Add the metadata. `config` describes the file, so its rate is that of the file's input."""
    inputs, about = config.inputs, config.about
    model.graph.name = about.name
    model.producer_name, model.producer_version = "sleepzoo", __version__
    entries = {
        "sample_rate": str(inputs.rate),
        "channels": msgspec.json.encode(inputs.channels).decode(),
        "unit": inputs.unit,
        "stages": msgspec.json.encode(STAGES).decode(),
        "name": about.name,
        "licence": about.licence,
        "attribution": " ".join(filter(None, (about.attribution, about.citation, about.training_data))),
        "notice": "A research tool, not a medical device.",
        CONFIG_KEY: msgspec.json.encode(config).decode(),
    }
    onnx.helper.set_model_props(model, entries | further)
    return model
