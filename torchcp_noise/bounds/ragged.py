"""Many small problems side by side. A *segment* is the entries of one of them, however many."""

import torch
from torch import Tensor

from ..devices import sorting


def tally(segments: Tensor, count: int, weights: Tensor | None = None) -> Tensor:
    """``[count]`` float64 numbers of the entries in each segment, or sums of their weights."""
    weights = (
        torch.ones_like(segments, dtype=torch.float64) if weights is None else weights.double()
    )
    return weights.new_zeros(count).index_add_(0, segments, weights)


def padded(segments: Tensor, count: int, *columns: Tensor) -> list[Tensor]:
    """Each ``[entries, ...]`` column as ``[count, widest segment, ...]``, padded with zeros."""
    order, sizes = sorting.stable_order(segments), tally(segments, count).long()
    segments, width = segments[order], max(int(sizes.max()), 1)
    places = (
        torch.arange(len(segments), device=segments.device) - (sizes.cumsum(0) - sizes)[segments]
    )
    return [
        x.new_zeros(count, width, *x.shape[1:]).index_put_((segments, places), x[order])
        for x in columns
    ]
