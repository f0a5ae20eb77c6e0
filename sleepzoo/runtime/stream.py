"""Staging while the signal arrives."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.recording import check_rate
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.io.atomic import PathLike
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.runtime import stream_state
from sleepzoo.runtime.advice import advise_on_confidence
from sleepzoo.runtime.model import Model, exported_session, load_one, pipeline_of
from sleepzoo.runtime.stream_steps import BundleSteps, GraphSteps, Steps
from sleepzoo.signals.channels import MIN_RATE, split_input
from sleepzoo.signals.lead_reader import bridge
from sleepzoo.signals.live_quality import LiveNoiseCheck
from sleepzoo.signals.quality import FLAT, MAX_LOST, QualityMeter, fault_names, mend
from sleepzoo.signals.resampling import resample
from sleepzoo.zoo.bundle import LOOKAHEAD_KEY

# A larger sample counts as missing. Nothing real comes near it, and its power would overflow float32.
MAX_MICROVOLTS = 1e12
# Confidence is judged two hours at a time. In the training data, twenty minutes of real EEG may fall as low as 40%.
CONFIDENCE_EPOCHS = 240


@dataclass(frozen=True, eq=False)
class StagedEpoch:
    """What a stream gives for one epoch.

    Parameters
    ----------
    epoch : int
        Its number, from 0.
    stage : str
        W, N1, N2, N3 or REM, or ``?`` if the epoch is unusable.
    probabilities : numpy.ndarray
        One for each of `STAGES`. They are NaN for ``?``.
    quality : str
        What is wrong with its signal, in the words of `Hypnogram.quality`. It is empty if nothing is.

    Examples
    --------
    >>> import numpy as np
    >>> (result,) = sleepzoo.Stream(rate=100, unit="uV").push(np.zeros(3000))
    >>> result.epoch, result.stage, result.quality
    (0, '?', 'flat')
    """

    epoch: int
    stage: str
    probabilities: np.ndarray
    quality: str = ""


class Stream:
    """Stages samples as they arrive, in chunks of any size and in constant memory.

    It sees one window of epochs, and normalises by the recording so far, so it is a little less accurate
    than `stage`.

    Parameters
    ----------
    model : str, path or Model, optional
        A name, a bundle, or a step graph from ``export(streaming=True)``. The default is the embedded model.
    rate : float
        The samples' rate in hertz. They are resampled if it is not the model's.
    unit : str
        The samples' unit: V, mV, uV or nV.
    lookahead : int, optional
        How many further epochs to wait for before staging one, up to the model's window less one. The default
        is 0. A step graph has its own, which cannot be changed.

    Examples
    --------
    >>> import mne
    >>> volts = mne.io.read_raw("night.edf", verbose="error").resample(250).get_data()[0]
    >>> stream = sleepzoo.Stream(rate=250, unit="V", lookahead=2)
    >>> [result.epoch for result in stream.push(volts[: 5 * 30 * 250])]
    [0, 1, 2]
    >>> [result.epoch for result in stream.close()]
    [3, 4]
    """

    def __init__(
        self, model: PathLike | Model | None = None, *, rate: float, unit: str, lookahead: int | None = None
    ) -> None:
        check_rate("The stream", rate)
        scale = microvolts_per(unit)
        if scale is None or rate < MIN_RATE:
            raise SleepzooError(f"A stream needs a unit of V, mV, uV or nV, and a rate of at least {MIN_RATE} Hz.")
        # A step is too small to share among threads.
        self._model = load_one(model, "Streaming", threads=1)
        self._steps, self._lookahead = _open_steps(self._model, lookahead)
        self._rate, self._scale = float(rate), float(scale)
        inputs = self._model.config.inputs
        # A model that takes any number of channels learns it from the first chunk.
        self._channels = None if inputs.any_channels else len(inputs.channels)
        self._samples = self._epochs = 0
        self._closed = False
        # The chunks of the epoch under way, and the epoch before it if that was usable.
        self._pending: list[np.ndarray] = []
        self._previous: np.ndarray | None = None
        # The number and the quality of each epoch that waits for its look-ahead.
        self._waiting: list[tuple[int, str]] = []
        self._noise_checks: dict[int, LiveNoiseCheck] = {}
        self._confidences: list[float] = []

    def push(self, samples: np.ndarray) -> list[StagedEpoch]:
        """Add samples, and get the epochs that they make ready.

        Parameters
        ----------
        samples : array
            [samples] or [channels, samples], of any length. Send NaN for those that were lost.

        Returns
        -------
        list of StagedEpoch
            In order. An epoch comes as soon as `lookahead` further ones are complete.

        Examples
        --------
        >>> import numpy as np
        >>> stream = sleepzoo.Stream(rate=100, unit="uV")
        >>> stream.push(np.full(2999, np.nan))
        []
        >>> [(result.stage, result.quality) for result in stream.push([np.nan])]
        [('?', 'missing')]
        """
        if self._closed:
            raise SleepzooError("This stream is closed; make a new one.")
        chunk = self._in_microvolts(samples)
        self._channels, ready = len(chunk), []
        while chunk.shape[1]:
            # Counted from the start, so that a rate such as 199.8 Hz does not drift.
            lacking = round((self._epochs + 1) * EPOCH_SECONDS * self._rate) - self._samples
            part, chunk = chunk[:, :lacking].copy(), chunk[:, lacking:]
            self._pending.append(part)
            self._samples += part.shape[1]
            if part.shape[1] == lacking:
                waveform, quality = self._prepare(np.concatenate(self._pending, 1))
                self._waiting.append((self._epochs, quality))
                self._pending, self._epochs = [], self._epochs + 1
                ready += self._step(waveform, due=self._epochs - 1 - self._lookahead)
        return ready

    def close(self) -> list[StagedEpoch]:
        """End the stream, and get the epochs that were still waiting. A part of an epoch is dropped.

        Returns
        -------
        list of StagedEpoch
            The last `lookahead` epochs, staged with what look-ahead there is.

        Examples
        --------
        >>> import numpy as np
        >>> stream = sleepzoo.Stream(rate=100, unit="uV", lookahead=2)
        >>> stream.push(np.zeros(4500))
        []
        >>> [result.epoch for result in stream.close()]
        [0]
        """
        self._closed, ready = True, []
        # A step with no epoch leaves the window as it is, and brings the next waiting epoch due.
        due = self._epochs - self._lookahead
        while self._waiting:
            ready += self._step(None, due)
            due += 1
        return ready

    def save_state(self) -> bytes:
        """Everything that the stream remembers, so that another process can go on from here.

        Returns
        -------
        bytes
            For `restore_state`. They hold up to a minute of the signal, so keep them as you keep a recording.

        Examples
        --------
        >>> from pathlib import Path
        >>> stream = sleepzoo.Stream(rate=100, unit="uV")
        >>> size = Path("stream.state").write_bytes(stream.save_state())
        """
        arrays = self._steps.save()
        if self._pending:
            arrays["pending"] = np.concatenate(self._pending, 1)
        if self._previous is not None:
            arrays["previous"] = self._previous
        for row, check in self._noise_checks.items():
            if check.levels is not None:
                arrays[f"levels.{row}"] = check.levels
        fields = {
            "settings": self._settings(),
            "channels": self._channels,
            "samples": self._samples,
            "epochs": self._epochs,
            "waiting": self._waiting,
            "confidences": self._confidences,
            "closed": self._closed,
        }
        return stream_state.pack(fields, arrays)

    def restore_state(self, state: bytes) -> None:
        """Go on from a saved state, exactly as the stream that saved it would have.

        Parameters
        ----------
        state : bytes
            From `save_state` of a stream with the same model, rate, unit and look-ahead. Any other is refused,
            and so is a damaged one.

        Examples
        --------
        >>> import numpy as np
        >>> first, second = (sleepzoo.Stream(rate=100, unit="uV") for _ in range(2))
        >>> [result.epoch for result in first.push(np.zeros(4500))]
        [0]
        >>> second.restore_state(first.save_state())
        >>> [result.epoch for result in second.push(np.zeros(1500))]
        [1]
        """
        fields, arrays = stream_state.unpack(state)
        for name, value in self._settings().items():
            if (saved := fields["settings"][name]) != value:
                raise SleepzooError(f"The state was saved by a stream whose {name} is {saved}, and here it is {value}.")
        self._steps.restore(arrays)
        self._pending = [arrays["pending"]] if "pending" in arrays else []
        self._previous = arrays.get("previous")
        self._channels, self._closed = fields["channels"], fields["closed"]
        self._samples, self._epochs = fields["samples"], fields["epochs"]
        self._waiting = [(epoch, quality) for epoch, quality in fields["waiting"]]
        self._confidences = fields["confidences"]
        self._noise_checks = {
            row: self._noise_check(row, arrays.get(f"levels.{row}")) for row in range(self._channels or 0)
        }

    def _settings(self) -> dict[str, object]:
        """What a state is only good for, named as a message would."""
        return {
            "look-ahead": self._lookahead,
            "rate": self._rate,
            "unit in microvolts": self._scale,
            "model's SHA-256": self._model.digest,
        }

    def _in_microvolts(self, samples: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(over="ignore"):
                chunk = np.atleast_2d(np.asarray(samples, np.float32)) * np.float32(self._scale)
        except (TypeError, ValueError) as error:
            raise SleepzooError(f"A chunk must be an array of numbers: {error}") from error
        if chunk.ndim != 2 or len(chunk) == 0 or len(chunk) != (self._channels or len(chunk)):
            channels = self._channels or "any number of"
            raise SleepzooError(f"A chunk must be [{channels} channels, samples], not {list(chunk.shape)}.")
        chunk[~(np.abs(chunk) < MAX_MICROVOLTS)] = np.nan
        return chunk

    def _prepare(self, epoch: np.ndarray) -> tuple[np.ndarray | None, str]:
        """A mended waveform for `Steps.step`, or None if the epoch is unusable; and the epoch's quality."""
        inputs = self._model.config.inputs
        lost, faults = np.zeros((len(epoch), EPOCH_SECONDS), bool), 0
        for row, samples in enumerate(epoch):
            lost[row], its_faults = self._inspect(row, samples)
            faults |= its_faults

        # The epoch before gives the resampler and the filters their past.
        size = EPOCH_SECONDS * inputs.rate
        both = [epoch] if self._previous is None else [self._previous, epoch]
        waveform = resample(np.concatenate(both, 1), self._rate, inputs.rate, size * len(both))
        usable = [mend(row[-size:], seconds)[0] for row, seconds in zip(waveform, lost, strict=True)]
        self._previous = epoch if all(usable) else None
        return waveform if all(usable) else None, fault_names(faults)

    def _inspect(self, row: int, samples: np.ndarray) -> tuple[np.ndarray, int]:
        """One channel's lost seconds and its fault bits. Its missing samples are bridged in place."""
        meter = QualityMeter(self._rate)
        meter.add(samples, EPOCH_SECONDS)
        samples[:] = bridge(samples, 0.0)
        # Posture or saturation may rightly stand still, and a quiet muscle rightly looks like noise.
        if self._kind(row) == "other":
            return np.zeros(EPOCH_SECONDS, bool), 0
        faults_by_second, lost, _ = meter.verdict()
        faults = int(np.bitwise_or.reduce(faults_by_second))
        if self._kind(row) == "emg" or lost.mean() > MAX_LOST:
            return lost, faults
        if row not in self._noise_checks:
            self._noise_checks[row] = self._noise_check(row)
        noise = self._noise_checks[row].judge(samples)
        return lost | bool(noise), faults | noise

    def _kind(self, row: int) -> str:
        """Rows past those that a model names, which only one that takes any number has, may be of any kind."""
        specs = self._model.config.inputs.channels
        return split_input(specs[row])[0] if row < len(specs) else "any"

    def _noise_check(self, row: int, levels: np.ndarray | None = None) -> LiveNoiseCheck:
        return LiveNoiseCheck(self._rate, f"Channel {row + 1} of the stream", self._kind(row) == "eeg", levels)

    def _step(self, waveform: np.ndarray | None, due: int) -> list[StagedEpoch]:
        probabilities = self._steps.step(waveform)
        if due < 0:
            return []
        epoch, quality = self._waiting.pop(0)
        if probabilities is not None:
            self._watch_confidence(float(probabilities.max()))
            return [StagedEpoch(epoch, STAGES[probabilities.argmax()], probabilities, quality)]
        # With no reason of ours, a step graph has turned the epoch down, and it does so only for a flat one.
        quality = quality or fault_names(FLAT)
        return [StagedEpoch(epoch, "?", np.full(len(STAGES), np.nan, np.float32), quality)]

    def _watch_confidence(self, confidence: float) -> None:
        self._confidences.append(confidence)
        if len(self._confidences) == CONFIDENCE_EPOCHS:
            mean, self._confidences = float(np.mean(self._confidences)), []
            advise_on_confidence(mean, " of the stream's last two hours")


