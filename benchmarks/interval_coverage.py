"""How often the 95% intervals of `evaluate` and `compare` hold the true value, in a seeded simulation.

python benchmarks/interval_coverage.py [--trials N] [--seed N]

Each population is a few thousand simulated nights, scored by a reference and by two simulated models. The true value
of a figure is its value over the whole population. A trial draws some subjects and makes the intervals from them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import click
import numpy as np
from scipy import special, stats

from sleepzoo.domain import intervals, metrics
from sleepzoo.domain.statistics import statistics_of
from sleepzoo.evaluation.sleep_errors import STATISTICS, error_interval

EPOCHS = 960
# The chances of going from each stage to W, N1, N2, N3 and REM.
TRANSITIONS = np.array(
    [[900, 85, 10, 0, 5], [90, 640, 230, 0, 40], [20, 20, 920, 28, 12], [10, 2, 58, 930, 0], [15, 17, 10, 0, 958]]
)
# What a model answers when it is wrong about each stage, and how hard each stage is, in log odds.
MISTAKES = np.array([[0, 55, 15, 2, 28], [30, 0, 45, 0, 25], [10, 30, 0, 35, 25], [2, 0, 98, 0, 0], [15, 40, 45, 0, 0]])
DIFFICULTY = np.array([-0.3, 1.8, -0.3, 0.0, -0.2])
# The chance that a model stays in its state of being right or wrong, since errors come in runs.
PERSISTENCE = 0.6


@dataclass(frozen=True)
class Population:
    name: str
    # The standard deviation of the subjects' log odds of an error.
    spread: float
    # The share of subjects on whom both models fail, as with a loose electrode.
    failures: float = 0.0
    # The share on whom only the second model does much worse.
    one_sided: float = 0.0
    # Subjects have from one to this many nights' worth of epochs.
    most_nights: int = 1
    # The second model gives the first one's stage in this share of the epochs, as a quantized copy does.
    copied: float = 0.0
    # The typical log odds of an error.
    log_odds: float = -1.7


POPULATIONS = (
    Population("Healthy", 0.35),
    Population("Mixed", 0.65),
    Population("10% fail", 0.4, failures=0.1),
    Population("10% hard for one model", 0.4, one_sided=0.1),
    Population("Unequal lengths", 0.65, most_nights=4),
    Population("Weak model, 10% fail", 0.4, failures=0.1, log_odds=-0.5),
    Population("Near copies", 0.65, copied=0.95),
)


def draw(rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    totals = rows.cumsum(1)
    return (random.random((len(rows), 1)) * totals[:, -1:] > totals).sum(1)


def reference_stages(nights: int, habits: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Simulate [nights, epochs]. `habits` makes each stage more or less likely for each sleeper."""
    stages = np.zeros((nights, EPOCHS), int)
    awake = random.lognormal(np.log(25), 0.8, nights)
    for epoch in range(1, EPOCHS):
        chances = TRANSITIONS[stages[:, epoch - 1]] * habits
        chances[epoch < awake + 120, 4] *= 0.02
        stages[:, epoch] = np.where(epoch < awake, 0, draw(chances, random))
    return stages


