"""Any hypnogram in any format, among titles, comments, extra columns and events, reads the same or is refused."""

import json
import random
from collections import Counter
from datetime import datetime, timedelta
from itertools import groupby

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from sleepzoo import SleepzooError, read_hypnogram
from sleepzoo.domain.stages import LABELS

pytestmark = pytest.mark.filterwarnings("ignore::sleepzoo.SleepzooWarning")
seeded = settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))

RK = "0,1,2,3,5,9"
SPELLINGS = (
    "W,N1,N2,N3,REM,?",
    "Wake,Stage1,Stage2,Stage3,REM,No Stage",
    "Sleep stage W,Sleep stage 1,Sleep stage 2,Sleep stage 4,Sleep stage R,Sleep stage ?",
    "wake,n1,n2,n3,r,unscored",
)
TITLES = (
    *("Night 2", "Sleep stages", "[Hypnogram]", "Scorer,Smith", "Subject\t1024", "Exported 14/03/2024 08:15"),
    *("Epoch length: 30 s", "Sex;M", "Scoring of REM sleep", "Start time,22:00:00", "Stage", 'the "final" one'),
)
COMMENTS = (
    "# checked",
    "# N2",
    "# onset, duration",
    "# 0,30,W",
    "% stage",
    "#",
    "# a; b\tc",
    "# Sleep stages by Smith",
)
EVENTS = ("Arousal", "Lights off", "Obstructive Apnea", "Movement", "Artifact", "Desaturation", "Spindle in N2")
EXTRAS = {
    "flag": lambda draw: draw.choice("0001"),
    "SpO2": lambda draw: draw.randint(91, 99),
    "confidence": lambda draw: round(draw.random(), 2),
    "position": lambda draw: draw.choice(["Supine", "L", "R"]),
    "note": lambda draw: draw.choice(["", "", "snoring", "moved"]),
}
START = datetime(2024, 3, 14, 23, 58, 30)


def spelt(stages, spelling):
    return [spelling.split(",")[LABELS.index(stage)] for stage in stages]


def spans(names, merged=True):
    """Each name with its onset and duration: for each run, or for each epoch."""
    lengths = [(name, len(list(run))) for name, run in groupby(names)] if merged else [(name, 1) for name in names]
    ends = np.cumsum([30 * length for _, length in lengths]).tolist()
    return [(name, end - 30 * length, 30 * length) for (name, length), end in zip(lengths, ends, strict=True)]


def clock(seconds, style="%H:%M:%S"):
    return (START + timedelta(seconds=seconds)).strftime(style)


def with_events(rows, draw):
    """A few other events, each after the stage in which it starts."""
    for name, onset, duration in rows:
        yield name, onset, duration
        if draw.random() < 0.2:
            yield draw.choice(EVENTS), onset + draw.randint(2, 20), draw.randint(3, 9)


def decorated(lines, draw):
    lines = [*draw.sample(TITLES, draw.choice([0, 0, 1, 2])), *lines]
    for _ in range(draw.choice([0, 0, 1, 2])):
        lines.insert(draw.randint(0, len(lines)), draw.choice([*COMMENTS, ""]))
    return "\n".join(lines) + "\n"


