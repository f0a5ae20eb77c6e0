"""The network, its preprocessing and its recipe."""

import logging
import re
from functools import cache, partial
from typing import Any

import timm
import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepzoo.nn import BiLSTM, HighPass, Network, Options, Preprocessing, Recipe, Spectrogram

# 0 to 31 Hz by 32 frames: both sides suit a backbone that halves them five times.
BINS, HOP = 64, 90

RECIPE = Recipe(optimizer="adamw", weight_decay=0.02, schedule="cosine", warmup=0.05, batch_size=8, window_stride=5)


def preprocessing(options: Options) -> Preprocessing:
    filters = [HighPass(options.rate, options.highpass)] if options.highpass else []
    return Preprocessing(options, Spectrogram(200, HOP, 200, "hamming", "night", BINS), filters=filters)


class TimmSleepNet(Network):
    parts = {"epoch": ("backbone", "project"), "sequence": ("sequence",), "softmax": ("classify",)}

    def __init__(self, options: Options) -> None:
        super().__init__()
        # The option may come from an untrusted bundle, and a prefix such as "hf-hub:" would make timm download.
        if not (re.fullmatch(r"\w+(\.[\w-]+)?", options.backbone) and timm.is_model(options.backbone)):
            raise ValueError(f"timm has no model {options.backbone!r}; timm.list_models() names them")
        if not 0 <= options.image_size <= 1024:
            raise ValueError("image_size must be from 0 to 1024")
        family, _, tag = options.backbone.partition(".")
        if tag and options.backbone not in (published := timm.list_pretrained(f"{family}.*")):
            raise ValueError(f"timm has no weights {options.backbone!r}; it has {', '.join(published) or 'none'}")
        self.name, self.pretrained = options.backbone, options.pretrained
        settings = timm.get_pretrained_cfg(options.backbone)
        fixed = settings is not None and settings.fixed_input_size
        side = options.image_size or (settings.input_size[-1] if settings and fixed else 0)
        resized: dict[str, Any] = {"img_size": side} if fixed and options.image_size else {}
        self.size = (side, side) if side else None
        self.make_backbone = partial(
            timm.create_model, options.backbone, num_classes=0, in_chans=len(options.channels), **resized
        )
        self.backbone = self.make_backbone(pretrained=False)
        with torch.no_grad():
            features = self.backbone.eval()(torch.zeros(1, len(options.channels), *(self.size or (BINS, 32)))).shape[1]
        self.backbone.train().to(memory_format=torch.channels_last)
        self.project = nn.Linear(features, 128)
        self.sequence = BiLSTM(128, 64, options.window, batch_norm=False, dropout=0.1)
        self.classify = nn.Linear(128, 5)

    def fetch_starting_weights(self) -> dict[str, str] | None:
        if not self.pretrained:
            if "." in self.name:
                _note_random_start(self.name)
            return None
        settings = timm.get_pretrained_cfg(self.name)
        if not (settings and settings.has_weights):
            raise ValueError(
                f"timm has no published weights for {self.name}; timm.list_pretrained() names those it has"
            )
        try:
            self.backbone.load_state_dict(self.make_backbone(pretrained=True).state_dict())
        except Exception as error:  # The Hub's client and timm raise many kinds.
            raise OSError(f"{self.name} could not be downloaded from huggingface.co ({error})") from error
        name = f"{self.name.partition('.')[0]}.{settings.tag}" if settings.tag else self.name
        licence = settings.license or "unknown"
        return {
            "name": name.lower(),
            "licence": licence,
            "training_data": "Images, as its card in timm states.",
            "attribution": f"The backbone started from timm's {name}, whose licence is {licence}.",
        }

    def encode(self, spectrogram: Tensor) -> Tensor:
        image = functional.interpolate(spectrogram, self.size, mode="bilinear") if self.size else spectrogram
        return self.project(self.backbone(image))

    def combine(self, encoded: Tensor) -> Tensor:
        return self.classify(self.sequence(encoded) + encoded)


@cache
def _note_random_start(backbone: str) -> None:
    """Log it once, although a run builds its network several times."""
    logging.getLogger("sleepzoo").info(f"{backbone} starts from random weights without pretrained=true.")
