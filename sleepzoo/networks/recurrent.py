"""Bidirectional LSTMs over [batch, steps, features], with or without recurrent batch normalisation."""

from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn import functional

EPSILON = 1e-5
DECAY = 0.95


class BiLSTM(nn.Module):
    """A bidirectional LSTM, by default with recurrent batch normalisation, as in SeqSleepNet.

    When it trains in several processes, the statistics are those of the whole batch. So, as with torch's
    `SyncBatchNorm`, every process must run it.

    Parameters
    ----------
    inputs : int
        Features in each step.
    size : int
        Units in each direction.
    steps : int
        The steps that have running statistics of their own. Later ones share the last's.
    batch_norm : bool
        False gives torch's plain LSTM, which is several times faster.
    dropout : float
        The dropout rate for the inputs and for the outputs.

    Examples
    --------
    >>> import torch
    >>> from sleepzoo.nn import BiLSTM
    >>> BiLSTM(inputs=8, size=4, steps=20)(torch.randn(3, 20, 8)).shape
    torch.Size([3, 20, 8])
    """

    def __init__(self, inputs: int, size: int, steps: int, batch_norm: bool = True, dropout: float = 0.0) -> None:
        super().__init__()
        self.dropout = dropout
        self.cells = (
            _NormalisedCells(inputs, size, steps)
            if batch_norm
            else nn.LSTM(inputs, size, batch_first=True, bidirectional=True)
        )

    def forward(self, sequence: Tensor) -> Tensor:
        """Run both directions from a state of zeros.

        Parameters
        ----------
        sequence : Tensor
            [batch, steps, inputs].

        Returns
        -------
        Tensor
            [batch, steps, 2 × size], the forward direction first.

        Examples
        --------
        >>> import torch
        >>> from sleepzoo.nn import BiLSTM
        >>> BiLSTM(8, 16, steps=5, batch_norm=False)(torch.zeros(2, 5, 8)).shape
        torch.Size([2, 5, 32])
        """
        if isinstance(self.cells, nn.LSTM):
            outputs = self.cells(functional.dropout(sequence, self.dropout, self.training))[0]
        else:
            steps_first = sequence.transpose(0, 1)
            both = torch.stack([steps_first, steps_first.flip(0)], 1)
            states = self.cells(functional.dropout(both, self.dropout, self.training))
            outputs = torch.cat([states[:, 0], states[:, 1].flip(0)], 2).transpose(0, 1)
        return functional.dropout(outputs, self.dropout, self.training)


class _StepNorm(nn.Module):
    """Batch normalisation of [2, batch, features] with running statistics for each time step."""

    mean: Tensor
    variance: Tensor

    def __init__(self, steps: int, features: int, offset: bool = True) -> None:
        super().__init__()
        self.scale = nn.Parameter(torch.full((2, 1, features), 0.1))
        self.offset = nn.Parameter(torch.zeros(2, 1, features)) if offset else None
        self.register_buffer("mean", torch.zeros(steps, 2, 1, features))
        self.register_buffer("variance", torch.ones(steps, 2, 1, features))

    def forward(self, values: Tensor, step: int) -> Tensor:
        if self.training:
            centred, mean, variance = _moments(values.float())
            with torch.no_grad():
                self.mean[step].lerp_(mean, 1 - DECAY)
                self.variance[step].lerp_(variance, 1 - DECAY)
        else:
            centred, variance = values - self.mean[step], self.variance[step]
        scaled = centred * (self.scale / (variance + EPSILON).sqrt())
        return scaled if self.offset is None else scaled + self.offset


def _moments(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give the centred values, their mean and their variance, over the batch of all processes."""
    if not (distributed.is_available() and distributed.is_initialized() and distributed.get_world_size() > 1):
        mean = values.mean(1, keepdim=True)
        centred = values - mean
        return centred, mean, (centred * centred).mean(1, keepdim=True)
    # One exchange carries the counts, which may differ, the sums and the squares. Their difference needs float64.
    exact = values.double()
    sums = torch.stack([torch.ones_like(exact), exact, exact * exact]).sum(2, keepdim=True)
    count, total, squares = _SumOverProcesses.apply(sums)
    mean = total / count
    variance = (squares / count - mean * mean).clamp(min=0)
    return (exact - mean).float(), mean.float(), variance.float()


class _SumOverProcesses(torch.autograd.Function):
    """Every process's loss depends on the sum, so the gradients are summed too."""

    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        return _summed(values)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return _summed(gradient)


def _summed(values: Tensor) -> Tensor:
    total = values.clone(memory_format=torch.contiguous_format)
    distributed.all_reduce(total)
    return total


def has_recurrent_batch_norm(network: nn.Module) -> bool:
    return any(isinstance(module, _StepNorm) for module in network.modules())


class _NormalisedCells(nn.Module):
    """Both directions at once, over [steps, 2, batch, features]. The gates are forget, input, output, candidate."""

    def __init__(self, inputs: int, size: int, steps: int) -> None:
        super().__init__()
        self.size, self.steps = size, steps
        self.input_weight = nn.Parameter(_orthogonal(inputs, 4 * size))
        self.hidden_weight = nn.Parameter(_orthogonal(size, 4 * size))
        self.input_norm = _StepNorm(steps, 4 * size, offset=False)
        self.hidden_norm = _StepNorm(steps, 4 * size)
        self.cell_norm = _StepNorm(steps, size)
        self.hidden_norm.get_parameter("offset").data[..., :size] = 1

    def forward(self, sequence: Tensor) -> Tensor:
        hidden = cell = sequence.new_zeros(2, sequence.shape[2], self.size)
        states = []
        for step, inputs in enumerate(sequence.unbind(0)):
            row = min(step, self.steps - 1)
            from_inputs = self.input_norm(inputs @ self.input_weight, row)
            from_hidden = self.hidden_norm(hidden @ self.hidden_weight, row)
            forget, admit, emit, candidate = (from_inputs + from_hidden).split(self.size, 2)
            cell = forget.sigmoid() * cell + admit.sigmoid() * candidate.tanh()
            hidden = emit.sigmoid() * self.cell_norm(cell, row).tanh()
            states.append(hidden)
        return torch.stack(states)


def _orthogonal(rows: int, columns: int) -> Tensor:
    return torch.stack([nn.init.orthogonal_(torch.empty(rows, columns)) for _ in range(2)])
