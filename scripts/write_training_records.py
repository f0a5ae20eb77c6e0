"""Record which public recordings embedded weights were trained on, so that `evaluate` can warn of them.

python scripts/write_training_records.py WEIGHTS DATA... --hold-out SUBJECT...

A run writes the same file as training/recordings.json. This is for weights whose run did not.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import click

from sleepzoo.datasets.finding import find_nights
from sleepzoo.evaluation.fingerprints import fingerprint
from sleepzoo.evaluation.training_record import RECORDINGS, beside_embedded, write_record
from sleepzoo.io.atomic import write_atomically
from sleepzoo.zoo.cache import folder_of
from sleepzoo.zoo.registry import find_weights


@click.command()
@click.argument("weights")
@click.argument("data", nargs=-1, required=True)
@click.option("--hold-out", multiple=True, metavar="SUBJECT", help="A subject that validated the run.")
def main(weights: str, data: tuple[str, ...], hold_out: tuple[str, ...]) -> None:
    nights = find_nights(data)
    if unknown := set(hold_out) - {night.subject for night in nights}:
        raise click.UsageError(f"No night is of {', '.join(sorted(unknown))}.")
    training = [fingerprint(night.open()) for night in nights if night.subject not in hold_out]
    validation = [fingerprint(night.open()) for night in nights if night.subject in hold_out]
    target = beside_embedded(folder_of(find_weights(weights)))
    with TemporaryDirectory() as folder:
        write_record(Path(folder), training, validation)
        write_atomically(target, Path(folder, RECORDINGS).read_bytes())
    click.echo(f"Wrote {target}: {len(training)} training and {len(validation)} validation recordings.")


if __name__ == "__main__":
    main()
