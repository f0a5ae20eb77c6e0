"""How sleepzoo's files show who labelled each epoch: a model, or a person who reviewed it."""

from collections.abc import Callable
from typing import Any

from sleepzoo.domain.errors import warn
from sleepzoo.domain.hypnogram import CHANGED, CONFIRMED, Hypnogram
from sleepzoo.domain.lights import lights_in
from sleepzoo.domain.recording import StatedLights
from sleepzoo.io.text import fold

# A table's column, and EDF+'s equipment code, for a model's stages that come with no probabilities.
MODEL_COLUMN = "staged_by_model"
MODEL_EQUIPMENT = "sleepzoo-model"
REVIEW_ANNOTATIONS = {CONFIRMED: "Review confirmed", CHANGED: "Review changed"}
# The columns for the lights, by their keys in the provenance: those that a person set, and all others.
LIGHTS_COLUMNS = {"reviewed_lights": ("lights_off", "lights_on"), "lights": ("stated_lights_off", "stated_lights_on")}
SOURCE_COLUMN = "stated_lights_source"
NO_MARK = ("", "n/a", "na", "nan")


def model_names(hypnogram: Hypnogram) -> str:
    # A JSON file may hold anything as its provenance.
    models = hypnogram.provenance.get("models")
    listed = models if isinstance(models, list) else []
    return " + ".join(str(each["name"]) for each in listed if isinstance(each, dict) and each.get("name")) or "unnamed"


def with_lights(provenance: dict[str, Any], lights: StatedLights) -> dict[str, Any]:
    return provenance | {"lights": list(lights)} if lights != (None, None) else provenance


def with_moved_times(provenance: dict[str, Any], move: Callable[[float], float]) -> dict[str, Any]:
    """Move the lights, and any change of the clock, to another time axis."""
    stated = {key: lights_in(provenance, key) for key in LIGHTS_COLUMNS}
    moved = {key: list(lights.moved(move)) for key, lights in stated.items() if lights != (None, None)}
    match provenance.get("clock_change"):
        case [int() | float() as at, shift]:
            moved["clock_change"] = [float(move(at)), shift]
    return provenance | moved


def provenance_of(names: list[str]) -> dict[str, Any]:
    """Make the provenance of a file that gives only the names of the models."""
    return {"models": [{"name": name, "channels": []} for name in dict.fromkeys(names)]} if names else {}


def review_marks(cells: list[str], places: list[str]) -> list[str]:
    """Read the review marks. Any other text is left out with a warning, so that the stages can still be read."""
    marks = ["" if fold(cell) in NO_MARK else fold(cell) for cell in cells]
    known = ("", CONFIRMED, CHANGED)
    if unknown := [row for row, mark in enumerate(marks) if mark not in known]:
        warn(
            f"{places[unknown[0]]} has the review mark {cells[unknown[0]][:40]!r}. Marks other than {CONFIRMED} and "
            f"{CHANGED} ({len(unknown):,}) are left out."
        )
    return [mark if mark in known else "" for mark in marks]
