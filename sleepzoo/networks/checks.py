"""The checks that every plugin must pass. Each failure says how to fix it."""

import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.simulation import probe
from sleepzoo.exporting.export import export, try_step_graph
from sleepzoo.networks.objective import Objective
from sleepzoo.networks.onnx_bundle import write_bundle
from sleepzoo.networks.torch_model import build_model, resolve_options, restore
from sleepzoo.networks.tracing import eager_pipeline
from sleepzoo.runtime.model import TOLERANCE, load
from sleepzoo.runtime.pipeline import padded
from sleepzoo.zoo.config import About
from sleepzoo.zoo.recipe import Recipe, override, settings_of
from sleepzoo.zoo.registry import find_architecture, find_entry, load_part

LENGTHS = (1, 7, 21, 100)
STEPS = 4


def run_checks(name: str, options: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield each check's name and what is wrong, if anything. Stop where the rest would need the failed part."""
    with TemporaryDirectory() as folder, torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        trial = _Trial(name, options, Path(folder))
        for check, is_needed, way_out in (
            (trial.declaration, False, "Name torch code as 'module:name' strings, and do not import it."),
            (trial.recipe, True, "Point `recipe` at a sleepzoo.nn.Recipe."),
            (trial.experiments, False, "An arm names an installed model, with its options and a recipe's fields."),
            (trial.construction, True, "The network and the preprocessing are each called with the options."),
            (trial.shapes, True, "encode() keeps the first axis; combine() gives logits [batch, window, 5]."),
            (trial.gradients, False, "Remove layers that are never called, and do not detach."),
            (trial.parts, False, "`parts` maps epoch, sequence and softmax to names of the network's attributes."),
            (trial.independence, False, "Mix epochs only in combine(), and turn dropout off outside training."),
            (trial.saving, True, "Keep all state in parameters or buffers, and use operators that ONNX has."),
            (trial.onnx_parity, False, "Write reshape(-1, ...) for the batch, and never branch on a tensor."),
            (trial.single_file, False, "Give every output of the preprocessing the epochs as its first axis."),
            (trial.step_graph, False, "Use no operator whose output has a size that depends on the signal."),
        ):
            if check == trial.experiments and not trial.architecture.experiments:
                continue
            title = check.__name__.replace("_", " ")
            try:
                check()
            except Exception as error:  # Third-party code can raise anything.
                cause = error if isinstance(error, SleepzooError) else f"{type(error).__name__}: {error}."
                yield title, f"{cause} To fix it: {way_out}"
                if is_needed:
                    return
            else:
                yield title, ""


class _Trial:
    """Each method is one check, and may use what the earlier ones built."""

    def __init__(self, name: str, options: Mapping[str, Any], folder: Path) -> None:
        self.architecture, self.options, self.folder = find_architecture(name), options, folder

    def declaration(self) -> None:
        script = "import sys, sleepzoo.zoo.registry as r; r.plugins(sys.argv[1]); sys.exit('torch' in sys.modules)"
        result = subprocess.run([sys.executable, "-c", script, self.architecture.name], check=False)
        _require(result.returncode == 0, "Loading the entry point imports torch, which slows every command.")

    def recipe(self) -> None:
        for reference in filter(None, (self.architecture.fine_tuning, self.architecture.recipe)):
            recipe = load_part(self.architecture, reference)
            _require(isinstance(recipe, Recipe), f"{reference} is a {type(recipe).__name__}.")
            override(recipe, settings_of(recipe))
            self.objective = (recipe.objective or Objective)()

    def experiments(self) -> None:
        for experiment in self.architecture.experiments:
            for arm in experiment.arms:
                if arm.model is None:
                    continue
                try:
                    entry = find_entry(arm.model)
                    architecture = entry.architecture if entry else find_architecture(arm.model)
                    resolve_options(architecture, {**experiment.options, **arm.options})
                    override(Recipe(), {**experiment.recipe, **arm.recipe})
                except SleepzooError as error:
                    raise SleepzooError(f"{experiment.name}, {arm.label}: {error}") from error

    def construction(self) -> None:
        self.model = build_model(self.architecture, self.options)
        front, window = self.model.preprocessing, self.model.options["window"]
        signal = self._signal(2 * window)
        waveform = torch.tensor(padded(signal, -front.margin, signal.shape[1] + front.margin, signal.shape[1]))
        features = front(waveform[None])
        front.cohort[:] = front.measure(features).mean(0)
        self.views = [view.unflatten(0, (2, window)) for view in front.normalise(features, front.cohort)]
        _require(not list(front.parameters()), "The preprocessing has parameters, which only a network may have.")

    def shapes(self) -> None:
        logits, wanted = self.model.network.train()(*self.views), [2, self.model.options["window"], 5]
        _require(list(logits.shape[1:]) == wanted, f"The logits are {list(logits.shape[1:])}, not {wanted}.")
        _require(bool(logits.isfinite().all()), "The logits are not finite.")

    def gradients(self) -> None:
        """Train for a few steps. This also changes the initial weights, which can hide a wrong export."""
        network = self.model.network.train()
        optimizer = torch.optim.Adam(network.parameters(), 1e-3)
        targets = torch.eye(5)[torch.arange(self.views[0].shape[1] * 2).view(2, -1) // 4 % 5]
        for _ in range(STEPS):
            optimizer.zero_grad()
            self.objective.loss(network(*self.views), targets).backward()
            trained = {name: each.grad for name, each in network.named_parameters() if each.requires_grad}
            idle = [name for name, gradient in trained.items() if gradient is None or not gradient.isfinite().all()]
            _require(not idle, f"No finite gradient reaches {', '.join(idle[:4])}.")
            optimizer.step()

    def parts(self) -> None:
        network = self.model.network
        _require(set(network.parts) <= {"epoch", "sequence", "softmax"}, f"The parts are {', '.join(network.parts)}.")
        names = [f"{name}." for name, _ in network.named_parameters()]
        for attribute in [*(each for part in network.parts.values() for each in part), *network.undecayed]:
            _require(any(name.startswith(f"{attribute}.") for name in names), f"{attribute!r} has no parameters.")

    def independence(self) -> None:
        network, epochs = self.model.network.eval(), [view[0] for view in self.views]
        with torch.no_grad():
            together, alone = network.encode(*epochs)[:1], network.encode(*(each[:1] for each in epochs))
        gap = float((together - alone).abs().max() / together.abs().max().clamp(min=1))
        _require(gap <= TOLERANCE, f"An epoch's encoding changes by {gap:.2g} with the others in its batch.")

    def saving(self) -> None:
        write_bundle(self.model, About(name=f"{self.architecture.name}-check"), self.folder)
        signal = self._signal(3)
        before, after = (eager_pipeline(model).predict(signal) for model in (self.model, restore(self.folder)))
        _require(np.allclose(before, after, atol=1e-6), "The model computes something else once saved and loaded.")

    def onnx_parity(self) -> None:
        exported, eager = load(self.folder), eager_pipeline(self.model)
        for epochs in LENGTHS:
            signal = self._signal(epochs)
            gap = np.abs(exported.predict(signal) - eager.predict(signal)).max()
            _require(gap <= TOLERANCE, f"ONNX and torch differ by {gap:.2g} at {epochs} epochs.")

    def single_file(self) -> None:
        export(self.folder, self.folder / "whole.onnx")

    def step_graph(self) -> None:
        try_step_graph(self.folder)

    def _signal(self, epochs: int) -> np.ndarray:
        return probe(len(self.model.options["channels"]), epochs, self.architecture.rate)


def _require(holds: bool, problem: str) -> None:
    if not holds:
        raise SleepzooError(problem)
