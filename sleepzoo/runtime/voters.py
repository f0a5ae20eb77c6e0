"""One network, with the leads that were chosen for it, giving its vote on each epoch."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.runtime.model import BundleModel, SingleModel
from sleepzoo.runtime.parts import Part
from sleepzoo.signals.channels import Lead
from sleepzoo.signals.loading import Loader
from sleepzoo.signals.strategies import LeadSet, Run, Usable, leads_in
from sleepzoo.zoo.cards import duration


@dataclass(frozen=True)
class Voter:
    model: SingleModel
    lead_sets: list[LeadSet]
    stride: int | None = None

    @property
    def leads(self) -> list[Lead]:
        return leads_in(self.lead_sets)

    def usable_epochs(self, loader: Loader) -> int:
        return self.model.channels.usable_epochs(self.lead_sets, lambda lead: loader.load(lead, self.model.rate).usable)

    def shortfall(self, loader: Loader) -> str:
        """Say why the recording is too short for these weights, if it is."""
        epochs = self.usable_epochs(loader)
        if self.model.suits(epochs):
            return ""
        needed, usable = self.model.config.about.shortest_minutes, epochs * EPOCH_SECONDS / 60
        return f"it needs {duration(needed)} of usable signal, and there is only {duration(usable)}"

    def vote(self, part: Part, stage_all: bool) -> np.ndarray:
        """Give [epochs, 5]. The epochs that fail the checks are NaN, unless `stage_all` is set."""
        model = self.model

        def usable(lead: Lead) -> np.ndarray:
            return (part.loader.load(lead, model.rate).usable | stage_all) & part.is_needed

        def run(leads: LeadSet) -> np.ndarray:
            waveform, measured = part.read(leads, model.rate)
            return model.run(waveform, np.all([usable(lead) for lead in leads if lead], 0), self.stride, measured)

        if isinstance(model, BundleModel) and model.channels.encodes_apart and len(self.leads) > 1:
            return model.channels.vote(self.lead_sets, self._encoding_once(model, part, usable), usable)
        return model.channels.vote(self.lead_sets, run, usable)

    def _encoding_once(self, model: BundleModel, part: Part, usable: Usable) -> Run:
        """Encoding takes most of the time, so each lead is encoded once, however many runs it is in."""

        @cache
        def encode(place: int, lead: Lead) -> np.ndarray:
            alone = tuple(lead if at == place else None for at in range(len(model.channels.inputs)))
            waveform, measured = part.read(alone, model.rate)
            blocks = model.pipeline.encodings(waveform, usable(lead), measured)
            return np.concatenate([block[:, place] for block in blocks])

        def run(leads: LeadSet) -> np.ndarray:
            shared = np.all([usable(lead) for lead in leads if lead], 0)
            probabilities = np.full((len(shared), len(STAGES)), np.nan, np.float32)
            if shared.any():
                present = {at: encode(at, lead)[shared[usable(lead)]] for at, lead in enumerate(leads) if lead}
                absent = np.zeros_like(next(iter(present.values())))
                encoded = np.stack([present.get(at, absent) for at in range(len(leads))], 1)
                stride = model.stride_for(len(leads), self.stride)
                probabilities[shared] = model.pipeline.combine(iter([encoded]), len(encoded), stride)
            return probabilities

        return run
