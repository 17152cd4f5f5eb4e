"""Many float32 scores just below one, as APS and LAC give at large K. They are seldom all held.

Each table is one pass over the scores. That pass finds the labelled scores too, so it comes first.
"""

from functools import cached_property

import torch
from torch import Tensor

from ...devices import backend, sorting
from ..counting import Counter
from ..matrix import ScoreMatrix
from ..sweep import Sweep
from ..walk import Order, Staircase, margin
from .bracket import Bracket
from .float_table import FloatTable

# A coverage is only reported to three decimals.
_CLOSE = 1e-4


class FloatCounter(Counter):
    """Counts exactly, in a ``FloatTable``."""

    @cached_property
    def _table(self) -> FloatTable:
        return FloatTable.of(self.matrix, self.channel)

    def _weight(self, table: FloatTable, points: Tensor, inclusive: bool) -> Tensor:
        return self.channel.total_weight(
            table.up_to(points, inclusive),
            lambda: torch.searchsorted(self.matrix.ascending, points, right=inclusive),
        )

    def at(self, points: Tensor) -> Tensor:
        return self._weight(self._table, points, True)

    def first_crossing(self, level: float, discount: float) -> Tensor:
        reached = self._weight(self._table, self.matrix.ascending, True)
        return self.first_to_reach(self.matrix.ascending, reached, level, discount)

    def peak(self, above: float) -> Tensor:
        return self._weight(self._table, self.matrix.ascending, True).max()

    def staircase(self, tie_keys: Tensor | None, floored: bool, level: int | None) -> Staircase:
        if tie_keys is not None:
            if not self.channel.uniform:
                # This walk takes a second pass, and scoring again would cost a quarter of its time.
                self.matrix = ScoreMatrix(*self.matrix.all_rows())
            # A table in the order of the tie_keys serves every other question too.
            self._table = FloatTable.of(self.matrix, self.channel, tie_keys)
            return self._walk(tie_keys, floored)
        table, sizes = self._table, [self.size]
        counted = self.channel.uniform
        rises = self.matrix.ascending if counted else table.rises()
        parts = [
            Staircase.from_limits(points, self._weight(table, points, False), sizes, None, floored)
            for points in rises.split(backend.CPU_CHUNK)
        ]
        return Staircase.combined(parts, self.size, floored)

    def _walk(self, tie_keys: Tensor, floored: bool) -> Staircase:
        if not self.channel.uniform:
            selection = self._table.selection(self.size, floored)
            return Sweep(self.matrix, self.channel, selection, tie_keys).staircase(floored)
        own, points = self.matrix.labelled(), self.matrix.ascending
        order = Order(tie_keys, False, points)
        place = sorting.stable_order(order.keys(own, slice(None)))
        counts = self._table.up_to(points, False) + self._table.tied_before(own, order)[place]
        limits = self.channel.total_weight(
            counts, lambda: torch.arange(len(own), device=own.device)
        )
        return Staircase.from_limits(points, limits, [self.size], floored=floored)


class BracketCounter(Counter):
    """Answers from a ``Bracket``, whose table fits the cache. In doubt, it counts exactly."""

    @cached_property
    def _bracket(self) -> Bracket:
        return Bracket.of(self.matrix, self.channel)

    @cached_property
    def _exact(self) -> FloatCounter:
        return FloatCounter(self.matrix, self.channel)

    def at(self, points: Tensor) -> Tensor:
        least, most = self._bracket.at(points)
        return most if (most - least).max() <= _CLOSE * self.size else self._exact.at(points)

    def first_crossing(self, level: float, discount: float) -> Tensor:
        bounds, points = self._bracket.at(self.matrix.ascending), self.matrix.ascending
        least, most = (self.discounted(points, bound, discount) for bound in bounds)
        possible = (most >= level - margin(self.size)).nonzero()[:, 0]
        if len(possible) == 0:
            return backend.scalar(torch.inf, points)
        if least[possible[0]] >= level + margin(self.size):
            return points[possible[0]].clone()
        return self._exact.first_crossing(level, discount)

    def peak(self, above: float) -> Tensor:
        least, most = (bound.max() for bound in self._bracket.at(self.matrix.ascending))
        return self._exact.peak(above) if least <= above < most else least

    def staircase(self, tie_keys: Tensor | None, floored: bool, level: int | None) -> Staircase:
        return self._exact.staircase(tie_keys, floored, level)
