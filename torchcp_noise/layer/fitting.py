"""From outputs, a stream or a loader's batches to a calibration."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..calibration.core import solve
from ..devices import distributed
from ..devices.backend import lasting_tensors
from ..evidence.protocol import Evidence
from ..inputs.batches import Batch
from ..inputs.outputs import attach_labels, check_outputs, read_outputs
from ..methods.method import Problem
from . import ranks
from .fitted import Fitted
from .settings import Settings
from .streams import Stream, new_stream


def read_batch(settings: Settings, outputs: Any, labels: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Checked ``[n, K]`` outputs and ``[n]`` labels, and the mask of the rows they are."""
    rows = read_outputs(outputs, settings.noise.num_classes, settings.dim, settings.inputs)
    labels, kept = attach_labels(rows, labels, settings.ignore_index)
    check_outputs(rows.values, settings.inputs, kept)
    if kept is None:
        return rows.values, labels, torch.ones_like(labels, dtype=torch.bool)
    return rows.values[kept], labels[kept], kept


def _conclude(settings: Settings, data: Evidence, device: torch.device, shared: bool) -> Fitted:
    method = settings.rule()
    problem = Problem(data, settings.noise, settings.alpha, settings.confidence, settings.generator)
    with distributed.failing_together(shared):
        fitted = Fitted(settings, solve(method, problem), method.p_values(problem))
    return (ranks.from_first_rank(fitted) if shared else fitted).to(device)


@lasting_tensors()
def from_outputs(settings: Settings, outputs: Any, labels: Any) -> Fitted:
    """Calibrate on one batch, in this process alone."""
    values, labels, _ = read_batch(settings, outputs, labels)
    if settings.bins is None:
        channel = settings.noise.channel
        data = settings.scorer().signed_cdf(values, labels, channel, settings.generator)
        return _conclude(settings, data, values.device, shared=False)
    stream = new_stream(settings)
    stream.add(values, labels, settings.generator)
    return from_stream(settings, stream, shared=False)[0]


@lasting_tensors()
def from_stream(settings: Settings, stream: Stream, shared: bool) -> tuple[Fitted, Evidence]:
    """Calibrate on a stream's rows or, if ``shared``, on those of every rank."""
    data = stream.evidence(settings.generator, shared)
    return _conclude(settings, data, stream.device, shared), data


def from_batches(
    settings: Settings, batches: Iterable[Batch], unpadded: int | None, shared: bool
) -> tuple[Fitted, Evidence]:
    """Calibrate on batches, of which only the first ``unpadded`` examples count."""
    stream, seen = new_stream(settings), 0
    with distributed.failing_together(shared):
        for batch in batches:
            with lasting_tensors():
                try:
                    values, labels, kept = read_batch(settings, batch.outputs, batch.labels)
                except ValueError as error:
                    raise ValueError(f"In the batch from example {seen}: {error}") from None
                positions = None
                if unpadded is not None:
                    positions = seen + kept.nonzero()[:, 0] * batch.size // len(kept)
                    real = positions < unpadded
                    values, labels, positions = values[real], labels[real], positions[real]
                stream.add(values, labels, settings.generator, positions)
            seen += batch.size
    return from_stream(settings, stream, shared)
