"""Staging while the signal arrives."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from sleepzoo.domain.errors import SleepzooError, log
from sleepzoo.domain.recording import check_rate
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.io.atomic import PathLike
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.runtime import stream_state
from sleepzoo.runtime.advice import advise_on_confidence
from sleepzoo.runtime.model import ExportedModel, Model, load_bundle, load_one
from sleepzoo.runtime.stream_steps import BundleSteps, GraphSteps, Steps
from sleepzoo.signals.channels import MIN_RATE, split_input
from sleepzoo.signals.live_quality import MAX_MICROVOLTS, LiveCheck
from sleepzoo.signals.quality import NOISE, fault_names, fill_lost_seconds
from sleepzoo.signals.resampling import resample
from sleepzoo.zoo.bundle import LOOKAHEAD_KEY, open_bundle
from sleepzoo.zoo.cache import folder_of, status_of
from sleepzoo.zoo.registry import catalogue

# Confidence is judged two hours at a time. In the training data, twenty minutes of real EEG may fall as low as 40%.
CONFIDENCE_EPOCHS = 240
DIGEST_SETTING = "model's SHA-256"


@dataclass(frozen=True, eq=False)
class StagedEpoch:
    """The result of a stream for one epoch.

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
    stage_all : bool
        Stage every epoch, whatever the quality checks find. `quality` still gives the reason. An epoch that
        fails them is staged with no look-ahead, and changes no other epoch. A step graph cannot do this.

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
        self,
        model: PathLike | Model | None = None,
        *,
        rate: float,
        unit: str,
        lookahead: int | None = None,
        stage_all: bool = False,
    ) -> None:
        check_rate("The stream", rate)
        scale = microvolts_per(unit)
        if scale is None or rate < MIN_RATE:
            raise SleepzooError(f"A stream needs a unit of V, mV, uV or nV, and a rate of at least {MIN_RATE} Hz.")
        # A step is too small to share among threads.
        self._model: Model = load_one(model, "Streaming", threads=1)
        self._steps, self._lookahead = _open_steps(self._model, lookahead)
        if stage_all and not isinstance(self._steps, BundleSteps):
            raise SleepzooError(
                f"A step graph makes its own checks, so it cannot stage every epoch. Stream {self._model.name} itself."
            )
        self._rate, self._scale, self._stage_all, self._is_default = float(rate), float(scale), stage_all, not model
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
        # With `stage_all`, the probabilities of those that failed the checks.
        self._staged_aside: dict[int, np.ndarray] = {}
        self._checks: list[LiveCheck] = []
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
                ready += self._take_epoch(np.concatenate(self._pending, 1))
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
        """Save everything that the stream remembers, so that another process can go on from here.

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
        arrays |= {f"levels.{row}": check.levels for row, check in enumerate(self._checks) if len(check.levels)}
        arrays |= {f"aside.{epoch}": probabilities for epoch, probabilities in self._staged_aside.items()}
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
            and so is a damaged one. If this stream names no model and the state is from other embedded weights,
            such as an earlier default, it goes on with those.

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
        model = self._model
        if self._is_default and fields["settings"][DIGEST_SETTING] != model.digest:
            model = _embedded_model(fields["settings"][DIGEST_SETTING]) or model
        for name, value in (self._settings() | {DIGEST_SETTING: model.digest}).items():
            if (saved := fields["settings"][name]) != value:
                raise SleepzooError(f"The state was saved by a stream whose {name} is {saved}, and here it is {value}.")
        if model is not self._model:
            log.info(f"The state was saved with {model.name}, so the stream goes on with that model.")
            self._model, (self._steps, _) = model, _open_steps(model, self._lookahead)
        self._steps.restore(arrays)
        self._pending = [arrays["pending"]] if "pending" in arrays else []
        self._previous = arrays.get("previous")
        self._channels, self._closed = fields["channels"], fields["closed"]
        self._samples, self._epochs = fields["samples"], fields["epochs"]
        self._waiting = [(epoch, quality) for epoch, quality in fields["waiting"]]
        self._confidences = fields["confidences"]
        self._staged_aside = {epoch: arrays[key] for epoch, _ in self._waiting if (key := f"aside.{epoch}") in arrays}
        self._checks = [self._new_check(row, arrays.get(f"levels.{row}")) for row in range(self._channels or 0)]

    def _settings(self) -> dict[str, object]:
        """List the settings that a saved state must match. The keys are stored, and are shown in messages."""
        return {
            "look-ahead": self._lookahead,
            "rate": self._rate,
            "unit in microvolts": self._scale,
            DIGEST_SETTING: self._model.digest,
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

    def _take_epoch(self, epoch: np.ndarray) -> list[StagedEpoch]:
        self._checks = self._checks or [self._new_check(row) for row in range(len(epoch))]
        lost, faults = zip(*(check.check(row) for check, row in zip(self._checks, epoch, strict=True)), strict=True)

        # The epoch before gives the resampler and the filters their past.
        size = EPOCH_SECONDS * self._model.rate
        both = [epoch] if self._previous is None else [self._previous, epoch]
        waveform = resample(np.concatenate(both, 1), self._rate, self._model.rate, size * len(both))
        filled = [fill_lost_seconds(row[-size:], seconds)[0] for row, seconds in zip(waveform, lost, strict=True)]
        usable = all(filled)
        if not usable and self._stage_all and isinstance(self._steps, BundleSteps):
            self._staged_aside[self._epochs] = self._steps.stage_aside(waveform)

        self._waiting.append((self._epochs, fault_names(int(np.bitwise_or.reduce(faults)))))
        self._previous, self._pending, self._epochs = epoch if usable else None, [], self._epochs + 1
        return self._step(waveform if usable else None, due=self._epochs - 1 - self._lookahead)

    def _new_check(self, row: int, levels: np.ndarray | None = None) -> LiveCheck:
        # A model that takes any number of channels does not name the kind of the further ones.
        specs = self._model.config.inputs.channels
        kind = split_input(specs[row])[0] if row < len(specs) else "any"
        return LiveCheck(self._rate, kind, f"Channel {row + 1} of the stream", levels)

    def _step(self, waveform: np.ndarray | None, due: int) -> list[StagedEpoch]:
        probabilities = self._steps.step(waveform)
        if due < 0:
            return []
        epoch, quality = self._waiting.pop(0)
        if probabilities is None:
            probabilities = self._staged_aside.pop(epoch, np.full(len(STAGES), np.nan, np.float32))
            # A step graph can reject an epoch that only just passed the checks here.
            quality = quality or fault_names(NOISE)
        else:
            self._watch_confidence(float(probabilities.max()))
        stage = "?" if np.isnan(probabilities).any() else STAGES[probabilities.argmax()]
        return [StagedEpoch(epoch, stage, probabilities, quality)]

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


def _embedded_model(digest: str) -> Model | None:
    for entry in catalogue():
        if status_of(entry) == "embedded" and open_bundle(folder_of(entry)).digest == digest:
            return load_bundle(entry.name, "Streaming", threads=1)
    return None


def _open_steps(model: Model, lookahead: int | None) -> tuple[Steps, int]:
    if not isinstance(model, ExportedModel):
        check_streamable(model, lookahead or 0)
        return BundleSteps(load_bundle(model, "Streaming").pipeline, int(lookahead or 0)), int(lookahead or 0)
    session = model.session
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
