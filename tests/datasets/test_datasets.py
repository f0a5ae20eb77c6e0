"""Folders, manifests, and the providers' layouts with simulated signals."""

import shutil
import struct
import warnings
from datetime import time

import edfio
import mne
import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.datasets.finding import find_nights, night_of
from sleepzoo.datasets.manifests import is_manifest
from sleepzoo.datasets.nights import check_trim, lights_of, open_night
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.signals.strategies import ChannelStrategy
from sleepzoo.zoo.registry import find_weights
from support import channel, cli, eeg, write_edf, write_night, write_scoring, write_shhs


def described(nights):
    return [(night.recording.name, night.hypnogram and night.hypnogram.name, night.subject) for night in nights]


def leads(night, setup):
    entry = find_weights(setup)
    signals = open_night(night)[0].signals(ChannelStrategy(entry.weights.options["channels"]), 100)[0]
    return [signal.lead.name for signal in signals]


def test_hypnograms_are_found_beside_recordings(tmp_path):
    for name in ("a_night1", "a_night2", "b", "b2", "sub-7_ses-1_eeg"):
        write_night(tmp_path / f"{name}.edf", 1)
    (tmp_path / "b.hypnogram.csv").rename(tmp_path / "b.sleepzoo.csv")
    sleepzoo.write_hypnogram(sleepzoo.Hypnogram(["W"]), tmp_path / "b2-Hypnogram.edf")
    (tmp_path / "b2.hypnogram.csv").unlink()
    (tmp_path / "sub-7_ses-1_eeg.hypnogram.csv").rename(tmp_path / "sub-7_ses-1_events.tsv")
    assert described(find_nights(tmp_path)) == [
        ("a_night1.edf", "a_night1.hypnogram.csv", "a"),
        ("a_night2.edf", "a_night2.hypnogram.csv", "a"),
        ("b.edf", None, "b"),
        ("b2.edf", "b2-Hypnogram.edf", "b2"),
        ("sub-7_ses-1_eeg.edf", "sub-7_ses-1_events.tsv", "sub-7"),
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("recording,hypnogram,subject\nx/a.edf,x/a.txt,S1\nx/b.edf,,s1\n", "utf-8"),
        (
            "Our study;;\r\n\r\nSubject;Recording ;HYPNOGRAM\r\nS1;x\\a.edf;x\\a.txt\r\n;;\r\nS1 ;x\\b.edf;\r\n",
            "utf-16",
        ),
    ],
)
def test_a_manifest(tmp_path, text, encoding):
    (tmp_path / "nights.csv").write_bytes(text.encode(encoding))
    assert described(find_nights(tmp_path / "nights.csv")) == [("a.edf", "a.txt", "S1"), ("b.edf", None, "S1")]


def test_a_bare_nights_name_leaves_the_subject_to_its_subfolder(tmp_path):
    for name in ("anna/night1", "anna/night2", "night1", "night2"):
        write_night(tmp_path / f"{name}.edf", 1)
    assert [night.subject for night in find_nights(tmp_path)] == ["anna", "anna", "night1", "night2"]


def test_sleep_edf(tmp_path, shared):
    source = shared / "data" / "hypnograms" / "sleep-edf"
    for name in ("SC4001EC-Hypnogram.edf", "SC4002EC-Hypnogram.edf", "age_records.csv"):
        shutil.copy(source / name, tmp_path)
    for name in ("SC4001E0", "SC4002E0", "SC4201E0"):
        signals = [channel("EEG Fpz-Cz", np.zeros(2650), 1 / 30)]
        write_edf(tmp_path / f"{name}-PSG.edf", signals, record=30, date="24.04.89", time="16.13.00")
    assert [night.subject for night in find_nights(tmp_path, dataset="sleep-edf-78")] == ["SC400", "SC400", "SC420"]
    first, _ = find_nights(tmp_path, dataset="sleep-edf-20")
    # Lights went off at 00:38, which is epoch 1010. Sleep runs from epoch 1021 to 1741.
    extents = {"none": (0, 2650), "in-bed": (1010, 732), "in-bed+30": (950, 852), "sleep+30": (961, 841)}
    for trim, extent in extents.items():
        loader, scoring = open_night(first, trim)
        assert (loader.onset / 30, len(scoring)) == extent
        assert loader.epochs == len(scoring)
    (tmp_path / "age_records.csv").unlink()
    with pytest.raises(SleepzooError, match="lights-off"):
        open_night(find_nights(tmp_path)[0], "in-bed")


