"""How a model is trained, as data."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any, Literal, get_type_hints

import msgspec
from msgspec import Meta

from sleepzoo.domain.errors import SleepzooError, suggestion

Count = Annotated[int, Meta(ge=1)]
Whole = Annotated[int, Meta(ge=0)]
Amount = Annotated[float, Meta(ge=0, le=1e9)]
Share = Annotated[float, Meta(ge=0, le=1)]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """docs/training.md describes each field."""

    optimizer: Literal["adam", "adamw", "adadelta"] = "adam"
    learning_rate: Amount = 1e-3
    weight_decay: Amount = 0.0
    clip: Amount = 0.0
    schedule: Literal["constant", "cosine", "trapezoid"] = "constant"
    warmup: Share = 0.0
    batch_size: Count = 32
    window_stride: Count = 1
    class_weights: tuple[Amount, Amount, Amount, Amount, Amount] = (1, 1, 1, 1, 1)
    # A subclass of sleepzoo.nn.Objective. Only a plugin can set it.
    objective: Any = None

    passes: Amount = 10.0
    steps: Whole = 0
    minutes: Amount = 0.0
    validate_every: Whole = 0
    patience: Whole = 0
    keep: Literal["accuracy", "loss", "last"] = "accuracy"

    validation: Amount = 0.1
    test: Amount = 0.0
    folds: Whole = 0
    trim: Literal["none", "in-bed", "in-bed+30", "sleep+30"] = "none"

    augment: bool = False
    compose: bool = False
    variation: Share = 0.0
    reuse: Count = 1
    alpha: Share = 0.5
    strategy: Literal["all", "epoch+softmax", "sequence+softmax", "softmax"] = "all"
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    seed: Whole = 0


def settings_of(recipe: Recipe) -> dict[str, Any]:
    return {each.name: getattr(recipe, each.name) for each in fields(recipe) if each.name != "objective"}


def override(recipe: Recipe, changes: Mapping[str, Any]) -> Recipe:
    known, hints = settings_of(recipe), get_type_hints(Recipe, include_extras=True)
    for name, value in changes.items():
        if name not in known:
            raise SleepzooError(
                f"A recipe has no setting {name!r}.{suggestion(name, known)} It has: {', '.join(known)}."
            )
        try:
            recipe = replace(recipe, **{name: msgspec.convert(value, hints[name], strict=False)})
        except msgspec.ValidationError as error:
            allowed = getattr(hints[name], "__args__", ())
            choices = f" Choose from {', '.join(allowed)}." if allowed and isinstance(allowed[0], str) else ""
            raise SleepzooError(f"The setting {name} cannot be {value!r}: {error}.{choices}") from error
    return recipe
