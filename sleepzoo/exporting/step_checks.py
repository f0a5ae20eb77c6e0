"""The quality checks of `Stream`, as part of a step graph. They follow the modules in `signals`, and use their limits.

Signals are [channels, samples] of one epoch. Only hum above the EEG and spikes of one sample are removed here.
"""

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.exporting import faults, flags
from sleepzoo.exporting.graphs import Builder
from sleepzoo.exporting.step_state import State
from sleepzoo.signals import hum, noise, quality, spikes
from sleepzoo.signals.channels import split_input
from sleepzoo.signals.live_quality import FEWEST_EPOCHS, MAX_MICROVOLTS, REMEMBERED_EPOCHS

# A missing sample is filled from this many samples on each side. Each counts this many times less than the nearer one.
BRIDGE_REACH, BRIDGE_FALL = 6, 8.0
# Hum is removed from a second if it has this share of the power of the steps from sample to sample.
HUM_SHARE = 0.95
# The bandwidth in hertz of one frequency of the spectrum, which turns the hum's power into a density.
BANDWIDTH = 3.0
# In µV², far below any signal. It keeps a flat epoch from dividing by zero.
TINY = 1e-12


def checked(build: Builder, state: State, channels: list[str], rate: int) -> tuple[str, str, str]:
    """Give the repaired input, flags [channels, 30] for its lost seconds, and a flag [1] for a usable epoch."""
    kinds = [split_input(spec)[0] for spec in channels]
    # Posture or saturation can be constant, and a quiet muscle looks like noise.
    is_checked = np.array([[kind != "other"] for kind in kinds], np.float32)
    must_be_eeg_like = np.array([[kind not in ("other", "emg")] for kind in kinds], np.float32)
    checks = _Checks(build, len(channels), rate)

    # Arithmetic cannot remove a NaN. These few operators come first, so that they do not cut the graph in two.
    is_finite = faults.finite(build, "samples")
    known = build.op("Where", is_finite, 1.0, 0.0)
    samples = checks.bridged(build.op("Where", is_finite, "samples", 0.0), known)
    lost = build.mul(checks.lost_seconds(samples, known), is_checked)
    passed = flags.at_most(build, flags.count(build, lost, EPOCH_SECONDS), float(faults.MAX_LOST_SECONDS))

    mains = build.mul(checks.hum(samples), is_checked)
    samples = build.sub(samples, mains)
    samples = build.sub(samples, build.mul(checks.spikes(samples), is_checked))

    level, is_white = checks.spectrum(samples)
    history = state.read(len(channels), REMEMBERED_EPOCHS)
    is_noise = flags.any_of(build, is_white, checks.is_empty(level, mains), checks.is_faint(level, history))
    passed = build.mul(passed, flags.negated(build, build.mul(is_noise, must_be_eeg_like)))
    newer = build.concat([level, build.slice(history, 0, REMEMBERED_EPOCHS - 1, axis=1)], 1)
    state.write(history, flags.choose(build, passed, newer, history))
    return samples, lost, build.op("ReduceMin", build.reshape(passed, [-1]), axes=[0])