def test_shhs(tmp_path):
    codes = write_shhs(tmp_path, subjects=2)
    nights = find_nights(tmp_path, dataset="shhs")
    assert described(nights)[1] == ("shhs1-200002.edf", "shhs1-200002-nsrr.xml", "200002")
    assert open_night(nights[1])[1].codes.tolist() == codes.tolist()
    assert leads(nights[0], "xsleepnet2-shhs-eeg-eog-emg") == ["EEG", "EOG(R) - EOG(L)", "EMG"]
    with pytest.raises(SleepzooError, match="laid out as mass"):
        find_nights(tmp_path, dataset="mass")


def test_mass_epochs_of_20_seconds_are_widened(tmp_path):
    signal = eeg(4)
    signals = [channel("EEG C4-CLE", signal), channel("EEG F4-CLE", -signal), channel("EOG Left Horiz", signal / 2)]
    write_edf(tmp_path / "01-02-0001 PSG.edf", signals, date="01.01.85", time="00.00.00")
    notes = [edfio.EdfAnnotation(2 + 20 * at, 20, f"Sleep stage {stage}") for at, stage in enumerate("W14?R")]
    edfio.Edf([], annotations=notes).write(tmp_path / "01-02-0001 Base.edf")
    (night,) = find_nights(tmp_path, dataset="mass")
    loader, scoring = open_night(night)
    assert scoring.codes.tolist() == [1, 3, -1, 4]
    waveform = loader.signals(ChannelStrategy(["eeg"]), 100)[0][0].waveform
    np.testing.assert_allclose(waveform[3000:6000], signal[3700:6700], atol=0.05)
    assert leads(night, "sam-mass-ss3") == ["EEG F4-CLE - EOG Left Horiz"]


def test_physionet_2018(tmp_path):
    folder, signal = tmp_path / "training" / "tr03-0005", np.round(eeg(5, 200))
    folder.mkdir(parents=True)
    lines = [f"tr03-0005.mat 16+24 1/uV 16 0 0 0 0 {label}\n" for label in ("F3-M2", "C3-M2")]
    (folder / "tr03-0005.hea").write_text(f"tr03-0005 2 200 {len(signal)}\n{''.join(lines)}")
    (folder / "tr03-0005.mat").write_bytes(bytes(24) + np.stack([-signal, signal], 1).astype("<i2").tobytes())

    def note(gap, text):
        skip = struct.pack("<3H", 59 << 10, gap >> 16, gap & 0xFFFF)
        return skip + struct.pack("<2H", 22 << 10, 63 << 10 | len(text)) + text + bytes(len(text) % 2)

    notes = note(6000, b"W") + note(6000, b"N2") + note(77, b"(arousal_rera") + note(11_923, b"R")
    (folder / "tr03-0005.arousal").write_bytes(notes + bytes(2))
    (night,) = find_nights(tmp_path, dataset="physionet-2018")
    loader, scoring = open_night(night)
    assert scoring.codes.tolist() == [-1, 0, 2, 2, 4]
    np.testing.assert_array_equal(loader.signals(ChannelStrategy(["eeg"]), 200)[0][0].waveform, signal)


def test_ucddb(tmp_path, shared):
    stages = shutil.copy(shared / "data" / "hypnograms" / "ucddb" / "ucddb002_stage.txt", tmp_path)
    values = np.loadtxt(stages)
    for name in ("ucddb002.rec", "ucddb002_lifecard.edf"):
        write_edf(tmp_path / name, [channel("C3A2", np.zeros(len(values) * 30 + 7), 1)], time="00:11:04")
    (night,) = find_nights(tmp_path, dataset="ucddb")
    codes = open_night(night)[1].codes
    assert ((codes == 4) == (values == 1)).all()
    assert ((codes == 3) == np.isin(values, (4, 5))).all()


