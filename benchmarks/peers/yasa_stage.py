"""Runs in the peers' environment: yasa_stage.py RECORDING CHANNEL OUTPUT [NIGHTS] [SD]

Stages a night as YASA's documentation shows. With NIGHTS it does so again that many times, and prints the
seconds that each took. With SD the signal is first scaled to that many microvolts.
"""

import sys
import time
import warnings

import mne
import yasa


def stage(recording: str, channel: str, output: str, deviation: float) -> None:
    raw = mne.io.read_raw_edf(recording, include=[channel], preload=True, verbose="error")
    if deviation:
        raw.apply_function(lambda samples: samples / samples.std() * deviation * 1e-6)
    yasa.SleepStaging(raw, eeg_name=channel).predict().hypno.to_csv(output)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    nights, deviation = [*sys.argv[4:], "0", "0"][:2]
    for night in range(1 + int(nights)):
        began = time.perf_counter()
        stage(sys.argv[1], sys.argv[2], sys.argv[3], float(deviation))
        if night:
            print(time.perf_counter() - began)
