import warnings
from dataclasses import replace

import mne
import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.io.channel_labels import parse_label
from sleepzoo.io.recordings import open_recording
from sleepzoo.signals.lead_choice import best_lead
from sleepzoo.signals.loading import Loader
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.signals.strategies import AnyChannels, ChannelStrategy
from support import channel, eeg, write_edf

EEG = eeg(2)


def read(recording, inputs=("eeg",), any_channels=False, **options):
    strategy = (AnyChannels if any_channels else ChannelStrategy)(inputs)
    return Loader(recording, ReadingOptions(**options)).signals(strategy, 100)


def labelled(labels, dead=(), bad=(), kind=""):
    rows = [EEG * 0 if label in dead else np.roll(EEG, 99 * at) for at, label in enumerate(labels)]
    recording = open_recording(np.stack(rows), 100, labels)
    signals = (replace(each, bad="noisy" * (each.label in bad), kind=kind) for each in recording.signals)
    return replace(recording, signals=tuple(signals))


def chosen(labels, inputs=("eeg",), any_channels=False, dead=(), bad=(), kind="", **names):
    runs = read(labelled(labels, dead, bad, kind), inputs, any_channels, **names)
    return [[signal.lead.name for signal in signals] for signals in runs]


@pytest.mark.parametrize(
    ("label", "kind", "derivation"),
    [
        ("EEG C4-A1", "eeg", "c4-m1"),
        ("C4:M1", "eeg", "c4-m1"),
        ("C3A2", "eeg", "c3-m2"),
        ("EEG C4-Ref", "eeg", "c4"),
        ("EEG C4-CLE", "eeg", "c4"),
        ("PSG_C4", "eeg", "c4"),
        ("EEG Fp1", "eeg", "fp1"),
        ("EEG Fpz-Cz", "eeg", "fpz-cz"),
        ("EEG(sec)", "eeg", ""),
        ("LOC", "eog", "e1"),
        ("E1-M2", "eog", "e1-m2"),
        ("EOG(R)", "eog", "e2"),
        ("Lefteye", "eog", ""),
        ("Chin1", "emg", "chin1"),
        ("EMG submental", "emg", "chin"),
        ("1-2", "emg", "chin"),
        ("EEG C4-LM", "eeg", "c4-m1"),
        ("C3:Mastoid R", "eeg", "c3-m2"),
        ("EEG C4-LE", "eeg", "c4"),
        ("EMG LM", "emg", ""),
        ("HB_1", "eeg", "af7"),
        ("HB_2", "eeg", "af8"),
        ("HB_IMU_1", "other", ""),
        ("HB_PULSE", "other", ""),
        *(
            (label, "other", "")
            for label in ("C3-M2 (Imp)", "C4 Impédance", "ECG1-C4", "SpO2", "SaO2", "EMG Leg L", "CO2", "Movement")
        ),
    ],
)
@pytest.mark.parametrize("case", [str, str.upper, str.lower])
def test_vendors_labels(label, kind, derivation, case):
    parsed = parse_label(case(label))
    assert (parsed.kind, parsed.derivation) == (kind, derivation)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["O2-M1", "F4-M1", "C3-M2", "C4-M1"], "C4-M1"),
        (["EEG Pz-Oz", "EEG Fpz-Cz"], "EEG Fpz-Cz"),
        (["C4-M1 (Imp)", "ECG", "O1-M2"], "O1-M2"),
        (["C4", "M1", "M2"], "C4 - M1"),
        (["C4", "M1", "C4-M1"], "C4-M1"),
        # CAP: a mastoid derivation beats a bipolar or a bare lead, even of a better electrode.
        (["Fp2-F4", "F4-C4", "C4-P4", "P4-O2", "C4-A1", "ROC-LOC"], "C4-A1"),
        (["C4-P4", "C3A2"], "C3A2"),
        (["C4", "EEG", "F3-M2"], "F3-M2"),
        (["C4", "C3", "M2"], "C3 - M2"),
        (["C4-M2", "C4-M1"], "C4-M1"),
        (["C4-P4", "A1-C4"], "A1-C4"),
        (["C4-Fpz", "M1-Fpz"], "C4-Fpz - M1-Fpz"),
        (["C4-Fpz", "M1"], "C4-Fpz"),
        (["Delta_AF8", "HSI_AF8", "CQ.AF8", "RAW_AF7"], "RAW_AF7"),
        (["TP9", "AF7", "AF8", "TP10"], "AF8 - TP9"),
        (["C4", "TP9", "M1"], "C4 - M1"),
        (["ECG", "EEG"], "EEG"),
    ],
)
def test_the_best_eeg_is_chosen_in_any_order(labels, expected):
    assert chosen(labels) == chosen(labels[::-1]) == [[expected]]


