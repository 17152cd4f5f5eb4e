"""The public edge for model outputs: any supported layout becomes ``[n, K]`` rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices import workers
from ..devices.backend import chunks, has_float64, numpy_safe
from . import frames, scales
from .arrays import IGNORE_INDEX, as_tensor, concrete, first_true, working_dtype
from .names import (
    Names,
    Naming,
    check_unambiguous,
    column_names,
    is_unnamed,
    listed,
    positions,
    reordering,
)
from .pipelines import TOP_K, read_pipeline
from .warnings import warn

INPUTS = ("logits", "probabilities")
_OUTPUT_KEYS = ("logits", "out", "output", "outputs", "probabilities", "probs")
SORTED_ROWS = (
    "The model's top class is the first column in every row, as if each row had been sorted. A "
    "transformers pipeline does that. Pass its result as it is, with `classes=`, or put the "
    "columns of every row in one order."
)


class Rows(NamedTuple):
    """``[n, K]`` values, with the ``shape`` that n unfolds to and the class axis ``dim``."""

    values: Tensor
    shape: tuple[int, ...]
    dim: int
    moved: list[int] | None = None

    def following(self, source: Any, naming: Naming) -> "Rows":
        """With the columns of a ``source`` that is a frame put in the order of the naming's.

        Results follow declared classes, and otherwise go back to the frame's own order.
        """
        if isinstance(source, Tensor):
            return self
        names = column_names(source)
        if isinstance(source, frames.Columns):
            _check_pipeline_names(source.headings, naming)
        check_unambiguous(names, naming, "`outputs`", "by position")
        if len(names or ()) != self.values.shape[1] or (naming.declared and is_unnamed(names)):
            return self
        order = reordering(names, naming.columns, "`outputs`")
        if order is None:
            return self
        return Rows(self.values[:, order], self.shape, self.dim, None if naming.declared else order)

    def restore(self, result: Tensor) -> Tensor:
        """Give an ``[n, K]`` result the layout that the outputs came in."""
        if self.moved is not None:
            result = result[:, np.argsort(self.moved).tolist()]
        return result.reshape(*self.shape, result.shape[1]).movedim(len(self.shape), self.dim)


def _check_pipeline_names(names: Names, naming: Naming) -> None:
    if not (naming.declared and positions(names, naming.columns or ())):
        raise ValueError(
            f"A pipeline's result goes by the names of its classes ({listed(names)}). Pass all of "
            "those as `classes=`, in the order that the sets should have."
        )


def unwrap(outputs: Any) -> Any:
    """The class scores inside a model's tuple, dict or object, or in a pipeline's result."""
    if isinstance(outputs, Tensor):
        return outputs
    if hasattr(outputs := concrete(outputs), "__array__") or frames.is_tabular(outputs):
        return outputs
    if (table := read_pipeline(outputs)) is not None:
        return table
    if isinstance(outputs, Mapping):
        keys = [key for key in _OUTPUT_KEYS if key in outputs] or list(outputs)
        if len(keys) != 1 and not any(key in _OUTPUT_KEYS for key in keys):
            raise ValueError(f"Cannot tell which of {keys} holds the outputs. Name it 'logits'.")
        return outputs[keys[0]]
    if hasattr(outputs, "logits"):
        return outputs.logits
    if hasattr(outputs, "predictions"):
        return unwrap(outputs.predictions)
    if isinstance(outputs, tuple):
        # A scalar loss may come first. NumPy vectors in a tuple are rows.
        for item in outputs:
            if isinstance(item, (Tensor, np.ndarray)) and item.ndim > isinstance(item, np.ndarray):
                return item
    return outputs


def to_rows(
    values: Tensor, num_classes: int | None, dim: int, name: str, inputs: str | None = None
) -> Rows:
    """Flatten every axis but the class axis. With ``inputs``, one column means two classes."""
    given = list(values.shape)
    may_be_binary = inputs is not None and num_classes in (2, None)
    if values.ndim < 2 and may_be_binary:
        values, dim = values.reshape(-1, 1), 1
    if values.ndim < 2:
        problem = "is empty" if values.numel() == 0 else f"has shape {given}"
        raise ValueError(f"`{name}` {problem}. Pass a row per example and a column per class.")
    if not -values.ndim <= dim < values.ndim:
        raise ValueError(f"dim={dim} is not an axis of `{name}`, which has shape {given}.")
    dim %= values.ndim
    values = values.movedim(dim, values.ndim - 1)
    shape, width = tuple(values.shape[:-1]), values.shape[-1]
    values = values.flatten(0, values.ndim - 2)
    if width == 1 and may_be_binary:
        values = values.to(working_dtype(values))
        if inputs == "probabilities":
            return Rows(torch.cat([1 - values, values], 1), shape, dim)
        largest = torch.finfo(torch.float32).max
        return Rows(torch.cat([torch.zeros_like(values), values.clamp(max=largest)], 1), shape, dim)
    if num_classes is not None and width != num_classes:
        raise ValueError(
            f"`{name}` has {width} classes along axis {dim} of its shape {given}, but "
            f"{num_classes} classes are expected. Check the noise model's size, and the class "
            "axis `dim`."
        )
    return Rows(values, shape, dim)


def read_outputs(
    outputs: Any, num_classes: int | None, dim: int, inputs: str, detach: bool = True
) -> Rows:
    """Model outputs as rows. No value is read, so this is safe to trace."""
    source = unwrap(outputs)
    if isinstance(source, frames.Columns) and len(source.headings) < (num_classes or 0):
        raise ValueError(
            f"The pipeline's result has {len(source.headings)} distinct labels, but {num_classes} "
            f"classes are expected. {TOP_K} Labels that repeat count as one class."
        )
    values = as_tensor(source, "outputs", detach)
    if values.dtype == torch.bool:
        raise ValueError(
            "`outputs` is boolean, as prediction sets are. Pass the network's logits or "
            "probabilities, from before the conformal layer."
        )
    if not values.is_floating_point():
        values = values.float()
    return to_rows(values, num_classes, dim, "outputs", inputs)


def read_scores(scores: Any, num_classes: int) -> Rows:
    """A user's own ``[n, K]`` scores as rows. Integers keep their order, in float64 if need be."""
    values = as_tensor(scores, "scores")
    if values.is_floating_point():
        return to_rows(values.to(working_dtype(values)), num_classes, 1, "scores")
    return to_rows(
        values.double() if has_float64(values.device) else values.float(), num_classes, 1, "scores"
    )


