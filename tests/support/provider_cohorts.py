"""Small simulated cohorts with every channel that the papers use, laid out as each dataset's provider lays them out."""

import struct
from datetime import time

import edfio
import numpy as np

from sleepzoo.domain.simulation import simulate_eeg
from sleepzoo.io.simulated import simulated_edf
from support import write_shhs

SUBJECTS = 4
# Every night has these stages. Sleep starts in the third epoch and ends before the last.
CODES = np.array([0, 0, 1, 1, 2, 2, 3, 3, 2, 4, 4, 0, 2, 2, 0])


def signals(rates, seed):
    """For each label, a signal of its own at its rate."""
    random, made = np.random.default_rng(seed), {}
    for label, rate in rates.items():
        is_slow = rate < 50
        samples = random.standard_normal(len(CODES) * 30 * rate) if is_slow else simulate_eeg(CODES, rate, random)
        made[label] = (samples, rate)
    return made


def write_stage_annotations(path):
    notes = [edfio.EdfAnnotation(30 * at, 30, f"Sleep stage {'W123R'[code]}") for at, code in enumerate(CODES)]
    edfio.Edf([], starttime=time(23), annotations=notes).write(path)


def write_sleep_edf(folder):
    rows = ["subject,night,age,sex (F=1),LightsOff"]
    for subject in range(SUBJECTS):
        rates = {"EEG Fpz-Cz": 100, "EEG Pz-Oz": 100, "EOG horizontal": 100, "EMG submental": 1}
        (folder / f"SC4{subject:02}1E0-PSG.edf").write_bytes(simulated_edf(signals(rates, subject)))
        write_stage_annotations(folder / f"SC4{subject:02}1EC-Hypnogram.edf")
        rows.append(f"{subject},1,40,1,23:00:30")
    (folder / "SC-subjects.csv").write_text("\n".join(rows))


def write_mass(folder):
    labels = ["EEG C3-LER", "EEG C4-LER", "EEG F4-LER", "EOG Left Horiz", "EOG Right Horiz", "EMG Chin1", "EMG Chin2"]
    for subject in range(SUBJECTS):
        name = f"01-03-{subject + 1:04}"
        (folder / f"{name} PSG.edf").write_bytes(simulated_edf(signals(dict.fromkeys(labels, 256), 10 + subject)))
        write_stage_annotations(folder / f"{name} Base.edf")


def write_physionet_2018(folder):
    labels = ["F3-M2", "C3-M2", "E1-M2", "Chin1-Chin2"]
    for subject in range(SUBJECTS):
        name = f"tr03-{subject + 1:04}"
        record = folder / "training" / name
        record.mkdir(parents=True)
        rows = np.stack([samples for samples, _ in signals(dict.fromkeys(labels, 200), 20 + subject).values()], 1)
        lines = "".join(f"{name}.mat 16+24 1/uV 16 0 0 0 0 {label}\n" for label in labels)
        (record / f"{name}.hea").write_text(f"{name} {len(labels)} 200 {len(rows)}\n{lines}")
        (record / f"{name}.mat").write_bytes(bytes(24) + rows.round().astype("<i2").tobytes())
        # WFDB's annotations: a skip of so many samples, then a note with its text.
        notes = b""
        for at, code in enumerate(CODES):
            text = (b"W", b"N1", b"N2", b"N3", b"R")[code]
            notes += struct.pack("<5H", 59 << 10, 0, 6000 * bool(at), 22 << 10, 63 << 10 | len(text))
            notes += text + bytes(len(text) % 2)
        (record / f"{name}.arousal").write_bytes(notes + bytes(2))


def write_ucddb(folder):
    rates = {
        "Lefteye": 64, "RightEye": 64, "EMG": 64, "C3A2": 128, "C4A1": 128, "ECG": 128, "SpO2": 8, "Sound": 8,
        "Flow": 8, "Sum": 8, "ribcage": 8, "abdo": 8, "BodyPos": 4, "Pulse": 8,
    }  # fmt: skip
    for subject in range(SUBJECTS):
        name = f"ucddb{subject + 2:03}"
        (folder / f"{name}.rec").write_bytes(simulated_edf(signals(rates, 30 + subject)))
        (folder / f"{name}_stage.txt").write_text("".join(f"{(0, 2, 3, 4, 1)[code]}\n" for code in CODES))


def write_every_cohort(root):
    for write in (write_sleep_edf, write_mass, write_physionet_2018, write_ucddb):
        folder = root / write.__name__.removeprefix("write_")
        folder.mkdir()
        write(folder)
    write_shhs(root / "shhs", SUBJECTS, len(CODES))
    return root
