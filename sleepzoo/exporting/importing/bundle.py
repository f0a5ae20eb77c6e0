"""The config and the card of a model that has no plugin, and writing its bundle."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import safetensors.numpy
from msgspec.structs import replace

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.exporting.importing.signature import Signature
from sleepzoo.io.outputs import write_output
from sleepzoo.runtime.conversion import checked_pipeline, complete_bundle
from sleepzoo.zoo.bundle_writer import publish, seal
from sleepzoo.zoo.config import IMPORTED, About, Config, Inputs
from sleepzoo.zoo.contract import NAME
from sleepzoo.zoo.licences import UNKNOWN


def describe_imported(
    tag: str, data_name: str | None, licence: str | None, citation: str | None, figures: str | Sequence[str]
) -> About:
    if not NAME.fullmatch(tag):
        raise SleepzooError(f"A tag is lower-case letters, digits, '-', '_' or '.', not {tag!r}.")
    about = About(name=f"{IMPORTED}-{tag}", licence=licence or UNKNOWN, training_data=data_name or "")
    return with_paper(about, citation, figures)


def with_paper(about: About, citation: str | None, figures: str | Sequence[str]) -> About:
    """Add the citation and the figures that the author gives."""
    lines = [figures] if isinstance(figures, str) else [str(line) for line in figures]
    return replace(about, citation=citation or about.citation, paper_figures=lines or about.paper_figures)


def imported_config(signature: Signature, parameters: int, about: About) -> Config:
    return Config(
        architecture=IMPORTED,
        # These are only a record. The graphs already do what they say.
        options={name: getattr(signature, name) for name in ("layout", "unit", "scaling", "stages", "outputs")},
        parameters=parameters,
        inputs=Inputs(
            channels=list(signature.channels),
            any_channels=False,
            rate=signature.rate,
            needs_calibration=signature.scaling == "none",
        ),
        window=signature.window,
        # The network cannot share work between overlapping windows, so a shorter stride would multiply the time.
        stride=signature.window,
        pooling="probability" if signature.outputs == "probabilities" else "log",
        margin=0,
        about=about,
    )


def write_imported(config: Config, graphs: Sequence[bytes], folder: Path) -> Path:
    with TemporaryDirectory() as draft:
        # The weights are in the context graph. Nothing could be rebuilt from a second copy.
        bundle = complete_bundle(Path(draft), checked_pipeline(config, graphs), graphs, safetensors.numpy.save({}))
        if not config.inputs.needs_calibration:
            # Scaling removes the amplitude, whatever the test on a few epochs found.
            bundle = seal(bundle.folder, config)
        publish(bundle, folder, write_output)
    return folder