MESA = ["EKG", "EOG-L", "EOG-R", "EMG", "EEG1", "EEG2", "EEG3", "EEG1_Off", "EEG3_Off"]


@pytest.mark.parametrize(
    ("name", "labels", "expected"),
    [
        ("mesa-sleep-0001.edf", MESA, "EEG3"),
        *(("shhs1-200001.edf", [second, "EEG"], "EEG") for second in ("EEG2", "EEG 2", "EEG(sec)", "EEG sec")),
    ],
)
@pytest.mark.parametrize("through_mne", [False, True])
def test_a_known_cohorts_nameless_leads_are_known(tmp_path, name, labels, expected, through_mne):
    path = write_edf(tmp_path / name, [channel(label, np.roll(EEG, 9 * at)) for at, label in enumerate(labels)])
    recording = open_recording(mne.io.read_raw_edf(path, verbose="error") if through_mne else path)
    for wanted in ({}, {"eeg": ["C4-M1"]}):
        lead = read(recording, **wanted)[0][0].lead
        assert (lead.name, lead.derivation) == (expected, "C4-M1")


@pytest.mark.parametrize(
    ("labels", "expected"), [(["EEG1", "EEG2", "EEG3"], "EEG1"), (["EEG2", "EEG"], "EEG"), (MESA, "EEG3")]
)
def test_elsewhere_a_choice_among_nameless_leads_is_called_a_guess(labels, expected):
    with pytest.warns(SleepzooWarning, match=f"so {expected} is a guess"):
        assert chosen(labels) == [[expected]]
    with warnings.catch_warnings(action="error"):
        assert chosen(labels, eeg=["EEG2"]) == chosen(labels, ["eeg:EEG2"]) == [["EEG2"]]


def test_one_derivation_never_fills_two_inputs():
    assert chosen(["C4", "M1", "C4-M1", "C3-M2"], ["eeg", "eeg"]) == [["C4-M1", "C3-M2"]]


@pytest.mark.parametrize("name", ["C4-M1", "C4-Cz - A1-Cz"])
def test_a_shared_reference_cancels(name):
    recording = open_recording(np.stack([3 * EEG, EEG]), 100, ["C4-Cz", "A1-Cz"])
    signal = read(recording, eeg=name, unit="uV")[0][0]
    assert signal.lead.derivation == "C4-M1"
    np.testing.assert_allclose(signal.waveform, 2 * EEG, atol=0.01)


FULL_MONTAGE = [*(f"EEG {site}" for site in ("F3", "F4", "C3", "C4", "O1", "O2")), "EOG EOG1", "EOG EOG2"]
FULL_MONTAGE += ["EMG EMG1", "EMG EMG2"]
MULTI_CHANNEL = [
    (["eeg", "eog", "emg"], False, {}, [["EEG C4", "EOG EOG1", "EMG EMG1"]]),
    (["eeg", "eeg", "eog", "eog"], False, {}, [["EEG C4", "EEG C3", "EOG EOG1", "EOG EOG2"]]),
    (["eog"], False, {"eog": ["ROC"]}, [["EOG EOG2"]]),
    (["eeg", "eog"], False, {"eeg": ["C3", "f3"]}, [["EEG C3", "EOG EOG1"], ["EEG F3", "EOG EOG1"]]),
    (["eeg", "emg"], False, {"eeg": ["C4-O1"], "emg": ["EMG2"]}, [["EEG C4 - EEG O1", "EMG EMG2"]]),
    (["eog"], False, {"eog": ["EOG1-EOG2"]}, [["EOG EOG1 - EOG EOG2"]]),
    (["eeg", "emg"], False, {"emg": ["EMG1-EMG2"]}, [["EEG C4", "EMG EMG1 - EMG EMG2"]]),
    (["eeg"], True, {"eog": ["E1", "E2"], "emg": ["EMG1"]}, [["EEG C4", "EOG EOG1", "EOG EOG2", "EMG EMG1"]]),
    (["eeg"], True, {"eeg": ["C3", "O2"]}, [["EEG C3", "EEG O2"]]),
    (["eeg:Fpz-Cz", "eog:EOG(R)-EOG(L)"], False, {}, [["EEG C4", "EOG EOG2 - EOG EOG1"]]),
]  # fmt: skip


