"""A small staged study, and requests to its review server."""

import csv
import http.client
import time
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

import sleepzoo
from support import channel, eeg, write_edf

EPOCHS = 40


def stage_study(folder, names=("a", "b"), **options):
    """Write simulated recordings in nights/, and stage them into results/."""
    (folder / "nights").mkdir()
    for seed, name in enumerate(names):
        signals = [channel(label, eeg(EPOCHS, seed=seed + at)) for at, label in enumerate(["C4-M1", "C3-M2"])]
        breathing = channel("Airflow", np.sin(np.arange(EPOCHS * 300) / 6), rate=10, unit="")
        write_edf(folder / "nights" / f"{name}.edf", [*signals, breathing])
    sleepzoo.stage_cohort(folder / "nights", folder / "results", **options)
    return folder / "results"


def ask(address, path="/", body=None, headers=None, token=True):
    """Send one request to the server at `address`. Return the status and the text."""
    parts = urlsplit(address)
    query = f"{'&' if '?' in path else '?'}{parts.query}" if token else ""
    connection = http.client.HTTPConnection(parts.hostname, parts.port, timeout=120)
    try:
        connection.request("GET" if body is None else "POST", path + query, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def row_of(name):
    with Path("results/summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return next(row for row in csv.DictReader(file) if Path(row["hypnogram"]).stem == name)


def wait_until(is_true):
    deadline = time.monotonic() + 60
    while not is_true():
        assert time.monotonic() < deadline
        time.sleep(0.05)
