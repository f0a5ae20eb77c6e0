"""What a run says about many nights at once."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sleepzoo.cohorts.tasks import Outcome

NIGHTS_NAMED = 20


def listed(names: Sequence[str]) -> str:
    more = len(names) - NIGHTS_NAMED
    return ", ".join(names[:NIGHTS_NAMED]) + (f", and {more:,} more" if more > 0 else "")


def name_of(outcome: "Outcome") -> str:
    return str(PurePath(outcome.entry.hypnogram).with_suffix(""))


def warnings_by_kind(nights: Iterable[tuple[str, Sequence[str], Sequence[str]]]) -> list[str]:
    """Give each kind of warning once, with its nights. Each night comes as its name, its warnings and its channels.

    Two warnings are of one kind if they differ only in numbers, names of files or channels, and what is in brackets.
    """
    kinds: dict[str, dict[str, str]] = defaultdict(dict)
    for name, messages, channels in nights:
        labels = "".join(rf"(?<!\w){re.escape(each)}(?!\w)|" for each in sorted(channels, key=len)[::-1] if each)
        # A path may have spaces, so it is taken to reach from its first slash to its extension.
        varying = re.compile(rf"\S*[/\\][^:]*?\.\w+\b|{labels}\([^)]*\)|\S*\d\S*|\S+\.\w{{2,6}}\b|undefined")
        for message in messages:
            # N2 and N3 are words here, and not numbers.
            kind = re.sub(r"(#\W*(min\b)?\W*)+", "#", varying.sub("#", re.sub(r"\bN(\d) ", _spelt, message)))
            kinds[kind].setdefault(name, message)
    lines = []
    for found in kinds.values():
        first, message = next(iter(found.items()))
        text = message if message.startswith("Hint: ") else f"Warning: {message}"
        example = f" The details above are those of {first}; the table has each night's." * (len({*found.values()}) > 1)
        lines.append(f"{text}\n  {len(found):,} night(s): {listed(list(found))}.{example}")
    return lines


def _spelt(stage: re.Match[str]) -> str:
    return f"N{'i' * int(stage[1])} "


def changes(outcomes: Iterable["Outcome"]) -> list[str]:
    """Say which nights changed and why, with one line for each reason."""
    reasons = defaultdict(list)
    for outcome in outcomes:
        if outcome.reason:
            count, epochs = outcome.changed_epochs, len(outcome.entry.sketch)
            extent = f" ({count:,} of {epochs:,} epochs changed)" if count else " (same stages)"
            verb = "Staged again" if outcome.status == "staged" else "Updated"
            reasons[f"{verb} because {outcome.reason}"].append(name_of(outcome) + extent * (count is not None))
    return [f"{reason}: {listed(names)}." for reason, names in reasons.items()]


def kept(outcomes: Iterable["Outcome"]) -> list[str]:
    """Name the nights whose stages are a person's, with the model of their other epochs."""
    groups = defaultdict(list)
    for outcome in outcomes:
        row = outcome.entry.row
        if not outcome.error and (row.get("edited") or row.get("reviewed")):
            groups["edited" if row["edited"] else "reviewed", row["model"]].append(name_of(outcome))
    return [
        f"{len(names):,} {kind} result(s) are kept, with {model}'s stages where nobody changed them: {listed(names)}."
        for (kind, model), names in groups.items()
    ]


def failures(errors: Sequence[tuple[str, str]], what: str = "recording") -> str:
    """List files with their errors; "" if there are none."""
    lines = [f"  {error}" if name in error else f"  {name}: {error}" for name, error in errors[:NIGHTS_NAMED]]
    if (more := len(errors) - NIGHTS_NAMED) > 0:
        lines.append(f"  and {more:,} more, which the table lists.")
    return "\n".join([f"{len(errors)} {what}(s) failed:", *lines]) if errors else ""
