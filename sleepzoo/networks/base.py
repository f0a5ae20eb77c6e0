"""The base class of every network."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from torch import Tensor, nn


class Network(nn.Module):
    """Encodes each epoch alone, then combines a window of encodings into logits.

    A subclass is called with the model's options. A network that cannot treat epochs apart leaves `encode` as
    it is, and does all in `combine`.

    Attributes
    ----------
    parts : mapping
        For "epoch", "sequence" and "softmax", the attributes that make up that part. Personalization adapts
        some parts and freezes the others.
    undecayed : sequence of str
        The attributes that weight decay leaves alone.

    Examples
    --------
    >>> import torch
    >>> from sleepzoo.nn import Network
    >>> class Loudness(Network):
    ...     def __init__(self, options=None):
    ...         super().__init__()
    ...         self.classify = torch.nn.Linear(1, 5)
    ...     def encode(self, waveform):
    ...         return waveform.std(2).log()
    ...     def combine(self, encoded):
    ...         return self.classify(encoded)
    >>> Loudness()(torch.randn(2, 20, 1, 3000)).shape
    torch.Size([1, 2, 20, 5])
    """

    parts: Mapping[str, Sequence[str]] = {}
    undecayed: Sequence[str] = ()

    _revealed: dict[str, Tensor] | None = None

    def encode(self, *views: Any, **_: Any) -> Tensor:
        """Encode each epoch without regard to the others. By default, the encoding is the first view.

        Parameters
        ----------
        *views : Tensor
            [epochs, channels, ...], one for each view of the preprocessing.

        Returns
        -------
        Tensor
            [epochs, ...].

        Examples
        --------
        >>> import torch
        >>> from sleepzoo.nn import create
        >>> create("sam").network.encode(torch.randn(3, 1, 3000)).shape
        torch.Size([3, 64])
        """
        return views[0]

    def combine(self, encoded: Tensor) -> Tensor:
        """Give each epoch of a window its logits. Every network defines this.

        Parameters
        ----------
        encoded : Tensor
            [batch, window, ...]. The window's length never varies, unless the architecture declares
            `whole_recording`.

        Returns
        -------
        Tensor
            [batch, window, 5], for W, N1, N2, N3 and REM.

        Examples
        --------
        >>> import torch
        >>> from sleepzoo.nn import create
        >>> create("sam").network.combine(torch.randn(2, 30, 64)).shape
        torch.Size([2, 30, 5])
        """
        raise NotImplementedError(f"{type(self).__name__} must define combine()")

    def heads(self, encoded: Tensor) -> Tensor:
        """Every head's logits, for training. Only a network with several heads defines this.

        Parameters
        ----------
        encoded : Tensor
            [batch, window, ...].

        Returns
        -------
        Tensor
            [heads, batch, window, 5]. The last head's accuracy is the one that is validated.

        Examples
        --------
        >>> import torch
        >>> from sleepzoo.nn import create
        >>> create("sam").network.heads(torch.randn(2, 30, 64)).shape
        torch.Size([1, 2, 30, 5])
        """
        return self.combine(encoded)[None]

    def forward(self, *views: Tensor) -> Tensor:
        """Encode a batch of windows and give every head's logits. Training calls this; staging does not.

        Parameters
        ----------
        *views : Tensor
            [batch, window, channels, ...], one for each view of the preprocessing, already normalised.

        Returns
        -------
        Tensor
            [heads, batch, window, 5].

        Examples
        --------
        >>> import torch
        >>> from sleepzoo.nn import create
        >>> create("sam", window=4).network(torch.randn(2, 4, 1, 3000)).shape
        torch.Size([1, 2, 4, 5])
        """
        encoded = self.encode(*(view.flatten(0, 1) for view in views))
        return self.heads(encoded.unflatten(0, views[0].shape[:2]))

    def fetch_starting_weights(self) -> dict[str, str] | None:
        """Load published weights into a new network, such as those of a pretrained backbone. By default, do nothing.

        Download here, and never in `__init__`. This is called before training from the start, and not when a
        bundle is restored, so that an untrusted bundle cannot cause a download. Raise ValueError or OSError if
        the weights cannot be had.

        Returns
        -------
        dict or None
            For the card: the `name` of the weights in lower case, and optionally their `licence`, `training_data`
            and `attribution`. None if nothing was loaded.

        Examples
        --------
        >>> from sleepzoo.nn import Network
        >>> print(Network().fetch_starting_weights())
        None
        """
        return None

    def reveal(self, kind: Literal["frames", "channels", "epochs", "samples"], weights: Tensor) -> None:
        """Offer an explanation from inside `encode` or `combine`, for `sleepzoo stage --explain`.

        Parameters
        ----------
        kind : {"frames", "channels", "epochs", "samples"}
            What the weights are spread over.
        weights : Tensor
            docs/explain.md gives the shape for each kind.

        Examples
        --------
        >>> from sleepzoo.nn import Network
        >>> class Pooling(Network):
        ...     def encode(self, spectrogram):
        ...         weights = spectrogram.mean((1, 2)).softmax(1)
        ...         self.reveal("frames", weights)
        ...         return (spectrogram[:, 0] * weights[:, None]).sum(2)
        """
        if self._revealed is not None:
            self._revealed[kind] = weights
