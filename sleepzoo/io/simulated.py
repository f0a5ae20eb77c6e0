"""Writing simulated signals as an EDF file that says what it is."""

import io
from collections.abc import Mapping
from datetime import time

import numpy as np

from sleepzoo.io.recordings.edf_header import SIMULATED


def simulated_edf(signals: Mapping[str, tuple[np.ndarray, float]], start: time = time(23)) -> bytes:
    """Make the file. `signals` gives each label its samples in microvolts and its rate."""
    import edfio

    edf = edfio.Edf(
        [
            edfio.EdfSignal(samples.astype(float), rate, label=label, physical_dimension="uV")
            for label, (samples, rate) in signals.items()
        ],
        recording=edfio.Recording(equipment_code=SIMULATED),
        starttime=start,
    )
    buffer = io.BytesIO()
    edf.write(buffer)
    return buffer.getvalue()