def model_stages(truth: np.ndarray, log_odds: np.ndarray, fails: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Simulate a model, from each night's log odds of an error in each stage. Where it fails, it sees wake."""
    wake_bias = np.outer(fails, [60, 0, 0, 0, 0])
    nights, said = np.arange(len(truth)), truth.copy()
    luck, chances = random.random(len(truth)), special.expit(log_odds + DIFFICULTY)
    # Most nights begin with clear wake, and then a latency is nearly right. In the others it is far off.
    is_clear = random.random(len(truth)) < 0.75
    latency, rem_latency = (truth > 0).argmax(1), (truth == 4).argmax(1)
    for epoch in range(EPOCHS):
        stage = truth[:, epoch]
        luck = np.where(random.random(len(truth)) < PERSISTENCE, luck, random.random(len(truth)))
        mistake = draw(MISTAKES[stage] + wake_bias * (stage[:, None] > 0), random)
        is_spared = is_clear & ((epoch < latency - 2) | ((mistake == 4) & (epoch < rem_latency - 2)))
        said[:, epoch] = np.where((luck < chances[nights, stage]) & ~is_spared, mistake, stage)
    return said


def simulate(population: Population, people: int, nights_each: int, random: np.random.Generator) -> list[np.ndarray]:
    """Simulate the reference's stages and the two models'. One person's nights follow each other."""

    def by_night(values: np.ndarray) -> np.ndarray:
        return values.repeat(nights_each, 0)

    truth = reference_stages(people * nights_each, by_night(random.lognormal(0, 0.12, (people, 5))), random)
    shared = random.normal(population.log_odds, population.spread, (people, 1)) + random.normal(0, 0.4, (people, 5))
    fails = random.random(people) < population.failures
    shared += 2.3 * fails[:, None]
    first, second = (shared + random.normal(0, 0.2, (people, 1)) for _ in range(2))
    second += 0.15 + 1.2 * (random.random((people, 1)) < population.one_sided)
    ours, theirs = (model_stages(truth, by_night(each), by_night(fails), random) for each in (first, second))
    return [truth, ours, np.where(random.random(truth.shape) < population.copied, ours, theirs)]


def confusions(truth: np.ndarray, said: np.ndarray) -> np.ndarray:
    return np.array([metrics.confusion(*night) for night in zip(truth, said, strict=True)])


def true_values(matrices: np.ndarray) -> dict[str, float]:
    scores = metrics.agreement(matrices.sum(0))
    return {name: scores[name] for name in metrics.HEADLINE}


Trial = dict[str, tuple[float, list[float] | None]]


class Cohort:
    """A simulated population, from which trials draw subjects."""

    def __init__(self, population: Population, people: int, random: np.random.Generator) -> None:
        truth, first, second = simulate(population, people, 1, random)
        self.nights = random.integers(1, population.most_nights + 1, people)
        # A person's nights are copies of one, which is the hardest case: more nights tell nothing new.
        self.first, self.second, self.between = (
            confusions(*pair) * self.nights[:, None, None]
            for pair in ((truth, first), (truth, second), (first, second))
        )
        both = [(statistics_of(said), statistics_of(stages)) for stages, said in zip(truth, first, strict=True)]
        self.errors = {
            name: np.array([ours[name] for ours, _ in both], float) - np.array([each[name] for _, each in both], float)
            for name in STATISTICS
        }
        ours, theirs = true_values(self.first), true_values(self.second)
        self.truth = ours | {f"{name} difference": theirs[name] - ours[name] for name in ours}
        for name, errors in self.errors.items():
            self.truth[name] = np.average(errors[~np.isnan(errors)], weights=self.nights[~np.isnan(errors)])

    def trial(self, chosen: np.ndarray) -> Trial:
        found = intervals.of_metrics(self.first[chosen])
        differences = intervals.of_differences(self.second[chosen], self.first[chosen], self.between[chosen].sum(0))
        found |= {f"{name} difference": interval for name, interval in differences.items()}
        for name, errors in self.errors.items():
            usable = chosen[~np.isnan(errors[chosen])]
            found[name] = error_interval(name, [[errors[at]] * self.nights[at] for at in usable])
        return {name: (self.truth[name], interval) for name, interval in found.items()}

    def trials(self, subjects: int, count: int, random: np.random.Generator) -> list[Trial]:
        return [self.trial(random.integers(len(self.nights), size=subjects)) for _ in range(count)]


def single_nights(population: Population, people: int, random: np.random.Generator) -> Iterator[Trial]:
    """Make intervals from one night's half-hours. The true value is over 40 nights of the same person."""
    truth, first, second = (each.reshape(people, 40, EPOCHS) for each in simulate(population, people, 40, random))
    for stages, ours, theirs in zip(truth, first, second, strict=True):
        true, rival = true_values(confusions(stages, ours)), true_values(confusions(stages, theirs))
        for night in zip(stages, ours, theirs, strict=True):
            blocks, rivals = (intervals.half_hours(night[0], said) for said in night[1:])
            differences = intervals.of_differences(rivals, blocks, metrics.confusion(*night[1:]))
            yield {name: (true[name], interval) for name, interval in intervals.of_metrics(blocks).items()} | {
                f"{name} difference": (rival[name] - true[name], interval) for name, interval in differences.items()
            }


def coverage(trials: list[Trial]) -> dict[str, tuple[float, float]]:
    """Find each figure's coverage and its median half-width, over the trials that gave it an interval."""
    results = {}
    for name in trials[0]:
        if given := [(truth, *interval) for truth, interval in (trial[name] for trial in trials) if interval]:
            truth, low, high = np.array(given).T
            results[name] = float(np.mean((low <= truth) & (truth <= high))), float(np.median(high - low) / 2)
    return results


@click.command()
@click.option("--trials", default=2000, show_default=True)
@click.option("--seed", default=1, show_default=True)
def main(trials: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    for population in POPULATIONS:
        cohort = Cohort(population, 3000, random)
        kappas = metrics.headline_values(cohort.first)[:, 1]
        print(f"\n{population.name}: κ {kappas.mean():.2f} ± {kappas.std():.2f}, skewness {stats.skew(kappas):.1f}")
        columns = {"one night": coverage(list(single_nights(population, trials // 40, random)))}
        columns |= {
            f"{size} subjects": coverage(cohort.trials(size, trials, random)) for size in (5, 7, 10, 20, 50, 200)
        }
        print(f"{'Coverage ± half-width':<24}" + "".join(f"{title:>16}" for title in columns))
        for name in cohort.truth:
            cells = ["{:.1%} ±{:.3g}".format(*each[name]) if name in each else "none" for each in columns.values()]
            print(f"{name:<24}" + "".join(f"{cell:>16}" for cell in cells))


if __name__ == "__main__":
    main()
