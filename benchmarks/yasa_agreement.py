"""Our sleep statistics beside YASA's, on the Sleep-EDF hypnograms."""

import json

import numpy as np

import sleepzoo
from harness import PEERS, Bench, output_of, print_table

STAGES = ("N1", "N2", "N3", "REM")
THEIR_NAMES = {
    "time_in_bed_min": "TIB",
    "total_sleep_time_min": "TST",
    "sleep_efficiency_pct": "SE",
    "sleep_latency_min": "SOL",
    "rem_latency_min": "Lat_REM",
    "waso_min": "WASO",
    **{f"{stage}_min": stage for stage in STAGES},
    **{f"{stage}_pct": f"%{stage}" for stage in STAGES},
}


def restated(name: str, ours: dict[str, float], stages: list[str]) -> float:
    """Our figure under YASA's definition, to show that the definitions explain every difference."""
    last_sleep = max(at for at, stage in enumerate(stages) if stage in STAGES)
    return {
        "time_in_bed_min": len(stages) / 2,
        "sleep_efficiency_pct": 200 * ours["total_sleep_time_min"] / len(stages),
        "rem_latency_min": ours["rem_latency_min"] + ours["sleep_latency_min"],
        "waso_min": ours["waso_min"] - stages[last_sleep:].count("W") / 2,
    }.get(name, ours[name])


def statistics(bench: Bench) -> None:
    hypnograms = [sleepzoo.read_hypnogram(path) for path in sorted(bench.real("hypnograms/sleep-edf").glob("*.edf"))]
    nights = [list(each.stages) for each in hypnograms]
    theirs = json.loads(output_of([bench.peer_python, PEERS / "yasa_statistics.py"], json.dumps(nights)))
    ours, rows = [sleepzoo.sleep_statistics(each) for each in hypnograms], []
    for name, their_name in THEIR_NAMES.items():
        expected = [each[their_name] for each in theirs]
        plain, converted = (
            [each[name] for each in ours],
            [restated(name, *each) for each in zip(ours, nights, strict=True)],
        )
        rows.append([f"`{name}`", *(int(np.isclose(each, expected, atol=1e-3).sum()) for each in (plain, converted))])
    print_table([f"Of {len(nights)} nights", "Equal to YASA's", "Equal under YASA's definition"], rows)
