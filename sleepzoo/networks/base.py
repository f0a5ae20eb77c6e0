"""The base class of every network."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

from torch import Tensor, nn


class Network(nn.Module):
    """Encodes each epoch alone, then combines a window of encodings into logits.

    A network that cannot treat epochs apart leaves `encode` as it is, and does all in `combine`.
    """

    # The attributes that make up "epoch", "sequence" and "softmax", for personalization.
    parts: ClassVar[Mapping[str, Sequence[str]]] = {}
    # Attributes that weight decay leaves alone.
    undecayed: ClassVar[Sequence[str]] = ()

    _revealed: dict[str, Tensor] | None = None

    def encode(self, *views: Any, **_: Any) -> Tensor:
        """From one [epochs, channels, ...] tensor for each view of the preprocessing to [epochs, ...]."""
        return views[0]

    def combine(self, encoded: Tensor) -> Tensor:
        """From [batch, window, ...] to logits [batch, window, 5]. The window's length never varies."""
        raise NotImplementedError(f"{type(self).__name__} must define combine()")

    def heads(self, encoded: Tensor) -> Tensor:
        """[heads, batch, window, 5] for training, when there are several. The last is the one validated."""
        return self.combine(encoded)[None]

    def forward(self, *views: Tensor) -> Tensor:
        encoded = self.encode(*(view.flatten(0, 1) for view in views))
        return self.heads(encoded.unflatten(0, views[0].shape[:2]))

    def reveal(self, kind: Literal["frames", "channels", "epochs", "samples"], weights: Tensor) -> None:
        """Offer an explanation from inside `encode` or `combine`. docs/explain.md gives the shapes."""
        if self._revealed is not None:
            self._revealed[kind] = weights