@pytest.mark.parametrize(("inputs", "any_channels", "wanted", "expected"), MULTI_CHANNEL)
def test_several_channels_of_a_full_montage(inputs, any_channels, wanted, expected):
    assert chosen(FULL_MONTAGE, inputs, any_channels, **wanted) == expected


def test_several_channels_of_a_real_full_montage(shared):
    recording = open_recording(shared / "data" / "psg" / "full-montage.edf")
    for inputs, any_channels, wanted, expected in MULTI_CHANNEL:
        channel_sets = read(recording, inputs, any_channels, **wanted)
        assert [[signal.lead.name for signal in signals] for signals in channel_sets] == expected
        assert all(signal.usable.all() and signal.plausible for signals in channel_sets for signal in signals)


def test_more_names_than_inputs_are_refused():
    with pytest.raises(SleepzooError, match=r"takes 1 EOG channel\(s\); 2 were named"):
        chosen(FULL_MONTAGE, ["eeg", "eog"], eog=["E1", "E2"])


def test_a_flat_lead_gives_way_to_a_live_one():
    assert chosen(["C4-M1", "C3-M2"], dead=["C4-M1"]) == [["C3-M2"]]
    assert chosen(["C4", "M1", "F3-M2"], dead=["C4"]) == [["F3-M2"]]


def test_a_flat_reference_is_fine():
    assert chosen(["C4", "M1"], dead=["M1"]) == [["C4 - M1"]]


def test_a_derivation_subtracts_in_one_unit(tmp_path):
    path = write_edf(tmp_path / "a.edf", [channel("EEG C4-Ref", 3 * EEG), channel("EEG A1-Ref", EEG / 1000, unit="mV")])
    signal = read(open_recording(path), eeg="c4-m1")[0][0]
    np.testing.assert_allclose(signal.waveform, 2 * EEG, atol=0.1)


def test_several_names_are_runs_or_channels():
    labels, names = ["C3-M2", "C4-M1", "LOC"], ["C3-A2", "c4:m1"]
    assert chosen(labels, ["eeg", "eog"], eeg=names) == [["C3-M2", "LOC"], ["C4-M1", "LOC"]]
    assert chosen(labels, any_channels=True, eeg=names, eog=["LOC"]) == [["C3-M2", "C4-M1", "LOC"]]
    assert chosen(labels, ["eeg", "eeg"]) == [["C4-M1", "C3-M2"]]


def test_a_model_may_prefer_labels():
    labels = ["EEG(sec)", "EEG", "EOG(L)", "EOG(R)", "SaO2"]
    inputs = ["eeg:EEG", "eog:EOG(R)-EOG(L)", "other:SaO2"]
    assert chosen(labels, inputs) == [["EEG", "EOG(R) - EOG(L)", "SaO2"]]


@pytest.mark.parametrize("wanted", [{"eeg": ["C3-M2"]}, {"eeg": ["C4-X9"]}, {"inputs": ["eeg", "emg"]}])
def test_a_missing_channel_lists_those_that_are_there(wanted):
    with pytest.raises(SleepzooError, match="Its channels are: C4, ECG"):
        chosen(["C4", "ECG"], **wanted)


def test_the_choice_in_a_real_nox_file(shared):
    recording = open_recording(shared / "formats" / "recordings" / "rsleep_subject1.edf")
    signals = read(recording, ["eeg", "eog", "emg"])[0]
    assert [signal.lead.name for signal in signals] == ["C4-M1", "E1-M2", "1-2"]
    assert signals[0].waveform[0] == pytest.approx(-29.2, abs=0.5)


@pytest.mark.parametrize(("other_share", "expected"), [(0.83, "C4-M1"), (0.87, "O1-M2")])
def test_a_better_lead_is_not_given_up_for_a_few_epochs(other_share, expected):
    recording = open_recording(np.stack([EEG, EEG]), 100, ["O1-M2", "C4-M1"])
    shares = {"C4-M1": 0.8, "O1-M2": other_share}
    assert best_lead(recording, "eeg", [], lambda lead: shares[lead.name]).name == expected


