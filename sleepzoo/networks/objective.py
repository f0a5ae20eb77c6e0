"""What training minimises."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor


class Objective:
    """Cross-entropy, averaged over the heads. A subclass may change the loss and receive validation results.

    Attributes
    ----------
    listens : bool
        Whether `hear` is to be called. It costs an evaluation on training subjects as well.
    starts_after : int
        For one that listens: the validation, counted from 1, at which it first changes the loss. The trainer warns
        of a run that does not get that far.
    title : str
        What such a warning calls it.
    head_names : sequence of str
        What the log and the curves call each of the network's heads.
    state : dict
        Plain JSON values, which are saved with each checkpoint.

    Examples
    --------
    >>> from sleepzoo.nn import Objective, Recipe, cross_entropy
    >>> class Smoothed(Objective):
    ...     def loss(self, logits, targets):
    ...         return cross_entropy(logits, 0.9 * targets + 0.1 * targets.mean(-1, keepdim=True)).mean()
    >>> recipe = Recipe(objective=Smoothed)
    """

    listens = False
    starts_after = 1
    title = "The objective's feedback from validation, such as gradient blending,"
    head_names: ClassVar[Sequence[str]] = ()

    def __init__(self) -> None:
        self.state: dict[str, Any] = {}

    def loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        """The loss of one batch.

        Parameters
        ----------
        logits : Tensor
            [heads, batch, window, 5].
        targets : Tensor
            [batch, window, 5]. They already mix label and teacher, carry the class weights, and are zero for a
            masked epoch.

        Returns
        -------
        Tensor
            One number.

        Examples
        --------
        >>> import torch
        >>> from sleepzoo.nn import Objective
        >>> round(Objective().loss(torch.zeros(1, 1, 5, 5), torch.eye(5)[None]).item(), 3)
        1.609
        """
        return cross_entropy(logits, targets).mean()

    def hear(self, training: list[float], validation: list[float], sizes: tuple[int, int]) -> None:
        """Receive the training and validation losses, before training and at each validation, in every process.

        Parameters
        ----------
        training, validation : list of float
            Each head's mean loss, on fixed windows of training subjects and of validation subjects.
        sizes : tuple of int
            How many windows each of the two sets has.

        Examples
        --------
        >>> from sleepzoo.nn import Objective
        >>> class Watchful(Objective):
        ...     listens = True
        ...     def hear(self, training, validation, sizes):
        ...         self.state["gap"] = validation[-1] - training[-1]
        """

    def report(self) -> dict[str, float]:
        """Values to log and plot at each validation.

        Returns
        -------
        dict
            A number for each name.

        Examples
        --------
        >>> from sleepzoo.nn import Objective
        >>> Objective().report()
        {}
        """
        return {}


def cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """Each head's mean cross-entropy, over the epochs that are not masked.

    Parameters
    ----------
    logits : Tensor
        [heads, batch, window, 5].
    targets : Tensor
        [batch, window, 5], and zero for a masked epoch.

    Returns
    -------
    Tensor
        [heads].

    Examples
    --------
    >>> import torch
    >>> from sleepzoo.nn import cross_entropy
    >>> cross_entropy(torch.zeros(2, 1, 5, 5), torch.eye(5)[None])
    tensor([1.6094, 1.6094])
    """
    counted = (targets.sum(-1) > 0).sum().clamp(min=1)
    return -(targets * logits.float().log_softmax(-1)).flatten(1).sum(1) / counted
