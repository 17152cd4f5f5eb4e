"""From outputs to sets and p-values. Off the CPU, nothing here reads a value back."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..calibration.settings import Settings
from ..correction.built_in import with_tie_margin
from ..devices import backend
from ..inputs.groups import read_groups, spread
from ..inputs.names import Naming, check_row_order, listed, row_names
from ..inputs.outputs import (
    SORTED_ROWS,
    Rows,
    check_outputs,
    looks_sorted,
    read_outputs,
    row_maxima,
    unwrap,
)
from ..inputs.warnings import SmallSampleWarning, warn
from .fitted import Fitted


class _Query(NamedTuple):
    """Rows to predict on, after any learnt correction, and which have no scores if unchecked."""

    rows: Rows
    inputs: str
    draws: Tensor
    unusable: Tensor | None
    member_of: Tensor | None


def _member_of(fitted: Fitted, groups: Any, rows: Rows) -> Tensor | None:
    """``[n]`` places among the calibration's groups. An unseen group is one past the last."""
    names, device = fitted.calibration.groups, rows.values.device
    if names is None and groups is None:
        return None
    if names is None or groups is None:
        raise ValueError(
            "This layer was calibrated with `groups`, so pass each row's group as `groups=`."
            if groups is None
            else "This layer was calibrated without `groups`. Calibrate with them first."
        )
    integers = isinstance(groups, Tensor) and not groups.is_floating_point()
    if integers and fitted.group_ids is not None and not backend.numpy_safe(groups):
        ids, given = fitted.group_ids.to(device), spread(groups, rows.shape).to(device, torch.int64)
        if backend.is_traced():  # ONNX has no searchsorted.
            places = (ids < given[:, None]).sum(1)
        else:
            places = torch.searchsorted(ids, given.contiguous())
        return places.masked_fill(ids[places.clamp(max=len(names) - 1)] != given, len(names))
    found = read_groups(groups, rows.shape, backend.CPU)
    if unseen := sorted(set(found.names) - set(names)):
        warn(
            f"The calibration saw no row of {len(unseen)} groups ({listed(unseen)}), so they get "
            f"every label. It knows {listed(names)}.",
            SmallSampleWarning,
        )
    return found.renamed(names).to(device)


def _checked(rows: Rows, inputs: str) -> tuple[Rows, Tensor | None]:
    """Rows that all have a softmax, and the ``[n, 1]`` mask of those that ruled out every class."""
    values, nothing = rows.values, -torch.inf if inputs == "logits" else 0
    # Few rows begin so, which spares a pass over all.
    suspects = (values[:, 0] == nothing).nonzero()[:, 0]
    empty, unusable = suspects[(values[suspects] == nothing).all(1)], None
    if len(empty):
        values = values.index_fill(0, empty, 0 if inputs == "logits" else 1 / values.shape[1])
        unusable = torch.zeros_like(values[:, :1], dtype=torch.bool).index_fill_(0, empty, True)
        warn(
            f"{len(empty):,} rows of `outputs`, first row {int(empty[0])}, are {nothing} for every "
            "class, so they get every label."
        )
    check_outputs(values, inputs)
    # A batch of one class may descend by itself, so this asks for many rows.
    if looks_sorted(values, 200):
        warn(SORTED_ROWS)
    return rows._replace(values=values), unusable


def _prepare(settings: Settings, fitted: Fitted, outputs: Any, groups: Any) -> _Query:
    source, inputs, unusable = unwrap(outputs), settings.inputs, None
    rows = read_outputs(source, settings.noise.num_classes, settings.dim, inputs)
    if not isinstance(source, Tensor):
        check_row_order(row_names(source), row_names(groups), "the outputs and `groups`")
        declared = settings.declared
        rows = rows.following(source, Naming.of(declared) if declared else fitted.naming)
    if backend.numpy_safe(rows.values):
        rows, unusable = _checked(rows, inputs)
    else:
        # Raising would need a read from the device, so such rows get every label.
        unusable = ~row_maxima(rows.values)[:, None].isfinite()
    member_of = _member_of(fitted, groups, rows)
    if fitted.learnt is not None:
        # The correction must see the numbers that calibration saw, or ties come apart.
        dtype = backend.deliver(fitted.calibration.threshold, rows.values.device).dtype
        values = fitted.learnt.logits(rows.values.to(dtype), inputs)
        # The compiler of torch 2.4 cannot trace `_replace`.
        rows = Rows(values, rows.shape, rows.dim, rows.moved)
        inputs = "logits"
    generator = None if backend.is_traced() else settings.generator
    return _Query(rows, inputs, settings.score.draws(rows.values, generator), unusable, member_of)


def sets(settings: Settings, fitted: Fitted, outputs: Any, groups: Any) -> Tensor:
    """Boolean sets, shaped like the outputs."""
    rows, inputs, draws, unusable, member_of = _prepare(settings, fitted, outputs, groups)
    threshold = backend.deliver(fitted.calibration.threshold, rows.values.device)
    if fitted.learnt is not None:
        threshold = with_tie_margin(threshold)
    if member_of is not None:
        threshold = threshold.reshape(threshold.shape[0], -1)
        threshold = torch.cat([threshold, torch.full_like(threshold[:1], torch.inf)])[member_of]
    # Scoring in the precision of the calibration keeps ties with the threshold intact.
    result = settings.score.apply(rows.values, inputs, threshold.dtype, draws, threshold)
    if unusable is not None:
        result = result | unusable
    if not settings.allow_empty:
        top = rows.values.argmax(1, keepdim=True)
        result = result.scatter(1, top, result.gather(1, top) | ~result.any(1, keepdim=True))
    return rows.restore(result)


def p_values(settings: Settings, fitted: Fitted, outputs: Any, groups: Any) -> Tensor:
    """A p-value for each label, shaped like the outputs."""
    if (table := fitted.p_values) is None:
        raise ValueError(
            f"This calibration by {fitted.calibration.method!r} has no p-values. They need an "
            "audit or method='descent', 'last_crossing' or 'standard', without `confidence`."
        )
    rows, inputs, draws, unusable, member_of = _prepare(settings, fitted, outputs, groups)
    points, values = (backend.deliver(part, rows.values.device) for part in table[:2])
    scores = settings.score.apply(rows.values, inputs, points.dtype, draws)
    places = torch.searchsorted(with_tie_margin(points) if fitted.learnt else points, scores)
    if member_of is not None and table.keys is not None:
        places += member_of[:, None] * (len(points) + 1)
        places = torch.searchsorted(table.keys.to(places.device), places)
    result = values[places].masked_fill_(scores.isnan(), 1)
    return rows.restore(result if unusable is None else result.masked_fill_(unusable, 1))
