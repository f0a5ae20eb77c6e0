"""What scoring programs call the stages, and what their integers mean."""

import re
from collections.abc import Mapping
from functools import lru_cache

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.stages import N1, N2, N3, REM, UNSCORED, W
from sleepzoo.io.text import fold, number

WORDS = {
    W: "w wake awake wakefulness wk s0 wach wachzustand eveil veille",
    N1: "n1 s1 nrem1 nonrem1 nr1 i",
    N2: "n2 s2 nrem2 nonrem2 nr2 ii",
    N3: "n3 n4 s3 s4 nrem3 nrem4 nonrem3 nonrem4 nr3 nr4 iii iv sws tiefschlaf",
    REM: "r rem paradoxal sp traumschlaf",
    UNSCORED: (
        "? u uns unscored notscored unknown undefined unstaged n/a na nan none null a art artifact artefact artefakt "
        "m mt mvt movement movementtime bewegung mouvement l unbekannt unbewertet nichtbewertet inconnu nonscore "
        "nostage nostaging notstaged unknownstage noscore unscorable inconclusive nde"
    ),
}
# The AASM's stages for children: N is NREM that cannot be divided, and T is an infant's transitional sleep.
UNDIVIDED = ("n", "nrem", "nonrem", "t", "transitional")
# The older names of an infant's stages. Without "sleep", these words mean other things.
INFANT = {"quiet sleep": "n", "active sleep": "r", "indeterminate sleep": "t"}
CODES = {word: code for code, words in WORDS.items() for word in words.split()} | dict.fromkeys(UNDIVIDED, UNSCORED)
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


class UnreadableStage(SleepzooError):
    """A value in the stages' place is not a known stage."""


class CodingNeeded(UnreadableStage):
    """The stages are bare integers, and nothing says what they mean."""


@lru_cache(maxsize=4096)
def stage_named(text: str) -> int | None:
    """Return the code of a stage's name, or None. A bare integer is not a name."""
    return CODES.get(_word(text))


def is_undivided(text: str) -> bool:
    """Tell whether `text` names sleep that fits none of the five stages."""
    return _word(text) in UNDIVIDED


def _word(text: str) -> str:
    """Reduce a stage's name to its form in WORDS: "Sleep stage 2" and "S 2" both become "s2"."""
    name = re.sub("[‐–—]", "-", fold(text)).split("|")[0].strip("'. ")
    bare = PREFIX.sub("", INFANT.get(name, name))
    word = re.sub(r"[ _-]", "", re.sub(r"[ _-]*sleep$|(?<=rem)[ _-]*schlaf$", "", bare))
    return f"s{word}" if bare != name and word in ("0", "1", "2", "3", "4") else word


def is_scored(text: str) -> bool:
    """Tell whether `text` names one of the five stages."""
    return stage_named(text) not in (None, UNSCORED)


def is_stage(text: str) -> bool:
    """Tell whether `text` is a stage's name, or an integer that some coding might define."""
    return stage_named(text) is not None or integer(text) is not None


def looks_like_a_stage(text: str) -> bool:
    """Tell whether `text` is meant as a stage, as "Stage 7" and "N22" are. If it names none, it is an error."""
    return bool(re.fullmatch(r"(sleep[ _-]*stage|stage|stadium|stade)[ _:-]*\w{1,3}|n\d\d?", fold(text)))


def mentions_a_stage(text: str) -> bool:
    return bool(re.search(r"(?<![a-z\d])(n[1-4]|n?rem\d?|wake|stage)(?![a-z])", fold(text)))


def stages_among(events: list[str], integers: bool) -> set[str]:
    """Select the texts in a list of events that are stages, or are meant as stages.

    `integers` says whether, in a list with no stage's name, bare integers count.
    """
    texts = set(events)
    named = {text for text in texts if stage_named(text) is not None or looks_like_a_stage(text)}
    codes = {stage_named(text) for text in named} - {None, UNSCORED}
    if codes & {N1, N2, N3}:
        return named
    # With no name for N1 to N3, those stages may be numbers, or be lumped together.
    if integers or codes:
        numbers = {text for text in texts if integer(text) is not None}
        named |= numbers if integers else {text for text in numbers if integer(text) in (1, 2, 3, 4)}
    if codes:
        named |= {text for text in texts if re.fullmatch(r"((light|deep) )?sleep", fold(text))}
    # Artefact marks among other events do not make a hypnogram.
    only_marks = all(stage_named(text) == UNSCORED and not PREFIX.match(fold(text)) for text in named)
    return set() if only_marks and texts - named else named


@lru_cache(maxsize=4096)
def integer(text: str) -> int | None:
    value = number(text)
    return int(value) if value is not None and value.is_integer() else None


def decode_stages(cells: list[str], places: list[str], coding: Coding | None) -> list[int]:
    """Decode each cell's stage. `places` gives each cell's position, for messages."""
    codes = {cell: stage_named(cell) if cell else UNSCORED for cell in dict.fromkeys(cells)}
    values = {cell: integer(cell) for cell, code in codes.items() if code is None}
    named = set(codes.values())
    # Beside W or R, the digits 1 to 4 are the stages of those numbers. But a 4 typed among AASM's names may mean REM.
    digits = {1, 2, 3} if named & {N1, N2, N3} else {1, 2, 3, 4}
    if coding is None and {W, REM} & named and set(values.values()) <= digits:
        coding = NUMBERED
    for cell, value in sorted(values.items(), key=lambda item: item[1] is not None):
        if coding and value is not None and value in coding:
            codes[cell] = coding[value]
            continue
        place = places[cells.index(cell)]
        if value is None:
            raise UnreadableStage(f"{place} has {cell[:40]!r}, which is not the name of a sleep stage.")
        if coding is None:
            found = f"{place} has {cell}: among its names are" if named & {N1, N2, N3} else "its stages are"
            raise CodingNeeded(
                f"{found} bare integers, which programs use differently. Name one with --coding: {CODINGS_HELP}."
            )
        raise UnreadableStage(
            f"{place} has {cell}, which this coding does not define. The codings are: {CODINGS_HELP}."
        )
    if undivided := [cell for cell in codes if is_undivided(cell)]:
        warn(
            f"{places[cells.index(undivided[0])]} has {undivided[0]!r}. Undivided NREM and transitional sleep have no "
            f"class here, so such entries ({sum(map(cells.count, undivided)):,}) are read as unscored. The statistics "
            "do not count them as sleep."
        )
    known = {cell: code for cell, code in codes.items() if code is not None}
    return [known[cell] for cell in cells]