def write_short(path, **fields):
    """Four epochs."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_edf(path, [channel("C4-M1", eeg(4))], **fields)


def write_events(path, texts, column="trial_type"):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = "".join(f"{30 * at}\t30\t{text}\n" for at, text in enumerate(texts))
    path.write_text(f"onset\tduration\t{column}\n{rows}")


def stages_of(data):
    return [open_night(night)[1].codes.tolist() for night in find_nights(data)]


def test_a_manifest_gives_each_night_its_lights_channels_and_unit(tmp_path):
    for name in "abc":
        write_edf(tmp_path / f"{name}.edf", [channel(label, eeg(8)) for label in ("C4-M1", "C3-M2", "LOC")])
        write_scoring(tmp_path / f"{name}.hypnogram.csv", [0, 0, 2, 2, 2, 0, 0, 0])
    (tmp_path / "study.csv").write_text(
        "Recording,Subject,Lights off,Lights on,EEG,unit,age\n"
        "a.edf,A,11:00:30 PM,23:03,C3-M2|C4-M1,mV,40\nb.edf,B,90,NA,,,41\nc.edf,NA,2020-01-20 23:01:00,,,,42\n"
    )
    assert is_manifest(tmp_path / "study.csv")
    assert not any(map(is_manifest, (tmp_path / "a.edf", tmp_path / "a.hypnogram.csv", tmp_path, tmp_path / "no")))
    nights = a, b, c = find_nights(tmp_path / "study.csv")
    assert (c.subject, c.hypnogram.name) == ("NA", "c.hypnogram.csv")
    assert [lights_of(night) for night in nights] == [
        ("23:00:30", "23:03:00"),
        ("90", None),
        ("2020-01-20T23:01:00", None),
    ]
    opened = [open_night(night, "in-bed") for night in nights]
    assert [(loader.onset, scoring.codes.tolist()) for loader, scoring in opened] == [
        (30, [0, 2, 2, 2, 0]),
        (90, [2, 2]),
        (60, [2, 2, 2]),
    ]
    flags = {"eeg": ["F4"], "eog": ["LOC"]}
    chosen = tuple(ReadingOptions(**flags).overridden_by(night.options).channels for night in (a, b))
    assert chosen == ({"eeg": ["C3-M2", "C4-M1"], "eog": ["LOC"]}, flags)
    assert a.settings == {"lights_off": "23:00:30", "lights_on": "23:03:00", "unit": "mV", "eeg": ["C3-M2", "C4-M1"]}
    in_millivolts = (
        open_night(a, options=ReadingOptions(unit="uV"))[0].signals(ChannelStrategy(["eeg"]), 100)[0][0].waveform
    )
    np.testing.assert_allclose(in_millivolts, 1000 * eeg(8), atol=50)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,subject\na.edf,A\n", "needs a column named recording"),
        ("recording,subject,lights_off\na.edf,A,late\n", "line 2 has lights_off 'late'"),
        ("recording,subject,lights_off\na.edf,A,23.15\n", "seconds or a clock time"),
        ("recording,subject,unit\na.edf,A,ohm\n", "line 2 has the unit"),
        ("recording,subject,step\na.edf,A,-5\n", "line 2 has the step"),
        ("recording,subject\na.edf,Doe, J\n", "line 2 has more cells"),
        ("recording,subject,eeg,channel\na.edf,A,C3,C4\n", "two columns for eeg"),
        ("recording,subject\na.edf,\n", "line 2 names no subject"),
    ],
)
def test_a_manifests_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "study.csv").write_text(text)
    with pytest.raises(SleepzooError, match=message):
        find_nights(tmp_path / "study.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("recording,subject,light_off\na.edf,A,60\n", "Did you mean lights_off"),
        ("recording,subject\na.edf,A\na.edf,B\n", "line 3 names a.edf again"),
    ],
)
def test_unused_parts_of_a_manifest_are_reported(tmp_path, text, message):
    (tmp_path / "study.csv").write_text(text)
    with pytest.warns(SleepzooWarning, match=message):
        assert [night.subject for night in find_nights(tmp_path / "study.csv")] == ["A"]


@pytest.mark.parametrize(
    "scoring",
    [
        "sub-01/eeg/sub-01_task-sleep_acq-scoring_events.tsv",
        "sub-01/eeg/sub-01_task-sleep_desc-Manual_events.tsv",
        "sub-01/eeg/sub-01_task-sleep_stages.tsv",
        "derivatives/scored/sub-01/eeg/sub-01_task-sleep_events.tsv",
    ],
)
def test_bids_pairs_the_table_that_holds_this_nights_stages(tmp_path, scoring):
    folder = tmp_path / "sub-01" / "eeg"
    write_short(folder / "sub-01_task-sleep_eeg.edf")
    write_short(tmp_path / "sourcedata" / "copy.edf")
    (tmp_path / "dataset_description.json").write_text("{}")
    write_events(folder / "sub-01_task-sleep_events.tsv", ["Lights Off", "Artifact", "Artifact"])
    write_events(folder / "sub-01_task-nap_acq-scoring_events.tsv", ["W"] * 4)
    write_events(folder / "sub-01_task-sleep_desc-sleepzoo_events.tsv", ["W"] * 4)
    assert find_nights(tmp_path)[0].hypnogram is None
    write_events(tmp_path / scoring, ["W", "N1", "N2", "R"], "staging")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert stages_of(tmp_path) == [[0, 1, 2, 4]]
    assert ["derivatives/scored" in str(each.message) for each in caught] == [True] * ("derivatives" in scoring)


def test_bids_never_uses_another_recordings_table(tmp_path):
    for name in ("acq-psg", "acq-band", "acq-psg_run-2"):
        write_short(tmp_path / f"sub-1_task-sleep_{name}_eeg.edf")
    write_events(tmp_path / "sub-1_task-sleep_acq-psg_events.tsv", ["N2"] * 4)
    assert [bool(night.hypnogram) for night in find_nights(tmp_path)] == [False, True, False]


def write_annotated(path, notes):
    signal = edfio.EdfSignal(eeg(4).astype(float), 100, label="C4-M1", physical_dimension="uV")
    edfio.Edf([signal], annotations=[edfio.EdfAnnotation(*note) for note in notes]).write(path)


def test_stages_inside_the_recording_score_it_unless_a_file_does(tmp_path):
    stages = [(30, 30, "Sleep stage N1"), (40, 3, "Arousal"), (60, 60, "Sleep stage R")]
    for name in ("inside", "outside"):
        write_annotated(tmp_path / f"{name}.edf", stages)
    (tmp_path / "inside.txt").write_text("The electrode fell off at two.")
    write_scoring(tmp_path / "outside.hypnogram.csv", [2] * 4)
    write_annotated(tmp_path / "unscored.edf", [(5, None, "Wake"), (50, 30, "2")])
    assert stages_of(tmp_path) == [[-1, 1, 4, 4], [2] * 4, [-1] * 4]
    assert find_nights(tmp_path / "unscored.edf", "rk")[0].hypnogram is None
    with pytest.warns(SleepzooWarning, match="so little context"):
        assert sleepzoo.evaluate(tmp_path / "inside.edf")["epochs"] == 3


@pytest.mark.parametrize(
    ("name", "subject"),
    [
        ("mesa-sleep-0001", "mesa-sleep-0001"),
        ("mros-visit2-aa0001", "mros-aa0001"),
        ("chat-followup-300001", "chat-300001"),
        ("sof-visit-8-07853", "sof-07853"),
        ("homepap-lab-full-1600001", "homepap-1600001"),
        ("newcohort-77", "newcohort-77"),
    ],
)
def test_any_nsrr_cohort_is_paired_from_any_folder_and_visits_share_a_subject(tmp_path, name, subject):
    recording = write_short(tmp_path / "polysomnography" / "edfs" / "visit" / f"{name}.edf")
    folder = tmp_path / "polysomnography" / "annotations-events-profusion" / "visit"
    folder.mkdir(parents=True)
    stages = "".join(f"<SleepStage>{value}</SleepStage>" for value in (0, 1, 2, 5))
    (folder / f"{name}-profusion.xml").write_text(
        f"<CMPStudyConfig><EpochLength>30</EpochLength><SleepStages>{stages}</SleepStages></CMPStudyConfig>"
    )
    for data in (tmp_path, recording.parent, recording):
        assert stages_of(data) == [[0, 1, 2, 4]]
        assert find_nights(data)[0].subject == subject


@pytest.mark.parametrize(
    ("recording", "scoring"),
    [
        ("subject1.edf", "HypnogramAASM_subject1.txt"),
        ("wsc-visit1-10119-nsrr.edf", "wsc-visit1-10119-nsrr.stg.txt"),
        ("a.edf", "a.reviewed.csv"),
        ("a.edf", "a_scoring.xlsx"),
        ("a.edf", "A.edf_Hypno.mat"),
        ("a_raw.fif", "a.stages.rml"),
        ("signals/a.edf", "hypnograms/a.csv"),
    ],
)
def test_other_names_that_pair(tmp_path, recording, scoring):
    write_short(tmp_path / recording)
    for name in (scoring, "HypnogramAASM_subject11.txt", "a_description.txt", "a.config.json", "results/a.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write_scoring(tmp_path / name, [2] * 4)
    with warnings.catch_warnings(action="error"):
        assert find_nights(tmp_path)[0].hypnogram == tmp_path / scoring


def test_a_scoring_in_another_folder_is_not_given_to_recordings_of_the_same_name(tmp_path):
    for name in ("anna", "ben"):
        write_short(tmp_path / name / "night1.edf")
    (tmp_path / "anna" / "scoring").mkdir()
    write_scoring(tmp_path / "anna" / "scoring" / "night1.csv", [2] * 4)
    assert find_nights(tmp_path)[1].hypnogram is None


def test_several_hypnograms_are_reported_once_and_the_scorers_is_used(tmp_path):
    for name in "ab":
        write_night(tmp_path / f"{name}.edf", 1)
        write_scoring(tmp_path / f"{name}.reviewed.csv", [2])
    with pytest.warns(SleepzooWarning, match="so have 1 more.*a.hypnogram.csv is used") as caught:
        find_nights(tmp_path)
    assert len(caught) == 1


def write_sleep_edf(folder, names):
    """Nights of 8 epochs from 23:00, with sleep in the fifth and sixth."""
    folder.mkdir(parents=True)
    notes = [(0, 120, "Sleep stage W"), (120, 60, "Sleep stage 2"), (180, 60, "Sleep stage W")]
    for name in names:
        write_edf(folder / f"{name}0-PSG.edf", [channel("EEG Fpz-Cz", eeg(8))], record=30)
        annotations = [edfio.EdfAnnotation(*note) for note in notes]
        scoring = edfio.Edf([], starttime=time(23), annotations=annotations)
        scoring.write(folder / f"{name}C-Hypnogram.edf")


def test_sleep_edf_without_its_table_fails_once_and_says_where_to_put_it(tmp_path):
    write_sleep_edf(tmp_path / "sleep-cassette", ["SC4001E", "SC4002E"])
    nights = find_nights(tmp_path)
    check_trim(nights, "sleep+30")
    with pytest.raises(SleepzooError, match=r"none of the 2 nights.*SC-subjects.xls in .*sleep-cassette or the folder"):
        check_trim(nights, "in-bed+30")
    assert cli("evaluate", tmp_path, "--trim", "in-bed", fails=True).stderr.count("SC-subjects.xls") == 1


def test_sleep_edfs_table_is_found_above_a_night_that_is_named_alone(tmp_path):
    folder = tmp_path / "sleep-cassette"
    write_sleep_edf(folder, ["SC4031E"])
    rows = f"3,2,33,1,23:00:30\n3,1,33,1,{(23 * 60 + 1) / 1440}\n1,3,33,1,23:00:00\n"
    (tmp_path / "SC-subjects.csv").write_text(f"subject,night,age,sex (F=1),LightsOff\n{rows}")
    loader, scoring = open_night(night_of(folder / "SC4031E0-PSG.edf", folder / "SC4031EC-Hypnogram.edf"), "in-bed")
    assert (loader.onset, scoring.codes.tolist()) == (60, [0, 0, 2, 2])


def write_xls(path, rows):
    """Excel's old format, in which a time is a share of a day with a format."""
    xlwt = pytest.importorskip("xlwt")
    pytest.importorskip("xlrd")
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet1")
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, xlwt.easyxf(num_format_str="h:mm" if isinstance(cell, time) else "General"))
    book.save(path)


