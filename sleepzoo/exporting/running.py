"""Running either kind of exported file over a signal, as a device would."""

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.runtime.sessions import Session
from sleepzoo.runtime.stream_steps import GraphSteps
from sleepzoo.zoo.bundle import LOOKAHEAD_KEY


def run_file(session: Session, signal: np.ndarray) -> np.ndarray:
    """Give [epochs, 5], with a row of NaN where the file gives no answer."""
    if LOOKAHEAD_KEY not in session.metadata:
        return session({"signal": signal})["probabilities"]
    rate, lookahead = int(session.metadata["sample_rate"]), int(session.metadata[LOOKAHEAD_KEY])
    steps, size = GraphSteps(session, len(signal), rate), EPOCH_SECONDS * rate
    epochs = [signal[:, start : start + size] for start in range(0, signal.shape[1] - size + 1, size)]
    rows = [steps.step(epoch) for epoch in [*epochs, *[None] * lookahead]][lookahead:]
    return np.array([np.full(len(STAGES), np.nan) if row is None else row for row in rows], np.float32)
