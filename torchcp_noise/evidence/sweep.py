"""The staircase of G for any T, from a sort of the scores that can matter, a range at a time."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import backend, sorting, workers
from ..noise.channel import Channel
from .histogram import Histogram, bin_of
from .sheet import Block
from .walk import Staircase

# A range holds this many chunks' worth of scores. Each costs a pass, so their number is capped.
_RANGE_CHUNKS, _MAX_RANGES = 1, 96
_SCANNED_CHUNKS, _SAMPLED_PER_RANGE = 8, 1024


class _Entries(NamedTuple):
    scores: Tensor
    weights: Tensor
    rows: Tensor


class Sweep:
    """Sorts the scores in the ``[bins]`` wanted bins of their histogram.

    With ``ranks``, rows whose scores tie come one after another, in that order.
    """

    def __init__(
        self, block: Block, histogram: Histogram, wanted: Tensor, ranks: Tensor | None
    ) -> None:
        self._block, self._histogram, self._wanted = block, histogram, wanted
        self._ranks = None if ranks is None else ranks.int()
        self._channel: Channel = histogram.channel
        entering, leaving, _, _ = histogram.profile()
        self._elsewhere = (leaving - entering).masked_fill_(wanted, 0).cumsum(0)

    def _is_wanted(self, scores: Tensor) -> Tensor:
        return self._wanted.take(bin_of(scores, len(self._wanted)))

    def _edges(self) -> list[float]:
        """Ascending scores that cut the wanted ones into ranges of about the same size."""
        scores = self._block.scores
        size = backend.chunk_size(scores.device, _RANGE_CHUNKS)
        if scores.numel() <= size:
            return []
        total = float(self._histogram.counts @ self._wanted.double())
        if (count := min(_MAX_RANGES, math.ceil(total / size))) <= 1:
            return []
        stride = max(1, int(total / count / _SAMPLED_PER_RANGE))
        while math.gcd(stride, scores.shape[1]) > 1:  # It must meet every column.
            stride += 1
        sample = scores.flatten()[::stride]
        sample = sorting.sort_values(sample[self._is_wanted(sample)])
        return sorted(set(sample[:: max(1, -(-len(sample) // count))].tolist()))

    def _found(self, part: slice, low: float | None, high: float | None) -> _Entries:
        """The wanted scores of some rows, above ``low`` and up to ``high``."""
        scores, columns = (whole[part] for whole in self._block)
        if low is None and high is None:
            places = self._is_wanted(scores).flatten().nonzero()[:, 0]
        else:
            places = sorting.places_between(scores, low, high)
            places = places[self._is_wanted(scores.take(places))]
        rows, found = places // scores.shape[1], scores.take(places)
        weights = self._channel.entries(places - rows * scores.shape[1], columns[rows])
        if high is None or (tied := found == high).sum() <= len(scores):
            return _Entries(found, weights, rows.int() + part.start)
        # A score that many share is an edge. A row's copies of it become one entry.
        merged = weights.new_zeros(len(scores)).scatter_add_(0, rows, weights * tied)
        owners, kept = merged.nonzero()[:, 0], (~tied).nonzero()[:, 0]
        return _Entries(
            pad(found[kept], (0, len(owners)), value=high),
            torch.cat([weights[kept], merged[owners]]),
            torch.cat([rows[kept], owners]).int() + part.start,
        )

    def _events(self, ends: tuple[float | None, float | None]) -> tuple[Tensor, Tensor, Tensor]:
        """A range's ascending points, G before each less all earlier ranges, and its own total."""
        held = self._block.scores
        parts = backend.chunks(len(held), held.shape[1], held.device, _SCANNED_CHUNKS)
        pieces = [self._found(part, *ends) for part in parts]
        scores, weights, rows = map(torch.cat, zip(*pieces, strict=True))
        del pieces
        if self._ranks is None:
            order = sorting.stable_order(scores)
        else:
            order = sorting.stable_order(self._ranks.index_select(0, rows))
            order = order.index_select(0, sorting.stable_order(scores.index_select(0, order)))
        scores, weights = scores.index_select(0, order), weights.index_select(0, order)
        repeated = scores[1:] == scores[:-1]
        if self._ranks is not None:
            repeated &= rows.index_select(0, order).diff() == 0
        del rows, order
        passed = pad(weights.cumsum_(0), (1, 0))
        limits = self._elsewhere.index_select(0, bin_of(scores, len(self._wanted)))
        limits += passed[:-1]
        # What ties is passed at once, so G has no value in between.
        limits[1:].masked_fill_(repeated, torch.inf)
        return scores, limits, passed[-1].clone()

    def staircase(self, whole: bool) -> Staircase:
        """The staircase, rounded down if ``whole``."""
        ends, size = list(pairwise([None, *self._edges(), None])), len(self._block.scores)
        parts, earlier = [], self._elsewhere.new_zeros(())
        for points, limits, total in workers.each_chunk(self._events, ends, self._block.scores):
            parts.append(Staircase.from_limits(points, limits.add_(earlier), [size], whole=whole))
            earlier = earlier + total
        return Staircase.chained(parts, size, whole)
