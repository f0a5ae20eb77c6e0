"""The paper's recipe, with each kind of blending."""

from dataclasses import replace

from sleepzoo.nn import Recipe
from sleepzoo_xsleepnet.blending import FirstOrder, SecondOrder

# The authors' L2 coefficient of 0.001 goes with a loss that is summed over the batch of 32.
PLAIN = Recipe(learning_rate=1e-4, weight_decay=1e-3 / 32, batch_size=32, passes=10, validate_every=100)
FIRST_ORDER = replace(PLAIN, objective=FirstOrder)
SECOND_ORDER = replace(PLAIN, objective=SecondOrder)
# The paper fine-tunes XSleepNet2 with first-order blending.
FINE_TUNING = FIRST_ORDER.for_fine_tuning()