def test_physionets_own_download_of_sleep_edf(tmp_path):
    write_sleep_edf(tmp_path / "sleep-cassette", ["SC4001E", "SC4262F"])
    write_sleep_edf(tmp_path / "sleep-telemetry", ["ST7041J", "ST7042J"])
    cassette = [["subject", "night", "age", "sex (F=1)", "LightsOff"], [0, 1, 33, 1, time(23, 1)]]
    write_xls(tmp_path / "SC-subjects.xls", [*cassette, [26, 1, 51, 1, time(0, 38)], [26, 2, 51, 1, time(23)]])
    telemetry = [
        ["Subject - age - sex", "", "", "Placebo night", "", "Temazepam night", ""],
        ["Nr", "Age", "M1/F2", "night nr", "lights off", "night nr", "lights off"],
        [4, 18, 2, 2, time(23, 1), 1, time(23, 2)],
    ]
    write_xls(tmp_path / "ST-subjects.xls", telemetry)
    for data, onsets in {"": [60, 0, 120, 60], "sleep-cassette": [60, 0]}.items():
        assert [open_night(night, "in-bed")[0].onset for night in find_nights(tmp_path / data)] == onsets


def test_a_manifest_may_be_a_workbook_and_state_a_step(tmp_path):
    write_short(tmp_path / "a.edf")
    (tmp_path / "scored.txt").write_text("5\n" * 12 + "2\n" * 12)
    rows = [["recording", "hypnogram", "subject", "lights_off", "step"], ["a.edf", "scored.txt", 7, time(23, 1), 5]]
    write_xls(tmp_path / "study.xls", rows)
    (night,) = find_nights(tmp_path / "study.xls", "5=W,2=N2")
    assert (night.subject, night.lights_off) == ("7", "23:01:00")
    assert open_night(night)[1].codes.tolist() == [0, 0, 2, 2]


