"""Exact counts of float32 scores that bunch just below one, as APS's and LAC's do at large K.

There are only four million such numbers, so each gets its own counter, and nothing is sorted or
searched but the few scores outside. ``walk.weight_up_to`` is the plain twin. This is for the CPU.
"""

import threading

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import backend, sorting, workers
from ..noise.channel import Channel, Uniform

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


def steps(scores: Tensor, labels: Tensor, channel: Channel, labelled: Tensor) -> Tensor:
    """``[2, n]`` values of G just below the ascending ``labelled`` scores, and at them."""
    dtype = torch.int32 if isinstance(channel, Uniform) else torch.float64
    tables: dict[int, Tensor] = {}

    def count(part: slice) -> tuple[Tensor, Tensor]:
        if (thread := threading.get_ident()) not in tables:
            tables[thread] = scores.new_zeros(_OUTSIDE + 1, dtype=dtype)
        counter = _counter(scores[part])
        weights = tables[thread].new_ones(1).expand(len(counter))
        if not isinstance(channel, Uniform):
            weights = channel.weights(labels[part]).flatten()
        tables[thread].scatter_add_(0, torch.from_numpy(counter.astype(np.int64)), weights)
        rest = torch.from_numpy(np.flatnonzero(counter == _OUTSIDE))
        return scores[part].flatten()[rest], weights[rest]

    parts = backend.chunks(len(scores), scores.shape[1], scores.device)
    rest, weights = map(torch.cat, zip(*workers.each_chunk(count, parts, scores), strict=True))
    table, order = tables.popitem()[1], sorting.stable_order(rest)
    while tables:
        table += tables.popitem()[1]
    own = torch.from_numpy(_counter(labelled).astype(np.int64))
    table[_OUTSIDE] = 0
    tied = table[own]
    through = table.cumsum_(0)[own].masked_fill_(labelled < _LOW, 0)
    rest, running = rest[order], pad(weights[order].cumsum(0), (1, 0))
    outside = [running[torch.searchsorted(rest, labelled, right=side)] for side in (False, True)]
    total = (torch.stack([through - tied, through]) + torch.stack(outside)).double()
    if not isinstance(channel, Uniform):
        return total
    return channel.total_weight(total, sorting.count_up_to(labelled, labelled, (False, True)))


def tied_with(scores: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Every score that equals one of the ascending points, and its row."""
    wanted = np.zeros(_OUTSIDE + 1, bool)
    wanted[_counter(points)] = True

    def find(part: slice) -> tuple[Tensor, Tensor]:
        places = torch.from_numpy(np.flatnonzero(wanted.take(_counter(scores[part]))))
        found = scores[part].flatten()[places]
        equal = points[torch.searchsorted(points, found).clamp_(max=len(points) - 1)] == found
        return found[equal], places[equal] // scores.shape[1] + part.start

    parts = backend.chunks(len(scores), scores.shape[1], scores.device)
    found, rows = map(torch.cat, zip(*workers.each_chunk(find, parts, scores), strict=True))
    return found, rows
