"""Exact counts of float32 scores that bunch just below one, as APS's and LAC's do at large K.

There are only four million such numbers, so each gets its own counter, and nothing is sorted or
searched but the few scores outside. ``walk.weight_up_to`` is the plain twin. This is for the CPU.
"""

import threading

import numpy as np
import torch
from torch import Tensor

from ..devices import backend, sorting, workers
from .walk import Order

_LOW = 0.75
_FIRST = np.float32(_LOW).view(np.uint32)
# The counter after that of 1.0 takes every score outside.
_OUTSIDE = int(np.float32(1).view(np.uint32) - _FIRST) + 1
_MIN_INSIDE, _PROBED_ROWS = 0.9, 256


def _counter(scores: Tensor) -> sorting.Array:
    """Positive floats order as their bits do, and all others wrap round to a large number."""
    counter: sorting.Array = np.minimum(scores.numpy().view(np.uint32).ravel() - _FIRST, _OUTSIDE)
    return counter


def suits(scores: Tensor) -> bool:
    """Whether nearly all of these ``[n, K]`` scores have a counter."""
    if not (backend.on_host(scores) and scores.dtype == torch.float32 and scores.is_contiguous()):
        return False
    probed = scores[:: max(1, len(scores) // _PROBED_ROWS)].contiguous()
    return scores.numel() < 1 << 31 and bool((_counter(probed) < _OUTSIDE).mean() >= _MIN_INSIDE)


def counts(scores: Tensor, points: Tensor) -> Tensor:
    """``[2, m]`` counts of the ``[n, K]`` scores below ascending points, and up to them."""
    tables: dict[int, Tensor] = {}

    def count(part: slice) -> Tensor:
        if (thread := threading.get_ident()) not in tables:
            tables[thread] = scores.new_zeros(_OUTSIDE + 1, dtype=torch.int32)
        counter = _counter(scores[part])
        ones = tables[thread].new_ones(1).expand(len(counter))
        tables[thread].scatter_add_(0, torch.from_numpy(counter.astype(np.int64)), ones)
        return scores[part].flatten()[torch.from_numpy(np.flatnonzero(counter == _OUTSIDE))]

    parts = backend.chunks(len(scores), scores.shape[1], scores.device)
    rest = torch.cat(list(workers.each_chunk(count, parts, scores)))
    table, own = tables.popitem()[1], torch.from_numpy(_counter(points).astype(np.int64))
    while tables:
        table += tables.popitem()[1]
    table[_OUTSIDE] = 0
    tied = table[own]
    through = table.cumsum_(0)[own].masked_fill_(points < _LOW, 0)
    return torch.stack([through - tied, through]) + sorting.count_up_to(rest, points, (False, True))


def tied_before(scores: Tensor, points: Tensor, order: Order, keys: Tensor) -> Tensor:
    """For each ascending point, how many scores equal it and come before its key in the order."""
    wanted = np.zeros(_OUTSIDE + 1, bool)
    wanted[_counter(points)] = True

    def count(part: slice) -> Tensor:
        places = torch.from_numpy(np.flatnonzero(wanted.take(_counter(scores[part]))))
        found = order.keys(scores[part].flatten()[places], places // scores.shape[1] + part.start)
        ascending = found.sort().values
        # A key's low half is its row's rank, so without it the key is the first of its run.
        return torch.searchsorted(ascending, keys) - torch.searchsorted(ascending, keys >> 32 << 32)

    parts = backend.chunks(len(scores), scores.shape[1], scores.device, 4)
    return sum(workers.each_chunk(count, parts, scores), torch.zeros_like(keys))