def test_stages_inside_a_cropped_fif_keep_their_place(tmp_path):
    raw = mne.io.RawArray(eeg(5)[None] * 1e-6, mne.create_info(["C4-M1"], 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([0, 60, 90], [60, 30, 60], ["Sleep stage W", "Sleep stage 1", "Sleep stage 2"]))
    raw.crop(tmin=30).save(tmp_path / "a_raw.fif", verbose="error")
    assert stages_of(tmp_path) == [[0, 1, 2, 2]]


def test_bare_integers_under_a_vague_name_are_paired_so_that_the_error_asks_for_a_coding(tmp_path):
    write_edf(tmp_path / "a.edf", [channel("C4-M1", eeg(3))])
    (tmp_path / "a_annotations.txt").write_text("0\n2\n5\n")
    (night,) = find_nights(tmp_path)
    with pytest.raises(SleepzooError, match="--coding"):
        open_night(night)


def test_a_recordings_own_stages_are_its_scoring_even_if_one_cannot_be_read(tmp_path):
    notes = [edfio.EdfAnnotation(30 * at, 30, f"Sleep stage {stage}") for at, stage in enumerate("W27")]
    edfio.Edf([edfio.EdfSignal(eeg(3), 100, label="C4-M1")], annotations=notes).write(tmp_path / "a.edf")
    (night,) = find_nights(tmp_path)
    with pytest.raises(SleepzooError, match="'Sleep stage 7'"):
        open_night(night)
