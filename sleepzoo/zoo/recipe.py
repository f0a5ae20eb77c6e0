"""The settings with which a model is trained."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import msgspec
from msgspec import Meta

from sleepzoo.domain.errors import SleepzooError, suggestion

Count = Annotated[int, Meta(ge=1)]
Whole = Annotated[int, Meta(ge=0)]
Amount = Annotated[float, Meta(ge=0, le=1e9)]
Share = Annotated[float, Meta(ge=0, le=1)]
OptimizerName = Literal["adam", "adamw", "amsgrad", "adadelta", "rmsprop", "sgd"]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How an architecture is trained. A plugin gives the defaults, and a user may override any but `objective`.

    Parameters
    ----------
    optimizer : {"adam", "adamw", "amsgrad", "adadelta", "rmsprop", "sgd"} or callable
        A callable, such as `torch.optim.NAdam`, is called as `optimizer(groups, lr=learning_rate)`. Each group has
        `params`, their `names` and a `weight_decay`. The schedule scales the rate that each group starts with.
    learning_rate : float
        The highest rate of the schedule.
    momentum : float
        For `sgd` only.
    weight_decay : float
        It is not applied to the attributes in `Network.undecayed`.
    clip : float
        The largest gradient norm; 0 for none.
    schedule : {"constant", "cosine", "trapezoid"}
        How the learning rate changes over the run.
    warmup : float
        The share of the run that is spent ramping up.
    batch_size : int
        Windows in a step, over all processes.
    window_stride : int
        Epochs between training windows.
    class_weights : tuple of 5 floats
        For W, N1, N2, N3 and REM.
    balance : bool
        Draw each window around an epoch of a stage that is chosen uniformly.
    objective : type, optional
        A subclass of `Objective`.
    passes : float
        Passes over the training windows.
    steps : int
        The run's length in steps. Unless it is 0, it wins over `passes`.
    minutes : float
        A budget for steps and validation; 0 for none.
    validate_every : int
        Steps between validations.
    validate_passes : float
        Passes between validations, if `validate_every` is 0. With both at 0, a run has 20 validations.
    validation_limit : float
        The largest share of a run's work that validation may take. Above it, validations are spaced further apart,
        and `patience` is reduced to cover as many steps as before. 1 means no limit.
    patience : int
        Stop after this many validations with no improvement; 0 never stops early.
    keep : {"accuracy", "macro_f1", "loss", "last"}
        The weights to keep: the best by this measure on the validation subjects, or the last.
    validation, test : float
        A share of the subjects if below 1, otherwise their number.
    folds : int
        Cross-validation by subject; 0 for none.
    trim : {"none", "in-bed", "in-bed+30", "sleep+30"}
        The part of each night that counts.
    augment : bool
        Change the signals at random.
    compose : bool
        Train on nights that are composed from several people's epochs.
    variation : float
        With `compose` and a teacher, the share of runs that are given other rhythms or another spectrum.
    drowsiness : float
        With `compose`, the share of N1 runs at sleep onset that is filled with REM-like epochs.
    wake_only : float
        With `compose`, the share of nights that repeat one person's wake and keep that person's spectrum.
    sleep_only : float
        Likewise for one stage of sleep. Without it, `wake_only` teaches that an unfamiliar spectrum means wake.
    eyes_open : float
        With `compose`, the share of nights whose wake is long and has no alpha rhythm. Such wake, and that of
        `wake_only`, sometimes also loses its blinks or gets muscle activity.
    reuse : int
        How many times each augmented window is used.
    alpha : float
        The teachers' share of the target.
    strategy : {"all", "epoch+softmax", "sequence+softmax", "softmax"}
        The parts to train.
    precision : {"auto", "fp32", "bf16", "fp16"}
        `auto` is bf16 where the hardware has it.
    seed : int
        For the weights, the split and the batches.

    Examples
    --------
    >>> from sleepzoo.nn import Recipe
    >>> Recipe(optimizer="adamw", schedule="cosine", passes=20).batch_size
    32
    """

    optimizer: OptimizerName | Callable[..., Any] = "adam"
    learning_rate: Amount = 1e-3
    momentum: Share = 0.9
    weight_decay: Amount = 0.0
    clip: Amount = 0.0
    schedule: Literal["constant", "cosine", "trapezoid"] = "constant"
    warmup: Share = 0.0
    batch_size: Count = 32
    window_stride: Count = 1
    class_weights: tuple[Amount, Amount, Amount, Amount, Amount] = (1, 1, 1, 1, 1)
    balance: bool = False
    objective: Any = None

    passes: Amount = 10.0
    steps: Whole = 0
    minutes: Amount = 0.0
    validate_every: Whole = 0
    validate_passes: Amount = 0.0
    validation_limit: Annotated[float, Meta(gt=0, le=1)] = 0.15
    patience: Whole = 0
    keep: Literal["accuracy", "macro_f1", "loss", "last"] = "accuracy"

    validation: Amount = 0.1
    test: Amount = 0.0
    folds: Whole = 0
    trim: Literal["none", "in-bed", "in-bed+30", "sleep+30"] = "none"

    augment: bool = False
    compose: bool = False
    variation: Share = 0.0
    drowsiness: Share = 0.0
    wake_only: Share = 0.0
    sleep_only: Share = 0.0
    eyes_open: Share = 0.0
    reuse: Count = 1
    alpha: Share = 0.5
    strategy: Literal["all", "epoch+softmax", "sequence+softmax", "softmax"] = "all"
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    seed: Whole = 0

    def for_fine_tuning(self, **changes: Any) -> "Recipe":
        """Derive a recipe for weights that are already trained. A plugin that declares none gets this one.

        The learning rate is a tenth of this recipe's. There are always validation subjects, and they choose the
        weights, so that the starting weights are kept if no step improves on them.

        Parameters
        ----------
        **changes
            Fields to set after that.

        Returns
        -------
        Recipe
            A new recipe.

        Examples
        --------
        >>> from sleepzoo.nn import Recipe
        >>> recipe = Recipe(learning_rate=1e-3, keep="last").for_fine_tuning(clip=1)
        >>> recipe.learning_rate, recipe.keep, recipe.clip
        (0.0001, 'accuracy', 1)
        """
        careful: dict[str, Any] = {
            # Rounded, so that a card does not show 4.9999999999999996e-06.
            "learning_rate": float(f"{self.learning_rate / 10:.12g}"),
            "validation": self.validation or Recipe.validation,
            "keep": Recipe.keep if self.keep == "last" else self.keep,
        }
        return replace(self, **(careful | changes))


