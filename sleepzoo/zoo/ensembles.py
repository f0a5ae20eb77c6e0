"""Ensembles: their members, their description, and their folder in the cache."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.atomic import PathLike
from sleepzoo.io.outputs import write_output
from sleepzoo.io.text import read_text
from sleepzoo.zoo import cache, registry
from sleepzoo.zoo.bundle import CARD, CONFIG, check_version
from sleepzoo.zoo.cards import about_entry, ensemble_card
from sleepzoo.zoo.config import NEWEST_FORMAT, About
from sleepzoo.zoo.contract import Ensemble
from sleepzoo.zoo.licences import strictest
from sleepzoo.zoo.locating import local_path
from sleepzoo.zoo.registry import Entry

MEMBERS = "ensemble.json"


@dataclass(frozen=True)
class Lineup:
    """An ensemble, with its folder and what to load for each member: a name or a path."""

    ensemble: Ensemble
    folder: Path
    members: Sequence[PathLike]


class _Stored(msgspec.Struct):
    format_version: int
    name: str
    members: list[str]


def lineup_of(model: PathLike) -> Lineup | None:
    """Find the ensemble that a name means, or that `pull` left in a folder. Any other model gives None."""
    if path := local_path(model):
        return _read_folder(path) if (path / MEMBERS).is_file() else None
    if ensemble := registry.find_ensemble(str(model)):
        return Lineup(ensemble, folder_of(ensemble), [entry.name for entry in entries_of(ensemble)])
    return None


def refuse(model: PathLike, purpose: str) -> None:
    """Fail if `model` means an ensemble."""
    if lineup := lineup_of(model):
        raise registry.not_one_model(purpose, lineup.ensemble.name, lineup.ensemble.members)


def entries_of(ensemble: Ensemble) -> list[Entry]:
    try:
        return [registry.find_weights(name) for name in ensemble.members]
    except SleepzooError as error:
        raise SleepzooError(f"A member of {ensemble.name} cannot be used. {error}") from error


def folder_of(ensemble: Ensemble) -> Path:
    return cache.home() / "models" / ensemble.name


def status_of(ensemble: Ensemble) -> str:
    """Give the status of the member that is least ready for use."""
    statuses = {cache.status_of(entry) for entry in entries_of(ensemble)}
    return next(status for status in ("unpublished", "pullable", "cached", "embedded") if status in statuses)


def about_ensemble(ensemble: Ensemble, members: Sequence[About] = ()) -> About:
    """Describe the ensemble. Without `members`, their descriptions come from the catalogue."""
    members = members or [about_entry(entry) for entry in entries_of(ensemble)]
    return About(
        name=ensemble.name,
        licence=strictest(about.licence for about in members),
        attribution=" ".join(dict.fromkeys(about.attribution for about in members if about.attribution)),
        training_data=" ".join(f"{about.name}: {about.training_data or 'Not stated.'}" for about in members),
        personal=any(about.personal for about in members),
        caution=" ".join(f"{about.name}: {about.caution}" for about in members if about.caution),
        shortest_minutes=min(about.shortest_minutes for about in members),
        results=list(ensemble.results),
        citation=" ".join(dict.fromkeys(about.citation for about in members if about.citation)),
    )


def card_of(ensemble: Ensemble) -> str:
    members = [about_entry(entry) for entry in entries_of(ensemble)]
    return ensemble_card(about_ensemble(ensemble, members), ensemble.summary, members)


def write_folder(ensemble: Ensemble) -> Path:
    """Write the card and the members' names. The members' own folders lie beside this one."""
    folder, names = folder_of(ensemble), [entry.name for entry in entries_of(ensemble)]
    contents = {
        CARD: card_of(ensemble).encode(),
        MEMBERS: msgspec.json.format(msgspec.json.encode(_Stored(NEWEST_FORMAT, ensemble.name, names))) + b"\n",
    }
    for name, content in contents.items():
        write_output(folder / name, content)
    return folder


def _read_folder(folder: Path) -> Lineup:
    try:
        stored = msgspec.json.decode(read_text(folder / MEMBERS), type=_Stored)
        check_version(stored.format_version, folder)
        # This also requires each member to have a plain name, which cannot lead to another folder.
        ensemble = Ensemble(name=stored.name, summary="", members=stored.members)
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise SleepzooError(f"The {MEMBERS} of {folder} is not valid: {error}.") from error
    beside = [folder.absolute().parent / name for name in ensemble.members]
    return Lineup(ensemble, folder, [path if (path / CONFIG).is_file() else path.name for path in beside])
