"""What the review server answers, refuses and writes. test_review_served_page.py uses it through the page."""

import json
import logging
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest

import sleepzoo
from sleepzoo.cohorts import ledger
from sleepzoo.cohorts.review.server import review_study
from support import cli, run
from support.browser import edits_in
from support.browser_study import EPOCHS, ask, row_of, stage_study, wait_until
from support.cohort_files import summary

REVIEWED = Path("results/a.reviewed.csv")


@pytest.fixture
def address(tmp_path):
    with review_study(stage_study(tmp_path), port=0, browser=False) as server:
        yield server.address


def post(address, night="a.csv", **changes):
    status, text = ask(address, f"/changes?night={night}", json.dumps({"layout": [0, EPOCHS], **changes}))
    return status, json.loads(text) if status in (200, 409) else text


def unscore(address, *epochs, night="a.csv"):
    """Mark epochs as unscored, which the model's stages never are here."""
    _, seen = post(address, night)
    was = list(zip(seen["stages"], seen["marks"], strict=True))
    return post(address, night, epochs={epoch: {"was": was[epoch], "now": [-1, "changed"]} for epoch in epochs})


@pytest.mark.parametrize("kind", ["csv", "json", "edf", "bids"])
def test_a_correction_is_saved_at_once_and_the_table_and_the_report_follow(tmp_path, kind):
    results = stage_study(tmp_path, ["a"], format=kind, report=True)
    [name] = summary(results)
    staged, report = results / name, (results / name).with_suffix(".html")
    before = staged.read_bytes()
    with review_study(results, port=0, browser=False) as server:
        assert [unscore(server.address, epoch, night=name)[1]["notices"] for epoch in (3, 4)] == [[], []]
        [reviewed] = results.rglob("*.reviewed.*")
        assert edits_in(sleepzoo.read_hypnogram(reviewed)) == {3: ("?", "changed"), 4: ("?", "changed")}
        wait_until(lambda: float(row_of(staged.stem)["unscored_min"]) == 1)
    assert "2 changed by a person" in report.read_text("utf-8")
    assert staged.read_bytes() == before


def test_only_a_request_with_the_token_from_this_computer_and_this_site_is_answered(address):
    port = urlsplit(address).port
    change = json.dumps({"layout": [0, EPOCHS], "lights": {"was": [None, None], "now": [60, None]}})
    for path, body in {"/": None, "/night?night=a.csv": None, "/channel?night=a.csv&at=0": None, "/x": None}.items():
        assert ask(address, path, body, token=False)[0] == 403
    for token in ("", "0" * 48, "%C3%A9", urlsplit(address).query.removeprefix("token=")[:-1]):
        assert ask(address, f"/changes?night=a.csv&token={token}", change, token=False)[0] == 403
    for headers in (
        {"Host": f"study.invalid:{port}"},
        {"Host": f"127.0.0.1.study.invalid:{port}"},
        {"Origin": "http://study.invalid"},
        {"Origin": f"http://127.0.0.1:{port + 1}"},
        {"Origin": "null"},
    ):
        assert ask(address, "/changes?night=a.csv", change, headers)[0] == 403
        assert ask(address, headers=headers)[0] == 403
    assert not REVIEWED.exists()
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert ask(address, "/changes?night=a.csv", change, tunnel)[0] == 200
    assert REVIEWED.exists()


def test_nothing_outside_the_study_is_read_or_written(address, tmp_path):
    outside = tmp_path / "other.csv"
    outside.write_bytes(content := Path("results/a.csv").read_bytes())
    for name in ("../other.csv", "..%2Fother.csv", outside, "summary.csv", "a.csv%00", ""):
        assert ask(address, f"/night?night={name}")[0] == post(address, name)[0] == 404
    for path in ("/../other.csv", "/summary.csv", "/a.csv", "/.sleepzoo/receipts.json", "/channel?night=a.csv&at=-1"):
        assert ask(address, path)[0] == 404
    REVIEWED.symlink_to(outside)
    assert ask(address, "/night?night=a.csv")[0] == post(address)[0] == 403
    assert outside.read_bytes() == content


def test_a_request_that_is_too_large_or_not_valid_changes_nothing(address):
    path, change = "/changes?night=a.csv", {"was": [0, ""], "now": [1, "changed"]}
    assert ask(address, path, "", {"Content-Length": str(10**9)})[0] == 413
    assert ask(address, path, "", {"Transfer-Encoding": "chunked"})[0] == 411
    for body in ("", "[]", "{", b'{"\xff": 1}', '{"epochs": {"0": {"x": ' + "[" * 100_000):
        assert ask(address, path, body)[0] == 400
    for now in ([5, "changed"], [1, "=1+1"], [1], None):
        assert post(address, epochs={0: change | {"now": now}})[0] == 400
    assert post(address, epochs={-1: change})[0] == 400
    assert post(address, epochs={EPOCHS: change}) == (422, f"This night has no epoch {EPOCHS}.")
    assert "No epoch lies between" in post(address, lights={"was": [None, None], "now": [600, 60]})[1]
    assert "Reload the page" in post(address, layout=[15, EPOCHS], epochs={0: change})[1]
    assert not REVIEWED.exists()


