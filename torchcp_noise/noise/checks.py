"""Checks on a transition matrix that comes from outside."""

from typing import Any

import torch
from torch import Tensor

from ..devices.backend import wide_device
from ..inputs import frames
from ..inputs.arrays import as_tensor
from ..inputs.names import (
    Names,
    Naming,
    axis_names,
    check_unambiguous,
    listed,
    positions,
    reordering,
)
from ..inputs.warnings import warn
from .channel import RandomizedResponse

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


def read_frame(value: Any, name: str) -> tuple[Any, Names | None]:
    """A frame's numbers with both axes in one order, and the names in that order."""
    if not frames.is_frame(value):
        return value, None
    cells, headings, index = (
        frames.cells(value),
        frames.headings(value) or [],
        frames.row_index(value),
    )
    if (stored := frames.index_column(value)) is not None:
        index = stored
    if cells.shape[1] == len(cells) + 1 and positions(cells[:, 0].tolist(), headings[1:]):
        # A frame without a row index names its rows in its first column.
        cells, headings, index = cells[:, 1:], headings[1:], cells[:, 0]
    value, columns = cells, axis_names(headings)
    rows = axis_names(range(len(cells)) if index is None else index)
    if rows is None or columns is None or len(rows) != len(columns):
        return value, None
    counting = tuple(range(len(rows)))
    if positions(columns, rows) is None:
        if counting not in (rows, columns):
            # Axes named apart, as in "noisy cat" and "true cat", may still be in one order.
            order = reordering(columns, rows, f"the columns of `{name}`")
            return value if order is None else value[:, order], None
        # Only one axis was given names.
        rows = columns = columns if rows == counting else rows
    names = counting if positions(rows, counting) else rows
    return as_tensor(value, name)[positions(rows, names)][:, positions(columns, names)], names


def class_order(own: Naming, outputs: Naming, size: int) -> list[int] | None:
    """Which of a noise model's classes each column of the outputs is, unless they line up."""
    names = own.columns or (None if outputs.declared else tuple(range(size)))
    # Encoders number classes in sorted order.
    ascending = tuple(sorted(own.columns or (), key=lambda name: (isinstance(name, str), name)))
    if own.columns and own.columns != ascending and not (own.declared or outputs.columns):
        warn(
            f"The noise model's frame lists its classes as {listed(own.columns)}, and nothing says "
            "that the outputs' columns are in that order. Pass `classes=` to say what it is."
        )
    if not own.declared:
        check_unambiguous(own.columns, outputs, "the noise model's frame", "by name")
    return reordering(names, outputs.columns, "the noise model")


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
            "100. For counts whose rows are clean labels, as in scikit-learn, use "
            "`NoiseModel.from_confusion(counts)`. If the rows are noisy labels, as in cleanlab's "
            "confident joint, pass it `counts.T`. That joint counts the model's own errors as "
            "noise, which loses coverage: prefer `NoiseModel.from_pairs` or `plan_audit`."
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


def check_estimate(estimate: Tensor, num_classes: int, remedy: str) -> None:
    """Refuse an estimate of T, or a 0-dim estimate of ε, that is badly conditioned."""
    limit, subject = MAX_ESTIMATE_CONDITION, "The estimated transition matrix"
    if estimate.ndim:
        invert(estimate, limit, subject, remedy)
    elif not (
        estimate < 1 and 2 * RandomizedResponse(num_classes, float(estimate)).diagonal - 1 <= limit
    ):
        raise ValueError(
            f"{subject} is singular or badly conditioned: at epsilon = {estimate:.3g} the noisy "
            f"labels say next to nothing of the clean ones. {remedy}"
        )
