"""What the nameless leads of known cohorts are, by their providers' documentation."""

import re
from dataclasses import replace

from sleepzoo.domain.recording import Recording

# A cohort's file names, and the derivation behind each label. Labels are reduced to their letters and digits.
COHORTS = {
    r"mesa-sleep-\d+": {"eeg1": "Fz-Cz", "eeg2": "Cz-Oz", "eeg3": "C4-M1"},
    r"shhs[12]-\d+": {"eeg": "C4-A1", "eegsec": "C3-A2", "eeg2": "C3-A2"},
}


def with_derivations(recording: Recording, file_name: str) -> Recording:
    """Fill in the leads' derivations, if the file has the name of a known cohort's file."""
    for pattern, derivations in COHORTS.items():
        if re.search(pattern, file_name, re.IGNORECASE):
            signals = (
                replace(signal, derivation=derivations.get(re.sub(r"[\W_]", "", signal.label.lower()), ""))
                for signal in recording.signals
            )
            return replace(recording, signals=tuple(signals))
    return recording
