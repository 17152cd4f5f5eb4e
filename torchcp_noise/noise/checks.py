"""Checks on a transition matrix that comes from outside."""

from typing import Any

import torch
from torch import Tensor

from ..devices.backend import wide_device
from ..inputs.arrays import as_tensor
from ..inputs.warnings import warn

MAX_DENSE_CLASSES = 10_000
# ‖W‖₁ is T's condition number, and the factor by which sampling error is amplified.
MAX_CONDITION = 1_000.0
# An estimate's own error is amplified too, so it is held to a stricter limit.
MAX_ESTIMATE_CONDITION = 50.0
# Admits a table printed to two decimals.
_SUM_TOLERANCE = 0.0201


def check_dense_size(num_classes: int) -> None:
    """Refuse a K × K matrix past the stated limit."""
    if num_classes > MAX_DENSE_CLASSES:
        raise ValueError(
            f"A dense transition matrix is limited to {MAX_DENSE_CLASSES:,} classes, and this one "
            f"would have {num_classes:,}. `NoiseModel.randomized_response` calibrates without one."
        )


def read_square(value: Any, name: str) -> Tensor:
    """A float64 copy of a square, finite, non-negative matrix. A tensor keeps its graph."""
    matrix = value if isinstance(value, Tensor) and value.requires_grad else as_tensor(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise ValueError(
            f"`{name}` must be square, with at least 2 classes, but has shape {list(matrix.shape)}."
        )
    check_dense_size(len(matrix))
    matrix = matrix.to(wide_device(matrix.device)).to(torch.float64, copy=True)
    bad = ~matrix.isfinite() | (matrix < 0)
    if bad.any():
        row, column = bad.nonzero()[0].tolist()
        raise ValueError(
            f"Entry [{row}, {column}] of `{name}` is {matrix[row, column].item():g}. No entry may "
            "be negative, infinite or NaN."
        )
    return matrix


def read_transition(value: Any) -> Tensor:
    """A float64 matrix whose columns sum to one."""
    matrix = read_square(value, "matrix")
    columns = matrix.sum(0)
    errors = (columns.detach() - 1).abs()
    worst = int(errors.argmax())
    error, row_error = float(errors[worst]), float((matrix.detach().sum(1) - 1).abs().max())
    seen = f"column {worst} sums to {columns[worst].item():.4g}"
    meaning = "Entry [k, l] must be P(noisy = k | clean = l)."
    if error > _SUM_TOLERANCE:
        if row_error <= _SUM_TOLERANCE:
            raise ValueError(
                f"The rows of `matrix` sum to 1 but its columns do not ({seen}), so it looks "
                f"transposed. {meaning} Pass `matrix.T`, or use `NoiseModel.from_confusion`."
            )
        raise ValueError(
            f"The columns of `matrix` must sum to 1, but {seen}. {meaning} Divide percentages by "
            "100. For counts, use `NoiseModel.from_confusion`."
        )
    if row_error < 1e-6 and error > 1e-3:
        warn(
            f"The rows of `matrix` sum to exactly 1, while {seen}. The columns were renormalized. "
            f"{meaning} If it is transposed, pass `matrix.T`."
        )
    # Leaving a normalized matrix alone lets it be saved and loaded bit for bit.
    return matrix / columns if error > 1e-12 or matrix.requires_grad else matrix


def invert(matrix: Tensor, limit: float, subject: str, remedy: str) -> Tensor:
    """The inverse of a transition matrix whose condition number is at most ``limit``."""
    inverse, failed = torch.linalg.inv_ex(matrix)
    condition = float(inverse.detach().norm(p=1, dim=0).max())
    if failed or not condition <= limit:
        size = f"{condition:.3g}" if condition < 1e14 and not failed else "infinite"
        raise ValueError(
            f"{subject} is singular or badly conditioned (condition number {size}, limit "
            f"{limit:g}): some classes cannot be told apart from their noisy labels. {remedy}"
        )
    result: Tensor = inverse
    return result