def settings_of(recipe: Recipe) -> dict[str, Any]:
    """List the fields that a user can set, as values that JSON can store."""
    settings = {each.name: getattr(recipe, each.name) for each in fields(recipe) if each.name != "objective"}
    return settings | ({"optimizer": _name_of(recipe.optimizer)} if callable(recipe.optimizer) else {})


def override(recipe: Recipe, changes: Mapping[str, Any]) -> Recipe:
    """Check each change, convert it from text if needed, and apply it."""
    known, hints = settings_of(recipe), get_type_hints(Recipe, include_extras=True) | {"optimizer": OptimizerName}
    for name, value in changes.items():
        if name not in known:
            raise SleepzooError(
                f"A recipe has no setting {name!r}.{suggestion(name, known)} It has: {', '.join(known)}."
            )
        if name == "optimizer" and callable(value):
            recipe = replace(recipe, optimizer=value)
        elif not (name == "optimizer" and callable(recipe.optimizer) and value == known[name]):
            recipe = replace(recipe, **{name: _converted(name, value, hints[name])})
    return recipe


def _converted(name: str, value: object, kind: Any) -> Any:
    try:
        return msgspec.convert(value, kind, strict=False)
    except msgspec.ValidationError as error:
        choices = f" Choose from {', '.join(get_args(kind))}." if get_origin(kind) is Literal else ""
        raise SleepzooError(f"The setting {name} cannot be {value!r}: {error}.{choices}") from error


def _name_of(optimizer: Callable[..., Any]) -> str:
    """Describe a callable in the same way in every run, and so with no memory address and no path."""
    keywords = optimizer.keywords if isinstance(optimizer, partial) else {}
    function = optimizer.func if isinstance(optimizer, partial) else optimizer
    numbers = [f"{name}={value}" for name, value in sorted(keywords.items()) if isinstance(value, int | float | tuple)]
    return f"{getattr(function, '__name__', type(function).__name__)}({', '.join(numbers)})"