def test_a_change_never_replaces_what_its_sender_has_not_seen(address):
    was = [[stage, ""] for stage in post(address)[1]["stages"]]
    first = {"epochs": {3: {"was": was[3], "now": [-1, "changed"]}}, "lights": {"was": [None, None], "now": [60, None]}}
    assert [post(address, **first)[0] for _ in range(2)] == [200, 200]
    saved = REVIEWED.read_bytes()
    confirm = {epoch: {"was": was[epoch], "now": [was[epoch][0], "confirmed"]} for epoch in (2, 3)}
    status, answer = post(address, epochs=confirm)
    assert (status, answer["accepted"], answer["marks"][2:4]) == (409, False, ["", "changed"])
    assert post(address, lights={"was": [None, None], "now": [None, 600]})[0] == 409
    assert REVIEWED.read_bytes() == saved


def test_two_servers_that_save_at_once_lose_no_change(address):
    with review_study("results", port=0, browser=False) as other, ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda epoch: unscore((address, other.address)[epoch % 2], epoch), range(16)))
    assert [(status, answer["notices"]) for status, answer in answers] == [(200, [])] * 16
    assert sleepzoo.read_hypnogram(REVIEWED).stages[:16] == ("?",) * 16


def test_a_file_that_was_edited_by_hand_keeps_its_stages_and_its_notes(address):
    unscore(address, 3)
    header, *rows = (line.split(",") for line in REVIEWED.read_text().splitlines())
    rows[7][header.index("stage")] = "?"
    by_hand = "".join(f"{','.join(row)},{'asleep?' if row in rows else 'note'}\n" for row in (header, *rows))
    REVIEWED.write_text(by_hand)
    [notice] = unscore(address, 9)[1]["notices"]
    assert "a.reviewed.csv.kept-1" in notice
    assert Path(f"{REVIEWED}.kept-1").read_text() == by_hand
    assert np.flatnonzero(sleepzoo.read_hypnogram(REVIEWED).codes < 0).tolist() == [3, 7, 9]


def test_a_file_that_cannot_be_read_is_named_and_left_as_it_is(address):
    unscore(address, 3)
    REVIEWED.write_text(mistyped := REVIEWED.read_text().replace(",?,", ",N7x,"))
    for status, text in (post(address, epochs={}), ask(address, "/night?night=a.csv")):
        assert status == 422
        assert "a.reviewed.csv" in text
    assert ask(address)[0] == ask(address, "/night?night=b.csv")[0] == 200
    assert REVIEWED.read_text() == mistyped


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_night_whose_name_is_not_utf_8_can_be_corrected(tmp_path, monkeypatch):
    # pytest-xdist cannot send a captured log that holds such a name.
    monkeypatch.setattr(logging.getLogger("sleepzoo"), "disabled", True)
    name = os.fsdecode(b"Jos\xe9")
    with review_study(stage_study(tmp_path, [name]), port=0, browser=False) as server:
        assert "night=Jos%E9.csv" in ask(server.address)[1]
        assert ask(server.address, "/night?night=Jos%E9.csv")[0] == 200
        unscore(server.address, 3, night="Jos%E9.csv")
    assert sleepzoo.read_hypnogram(f"results/{name}.reviewed.csv")[3] == "?"


def test_a_moved_recording_gets_a_message_that_says_what_to_do(address, tmp_path):
    unscore(address, 3)
    Path("nights").rename("moved")
    status, text = ask(address, "/night?night=a.csv", headers={"Accept": "text/html"})
    assert status == 422
    assert all(words in text for words in (str(tmp_path / "nights" / "a.edf"), "sleepzoo stage", "All nights"))
    cli("stage", "moved", "-o", "results")
    assert ask(address, "/night?night=a.csv")[0] == 200
    assert post(address)[1]["marks"][3] == "changed"


def test_a_correction_is_saved_while_another_run_holds_the_folder(address, monkeypatch):
    monkeypatch.setattr("sleepzoo.cohorts.review.updater.PAUSE_SECONDS", 0.1)
    with ledger.sole_use_of(Path("results")):
        unscore(address, 3)
        wait_until(lambda: "other run" in post(address)[1]["tableProblem"])
        assert sleepzoo.read_hypnogram(REVIEWED)[3] == "?"
    wait_until(lambda: float(row_of("a")["unscored_min"]) == 0.5)


def test_a_mistake_on_the_command_line_gets_one_message(tmp_path):
    stage_study(tmp_path, ["a"])
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for line, words in {
            "nights --no-browser": "sleepzoo stage",
            "reslts --no-browser": "reslts",
            "results --eeg C4": "'--eeg' is for one recording, and results is a folder",
            "results a.csv": "is for one recording",
            f"results --no-browser --port {taken.getsockname()[1]}": "Cannot use port",
        }.items():
            assert words in cli("review", *line.split(), fails=True).stderr
    assert not Path("nights/.sleepzoo").exists()


def test_the_browser_is_opened_at_the_address_and_each_run_has_its_own_token(address, monkeypatch):
    opened = []
    monkeypatch.setattr("webbrowser.open", opened.append)
    with review_study("results", port=0) as server:
        wait_until(lambda: opened == [server.address])
    assert urlsplit(server.address).query != urlsplit(address).query


def test_staging_does_not_import_the_server_libraries(tmp_path):
    stage_study(tmp_path, ["a"])
    script = "import sys; sys.modules.update(starlette=None, uvicorn=None); from sleepzoo.cli import main; main()"
    run([sys.executable, "-c", script, "stage", "nights", "-o", "again", "--report"])
