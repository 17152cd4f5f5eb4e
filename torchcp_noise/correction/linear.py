"""The linear model behind every correction: the layer's own, and ``Correction``.

The corrected logits of a row are

    scale · log(start + 10⁻⁶) + bias + a linear map of each of the row's inputs,

where ``start`` holds the probabilities to correct. An input is any vector that is known of the row,
such as its probabilities or its embedding. The model is fitted by penalized logistic regression.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..devices import backend

# Keeps the logarithm finite, so that a class which the model rules out can still be brought back.
_FLOOR = 1e-6


def floored_log(probabilities: Tensor, tags: bool = False) -> Tensor:
    """The logarithm that a correction starts from, or for independent ``tags`` the log-odds."""
    logs = (probabilities + _FLOOR).log()
    return logs - (1 - probabilities + _FLOOR).log() if tags else logs


def loss_and_errors(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The summed cross-entropy of ``[m, K]`` logits, and its gradient.

    ``labels`` are ``[m]`` classes, or ``[m, K]`` independent tags, of which negative ones are gaps.
    """
    if labels.ndim == 2:
        known, targets = labels >= 0, labels.clamp(min=0).to(logits.dtype)
        losses = torch.nn.functional.softplus(logits) - targets * logits
        return (losses * known).sum(), (logits.sigmoid() - targets) * known
    fitted = logits.log_softmax(1)
    targets = torch.zeros_like(logits).scatter_(1, labels[:, None], 1)
    return -(fitted * targets).sum(), fitted.exp() - targets


def row_basis(values: Tensor) -> Tensor:
    """``[r, width]`` orthonormal rows that span ``[m, width]`` values, with r = min(m, width).

    A penalized fit puts no weight outside that span. So a map from K probabilities to K logits can
    be held as two factors of r rows, and no K × K matrix is built when the classes are many.
    """
    basis: Tensor = torch.linalg.qr(values.T).Q.T
    return basis


class LinearModel(NamedTuple):
    """A fitted correction, in float64.

    Attributes:
        scale, bias: ``[K]`` each. The entries of ``scale`` are all equal.
        maps: for each input, the matrices that it is multiplied by in turn. The last has K columns.
    """

    scale: Tensor
    bias: Tensor
    maps: tuple[tuple[Tensor, ...], ...]

    def to(self, device: torch.device) -> Self:
        """The same model for inputs on ``device``. If that lacks float64, it stays on the CPU."""
        device = backend.wide_device(device)
        maps = tuple(tuple(factor.to(device) for factor in factors) for factors in self.maps)
        return type(self)(self.scale.to(device), self.bias.to(device), maps)

    def logits(self, start: Tensor, inputs: Sequence[Tensor], tags: bool = False) -> Tensor:
        """``[n, K]`` corrected logits, from float64 tensors with n rows."""
        shifts = self.bias.to(start.device)
        for place, factors in enumerate(self.maps):
            values = inputs[place]
            for factor in factors:
                values = values @ factor.to(start.device)
            shifts = values + shifts
        return self.scale.to(start.device) * floored_log(start, tags) + shifts


class Precision(NamedTuple):
    """How hard L-BFGS works: its most steps, the steps it remembers, and the gain it stops at."""

    steps: int
    memory: int
    tolerance: float


def minimize(
    logs: Tensor,
    columns: Tensor,
    labels: Tensor,
    penalties: Tensor,
    precision: Precision,
    unit: float = 1.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Fit the logits ``scale * logs + columns @ weights + shift``. The problem is convex.

    The loss is the summed cross-entropy plus a penalty on the square of each unknown.

    Args:
        logs: ``[m, K]`` log-probabilities to correct, on the CPU.
        columns: ``[m, r]`` inputs of the regression.
        labels: as ``loss_and_errors`` takes them.
        penalties: ``[1 + r]`` factors of the squares: of scale − 1, then of each row of weights.
        precision: when to stop.
        unit: the step in which the search measures the scale. It affects speed alone.

    Returns:
        The 0-dim scale, the ``[r, K]`` weights, and the 0-dim shift. That is a bias which all tags
        share. Among classes it would change nothing, and is zero.
    """
    size, shifts = logs.shape[1], labels.ndim - 1
    # One vector holds (scale − 1) / unit, then the weights, and for tags the shift / unit.
    unknowns = logs.new_zeros(1 + columns.shape[1] * size + shifts)
    end = 1 + columns.shape[1] * size
    of_scale = penalties[:1] * unit**2
    factors = torch.cat([of_scale, penalties[1:].repeat_interleave(size), of_scale[:shifts]])

    def solution() -> tuple[Tensor, Tensor, Tensor]:
        return 1 + unit * unknowns[0], unknowns[1:end].view(-1, size), unit * unknowns[end:].sum()

    optimizer = torch.optim.LBFGS(
        [unknowns],
        max_iter=precision.steps,
        history_size=precision.memory,
        tolerance_change=precision.tolerance,
        line_search_fn="strong_wolfe",
    )

    def loss() -> Tensor:
        scale, weights, shift = solution()
        total, errors = loss_and_errors(scale * logs + columns @ weights + shift, labels)
        slopes = [unit * (errors * logs).sum()[None], (columns.T @ errors).flatten()]
        weighted = factors * unknowns
        unknowns.grad = torch.cat(slopes + [unit * errors.sum()[None]] * shifts) + 2 * weighted
        return unknowns @ weighted + total

    with backend.cpu_by_default(), backend.without_autocast(backend.CPU):
        optimizer.step(loss)
    return solution()


def in_chunks(run: Callable[[slice], Tensor], like: Tensor, width: int) -> Tensor:
    """Join ``run``'s results on slices of the rows of ``like``, on its device.

    ``width`` is how many float64 numbers ``run`` needs for a row. Slices keep that memory bounded.
    """
    with backend.without_autocast(like.device):
        if backend.is_traced() or len(like) == 0:
            return run(slice(None)).to(like.device)
        parts = backend.chunks(len(like), width, like.device, cpu_scale=4)
        return torch.cat([run(part).to(like.device) for part in parts])
