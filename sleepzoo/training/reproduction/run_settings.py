"""What all the runs of one `reproduce` command have in common."""

from dataclasses import dataclass
from pathlib import Path

from sleepzoo.signals.options import ReadingOptions
from sleepzoo.training.plan import Plan
from sleepzoo.training.provenance import Credits
from sleepzoo.training.runs import Run


@dataclass(frozen=True)
class RunSettings:
    output: Path
    reading: ReadingOptions
    tensorboard: bool
    jobs: int | None

    def run(self, plan: Plan, folder: str, credits: Credits) -> Run:
        output = self.output / folder
        return Run(plan, output, credits, reading=self.reading, tensorboard=self.tensorboard, jobs=self.jobs)
