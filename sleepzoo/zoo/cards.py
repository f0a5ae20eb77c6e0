"""Model cards, generated from a bundle's config or from a catalogue entry."""

import json
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from sleepzoo.zoo.bundle import open_bundle
from sleepzoo.zoo.config import IMPORTED_LIMITS, About, Config, Inputs
from sleepzoo.zoo.contract import Architecture, Converted, Embedded, Setup
from sleepzoo.zoo.licences import Terms, meaning, terms_of
from sleepzoo.zoo.registry import Entry

# Staging imports this module, and has no use for that one.
if TYPE_CHECKING:
    from sleepzoo.zoo.departures import Departures

# The Hub rejects a licence id that it does not know; any other becomes "other".
HUB_LICENCES = (
    "agpl-3.0", "apache-2.0", "bsd-2-clause", "bsd-3-clause", "cc-by-4.0", "cc-by-nc-4.0", "cc-by-nc-sa-4.0",
    "cc-by-sa-4.0", "cc0-1.0", "gpl-3.0", "mit", "odc-by", "unknown",
)  # fmt: skip
LOCAL_ADDRESS = "path/to/this/folder"
METRICS = {"accuracy": "Accuracy", "kappa": "Cohen's kappa", "macro_f1": "Macro-F1"}
USE = (
    "Scores each 30 s of a sleep recording as W, N1, N2, N3 or REM, for research. "
    "It is not a medical device, and must not be used to diagnose or treat anyone."
)
LIMITS = (
    "Accuracy falls on people, recorders and derivations unlike the training data, and on short recordings. "
    "N1 is the least reliable stage. Check a sample against a human scorer before you rely on it."
)


def describe(architecture: Architecture, name: str, figures: Sequence[str] = (), **facts: Any) -> About:
    """Make an About that includes the architecture's paper, so that a card needs no plugin."""
    if paper := architecture.paper:
        facts |= {"citation": paper.citation, "departures": list(paper.departures)}
        figures = figures or paper.figures
    return About(name=name, paper_figures=list(figures), **facts)


def about_entry(entry: Entry) -> About:
    """Give what the plugin says of its weights."""
    match weights := entry.weights:
        case Embedded():
            stored = open_bundle(weights.folder).config.about
            return replace(stored, shortest_minutes=weights.shortest_minutes or stored.shortest_minutes)
        case Converted():
            return describe(
                entry.architecture,
                entry.name,
                weights.figures,
                licence=weights.licence,
                attribution=weights.attribution,
                training_data=weights.training_data,
                derivations=list(weights.derivations),
                results=list(weights.results),
                shortest_minutes=weights.shortest_minutes,
                caution=weights.caution,
            )
        case Setup():
            from sleepzoo.zoo.departures import DROPPED_EPOCHS

            about = describe(
                entry.architecture,
                entry.name,
                weights.figures,
                training_data=f"None yet. The set-up is for the dataset {weights.dataset}.",
                training=dict(weights.recipe),
            )
            return replace(about, departures=[*about.departures, DROPPED_EPOCHS])


def inputs_of(entry: Entry) -> Inputs:
    """Describe the inputs of weights that have no bundle yet."""
    architecture = entry.architecture
    options = architecture.defaults | dict(getattr(entry.weights, "options", {}))
    return Inputs(
        channels=options["channels"],
        any_channels=architecture.any_channels,
        rate=architecture.rate,
        # A bundle measures this on its weights. Until there is one, the options tell.
        needs_calibration=options.get("scaling") == "none" or options.get("normalisation") in ("cohort", "none"),
        optional_channels=architecture.optional_channels,
    )


def entry_card(entry: Entry) -> str:
    architecture, weights, about = entry.architecture, entry.weights, about_entry(entry)
    if isinstance(weights, Embedded):
        return bundle_card(replace(open_bundle(weights.folder).config, about=about), entry.name)
    inputs = inputs_of(entry)
    if isinstance(weights, Converted):
        preface = f"The authors' checkpoint, converted on your machine. {_how_to_pull(entry.name, [about])}"
        return _card(about, architecture.name, preface, _inputs(inputs, about), entry.name)
    related = "".join(f" Use `{name}` instead: {escape(how)}." for name, how in list(weights.related.items())[:1])
    preface = (
        f"**No weights have been published under this name.**{related} With access to the data, you can make them:\n\n"
        f"    sleepzoo train {entry.name} DIR -o OUT\n    sleepzoo push OUT"
    )
    # There is nothing to stage with, so the card shows no example.
    return _card(about, architecture.name, preface, _inputs(inputs, about), address=None)


def bundle_card(config: Config, address: str = LOCAL_ADDRESS) -> str:
    from sleepzoo.zoo.departures import departures_of

    windows = f"windows of {config.window} epochs, {config.stride} apart"
    preface = (
        f"{config.parameters:,} {'' if config.is_imported else 'trainable '}parameters. It reads "
        f"{'the whole recording at once' if config.whole_recording else windows}. "
        f"Options: {escape(_settings(config.options))}."
    )
    if config.is_imported:
        preface += f"\n\n{escape(IMPORTED_LIMITS)}"
    if departures := departures_of(config.about):
        preface = f"{departures_notice(departures)}\n\n{preface}"
    return _card(config.about, config.architecture, preface, _inputs(config.inputs, config.about), address)


def departures_notice(departures: "Departures") -> str:
    return _bullets([*departures.major, *departures.minor], f"**{departures.headline}**")


