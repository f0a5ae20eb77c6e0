"""A model's front end: the same modules in training and inside the exported graph."""

from collections.abc import Sequence
from types import SimpleNamespace

import torch
from torch import Tensor, nn

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.networks.filters import Filter
from sleepzoo.networks.views import View

# A model's options as attributes: `rate`, `channels`, `window`, `stride`, and the plugin's own.
Options = SimpleNamespace


class Preprocessing(nn.Module):
    """Filters the continuous waveform, cuts it into epochs, and shows each epoch in one view or more."""

    cohort: Tensor

    def __init__(self, options: Options, *views: View, filters: Sequence[Filter] = ()) -> None:
        super().__init__()
        self.filters, self.views = nn.Sequential(*filters), nn.ModuleList(views)
        self.epoch_samples = EPOCH_SECONDS * options.rate
        self.margin = options.rate * sum(each.seconds for each in filters)
        self.by_cohort = any(view.by_cohort for view in views)
        self._views = views
        # The mean of the measures over the training data, which the trainer sets.
        shape = (1, len(options.channels), sum(view.measures for view in views))
        self.register_buffer("cohort", torch.zeros(shape), persistent=self.by_cohort)

    def forward(self, waveform: Tensor) -> list[Tensor]:
        """From [batch, channels, margin + epochs + margin] to [batch × epochs, channels, ...] for each view."""
        filtered = self.filters(waveform)
        if self.margin:
            filtered = filtered[..., self.margin : -self.margin]
        batch, channels = waveform.shape[:2]
        epochs = filtered.reshape(batch, channels, -1, self.epoch_samples).transpose(1, 2)
        return [view(epochs.reshape(-1, channels, self.epoch_samples)) for view in self._views]

    def measure(self, features: Sequence[Tensor]) -> Tensor:
        return torch.cat([view.measure(each) for view, each in zip(self._views, features, strict=True)], 2)

    def normalise(self, features: Sequence[Tensor], night: Tensor) -> list[Tensor]:
        normalised, start = [], 0
        for view, each in zip(self._views, features, strict=True):
            mean = self.cohort if view.by_cohort else night
            normalised.append(view.normalise(each, mean[..., start : start + view.measures]))
            start += view.measures
        return normalised