def read_sets(sets: Any, num_classes: int | None, dim: int) -> Rows:
    """Prediction sets as boolean rows."""
    values = as_tensor(sets, "sets")
    if values.dtype != torch.bool and not ((values == 0) | (values == 1)).all():
        raise ValueError("`sets` must be boolean. Pass `layer(outputs)`, not the outputs.")
    return to_rows(values.bool(), num_classes, dim, "sets")


def kept_rows(labels: Tensor) -> Tensor | None:
    """The mask of the rows that have a label, or None if all do."""
    kept = labels != IGNORE_INDEX
    return None if kept.all() else kept


def row_maxima(values: Tensor) -> Tensor:
    """``[n]`` largest entries of ``[n, K]`` values, and NaN for a row that holds one."""
    if not numpy_safe(values):
        # On MPS, the amax of torch 2.4 can skip a NaN.
        return values.amax(1).masked_fill(values.isnan().any(1), torch.nan)
    parts = chunks(max(len(values), 1), values.shape[1], values.device, 8)
    return torch.cat(list(workers.each_chunk(lambda part: values[part].amax(1), parts, values)))


def _first_bad(bad: Tensor, kept: Tensor | None) -> int | None:
    return first_true(bad if kept is None else bad & kept)


def check_not_nan(values: Tensor, name: str, kept: Tensor | None = None) -> None:
    """Refuse ``[n, K]`` values with a NaN in a kept row."""
    row = _first_bad(row_maxima(values).isnan(), kept)
    if row is not None:
        raise ValueError(f"`{name}` contains NaN, first in row {row}. Fix or drop such rows.")


def check_outputs(values: Tensor, inputs: str, kept: Tensor | None = None) -> Tensor | None:
    """Refuse ``[n, K]`` outputs whose kept rows are not what ``inputs`` declares.

    Returns:
        The mask ``kept``, or None if it leaves no row out. That takes no read of its own.
    """
    if len(values) == 0:
        return None
    if inputs == "scores":
        check_not_nan(values, "scores", kept)
        return None if kept is None or kept.all() else kept
    top = row_maxima(values)
    # A negative entry clears logits of suspicion, and two columns nearly always hold one.
    sign = values[:, :2].amin(1) < 0 if inputs == "logits" else scales.not_probabilities(values)
    marks = torch.stack([~top.isfinite(), sign])
    # One read from the device settles the usual case.
    flags = marks if kept is None else torch.cat([marks & kept, ~kept[None]])
    broken, marked, *left_out = flags.any(1).tolist()
    kept = kept if any(left_out) else None
    if broken:
        row = _first_bad(marks[0], kept)
        check_not_nan(top[:, None], "outputs", kept)
        raise ValueError(
            f"Row {row} of `outputs` holds +inf, or -inf for every class, so it has no softmax. "
            "Fix or drop such rows."
        )
    if inputs == "probabilities" and marked:
        _check_probabilities(values, marks[1], kept)
    elif inputs == "logits" and not marked:
        counted = values if kept is None else values[kept]
        if doubt := scales.doubt_about_logits(counted):
            warn(doubt)
    return kept


def _check_probabilities(values: Tensor, suspect: Tensor, kept: Tensor | None) -> None:
    """Refuse the first of the ``suspect`` rows that rounding does not explain."""
    rows = (suspect if kept is None else suspect & kept).nonzero()[:, 0]
    counted = values if kept is None else values[kept]
    explained = scales.explained_by_rounding(counted)[suspect if kept is None else suspect[kept]]
    if (place := first_true(~explained)) is not None:
        row = int(rows[place])
        raise ValueError(
            f"inputs='probabilities', but row {row} of `outputs` sums to "
            f"{float(values[row].float().sum()):.3g} and its least entry is "
            f"{float(values[row].min()):.3g}. {scales.remedy_for(counted)}"
        )


def looks_sorted(values: Tensor, least_rows: int) -> bool:
    """Whether each of many different ``[n, K]`` rows descends. Two columns can by themselves."""
    if len(values) < least_rows or values.shape[1] < 3:
        return False
    descending = all((rows.diff(dim=1) <= 0).all() for rows in (values[:8], values))
    return descending and len(values[:, 0].unique()) >= least_rows / 2