class _Checks:
    def __init__(self, build: Builder, channels: int, rate: int) -> None:
        self._build, self._channels, self._rate, self._length = build, channels, rate, EPOCH_SECONDS * rate

    def bridged(self, samples: str, known: str) -> str:
        """Fill each missing sample, which is zero, from the nearest known ones or else with the epoch's mean."""
        build = self._build
        weights = BRIDGE_FALL ** -np.abs(np.arange(-BRIDGE_REACH, BRIDGE_REACH + 1))
        least = float(weights[0] / BRIDGE_FALL)
        mean = build.div(self._mean(samples), build.add(self._mean(known), TINY))
        total = build.add(self._filtered(samples, weights), build.mul(mean, least))
        nearby = build.div(total, build.add(self._filtered(known, weights), least))
        return flags.choose(build, known, samples, nearby)

    def lost_seconds(self, samples: str, known: str) -> str:
        """Flag the seconds that are missing, flat or clipped."""
        build, seconds = self._build, self._by_second(samples)
        # The limits are moved by half a sample, so that rounding does not decide.
        most_missing, most_at_rails = (
            (int(share * self._rate) + 0.5) / self._rate for share in (quality.MAX_MISSING, quality.MAX_AT_RAILS)
        )
        is_missing = flags.at_most(build, self._mean(self._by_second(known), keep=False), 1 - most_missing)
        few_valued, ranges, heights = faults.few_valued(build, seconds)

        at_rails = flags.not_positive(build, build.mul(heights, build.sub(1.0, heights)))
        # The converter's step is the smallest change, from one sample to the next or from one second to the next.
        later = build.slice(samples, self._rate, self._length, 1)
        changes = [self._steps(samples), build.sub(later, build.slice(samples, 0, self._length - self._rate, 1))]
        steps = build.op("Abs", build.concat(changes, 1))
        steps = build.add(steps, build.mul(flags.not_positive(build, steps), MAX_MICROVOLTS))
        coarse_range = build.mul(build.op("ReduceMin", steps, axes=[1]), float(quality.COARSE_STEPS))
        is_clipped = build.mul(
            flags.at_most(build, most_at_rails, self._mean(at_rails, keep=False)),
            flags.at_most(build, coarse_range, ranges),
        )
        return flags.any_of(build, is_missing, few_valued, self._has_no_range(ranges), is_clipped)

    def hum(self, samples: str) -> str:
        """Fit the hum to each second that is nearly all hum."""
        build = self._build
        mains = tuple(hertz for hertz in hum.MAINS_HERTZ if hum.is_above_eeg(hertz, self._rate))
        if not mains:
            return build.mul(samples, 0.0)
        basis = hum.second_basis(self._rate, self._rate, mains)
        seconds = build.reshape(samples, [-1, self._rate])
        steps = self._steps(seconds, self._rate)
        # This is the product of the signal's steps and the basis's steps, without storing the second matrix.
        bends = build.mul(self._steps(build.op("Pad", steps, [0, 1, 0, 1]), self._rate + 1), -1.0)
        terms = build.op("Gemm", bends, basis)
        hum_power, power = (build.op("ReduceSum", self._square(each), [1]) for each in (terms, steps))
        terms = build.mul(terms, flags.at_most(build, build.mul(power, HUM_SHARE), hum_power))
        return build.reshape(build.op("Gemm", terms, basis, transB=1), [self._channels, self._length])

    def spikes(self, samples: str) -> str:
        """Give the height of each spike of one sample, and zero elsewhere."""
        build, length = self._build, self._length
        # Past each end, the sample on the other side is used.
        before = build.concat([build.slice(samples, 1, 2, 1), build.slice(samples, 0, length - 1, 1)], 1)
        after = build.concat([build.slice(samples, 1, length, 1), build.slice(samples, length - 2, length - 1, 1)], 1)
        heights = build.sub(samples, build.mul(build.add(before, after), 0.5))
        steps = build.sub(samples, before)
        around = np.ones(2 * spikes.NEIGHBOURS + 1)
        # The steps to the sample and from it do not count, and the one across it does.
        around[[0, spikes.NEIGHBOURS, spikes.NEIGHBOURS + 1]] = 0
        total = build.add(self._filtered(self._square(steps), around), self._square(build.sub(after, before)))
        power = build.mul(self._square(heights), spikes.SPIKE_STEPS**-2)
        stands_out = flags.at_most(build, build.mul(total, 1 / (2 * spikes.NEIGHBOURS - 1)), power)
        is_large = flags.at_most(build, self._square(self._mean(build.op("Abs", steps))), power)
        return build.mul(heights, build.mul(stands_out, is_large))

    def spectrum(self, samples: str) -> tuple[str, str]:
        """Give [channels, 1] of the level, as a power density, and of flags for white noise."""
        build, channels, bins = self._build, self._channels, len(noise.frequencies(self._rate))
        basis = noise.fourier_basis(self._rate)
        first_sine = basis.shape[1] // 2 + 1
        frames = build.reshape(build.slice(samples, 0, noise.FRAMES * len(basis), 1), [-1, len(basis)])
        means, cosines, sines = (
            build.reshape(build.op("Gemm", frames, basis[:, first : first + count]), [channels, noise.FRAMES, count])
            for first, count in ((0, 1), (1, bins), (first_sine, bins))
        )
        power = build.add(build.add(self._square(cosines), self._square(sines)), TINY)
        spectrum = build.op("ReduceMean", power, axes=[1], keepdims=0)
        level = build.op("Exp", self._mean(build.op("Log", build.slice(spectrum, 0, noise.LEVEL_BINS, 1))))

        mean, means = self._mean(spectrum), build.reshape(means, [channels, noise.FRAMES])
        slow = self._mean(self._square(self._steps(self._steps(means, noise.FRAMES), noise.FRAMES - 1)))
        variations = [self._variation(each, mean) for each in (spectrum, self._mean(power, keep=False))]
        measures = build.concat([*variations, build.div(slow, mean)], 1)
        distance = build.op("Gemm", measures, noise.white_weights(self._rate)[:, None])
        return level, flags.at_most(build, distance, noise.WHITE_LIMIT if self._rate >= noise.LOWEST_RATE else -1.0)

    def is_empty(self, level: str, mains: str) -> str:
        """Flag the channels that have too little left once their hum is removed."""
        build = self._build
        density = build.mul(self._mean(self._square(mains)), 1 / BANDWIDTH)
        is_silent = flags.at_most(build, level, _density(noise.EMPTY_MICROVOLTS))
        is_pure_hum = flags.at_most(build, build.mul(level, noise.PURE_HUM), density)
        has_hum = flags.at_most(build, build.mul(level, noise.STRONG_HUM), density)
        return flags.any_of(build, build.mul(has_hum, is_silent), is_pure_hum)

    def is_faint(self, level: str, history: str) -> str:
        """Flag the channels that are too faint for EEG, given the levels of earlier epochs, with zeros for none."""
        build, loud = self._build, _density(noise.LOUD_MICROVOLTS)
        known = flags.count(build, flags.at_most(build, TINY / 2, history), REMEMBERED_EPOCHS)
        far_above = flags.at_most(build, build.mul(level, 10 ** (noise.FAINT / 10)), history)

        def below(microvolts: float, others: str, one_in: float) -> str:
            enough = flags.at_most(build, known, build.mul(flags.count(build, others, REMEMBERED_EPOCHS), one_in))
            return build.mul(flags.at_most(build, level, _density(microvolts)), enough)

        faint = below(noise.LOUD_MICROVOLTS, far_above, one_in=2.0)
        silent = below(noise.SILENT_MICROVOLTS, build.mul(far_above, flags.at_most(build, loud, history)), one_in=10.0)
        return build.mul(flags.any_of(build, faint, silent), flags.at_most(build, float(FEWEST_EPOCHS), known))

    def _has_no_range(self, ranges: str) -> str:
        """Flag the seconds with almost none of the usual range, which is the upper quartile of the epoch's.

        Sorting is not needed: such a second is far smaller than at least a quarter of those that move at all.
        """
        build, channels = self._build, self._channels
        own, others = build.reshape(ranges, [channels, -1, 1]), build.reshape(ranges, [channels, 1, -1])
        larger = flags.count(build, flags.at_most(build, own, build.mul(others, quality.FLAT_SHARE)), EPOCH_SECONDS)
        moving = flags.count(build, flags.negated(build, flags.not_positive(build, others)), EPOCH_SECONDS)
        return build.reshape(flags.at_most(build, build.mul(moving, 0.25), larger), [channels, EPOCH_SECONDS])

    def _variation(self, values: str, mean: str) -> str:
        """Give the standard deviation as a share of the mean."""
        build = self._build
        return build.op("Pow", self._mean(self._square(build.sub(build.div(values, mean), 1.0))), 0.5)

    def _filtered(self, samples: str, weights: np.ndarray) -> str:
        build, rows = self._build, self._build.reshape(samples, [self._channels, 1, self._length])
        filtered = build.op("Conv", rows, weights.astype(np.float32)[None, None], pads=[len(weights) // 2] * 2)
        return build.reshape(filtered, [self._channels, self._length])

    def _steps(self, rows: str, length: int | None = None) -> str:
        build, length = self._build, length or self._length
        return build.sub(build.slice(rows, 1, length, 1), build.slice(rows, 0, length - 1, 1))

    def _by_second(self, samples: str) -> str:
        return self._build.reshape(samples, [self._channels, EPOCH_SECONDS, self._rate])

    def _mean(self, values: str, keep: bool = True) -> str:
        return self._build.op("ReduceMean", values, axes=[-1], keepdims=int(keep))

    def _square(self, values: str) -> str:
        return self._build.mul(values, values)


def _density(microvolts: float) -> float:
    return float(10 ** (noise.level_of(microvolts) / 10))
