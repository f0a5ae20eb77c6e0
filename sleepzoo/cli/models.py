"""`list`, `info`, `pull` and `push`."""

import shutil
import sys
import textwrap
from typing import Any

import click

import sleepzoo
from sleepzoo.cli import shared
from sleepzoo.domain.errors import SleepzooError, log

LABEL_WIDTH = 20
UNSHOWN = ("files", "format_version", "margin", "stages", "kind", "kappa", "measured_on")


@click.command("list")
@click.argument("pattern", default="*")
@shared.json_option
def list_models(pattern: str, as_json: bool) -> None:
    """List weights, architectures and experiments. PATTERN takes wildcards."""
    rows = sleepzoo.list_models(pattern)
    if as_json:
        shared.print_json(rows)
        return
    if not rows:
        log.info(f"No name matches {pattern!r}. A pattern takes wildcards, as in '*sleepnet*'.")
        return
    from sleepzoo.cli.model_list import list_lines

    click.echo("\n".join(list_lines(rows, shutil.get_terminal_size().columns)).rstrip())


@click.command()
@click.argument("name")
@shared.json_option
def info(name: str, as_json: bool) -> None:
    """Describe an architecture, weights, an experiment, a bundle or an exported file."""
    facts = sleepzoo.info(name)
    if as_json:
        shared.print_json(facts)
        return
    rows = []
    for key, value in facts.items():
        # The summary of weights is the start of their training data.
        is_repeat = key == "summary" and facts.get("training_data", "").startswith(value)
        if value and key not in UNSHOWN and not is_repeat:
            lines = [line for text in _texts(key, value) for line in _fit_to_terminal(text)]
            rows += [[key.replace("_", " ") if at == 0 else "", line] for at, line in enumerate(lines)]
    shared.print_table(rows)


@click.command()
@click.argument("name")
def pull(name: str) -> None:
    """Put weights in the cache, show their licence, and print their folder."""
    click.echo(sleepzoo.pull(name))


@click.command()
@click.argument("bundle")
@click.argument("repo", required=False)
@click.option("--public", is_flag=True, help="Let everyone see it. [default: private]")
@click.option(
    "--yes", is_flag=True, help="Do not ask before pushing a personalized model, or a changed paper's set-up."
)
def push(bundle: str, repo: str | None, public: bool, yes: bool) -> None:
    """Publish a bundle and its card to the Hub."""
    from sleepzoo.zoo.bundle import open_bundle
    from sleepzoo.zoo.departures import departures_of
    from sleepzoo.zoo.ensembles import refuse
    from sleepzoo.zoo.locating import locate
    from sleepzoo.zoo.publishing import NeedsConsent

    refuse(bundle, "A push")
    if not yes and _can_ask() and (departures := departures_of(open_bundle(locate(bundle)).config.about)):
        _confirm(f"{departures} Publish them under this name?", "`train --tag` gives weights a name of their own.")
    try:
        address = sleepzoo.push(bundle, repo, public=public, personal_ok=yes)
    except NeedsConsent as question:
        _confirm(f"{question} Has that person agreed?", "With the person's consent, --yes skips the question.")
        address = sleepzoo.push(bundle, repo, public=public, personal_ok=True)
    click.echo(address)


def _can_ask() -> bool:
    return sys.stdin.isatty()


def _confirm(question: str, advice: str) -> None:
    try:
        agreed = click.confirm(shared.printable(question), err=True)
    except click.Abort:
        agreed = False
        print(file=sys.stderr)
    if not agreed:
        raise SleepzooError(f"Nothing was published. {advice}")


def _texts(key: str, value: Any) -> list[str]:
    """Word one fact of `info`. A list gives a text for each item."""
    if key == "results":
        return [_result_text(**result) for result in value]
    if key == "derivations":
        return [", ".join(value)]
    if isinstance(value, dict):
        return [", ".join(f"{name}={each}" for name, each in value.items())]
    return [str(each) for each in value] if isinstance(value, list | tuple) else [str(value)]


def _result_text(dataset: str, method: str, epochs: int, **figures: float | None) -> str:
    measured = ", ".join(f"{name} {figure:.3f}" for name, figure in figures.items() if figure is not None)
    return f"{dataset}, {epochs:,} epochs: {measured}. {method}"


def _fit_to_terminal(text: str) -> list[str]:
    if not sys.stdout.isatty():
        return [text]
    width = max(shutil.get_terminal_size().columns - LABEL_WIDTH, LABEL_WIDTH)
    return textwrap.wrap(text, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


COMMANDS = (list_models, info, pull, push)
