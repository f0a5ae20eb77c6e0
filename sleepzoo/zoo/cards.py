"""Model cards, generated from a bundle's config or from a catalogue entry."""

import json
import re
from collections.abc import Sequence
from typing import Any

from sleepzoo.zoo.bundle import open_bundle
from sleepzoo.zoo.config import About, Config, Inputs
from sleepzoo.zoo.contract import Architecture, Converted, Embedded, Setup
from sleepzoo.zoo.registry import Entry

# The Hub rejects a licence id that it does not know; any other becomes "other".
HUB_LICENCES = (
    "apache-2.0", "bsd-2-clause", "bsd-3-clause", "cc-by-4.0", "cc-by-nc-4.0", "cc-by-nc-sa-4.0",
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
    """An About that carries the architecture's paper, so that a card needs no plugin."""
    if paper := architecture.paper:
        facts |= {"citation": paper.citation, "departures": list(paper.departures)}
        figures = figures or paper.figures
    return About(name=name, paper_figures=list(figures), **facts)


def about_entry(entry: Entry) -> About:
    match weights := entry.weights:
        case Embedded():
            return open_bundle(weights.folder).config.about
        case Converted():
            return describe(
                entry.architecture,
                entry.name,
                weights.figures,
                licence=weights.licence,
                attribution=weights.attribution,
                training_data=weights.training_data,
                derivations=list(weights.derivations),
            )
        case Setup():
            return describe(
                entry.architecture,
                entry.name,
                weights.figures,
                training_data=f"None yet. The set-up is for the dataset {weights.dataset}.",
                training=dict(weights.recipe),
            )


def entry_card(entry: Entry) -> str:
    architecture, weights = entry.architecture, entry.weights
    if isinstance(weights, Embedded):
        return bundle_card(open_bundle(weights.folder).config, entry.name)
    channels = (architecture.defaults | dict(weights.options))["channels"]
    inputs = Inputs(
        channels=channels, any_channels=architecture.any_channels, rate=architecture.rate, needs_calibration=False
    )
    if isinstance(weights, Setup):
        preface = (
            "**No weights have been published under this name.** With access to the data, you can make them:\n\n"
            f"    sleepzoo train {entry.name} DIR -o OUT\n    sleepzoo push OUT"
        )
    else:
        preface = f"`sleepzoo pull {entry.name}` downloads the authors' checkpoint and converts it."
    return _card(about_entry(entry), architecture.name, inputs, preface, entry.name)


def bundle_card(config: Config, address: str = LOCAL_ADDRESS) -> str:
    preface = (
        f"{config.parameters:,} trainable parameters. It reads windows of {config.window} epochs, "
        f"{config.stride} apart. Options: {escape(_settings(config.options))}."
    )
    return _card(config.about, config.architecture, config.inputs, preface, address)


def escape(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\`*\[\]<>|#&~$]|(?<![a-z0-9])_|^[-+=])", r"\\\1", " ".join(text.split()))


def _card(about: About, architecture: str, inputs: Inputs, preface: str, address: str) -> str:
    signals = "Any number of channels" if inputs.any_channels else f"Channels: {escape(', '.join(inputs.channels))}"
    amplitude = " The amplitude matters, so the recording must be calibrated." if inputs.needs_calibration else ""
    derivations = f" Trained on: {escape(', '.join(about.derivations))}." if about.derivations else ""
    personal = "\n\n**These weights were adapted to one person, and are that person's health data.**"
    settings = f"\n\nSettings: {escape(_settings(about.training))}." if about.training else ""
    snippet = (
        f'```python\nimport sleepzoo\n\nhypnogram = sleepzoo.stage("night.edf", model={json.dumps(address)})\n'
        "print(hypnogram.stages[:10])\n```"
    )
    sections = {
        "Intended use": USE + (personal if about.personal else ""),
        "Use": snippet,
        "Inputs": f"{signals}, in microvolts at {inputs.rate} Hz; sleepzoo resamples.{amplitude}{derivations}",
        "Training data": (escape(about.training_data) or "Not stated.") + settings,
        "Measured figures": _results(about),
        "The paper's figures": _bullets(about.paper_figures, "As the authors report them; not measured here."),
        "Departures from the paper": _bullets(about.departures),
        "Limits": f"{escape(about.caution)} {LIMITS}".strip(),
        "Licence": f"{escape(about.licence)}. {escape(about.attribution)}".strip(),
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
    # JSON is YAML, and leaves no way out of a string.
    return "".join(f"{key}: {json.dumps(value)}\n".replace("<", "\\u003c") for key, value in fields.items())


def _results(about: About) -> str:
    if not about.results:
        return "None are recorded with these weights."
    rows = [["Data", "Epochs", *METRICS.values(), "Method"], ["---"] * 6]
    for each in about.results:
        values = ["" if (value := getattr(each, key)) is None else f"{value:.3f}" for key in METRICS]
        rows.append([escape(each.dataset), f"{each.epochs:,}", *values, escape(each.method)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _bullets(lines: Sequence[str], preface: str = "") -> str:
    return "\n".join([preface, "", *(f"- {escape(line)}" for line in lines)]).strip() if lines else ""


def _settings(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items())
