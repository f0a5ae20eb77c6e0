"""A plugin small enough to train in a second. It registers through a real entry point."""

from sleepzoo.plugin import Architecture

TINY = Architecture(
    name="tiny",
    summary="For tests",
    network="tiny_model:Tiny",
    preprocessing="tiny_model:preprocessing",
    recipe="tiny_model:RECIPE",
    window=6,
    options={"fault": "", "normalisation": "night"},
)
