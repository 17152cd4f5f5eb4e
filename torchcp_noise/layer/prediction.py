"""From outputs to sets and p-values. Off the CPU, nothing here reads a value back."""

from typing import Any

import torch
from torch import Tensor

from ..devices import backend
from ..inputs.outputs import Rows, check_outputs, read_outputs
from .fitted import Fitted
from .settings import Settings


def _prepare(settings: Settings, outputs: Any) -> tuple[Rows, Tensor, Tensor | None]:
    """Rows to predict on, their draws, and which rows have no scores, if that is unchecked."""
    rows = read_outputs(outputs, settings.noise.num_classes, settings.dim, settings.inputs)
    unusable = None
    if backend.on_host(rows.values):
        check_outputs(rows.values, settings.inputs)
    else:
        # Raising would need a read from the device, so such rows get every label.
        unusable = ~rows.values.amax(1, keepdim=True).isfinite()
    generator = None if torch.compiler.is_compiling() else settings.generator
    return rows, settings.score.draws(rows.values, generator), unusable


def sets(settings: Settings, fitted: Fitted, outputs: Any) -> Tensor:
    """Boolean sets, shaped like the outputs."""
    rows, draws, unusable = _prepare(settings, outputs)
    threshold = backend.deliver(fitted.calibration.threshold, rows.values.device)
    # Scoring in the precision of the calibration keeps ties with the threshold intact.
    result = settings.score.apply(rows.values, settings.inputs, threshold.dtype, draws, threshold)
    if unusable is not None:
        result = result | unusable
    if not settings.allow_empty:
        top = rows.values.argmax(1, keepdim=True)
        result = result.scatter(1, top, result.gather(1, top) | ~result.any(1, keepdim=True))
    return rows.restore(result)


def p_values(settings: Settings, fitted: Fitted, outputs: Any) -> Tensor:
    """A p-value for each label, shaped like the outputs."""
    if fitted.p_values is None:
        raise ValueError(
            f"This calibration by {fitted.calibration.method!r} has no p-values. They need "
            "method='last_crossing' or 'standard', without `confidence`."
        )
    rows, draws, unusable = _prepare(settings, outputs)
    points, values = (backend.deliver(part, rows.values.device) for part in fitted.p_values)
    scores = settings.score.apply(rows.values, settings.inputs, points.dtype, draws)
    result = values[torch.searchsorted(points, scores)].masked_fill_(scores.isnan(), 1)
    return rows.restore(result if unusable is None else result.masked_fill_(unusable, 1))
