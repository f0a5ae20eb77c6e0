"""What the tests of training share."""

import csv
import io
from datetime import datetime, time

import edfio
import numpy as np
import pytest
import safetensors.torch

from sleepzoo.datasets.finding import find_nights
from sleepzoo.domain.simulation import simulate_eeg
from sleepzoo.io.simulated import simulated_edf
from sleepzoo.training.plan import make_plan
from sleepzoo.training.processes import accelerated
from sleepzoo.training.provenance import Credits
from sleepzoo.training.runs import Run

# A simulated Sleep-EDF night: awake until lights-off and a little after, asleep, and awake again.
LIGHTS_OFF, ASLEEP, AWAKE = 6, 8, 38

# Most tests train on a few minutes of signal, and their models are too weak to be confident.
SHORT_NIGHTS = pytest.mark.filterwarnings("ignore:The training nights have", "ignore:The mean confidence is")


@pytest.fixture(autouse=True)
def no_curves(monkeypatch):
    """For the modules that import it. Drawing is half the time of a tiny run, and test_training.py covers it."""
    monkeypatch.setattr("sleepzoo.training.runs.plot_curves", lambda folder, log: None)


def weights(folder):
    return safetensors.torch.load_file(folder / "model.safetensors")


def same_weights(first, second):
    return all(value.equal(weights(second)[name]) for name, value in weights(first).items())


def log_of(folder):
    with (folder / "training" / "log.csv").open() as file:
        return list(csv.DictReader(file))


def fit(data, folder, architecture="tiny", options=None, start_from=None, **settings):
    """Train as `sleepzoo.train` does, but without the export. Return the result, the plan and the split."""
    run = Run(make_plan(architecture, start_from, None, options or {}, settings, None), folder, Credits())
    with accelerated() as accelerator:
        (split,) = run.splits(accelerator, find_nights(data))
        return run.fit(accelerator, split, folder), run.plan, split


def write_sleep_edf(root, nights):
    """A simulated cohort as PhysioNet lays out Sleep-EDF. `nights` maps (subject, night) to a shift of its stages.

    A shift stands for a person whose sleep looks unlike everyone else's.
    """
    import xlwt

    folder, book = root / "sleep-cassette", xlwt.Workbook()
    folder.mkdir(parents=True)
    sheet = book.add_sheet("Sheet1")
    for column, heading in enumerate(["subject", "night", "age", "sex (F=1)", "LightsOff"]):
        sheet.write(0, column, heading)
    for row, ((subject, night), shift) in enumerate(nights.items(), 1):
        codes = np.zeros(AWAKE + 4, int)
        codes[ASLEEP:AWAKE] = np.repeat([1, 2, 3, 0, 4], 6)
        signal = simulate_eeg((codes + shift) % 5, 100, np.random.default_rng([subject, night]))
        name = f"SC4{subject:02}{night}E"
        (folder / f"{name}0-PSG.edf").write_bytes(simulated_edf({"EEG Fpz-Cz": (signal, 100)}))
        notes = [edfio.EdfAnnotation(30 * at, 30, f"Sleep stage {'W123R'[code]}") for at, code in enumerate(codes)]
        edfio.Edf([], starttime=time(23), annotations=notes).write(folder / f"{name}C-Hypnogram.edf")
        for column, value in enumerate([subject, night, 40, 1]):
            sheet.write(row, column, value)
        sheet.write(row, 4, datetime(1900, 1, 1, 23, LIGHTS_OFF // 2).time(), xlwt.easyxf(num_format_str="h:mm:ss"))
    buffer = io.BytesIO()
    book.save(buffer)
    (root / "SC-subjects.xls").write_bytes(buffer.getvalue())
    return root
