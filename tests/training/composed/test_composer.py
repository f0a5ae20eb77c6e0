"""Composed nights, and what they teach about sleep onset."""

import numpy as np

from sleepzoo.domain.stages import N1, N2, REM, W
from sleepzoo.training.composed.stage_sequences import draw_stages, falling_asleep

ALL_STAGES = np.ones(5, bool)


def test_falling_asleep_runs_from_lasting_wake_to_deeper_sleep():
    stages = np.array([W, W, N1, N2, W, W, W, W, N1, W, N1, N2, N1])
    assert np.flatnonzero(falling_asleep(stages)).tolist() == [7, 8, 9, 10]


def test_only_the_onset_rule_keeps_rem_from_following_lasting_wake():
    for onset_rule in (True, False):
        nights = [draw_stages(300, ALL_STAGES, onset_rule, np.random.default_rng(seed)) for seed in range(20)]
        assert any((stages == REM).any() for stages in nights)
        assert any((stages[falling_asleep(stages)] == REM).any() for stages in nights) != onset_rule
