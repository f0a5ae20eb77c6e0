"""Drawing a believable sequence of stages for a composed night."""

import numpy as np

from sleepzoo.domain.stages import N1, N2, N3, REM, STAGES, W

# Where a run of each stage (a row) leads, and how many epochs it lasts on average.
NEXT_STAGE = np.array(
    [
        [0.00, 0.78, 0.15, 0.01, 0.06],
        [0.27, 0.00, 0.60, 0.00, 0.13],
        [0.24, 0.22, 0.00, 0.36, 0.18],
        [0.17, 0.04, 0.78, 0.00, 0.01],
        [0.40, 0.33, 0.27, 0.00, 0.00],
    ]
)
MEAN_RUN = np.array([7.0, 2.8, 11.0, 12.0, 16.0])
# Factors on those lengths: a nap may hold little but one stage.
STEADINESS = (1, 1, 1, 2, 4)
# The share of nights with no N3, and of nights with no REM.
LACKING_SHARE = 0.15
# Sleep starts afresh after this much wake. In Sleep-EDF, REM is then under 5% of the light sleep that follows.
LASTING_WAKE_EPOCHS = 4
# Falling asleep takes longer than the N1 after an arousal.
ONSET_N1_FACTOR = 2


def draw_stages(
    epochs: int, available: np.ndarray, onset_rule: bool, random: np.random.Generator, wake_factor: float = 1
) -> np.ndarray:
    """Stage codes from a Markov chain that differs from night to night, and uses only the `available` stages.

    With `onset_rule`, REM does not follow lasting wake until there has been N2 or N3. Runs of wake are
    `wake_factor` times as long as usual.
    """
    preference = random.lognormal(0, 0.5, len(STAGES)) * available
    preference[[N3, REM]] *= np.where(random.random(2) < LACKING_SHARE, 1e-6, 1)
    mean_run = np.maximum(MEAN_RUN * random.choice(STEADINESS) * random.lognormal(0, 0.45, len(STAGES)), 1.2)
    mean_run[W] *= wake_factor
    stages: list[int] = []
    chances, drowsy = preference * MEAN_RUN, False
    while len(stages) < epochs:
        stage = int(random.choice(len(STAGES), p=chances / chances.sum()))
        length = int(random.geometric(1 / (mean_run[stage] * (ONSET_N1_FACTOR if drowsy and stage == N1 else 1))))
        stages += [stage] * length
        drowsy = onset_rule and _is_drowsy_after(drowsy, stage, length)
        chances = (NEXT_STAGE[stage] + 1e-3) * preference
        if drowsy:
            chances[REM] *= 1e-6
    return np.array(stages[:epochs])


def falling_asleep(stages: np.ndarray) -> np.ndarray:
    """Which epochs lie between lasting wake and the first deeper sleep after it."""
    marks, drowsy, length = np.zeros(len(stages), bool), False, 0
    for epoch, stage in enumerate(stages):
        length = length + 1 if epoch and stage == stages[epoch - 1] else 1
        marks[epoch] = drowsy = _is_drowsy_after(drowsy, stage, length)
    return marks


def _is_drowsy_after(was_drowsy: bool, stage: int, length: int) -> bool:
    if stage == W:
        return was_drowsy or length >= LASTING_WAKE_EPOCHS
    return was_drowsy and stage not in (N2, N3)