def ensemble_card(about: About, summary: str, members: Sequence[About]) -> str:
    rows = [
        [f"`{each.name}`", escape(each.licence), duration(each.shortest_minutes) if each.shortest_minutes else "Any"]
        for each in members
    ]
    preface = (
        f"{escape(summary.rstrip('.'))}. {_how_to_pull(about.name, members)}\n\n"
        f"{_table(['Member', 'Licence', 'Shortest recording'], rows)}\n\n"
        "The members' probabilities are averaged. A member is skipped if the recording is too short for it, and "
        "the hypnogram's provenance says so. To export, stream or train further, name one member."
    )
    return _card(about, "ensemble", preface, "Each member takes the channels that its own card states.", about.name)


def duration(minutes: float) -> str:
    """Write a duration such as `25 min`, `3 h` or `2 h 30 min`."""
    hours, rest = divmod(minutes, 60)
    parts = [f"{hours:g} h"] if hours else []
    return " ".join([*parts, f"{rest:g} min"] if rest or not hours else parts)


def escape(text: str) -> str:
    """Escape a text, so that Markdown shows it as it is."""
    return re.sub(r"([\\`*\[\]<>|#&~$]|(?<![a-z0-9])_|^[-+=])", r"\\\1", " ".join(text.split()))


def _how_to_pull(name: str, parts: Sequence[About]) -> str:
    if all(terms_of(about.licence) == Terms.MIT_OR_BSD for about in parts):
        return f"It is pulled on first use, or by `sleepzoo pull {name}`."
    return f"Run `sleepzoo pull {name}` first, which shows the licence."


def _inputs(inputs: Inputs, about: About) -> str:
    title = "Any of these channels" if inputs.optional_channels else "Channels"
    signals = "Any number of channels" if inputs.any_channels else f"{title}: {escape(', '.join(inputs.channels))}"
    amplitude = " The amplitude matters, so the recording must be calibrated." if inputs.needs_calibration else ""
    derivations = f" Trained on: {escape(', '.join(about.derivations))}." if about.derivations else ""
    return f"{signals}, in microvolts at {inputs.rate} Hz; sleepzoo resamples.{amplitude}{derivations}"


def _card(about: About, architecture: str, preface: str, inputs: str, address: str | None) -> str:
    personal = "\n\n**These weights were adapted to one person, and are that person's health data.**"
    settings = f"\n\nSettings: {escape(_settings(about.training))}." if about.training else ""
    snippet = (
        f'```python\nimport sleepzoo\n\nhypnogram = sleepzoo.stage("night.edf", model={json.dumps(address)})\n'
        "print(hypnogram.stages[:10])\n```"
    )
    shortest = (
        f"These weights need a recording of at least {duration(about.shortest_minutes)}, and warn of a shorter one."
    )
    limits = [escape(about.caution), shortest if about.shortest_minutes else "", LIMITS]
    licence = [f"{escape(about.licence)}.", meaning(about.licence), escape(about.attribution)]
    sections = {
        "Intended use": USE + (personal if about.personal else ""),
        "Use": snippet if address else "",
        "Inputs": inputs,
        "Training data": (escape(about.training_data) or "Not stated.") + settings,
        "Measured figures": _results(about),
        "The paper's figures": _bullets(about.paper_figures, "As the authors report them; not measured here."),
        "Departures from the paper": _bullets(about.departures),
        "Limits": " ".join(filter(None, limits)),
        "Licence": " ".join(filter(None, licence)),
        "Citation": escape(about.citation),
    }
    body = "".join(f"\n## {title}\n\n{text}\n" for title, text in sections.items() if text)
    return f"---\n{_metadata(about, architecture)}---\n\n# {about.name}\n\n{preface}\n{body}"


def _metadata(about: About, architecture: str) -> str:
    licence = about.licence.lower()
    fields: dict[str, Any] = {
        "library_name": "sleepzoo",
        "license": licence if licence in HUB_LICENCES else "other",
        "tags": ["sleep-staging", "eeg", "onnx", architecture],
    }
    results = [
        {
            "task": {"type": "sleep-staging", "name": "Sleep staging"},
            "dataset": {
                "type": re.sub(r"[^a-z0-9]+", "-", each.dataset.lower()).strip("-") or "own",
                "name": each.dataset,
            },
            "metrics": [
                {"type": key, "name": title, "value": round(value, 4)}
                for key, title in METRICS.items()
                if (value := getattr(each, key)) is not None
            ],
        }
        for each in about.results
    ]
    if results:
        fields["model-index"] = [{"name": about.name, "results": results}]
    # JSON is valid YAML, and its escapes keep a user's text inside its string.
    return "".join(f"{key}: {json.dumps(value)}\n".replace("<", "\\u003c") for key, value in fields.items())


def _results(about: About) -> str:
    if not about.results:
        return "None are recorded with these weights."
    rows = []
    for each in about.results:
        values = ["" if (value := getattr(each, key)) is None else f"{value:.3f}" for key in METRICS]
        rows.append([escape(each.dataset), f"{each.epochs:,}", *values, escape(each.method)])
    return _table(["Data", "Epochs", *METRICS.values(), "Method"], rows)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _bullets(lines: Sequence[str], preface: str = "") -> str:
    return "\n".join([preface, "", *(f"- {escape(line)}" for line in lines)]).strip() if lines else ""


def _settings(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items())