@pytest.mark.parametrize(
    "names",
    [
        "LM,RM", "ML,MR", "Mastoid L,Mastoid R", "L Mastoid,R Mastoid", "Left mastoid,Right mastoid", "MastL,MastR",
        "LMast,RMast", "M_L,M_R", "mastoid_left,mastoid_right", "Mastoid (L),Mastoid (R)", "Mastoid1,Mastoid2",
        "EEG LM-Ref,EEG RM-Ref", "EarL,EarR", "LPA,RPA", "Mastoid links,Mastoid rechts", "L-MAS,R-MAS",
    ],
)  # fmt: skip
def test_other_names_of_the_mastoids_give_a_reference(names):
    left, right = names.split(",")
    assert chosen([right, left, "C3", "C4"]) == chosen([right, left, "C3", "C4"], eeg="C4-M1") == [[f"C4 - {left}"]]
    assert chosen([left, right, "C3"]) == [[f"C3 - {right}"]]


@pytest.mark.parametrize(
    ("labels", "bad", "expected"),
    [
        (["C4-M1", "C3-M2"], ["C4-M1"], "C3-M2"),
        (["C4", "C3", "M1", "M2"], ["C4"], "C3 - M2"),
        (["C4", "C3", "M1", "M2"], ["M1"], "C3 - M2"),
        (["C4", "M1", "TP9"], ["M1"], "C4 - TP9"),
        (["C4", "M1"], ["M1"], "C4"),
    ],
)
def test_a_signal_that_is_marked_as_bad_is_not_chosen(labels, bad, expected):
    assert chosen(labels, bad=bad) == chosen(labels, [f"eeg:{bad[0]}"], bad=bad) == [[expected]]


@pytest.mark.parametrize("options", [{"dead": ["C3-M2"]}, {"eeg": "C4-M1"}])
def test_a_bad_lead_is_staged_with_a_warning_if_it_is_named_or_the_only_live_one(model, options):
    recording = labelled(["C4-M1", "C3-M2"], options.get("dead", ()), ["C4-M1"])
    with pytest.warns(SleepzooWarning) as caught:
        hypnogram = sleepzoo.stage(recording, model, eeg=options.get("eeg"))
    assert hypnogram.provenance["models"][0]["channels"] == ["C4-M1"]
    assert any("C4-M1 is marked as bad (noisy)" in str(each.message) for each in caught)


def test_a_clear_label_wins_over_the_type_eeg():
    assert chosen(["ECG", "LOC", "M1", "O2"], ["eeg", "eog"], kind="eeg") == [["O2 - M1", "LOC"]]
    assert chosen(["ECG", "Forehead"], kind="eeg") == [["Forehead"]]


def net(size):
    return [f"E{number}" for number in range(1, size + 1)]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["E36", "E57", "E100", "E104", "Cz"], "E104 - E57"),
        (["E36", "E100", "Cz"], "E36 - E100"),
        ([*net(32), "Cz"], "E6 - E23"),
        ([*net(64), "VREF"], "E50 - E29"),
        (net(129), "E104 - E57"),
        ([*net(256), "Cz"], "E183 - E94"),
        (["E11", "E62", "Cz"], "E11"),
        # BioSemi's C4 and A1 are not those of the 10-20 system.
        ([f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)], "A1"),
    ],
)
def test_a_lead_of_a_net_is_found_and_called_a_guess(labels, expected):
    with pytest.warns(SleepzooWarning, match=f"so {expected} is a guess"):
        assert chosen(labels, dead=["Cz", "VREF", "E129"]) == [[expected]]


def test_e1_and_e2_of_a_net_are_not_taken_for_eog():
    with pytest.raises(SleepzooError, match="no usable EOG"):
        chosen(net(32), ["eog"])


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("21-bids-bad-channel/bids/sub-01/eeg/sub-01_task-sleep_eeg.edf", "C3-M2"),
        ("25-headband-and-net-labels/bids/sub-01/eeg/sub-01_task-sleep_acq-headband_eeg.edf", "HB_2"),
    ],
)
def test_the_choice_in_bids_files_of_real_signal(shared, path, expected):
    ((signal,),) = read(open_recording(shared / "cases" / path))
    assert (signal.lead.name, signal.usable.all()) == (expected, True)


def test_a_numbered_lead_is_guessed_only_if_the_known_ones_are_dead():
    assert chosen(["Ch1", "Ch2", "Cz"]) == [["Cz"]]
    with pytest.warns(SleepzooWarning, match="so Ch1 is a guess"):
        assert chosen(["Ch1", "Ch2", "Cz"], dead=["Cz"]) == [["Ch1"]]
    assert chosen(["Mic", "Cz"], dead=["Cz"]) == [["Cz"]]
