"""Our sleep statistics beside YASA's, and the evidence for the rule on doubtful latencies."""

import json

import numpy as np

import sleepzoo
from harness import PEERS, Bench, output_of, print_table
from sleepzoo.domain.latencies import LATENCIES, LONGEST_SHORT_RUN_EPOCHS
from sleepzoo.domain.stages import stretches_of

STAGES = ("N1", "N2", "N3", "REM")
THEIR_NAMES = {
    "time_in_bed_min": "TIB",
    "total_sleep_time_min": "TST",
    "sleep_efficiency_pct": "SE",
    "sleep_latency_min": "SOL",
    "rem_latency_min": "Lat_REM",
    "waso_min": "WASO",
    "sleep_period_min": "SPT",
    "waso_within_sleep_period_min": "WASO",
    "persistent_sleep_latency_min": "SOL_10min",
    **{f"{stage}_min": stage for stage in STAGES},
    **{f"{stage}_pct": f"%{stage}" for stage in STAGES},
}
# None of these was trained on the UCDDB recordings.
UNSEEN_MODELS = (*(f"robustsleepnet-no-{name}" for name in ("dodh", "mass", "shhs", "sleepedf")), "seqsleepnet-shhs")
PROBABILITIES = {"Under .7": 0.7, ".7 to .8": 0.8, ".8 to .9": 0.9, "Over .9": np.inf}


def restated(name: str, ours: dict[str, float], stages: list[str]) -> float:
    """Convert our figure to YASA's definition, to show that the definitions explain every difference."""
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


def latencies(bench: Bench) -> None:
    """Count the runs of sleep, REM, N2 or N3 in which the scorer has no such epoch, on the training night."""
    recording = bench.real("train/night") / "ucddb022.edf"
    truth = sleepzoo.read_hypnogram(recording.with_suffix(".hypnogram.csv"), recording=recording).codes
    wrong: dict[tuple[bool, str], list[bool]] = {(short, band): [] for short in (True, False) for band in PROBABILITIES}
    for model in UNSEEN_MODELS:
        staged = sleepzoo.stage(recording, model)
        assert staged.probabilities is not None
        for _, stages in LATENCIES.values():
            for start, stop in stretches_of(np.isin(staged.codes, stages)):
                mean = staged.probabilities[start:stop, stages].sum(1).mean()
                band = next(name for name, limit in PROBABILITIES.items() if mean < limit)
                is_short = stop - start <= LONGEST_SHORT_RUN_EPOCHS
                wrong[is_short, band].append(not np.isin(truth[start:stop], stages).any())
    rows = [
        [title, *(f"{sum(wrong[short, band])} of {len(wrong[short, band])}" for band in PROBABILITIES)]
        for short, title in ((True, "3 minutes or less"), (False, "Longer"))
    ]
    print_table(["Wrong runs, by mean probability", *PROBABILITIES], rows)
