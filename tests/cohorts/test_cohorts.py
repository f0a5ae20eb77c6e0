import subprocess
import time

import pytest

import sleepzoo
from support import cli, command, write_night
from support.cohort_files import summary


@pytest.fixture
def study(tmp_path):
    for seed, name in enumerate(["a/night.edf", "b/night.edf", "b/night.rec", "=1+1.edf", "summary.edf"]):
        write_night(tmp_path / "study" / name, 20 + seed, seed)
    (tmp_path / "study" / "broken.edf").write_text("<html>")
    return tmp_path / "study"


def check_results(folder):
    rows = summary(folder)
    lengths = {"a/night.csv": 20, "b/night.edf.csv": 21, "b/night.rec.csv": 22, "=1+1.csv": 23, "summary.edf.csv": 24}
    assert {name: len(sleepzoo.read_hypnogram(folder / name)) for name in lengths} == lengths
    assert rows["a/night.csv"]["time_in_bed_min"] == "10.0"
    assert "'=1+1.csv" in rows
    assert "not a recording" in rows["broken.edf"]["error"]


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_cohort_goes_on_past_a_bad_file(study, tmp_path, jobs, real_workers):
    result = cli("stage", study, "-o", "out", "--jobs", jobs, fails=True)
    assert "5 staged, 0 skipped as already done, 1 failed" in result.stdout
    assert "broken.edf" in result.stderr
    check_results(tmp_path / "out")


def test_only_what_has_changed_is_staged_again(study, tmp_path):
    (study / "broken.edf").unlink()
    cli("stage", study, "-o", "out")
    assert "0 staged, 5 skipped" in cli("stage", study, "-o", "out", "--jobs", 2).stdout
    write_night(study / "a" / "night.edf", 30)
    (tmp_path / "out" / "=1+1.csv").unlink()
    assert "2 staged, 3 skipped" in cli("stage", study, "-o", "out").stdout
    assert summary(tmp_path / "out")["a/night.csv"]["epochs"] == "30"
    assert "5 staged" in cli("stage", study, "-o", "out", "-m", "seqsleepnet-starter").stdout


def test_a_later_run_never_overwrites_another_recordings_result(study, tmp_path):
    cli("stage", study / "a" / "night.edf", "-o", "out")
    cli("stage", study / "b" / "night.edf", "-o", "out")
    assert sorted(len(sleepzoo.read_hypnogram(path)) for path in (tmp_path / "out").glob("night*.csv")) == [20, 21]


def test_a_users_own_scoring_is_never_overwritten(study):
    (study / "a" / "night.csv").write_text("mine")
    assert "never overwritten" in cli("stage", study / "a", "-o", study / "a", fails=True).stderr
    assert (study / "a" / "night.csv").read_text() == "mine"


def test_a_kill_leaves_only_whole_results(tmp_path):
    write_night(tmp_path / "one.edf", 200)
    (tmp_path / "many").mkdir()
    for number in range(30):
        (tmp_path / "many" / f"{number}.edf").symlink_to(tmp_path / "one.edf")
    with subprocess.Popen(command("stage", "many", "-o", "out", "--jobs", 2)) as process:
        while process.poll() is None and len(list(tmp_path.glob("out/[0-9]*.csv"))) < 3:
            time.sleep(0.002)
        process.kill()
    assert {len(sleepzoo.read_hypnogram(path)) for path in tmp_path.glob("out/[0-9]*.csv")} == {200}
    cli("stage", "many", "-o", "out")
    assert {row["status"] for row in summary(tmp_path / "out").values()} == {"staged", "skipped"}


def test_a_dask_cluster_does_the_same_job(study, tmp_path):
    pytest.importorskip("distributed")
    from distributed import LocalCluster

    settings = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        cli("stage", study, "-o", "out", "--dask", cluster.scheduler_address, fails=True)
        assert cluster.scheduler.n_tasks == 6
    check_results(tmp_path / "out")
