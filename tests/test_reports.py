import re

import numpy as np
import pytest

import sleepzoo
from sleepzoo.reports.summary import least_confident
from support import channel, cli, cycling_stages, eeg, write_edf, write_night, write_scoring

pytestmark = pytest.mark.filterwarnings("ignore::sleepzoo.SleepzooWarning")


def test_the_page_stands_alone_and_names_nobody(tmp_path):
    write_edf(tmp_path / "Jane_Roe.edf", [channel("EEG <b>x", eeg(40))], patient="MCH-0234567 F 02-MAY-1951 Jane_Roe")
    write_scoring(tmp_path / "scorer.csv", cycling_stages(40))
    cli("stage", "Jane_Roe.edf", "--reference", "scorer.csv", "-o", "out.csv")
    page = re.sub(r'"data:image/png;base64,[^"]+"', "PICTURE", (tmp_path / "out.html").read_text("utf-8"))
    assert set(re.findall(r"(?:src|srcset|href)=(\w*)", page)) == {"PICTURE"}
    for absent in ("Roe", "0234567", "1951", "<b>", "<script", "url("):
        assert absent not in page
    accuracy = np.mean(sleepzoo.read_hypnogram("out.csv").codes == cycling_stages(40))
    for present in ("EEG &lt;b&gt;x", f"accuracy {accuracy:.3f}", "Signal quality", "not a medical device"):
        assert present in page
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("codes", [[0], [2, 2, -1], [-1, -1]], ids=str)
def test_any_scoring_gets_a_report(tmp_path, codes):
    scoring = write_scoring(write_night(tmp_path / "a.edf", len(codes)), codes)
    cli("report", "a.edf", scoring)
    assert "REM latency</th><td>n/a" in (tmp_path / "a.report.html").read_text("utf-8")


def test_the_least_confident_stretch_is_found():
    probabilities = np.tile(np.eye(5)[2], (60, 1))
    probabilities[30:40] = [0, 0.45, 0.55, 0, 0]
    assert least_confident(sleepzoo.Hypnogram(["N2"] * 60, probabilities)) == [
        (30, 39, pytest.approx(0.55), ["N2", "N1"])
    ]


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("seqsleepnet", {"frames": (29,)}),
        ("xsleepnet2", {"frames": (29,)}),
        ("sam", {"epochs": (59,)}),
        ("hybridatt", {"channels": (1,), "epochs": (39,)}),
        ("salientsleepnet", {"samples": (1, 3000)}),
    ],
)
def test_each_paper_explains_itself(tmp_path, name, shapes):
    signal = eeg(36)
    signal[6000:9000] = 0
    write_edf(tmp_path / "a.edf", [channel("C4-M1", signal)])
    cli("stage", "a.edf", "-m", name, "--explain", "-o", "a.csv")
    arrays = dict(np.load(tmp_path / "a.explain.npz"))
    assert {kind: each.shape for kind, each in arrays.items()} == {kind: (36, *shape) for kind, shape in shapes.items()}
    for kind, each in arrays.items():
        assert np.flatnonzero(np.isnan(each).reshape(36, -1).any(1)).tolist() == [2]
        if kind != "samples":
            np.testing.assert_allclose(np.delete(each, 2, 0).sum(1), 1, atol=1e-4)
    if "epochs" in arrays:
        assert not arrays["epochs"][0, : shapes["epochs"][0] // 2].any()
    assert (tmp_path / "a.explain.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_with_nothing_to_show_says_so(tiny):
    with pytest.raises(sleepzoo.SleepzooError, match="offers no explanation"):
        sleepzoo.explain(eeg(8), tiny, rate=100, unit="uV")
