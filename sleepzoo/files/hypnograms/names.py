"""What scoring programs call the stages, and what their integers mean."""

import re
from collections.abc import Mapping
from functools import lru_cache

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import N1, N2, N3, REM, UNSCORED, W
from sleepzoo.files.text import fold, number

WORDS = {
    W: "w wake awake wakefulness wk s0 wach wachzustand eveil veille",
    N1: "n1 s1 nrem1 nonrem1 nr1 i",
    N2: "n2 s2 nrem2 nonrem2 nr2 ii",
    N3: "n3 n4 s3 s4 nrem3 nrem4 nonrem3 nonrem4 nr3 nr4 iii iv sws tiefschlaf",
    REM: "r rem paradoxal sp traumschlaf",
    UNSCORED: (
        "? u uns unscored notscored unknown undefined unstaged n/a na nan none null a art artifact artefact artefakt "
        "m mt mvt movement movementtime bewegung mouvement l unbekannt unbewertet nichtbewertet inconnu nonscore"
    ),
}
CODES = {word: code for code, words in WORDS.items() for word in words.split()}
PREFIX = re.compile(r"^(sleep[ _-]*stage|schlafstadium|stade de sommeil|stage|stadium|stade|sleep|sommeil)[ _:-]*")
NUMBERED = {0: W, 1: N1, 2: N2, 3: N3, 4: N3}

_AASM = {0: W, 1: N1, 2: N2, 3: N3, 4: REM} | dict.fromkeys((-2, -1, 8, 9), UNSCORED)
_RK = NUMBERED | {5: REM} | dict.fromkeys((-1, 6, 7, 8, 9, 10), UNSCORED)
_UCDDB = {0: W, 1: REM, 2: N1, 3: N2, 4: N3, 5: N3} | dict.fromkeys((6, 7, 8), UNSCORED)
CODINGS = {"aasm": _AASM, "yasa": _AASM, "dreem": _AASM, "rk": _RK, "nsrr": _RK, "isruc": _RK, "ucddb": _UCDDB}
CODINGS_HELP = (
    "aasm, yasa or dreem (0 W, 1-3 N1-N3, 4 REM); rk, nsrr or isruc (0 W, 1-4 stages 1-4, 5 REM); "
    "ucddb (0 W, 1 REM, 2-5 stages 1-4); or your own, as in 5=W,4=REM,3=N1,2=N2,1=N3"
)

Coding = Mapping[int, int]


@lru_cache(maxsize=4096)
def stage_named(text: str) -> int | None:
    """The code of a stage's name. A bare integer is no name."""
    name = fold(text).split("|")[0].strip("'. ")
    bare = PREFIX.sub("", name)
    word = re.sub(r"[ _-]", "", re.sub(r"[ _-]*sleep$|(?<=rem)[ _-]*schlaf$", "", bare))
    if bare != name and word in ("0", "1", "2", "3", "4"):
        return NUMBERED[int(word)]
    return CODES.get(word)


def looks_like_a_stage(text: str) -> bool:
    return bool(re.match(r"(sleep[ _-]*stage|stage|stadium|stade)[ _:-]*\w{1,3}$", fold(text)))


def integer(text: str) -> int | None:
    value = number(text)
    return int(value) if value is not None and value.is_integer() else None


def parse_coding(name: str | None) -> Coding | None:
    if name is None or name.lower() in CODINGS:
        return CODINGS.get((name or "").lower())
    coding = {}
    for pair in name.split(","):
        key, _, label = pair.partition("=")
        value, code = integer(key.strip()), stage_named(label)
        if value is None or code is None:
            raise SleepzooError(f"There is no coding {name!r}. The codings are: {CODINGS_HELP}.")
        coding[value] = code
    return coding


def decode_stages(cells: list[str], places: list[str], coding: Coding | None) -> list[int]:
    """Each cell's stage. `places` says where each cell stands, for messages."""
    codes = {cell: stage_named(cell) if cell else UNSCORED for cell in dict.fromkeys(cells)}
    values = {cell: integer(cell) for cell, code in codes.items() if code is None}
    # Beside W or R, the digits 1 to 4 can only be the stages of those numbers.
    if coding is None and {W, REM} & set(codes.values()) and set(values.values()) <= {1, 2, 3, 4}:
        coding = NUMBERED
    for cell, value in sorted(values.items(), key=lambda item: item[1] is not None):
        place = places[cells.index(cell)]
        if value is None:
            raise SleepzooError(f"{place} has {cell[:40]!r}, which is not the name of a sleep stage.")
        if coding is None:
            raise SleepzooError(
                f"its stages are bare integers, which programs use differently. Name one with --coding: {CODINGS_HELP}."
            )
        if value not in coding:
            raise SleepzooError(
                f"{place} has {cell}, which this coding does not define. The codings are: {CODINGS_HELP}."
            )
        codes[cell] = coding[value]
    known = {cell: code for cell, code in codes.items() if code is not None}
    return [known[cell] for cell in cells]
