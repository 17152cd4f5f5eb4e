"""Fitting a correction whose inputs are weighed by cross-validation.

Each input is multiplied by a *strength* before the fit, and all weights have the same penalty. So a
larger strength lets the fit lean on that input more, and a strength of zero leaves it out.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .linear import LinearModel, Precision, floored_log, loss_and_errors, minimize, row_basis

Strengths = tuple[float, ...]

_FOLDS = 4
# With fewer checks than this, cross-validation is too noisy to choose by.
_LEAST_TO_CHOOSE = 20
_PENALTY = 0.5
# Losses are sums over the checks, and candidates that differ by less than one are as good as tied.
_ROUGH, _FINE = Precision(steps=30, memory=5, tolerance=2e-2), Precision(200, 10, 1e-7)


class _Regression(NamedTuple):
    """The fit under one choice of strengths, in coordinates where L-BFGS needs few steps.

    The inputs are turned to their principal axes, and each axis is scaled so that the loss curves
    about equally along all. The penalties undo the scaling, so the minimum stays where it was.

    Attributes:
        axes: ``[width, r]`` map from the joined inputs to ``columns``.
        logs, columns, penalties, unit: as ``minimize`` takes them.
    """

    axes: Tensor
    logs: Tensor
    columns: Tensor
    penalties: Tensor
    unit: float

    @classmethod
    def of(cls, logs: Tensor, joined: Tensor, tags: bool) -> Self:
        """From ``[m, K]`` log-probabilities and the ``[m, width]`` inputs side by side."""
        narrow = joined.shape[1] <= len(joined)
        squares, vectors = torch.linalg.eigh(joined.T @ joined if narrow else joined @ joined.T)
        kept = squares > 1e-9 * squares[-1]
        squares, vectors = squares[kept], vectors[:, kept]
        axes = vectors if narrow else joined.T @ vectors / squares.sqrt()
        # The cross-entropy of one row curves by about 1 / 2K in each logit.
        shrink = (1 + squares / (2 * logs.shape[1])).rsqrt()
        axes, probabilities = axes * shrink, logs.softmax(1)
        deviations = logs - (probabilities * logs).sum(1, keepdim=True)
        curvature = (
            logs.sigmoid() * (-logs).sigmoid() * logs**2 if tags else probabilities * deviations**2
        )
        unit = float((1 + curvature.sum()).rsqrt())
        penalties = _PENALTY * torch.cat([shrink.new_ones(1), shrink**2])
        return cls(axes, logs, joined @ axes, penalties, unit)

    def held_out_loss(self, labels: Tensor) -> float:
        """The summed cross-entropy of each row, under a fit to the other folds."""
        logs, columns, penalties = self.logs.float(), self.columns.float(), self.penalties.float()
        # Dealing the rows out by class gives each fold its share of the rare ones.
        classes = labels if labels.ndim == 1 else labels.argmax(1)
        folds, total = classes.argsort(stable=True).argsort() % _FOLDS, 0.0
        for fold in range(_FOLDS):
            out = folds == fold
            scale, weights, shift = minimize(
                logs[~out], columns[~out], labels[~out], penalties, _ROUGH, self.unit
            )
            logits = scale * logs[out] + columns[out] @ weights + shift
            total += float(loss_and_errors(logits, labels[out])[0])
        return total


def fit_best(
    start: Tensor, inputs: Sequence[Tensor], labels: Tensor, candidates: Sequence[Strengths]
) -> LinearModel:
    """The correction under the strengths with the least held-out cross-entropy.

    Args:
        start: ``[m, K]`` float64 probabilities to correct, on the CPU.
        inputs: ``[m, width]`` float64 tensors. One of width zero has no effect.
        labels: ``[m]`` true classes, or ``[m, K]`` true tags.
        candidates: each has a strength for every input. The most cautious comes first.
    """
    logs, bases = floored_log(start, labels.ndim == 2), [row_basis(values) for values in inputs]
    reduced = [values @ basis.T for values, basis in zip(inputs, bases, strict=True)]

    def regression(strengths: Strengths) -> _Regression:
        scaled = (strength * values for strength, values in zip(strengths, reduced, strict=True))
        return _Regression.of(
            logs, torch.cat([torch.ones_like(logs[:, :1]), *scaled], 1), labels.ndim == 2
        )

    best = candidates[0]
    if len(labels) >= _LEAST_TO_CHOOSE:
        best = min(candidates, key=lambda strengths: regression(strengths).held_out_loss(labels))
    axes, _, columns, penalties, unit = regression(best)
    scale, weights, shift = minimize(logs, columns, labels, penalties, _FINE, unit)
    bias, *blocks = (axes @ weights).split([1, *map(len, bases)])
    maps = tuple(
        _cheapest_form(basis.T, strength * block)
        for basis, strength, block in zip(bases, best, blocks, strict=True)
    )
    return LinearModel(scale.repeat(logs.shape[1]), bias[0] + shift, maps)


def _cheapest_form(first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
    """Two factors, or their product if that has no more entries."""
    if len(first) * second.shape[1] <= first.numel() + second.numel():
        return (first @ second,)
    return first.contiguous(), second
