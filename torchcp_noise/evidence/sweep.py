"""The staircase of G for any T, from a sort of the scores that can matter, a range at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import backend, sorting, workers
from ..noise.channel import Channel
from .matrix import ScoreMatrix
from .walk import Staircase, margin

# A range holds a chunk's worth of scores, unless there would be too many ranges.
_MAX_RANGES, _SAMPLED_PER_RANGE = 96, 1024


class Selection(NamedTuple):
    """The scores that can matter.

    Attributes:
        find: their places among ``[m]`` scores.
        elsewhere: for ``[m]`` of them, the weight of all other scores that lie below.
    """

    find: Callable[[Tensor], Tensor]
    elsewhere: Callable[[Tensor], Tensor]


def bins_that_matter(
    positive: Tensor, negative: Tensor, size: int, floored: bool, level: int | None = None
) -> tuple[Tensor, Tensor]:
    """From the signed weight of ascending bins: which to sort, and the others' weight up to each.

    G falls between scores of positive weight, so its minima are left limits at those. A bin matters
    if G can be below some level inside it, and stays at that level after it.
    """
    low, high = (0, size) if level is None else (level, level)
    net = positive + negative
    leaving = net.cumsum(0)
    held = leaving.flip(0).cummin(0).values.flip(0).add_(margin(size))
    held = (held.floor_() if floored else held).clamp_(max=high)
    wanted = (held >= low) & (leaving.sub_(positive).sub_(margin(size)) < held) & (positive > 0)
    return wanted, net.masked_fill_(wanted, 0).cumsum_(0)


class _Entries(NamedTuple):
    scores: Tensor
    weights: Tensor
    rows: Tensor


def _merged(entries: _Entries) -> _Entries:
    """Ascending, with a row's copies of a score as one entry. The rows must ascend."""
    order = sorting.stable_order(entries.scores)
    scores, weights, rows = (values.index_select(0, order) for values in entries)
    fresh = torch.ones_like(rows, dtype=torch.bool)
    fresh[1:] = (scores[1:] != scores[:-1]) | (rows[1:] != rows[:-1])
    first = fresh.nonzero()[:, 0]
    totals = weights.new_zeros(len(first)).scatter_add_(0, fresh.cumsum(0).sub_(1), weights)
    return _Entries(scores.index_select(0, first), totals, rows.index_select(0, first))


def _ranges(parts: Sequence[_Entries]) -> list[list[_Entries]]:
    """Cuts ascending parts at the same scores, into ranges of about one size."""
    total, device = sum(len(part.scores) for part in parts), parts[0].scores.device
    if (count := min(_MAX_RANGES, math.ceil(total / backend.chunk_size(device)))) <= 1:
        return [list(parts)]
    stride = max(1, total // count // _SAMPLED_PER_RANGE)
    sample = torch.cat([part.scores[i % stride :: stride] for i, part in enumerate(parts)])
    edges = sorting.sort_values(sample)[:: max(1, -(-len(sample) // count))].unique_consecutive()

    def cut(part: _Entries) -> Iterator[_Entries]:
        ends = torch.searchsorted(part.scores, edges).tolist()
        return map(_Entries, *(values.tensor_split(ends) for values in part))

    return [list(pieces) for pieces in zip(*map(cut, parts), strict=True)]


class Sweep:
    """Sorts the selected scores. With ``tie_keys``, rows whose scores tie come in that order."""

    def __init__(
        self, matrix: ScoreMatrix, channel: Channel, selection: Selection, tie_keys: Tensor | None
    ) -> None:
        self._matrix, self._channel, self._selection = matrix, channel, selection
        self._tie_keys = None if tie_keys is None else tie_keys.int()

    def _found(self, part: slice) -> _Entries:
        scores, columns = self._matrix.rows(part)
        places = self._selection.find(scores.flatten())
        rows = places // scores.shape[1]
        weights = self._channel.entries(places - rows * scores.shape[1], columns[rows])
        return _Entries(scores.take(places), weights, rows.int() + part.start)

    def _gathered(self) -> list[list[_Entries]]:
        values = self._matrix.values
        parts = list(backend.chunks(len(values), values.shape[1], self._matrix.device))
        if len(parts) == 1:
            return [[self._found(parts[0])]]
        return _ranges(list(workers.each_chunk(lambda x: _merged(self._found(x)), parts, values)))

    def _events(self, pieces: list[_Entries]) -> tuple[Tensor, Tensor, Tensor]:
        """A range's ascending points, G before each less all earlier ranges, and its own total."""
        scores, weights, rows = map(torch.cat, zip(*pieces, strict=True))
        if self._tie_keys is None:
            order = sorting.stable_order(scores)
        else:
            order = sorting.stable_order(self._tie_keys.index_select(0, rows))
            order = order.index_select(0, sorting.stable_order(scores.index_select(0, order)))
        scores, weights = scores.index_select(0, order), weights.index_select(0, order)
        repeated = scores[1:] == scores[:-1]
        if self._tie_keys is not None:
            repeated &= rows.index_select(0, order).diff() == 0
        del rows, order
        passed = pad(weights.cumsum_(0), (1, 0))
        limits = self._selection.elsewhere(scores).add_(passed[:-1])
        # What ties is passed at once, so G has no value in between.
        limits[1:].masked_fill_(repeated, torch.inf)
        return scores, limits, passed[-1].clone()

    def staircase(self, floored: bool) -> Staircase:
        """The staircase, rounded down if ``floored``."""
        size, parts = len(self._matrix.labels), []
        earlier = self._matrix.labels.new_zeros((), dtype=torch.float64)
        ranges = workers.each_chunk(self._events, self._gathered(), self._matrix.values)
        for points, limits, total in ranges:
            parts.append(
                Staircase.from_limits(points, limits.add_(earlier), [size], floored=floored)
            )
            earlier = earlier + total
        return Staircase.combined(parts, size, floored)