def table(stages, draw):
    """The rows of a table in one of the usual layouts, and the coding that it needs."""
    columns = draw.choice(
        [
            *("stage", "epoch stage", "onset stage", "time stage", "epoch time stage", "onset duration stage"),
            *("onset end stage", "stage onset end", "onset duration event", "time duration event", "stage duration"),
        ]
    ).split()
    coded, has_header = "event" not in columns and draw.random() < 0.3, "event" in columns or draw.random() < 0.6
    names = spelt(stages, RK if coded else draw.choice(SPELLINGS))
    rows = spans(names, merged=bool({"duration", "end"} & set(columns)) and draw.random() < 0.5)
    # With no header, nothing tells one row of a table from a row of stages.
    if has_header or len(rows) > 1:
        columns += draw.sample(sorted(EXTRAS), draw.choice([0, 0, 1, 2]))
    style = draw.choice(["%H:%M:%S", "%Y-%m-%d %H:%M:%S", "%I:%M:%S %p", "%d %b %Y %H:%M:%S"])
    lines = [columns] if has_header else []
    for name, onset, duration in with_events(rows, draw) if "event" in columns else rows:
        cells = {"stage": name, "event": name, "epoch": onset // 30 + 1, "onset": onset, "duration": duration}
        cells |= {"end": onset + duration, "time": clock(onset, style)}
        lines.append([cells[column] if column in cells else EXTRAS[column](draw) for column in columns])
    return lines, "rk" if coded else None


def any_table(path, stages, draw):
    rows, coding = table(stages, draw)
    is_plain = not any(" " in str(cell) or cell == "" for row in rows for cell in row)
    delimiter = draw.choice([",", ";", "\t", ", ", *([" "] if is_plain else [])])
    path.write_text(decorated([delimiter.join(map(str, row)) for row in rows], draw))
    return coding


def workbook(path, stages, draw):
    book = pytest.importorskip("openpyxl").Workbook()
    rows, coding = table(stages, draw)
    for row in [*([title] for title in draw.sample(TITLES, draw.randint(0, 1))), *rows]:
        book.active.append(row)
    book.create_sheet("Notes").append(["Age", 41])
    book.save(path)
    return coding


def matlab(path, stages, draw):
    coded = draw.random() < 0.5
    values = np.array(spelt(stages, RK), float) if coded else np.array(stages, object)
    content = {"stages": values, "fs": 256, "arousals": np.array([draw.randint(0, 1) for _ in stages])}
    savemat(path, draw.choice([content, {"night": content}]), appendmat=False, oned_as=draw.choice(["row", "column"]))
    return "rk" if coded else None


def visbrain(path, stages, draw):
    rows = [f"{name}\t{onset + length}.0" for name, onset, length in spans(spelt(stages, "Wake,N1,N2,N3,REM,Art"))]
    path.write_text(decorated([f"*Duration_sec\t{30 * len(stages)}.0", "*Datafile\tnight.edf", *rows], draw))


def wisconsin(path, stages, draw):
    rows = [f"{at}\t{name}\t0" for at, name in enumerate(spelt(stages, "0,1,2,4,5,7"), 1)]
    path.write_text(decorated(["Epoch\tUser-Defined Stage\tCAST-Defined Stage", *rows], draw))


def wisconsin_log(path, stages, draw):
    rows = spans([f"STAGE - {name}" for name in spelt(stages, "W,N1,N2,N3,R,NO STAGE")])
    events = [("START RECORDING", 0, 0), *with_events(rows, draw), ("PAUSED", 30 * len(stages), 0)]
    path.write_text(decorated([f"{clock(onset)}.00\t{name.upper()}" for name, onset, _ in events], draw))


def remlogic(path, stages, draw):
    rows = spans([f"SLEEP-{name}" for name in spelt(stages, "S0,S1,S2,S3,REM,UNSCORED")], merged=False)
    heading = ["RemLogic Event Export", "Patient:\tX", "", "Events Included:", "SLEEP-S0", "SLEEP-REM", ""]
    lines = [f"Supine\t{clock(onset)}\t{name}\t{length}" for name, onset, length in with_events(rows, draw)]
    path.write_text(decorated([*heading, "Position\tTime [hh:mm:ss]\tEvent\tDuration[s]", *lines], draw))


def domino(path, stages, draw):
    rows = spans(spelt(stages, "Wake,N1,N2,N4,Rem,A"), merged=False)
    heading = ["Signal ID: SchlafProfil\\profil", "Unit: ", "Events list: N4,N3,N2,N1,REM,Wake", "Rate: 30 s", ""]
    path.write_text(decorated([*heading, *(f"{clock(onset)},000; {name}" for name, onset, _ in rows)], draw))


def scoringhero(path, stages, draw):
    rows = spans(spelt(stages, "Wake,N1,N2,N3,REM,"), merged=False)
    epochs = [{"epoch": at // 30 + 1, "start": at, "end": at + 30, "stage": name or None} for name, at, _ in rows]
    path.write_text(json.dumps([epochs, []], indent=draw.choice([None, 1])))


def alice(path, stages, draw):
    rows = spans(spelt(stages, "Wake,NonREM1,NonREM2,NonREM3,REM,NotScored"))
    body = "".join(f'<Stage Type="{name}" Start="{onset}"/><!-- a -->' for name, onset, _ in rows)
    path.write_text(
        f"<PatientStudy><Session><Duration>{30 * len(stages)}</Duration></Session><StagingData><UserStaging>"
        f"<NeuroAdultAASMStaging>{body}</NeuroAdultAASMStaging></UserStaging></StagingData></PatientStudy>"
    )


def five_seconds(path, stages, draw):
    values = [value for name in spelt(stages, RK) for value in draw.sample([name] * 4 + draw.choices("0125", k=2), 6)]
    path.write_text(decorated(values, draw))
    return "rk,step=5"


PROGRAMS = (visbrain, wisconsin, wisconsin_log, remlogic, domino, scoringhero, alice, matlab, five_seconds)
EXAMPLES = {any_table: 800, workbook: 40} | dict.fromkeys(PROGRAMS, 60)


def a_night(draw):
    """Short ones, since that is where two readings fit the same file."""
    runs = [[draw.choice(LABELS)] * draw.choice([1, 1, 2, 3, 7]) for _ in range(draw.randint(0, 5))]
    runs.insert(draw.randint(0, len(runs)), [draw.choice(LABELS[:5])])
    return tuple(stage for run in runs for stage in run)


@pytest.mark.parametrize("write", EXAMPLES, ids=lambda write: write.__name__)
def test_a_file_reads_back_the_same_or_is_refused(tmp_path, write):
    path, outcomes = tmp_path / "scoring", Counter()
    for seed in range(EXAMPLES[write]):
        draw = random.Random(seed)
        stages = a_night(draw)
        coding = write(path, stages, draw)
        try:
            hypnogram = read_hypnogram(path, coding=coding)
        except SleepzooError:
            outcomes["refused"] += 1
        else:
            assert (hypnogram.stages, hypnogram.onset) == (stages, 0), (seed, path.read_bytes()[:2000])
    # A reader that refused everything would pass the rest.
    assert outcomes["refused"] < EXAMPLES[write] / 10


@settings(seeded, max_examples=500)
@given(
    st.sampled_from([any_table, any_table, *(each for each in PROGRAMS if each is not matlab)]),
    st.integers(0, 10**6),
    st.floats(0, 1),
    st.integers(0, 40),
    st.text('019,;:.\t\n "-eWN<[#*', max_size=5),
    st.sampled_from([None, "rk", "step=5", "step=60", "step=changes", "column=2", "column=end,stage"]),
)
def test_a_damaged_file_never_crashes_the_reader(tmp_path, write, seed, place, cut, junk, coding):
    path, draw = tmp_path / "scoring", random.Random(seed)
    write(path, a_night(draw), draw)
    text = path.read_text()
    at = int(place * len(text))
    path.write_text(text[:at] + junk + text[at + cut :])
    try:
        assert len(read_hypnogram(path, coding=coding)) > 0
    except SleepzooError as error:
        assert "scoring" in str(error)
