"""The correction that a layer fits by itself, when its audit has ``learn`` checks.

It sees the model's probabilities p and nothing else: the logits are t · log(p + 10⁻⁶) + A p + b.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..devices import backend
from ..devices.backend import CPU
from ..inputs.arrays import working_dtype
from ..probabilities import as_probabilities
from .linear import LinearModel, Precision, floored_log, in_chunks, minimize, row_basis

_PRECISION = Precision(steps=300, memory=100, tolerance=1e-12)
# Far above the rounding error of a float64 matrix product, and far below any gap that matters.
_FLOAT64_NOISE = 1e-11


class Learnt(NamedTuple):
    """A ``[2 + 2r, K]`` table: t, b, r orthonormal rows Q, and r rows C, with A = CᵀQ."""

    table: Tensor

    @classmethod
    def fit(cls, values: Tensor, inputs: str, labels: Tensor) -> Self:
        """Minimize the summed cross-entropy plus (t − 1)² + ‖A‖² + ‖b‖², on ``[m, K]`` outputs."""
        probabilities = as_probabilities(values.to(CPU).double(), inputs)
        basis = row_basis(probabilities)
        columns = torch.cat([torch.ones_like(probabilities[:, :1]), probabilities @ basis.T], 1)
        penalties = columns.new_ones(1 + columns.shape[1])
        scale, weights, _ = minimize(
            floored_log(probabilities), columns, labels.to(CPU), penalties, _PRECISION
        )
        return cls(torch.cat([scale.expand_as(weights[:1]), weights[:1], basis, weights[1:]]))

    def to(self, device: torch.device) -> Self:
        return type(self)(self.table.to(backend.wide_device(device)))

    def logits(self, values: Tensor, inputs: str) -> Tensor:
        """``[n, K]`` corrected logits, in the precision that ``values`` are scored in."""
        device = backend.wide_device(values.device)
        table, dtype = self.table.to(device), working_dtype(values)
        basis, mixing = table[2:].chunk(2)
        model = LinearModel(table[0], table[1], ((basis.T, mixing),))

        def run(rows: slice) -> Tensor:
            probabilities = as_probabilities(values[rows].to(device).double(), inputs)
            return model.logits(probabilities, [probabilities]).to(dtype)

        return in_chunks(run, values, values.shape[1])


def with_tie_margin(cuts: Tensor) -> Tensor:
    """Thresholds on scores of corrected logits, raised so that a tie holds in any batch.

    The last bits of a matrix product depend on the size of the batch. Rounding the logits to
    float32 hides that. In float64, a row that tied with the threshold at calibration could fall on
    either side of it, and outputs of few distinct values, such as a tree's, have many such rows.
    """
    if cuts.dtype != torch.float64:
        return cuts
    return cuts + _FLOAT64_NOISE * (1 + cuts.abs().clamp(max=1e300))