def check_streamable(model: Model, lookahead: int) -> None:
    if model.config.whole_recording:
        raise SleepzooError(
            f"{model.name} cannot stream, since its context must see the whole recording. "
            "Stage with it afterwards, export it without --streaming, or stream another model."
        )
    window = model.config.window
    if not isinstance(lookahead, Integral) or not 0 <= lookahead < window:
        raise SleepzooError(f"The look-ahead must be a whole number from 0 to {window - 1} epochs for {model.name}.")


def _open_steps(model: Model, lookahead: int | None) -> tuple[Steps, int]:
    session = exported_session(model)
    if session is None:
        pipeline = pipeline_of(model, "Streaming")
        check_streamable(model, lookahead or 0)
        return BundleSteps(pipeline, int(lookahead or 0)), int(lookahead or 0)
    if LOOKAHEAD_KEY not in session.metadata:
        raise SleepzooError(
            f"Streaming needs a bundle or a step graph; {model.path} is an exported file that runs only whole. "
            f"Stream {model.name} itself, or export it with --streaming."
        )
    own = int(session.metadata[LOOKAHEAD_KEY])
    if lookahead not in (None, own):
        raise SleepzooError(
            f"{model.path} has a look-ahead of {own} built in. Leave it out, or export with --lookahead {lookahead}."
        )
    return GraphSteps(session, len(model.config.inputs.channels), model.rate), own
