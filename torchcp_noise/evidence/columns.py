"""The walk down each class's own column of scores. A histogram shows which scores to sort."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import sorting
from ..noise.channel import Channel
from .histogram import bin_of
from .walk import margin

_BINS = 1024


class Rows(NamedTuple):
    """The ``[n]`` noisy labels, the keys that order rows whose scores tie, and T."""

    labels: Tensor
    tie_keys: Tensor
    channel: Channel


def stops(scores: Tensor, rows: Rows, classes: slice, levels: Tensor) -> Tensor:
    """``[c]`` scores at which the weight passed, from the top down, first exceeds each level.

    Args:
        scores: ``[n, K]`` scores.
        rows: how they are weighed.
        classes: the c columns to walk.
        levels: ``[c]`` levels. One that is never exceeded gives +inf.
    """
    (labels, tie_keys, channel), scores = rows, scores[:, classes].contiguous()
    width, room = scores.shape[1], margin(len(scores))
    # Each column has bins of its own, which run downwards.
    last_bins = torch.arange(
        _BINS - 1, width * _BINS, _BINS, dtype=torch.int32, device=scores.device
    )
    cells = torch.sub(last_bins, bin_of(scores, _BINS, torch.int32))
    positive, negative = (
        x.view(width, _BINS) for x in channel.weigh_columns(cells, labels, classes, width * _BINS)
    )
    net, cells = positive + negative, cells.flatten()
    excess = net.cumsum(1) - levels[:, None]
    stopped = (excess > room).long()
    wanted = (excess - net + positive > -room) & (stopped.cumsum(1) == stopped)
    places = sorting.true_places(wanted.flatten().index_select(0, cells))
    places = places[sorting.stable_order(tie_keys[places // width].int())]
    places = places[sorting.stable_order(-scores.take(places))]
    places = places[sorting.stable_order((places % width).int())]
    columns = places % width
    # One running sum serves all columns. The bins that were not sorted make up the difference.
    earlier_columns = pad((net * wanted).sum(1).cumsum(0)[:-1], (1, 0))
    shift = net.masked_fill(wanted, 0).cumsum(1) - earlier_columns[:, None]
    weights = channel.entries(columns + classes.start, labels[places // width])
    passed = weights.cumsum(0) + shift.take(cells[places].long()) > levels[columns]
    found = scores.new_full((width,), -torch.inf).scatter_reduce_(
        0, columns, scores.take(places).masked_fill(~passed, -torch.inf), "amax"
    )
    return found.masked_fill(excess[:, -1] <= 0, torch.inf)
