"""What a BIDS dataset's channels.tsv says of each channel."""

import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooWarning
from sleepzoo.io.recordings import open_recording, sidecars_of
from support import channel, eeg, write_edf

TABLE = "name\ttype\tunits\tstatus\nHB_1\tEEG\tµV\tgood\nC4-M1\tEEG\tV\tbad\nX\tECG\tn/a\tn/a\n"
OWN = "sub-1/eeg/sub-1_task-sleep_channels.tsv"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "sub-1" / "eeg").mkdir(parents=True)
    signals = [channel("HB_1", eeg(20), unit=""), channel("EEG C4-M1", eeg(20, seed=1)), channel("X", np.ones(60_000))]
    return write_edf(tmp_path / "sub-1/eeg/sub-1_task-sleep_eeg.edf", signals)


def described(path):
    return [(signal.kind, signal.unit, bool(signal.bad)) for signal in open_recording(path).signals]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *((OWN, TABLE.encode(encoding)) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        *((OWN, TABLE.replace("\t", other).encode()) for other in (",", ";", " ", "   ", " \t ")),
        (OWN, TABLE.replace("\n", "\r\n\r\n").upper().replace("Μ", "u").encode()),
        (OWN, f"Channels\n# exported\n{TABLE}".encode()),
        ("sub-1/eeg/sub-1_task-Sleep_Channels.TSV", TABLE.encode()),
        ("task-sleep_channels.tsv", TABLE.encode()),
    ],
    ids=range(13),
)
def test_the_table_is_read_however_it_was_saved(tmp_path, path, name, content):
    (tmp_path / name).write_bytes(content)
    kinds, units, bad = zip(*described(path), strict=True)
    assert (kinds, bad) == (("eeg", "eeg", "other"), (False, True, False))
    assert units[0] in ("µV", "uV") and units[1] == "uV"
    assert tmp_path / name in sidecars_of(path)


def test_the_good_lead_is_staged(tmp_path, path, model):
    (tmp_path / OWN).write_text(TABLE, "utf-8")
    with pytest.warns(SleepzooWarning):
        hypnogram = sleepzoo.stage(path, model)
    assert hypnogram.provenance["models"][0]["channels"] == ["HB_1"]


def test_another_recordings_table_is_not_used(tmp_path, path):
    (tmp_path / OWN.replace("sleep", "sleep_acq-psg")).write_text(TABLE, "utf-8")
    assert not any(bad for _, _, bad in described(path))


@pytest.mark.parametrize(
    ("text", "message"), [("C4-M1\tbad\n", "is not used"), ("name\tstatus\nC9\tbad\n", "no such channel")]
)
def test_a_table_that_cannot_be_applied_is_named(tmp_path, path, text, message):
    (tmp_path / OWN).write_text(text)
    with pytest.warns(SleepzooWarning, match=message):
        open_recording(path)
