"""All the quality checks of one lead, in the order in which they run. `stage` and `Stream` both use them."""

from typing import NamedTuple

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.signals import noise
from sleepzoo.signals.hum import MAINS_HERTZ, is_above_eeg, remove_hum
from sleepzoo.signals.quality import ANNOTATED, HUM, MAX_LOST, NOISE, SPIKE, QualityMeter, bridge, cut
from sleepzoo.signals.spikes import repair_spikes

ROUNDS_WITH_HOLES = 3


class Verdict(NamedTuple):
    """The result of the checks."""

    # Each epoch's fault bits.
    faults: np.ndarray
    # [epochs, seconds]: the seconds that cannot be used.
    lost: np.ndarray
    # The median peak-to-peak range of the other seconds, without hum, in the signal's unit.
    usual_range: float
    # The `Spectra.levels` of the epochs that passed.
    levels: np.ndarray
    # How many of those epochs had hum removed.
    epochs_with_hum: int


class QualityCheck:
    """Takes an EEG, EOG or EMG in blocks of whole epochs, repairs each block, and then judges every epoch."""

    def __init__(self, rate: float, kind: str) -> None:
        self._rate, self._kind = rate, kind
        self._meter, self._electrode_meter = QualityMeter(rate), QualityMeter(rate)
        self._last_sample = 0.0
        # Whether strong hum was found at a rate so low that it lies among the EEG's frequencies.
        self.has_aliased_hum = False
        # For each block: its seconds' ranges and spikes, and its epochs' levels, whiteness and hum.
        self._blocks: list[tuple[np.ndarray, ...]] = []

    def repair(self, block: np.ndarray, epochs: int, electrode: np.ndarray | None = None) -> None:
        """Measure a block. Then bridge its missing samples, and remove its hum and its spikes, all in place.

        If the block is a difference of two signals, `electrode` is the first. A dead electrode leaves the
        difference alive, with the reference's signal, so it is checked separately.
        """
        seconds = epochs * EPOCH_SECONDS
        ranges = self._meter.add(block, seconds)
        if electrode is not None:
            self._electrode_meter.add(electrode, seconds)
        holes = bridge(block, self._last_sample)
        spectra = self._measure(block, epochs)
        hum = spectra.hum.max(1)
        if hum.any():
            self._remove_hum(block, spectra.hum > 0, holes)
        spikes = np.bincount(repair_spikes(block, epochs) * seconds // len(block), minlength=seconds) > 0
        if hum.any() or spikes.any():
            spectra, ranges = self._measure(block, epochs), np.ptp(cut(block, seconds, self._rate), axis=1)
        self._last_sample = float(block[-1])
        self._blocks.append((ranges, spikes, spectra.levels, spectra.is_white, hum))

    def verdict(
        self, microvolts: float | None, annotated: np.ndarray | None = None, usual_levels: np.ndarray | None = None
    ) -> Verdict:
        """Judge all the epochs so far.

        `microvolts` is the size of the signal's unit, if known. `annotated` marks seconds as bad. An epoch is faint
        compared with `usual_levels`, which are by default those of these epochs themselves.
        """
        ranges, spikes, levels, is_white, hum = map(np.concatenate, zip(*self._blocks, strict=True))
        faults, lost = self._meter.verdict(ranges)
        if self._electrode_meter.seconds:
            its_faults, its_lost = self._electrode_meter.verdict(ranges)
            faults, lost = faults | its_faults, lost | its_lost
        if annotated is not None:
            faults, lost = faults | annotated * np.uint8(ANNOTATED), lost | annotated
        faults |= (spikes & ~lost) * np.uint8(SPIKE)
        faults, lost = np.bitwise_or.reduce(faults.reshape(-1, EPOCH_SECONDS), 1), lost.reshape(-1, EPOCH_SECONDS)

        passed = lost.mean(1) <= MAX_LOST
        # A quiet muscle looks like noise, and that is no fault.
        if self._kind != "emg":
            is_noise = passed & (is_white | noise.is_empty(levels, hum, microvolts))
            usual = levels[passed & ~is_noise] if usual_levels is None else usual_levels
            is_noise |= passed & noise.is_faint(levels, usual, microvolts)
            faults[is_noise] |= np.where(hum[is_noise] > 0, HUM, NOISE).astype(np.uint8)
            lost[is_noise], passed[is_noise] = True, False
        kept = ranges[~lost.ravel()]
        usual_range = float(noise.median(kept)) if len(kept) else 0.0
        return Verdict(faults, lost, usual_range, levels[passed], int(np.count_nonzero(hum[passed])))

    def _remove_hum(self, block: np.ndarray, has_hum: np.ndarray, holes: np.ndarray) -> None:
        # The holes hold no hum, which disturbs the fit. So each round fills them with the hum of the last one.
        recorded = block.copy()
        for _ in range(ROUNDS_WITH_HOLES if len(holes) else 1):
            block[:] = recorded
            for hertz, chosen in zip(MAINS_HERTZ, has_hum.T, strict=True):
                if chosen.any():
                    remove_hum(block, chosen, self._rate, hertz)
                    self.has_aliased_hum |= not is_above_eeg(hertz, self._rate)
            hum, block[holes] = recorded[holes] - block[holes], np.nan
            bridge(block, self._last_sample)
            recorded[holes] = block[holes] + hum

    def _measure(self, block: np.ndarray, epochs: int) -> noise.Spectra:
        return noise.measure(cut(block, epochs, self._rate * EPOCH_SECONDS), self._rate)
