"""Counting G in plain torch. This is the accelerator's path, and the twin of those in ``cpu/``."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..noise.channel import Channel
from .histogram import Histogram, bin_of
from .matrix import ScoreMatrix
from .sweep import Selection, Sweep, bins_that_matter
from .walk import Order, Staircase, slack, weight_up_to

_MAX_BINS = 1 << 16


class Counter:
    """Answers the four questions about G that take a pass over all n·K scores.

    G is read off at every labelled score, in one pass and with no wait for the device. Under
    randomized response it rises there alone, so those values answer every question.
    """

    def __init__(self, matrix: ScoreMatrix, channel: Channel) -> None:
        self.matrix, self.channel, self.size = matrix, channel, len(matrix.labels)

    def at(self, points: Tensor) -> Tensor:
        """G at ascending points, to within 10⁻⁴ n."""
        return weight_up_to(*self.matrix.all_rows(), self.channel, points, (True,))[0]

    def first_crossing(self, level: float, discount: float) -> Tensor:
        """As ``Evidence.first_crossing``."""
        reached = self._at_labelled[1]
        return self.first_to_reach(self.matrix.ascending, reached, level, discount)

    def peak(self, above: float) -> Tensor:
        """As ``Evidence.peak``."""
        return self._at_labelled[1].max()

    def staircase(self, tie_keys: Tensor | None, floored: bool, level: int | None) -> Staircase:
        """The staircase of G.

        Args:
            tie_keys: ``[n]`` keys that order the rows whose scores tie. Without, they count at
                once.
            floored: round the levels down.
            level: the only level that it need be right about, if there is just one.
        """
        if not self.channel.uniform:
            return self.sweep(tie_keys, floored, level)
        limits = self._at_labelled[0] if tie_keys is None else self._before_labelled(tie_keys)
        return Staircase.from_limits(self.matrix.ascending, limits, [self.size], floored=floored)

    @cached_property
    def _at_labelled(self) -> Tensor:
        """``[2, n]`` values of G just below the ascending labelled scores, and at them."""
        return weight_up_to(
            *self.matrix.all_rows(), self.channel, self.matrix.ascending, (False, True)
        )

    def _before_labelled(self, tie_keys: Tensor) -> Tensor:
        """G just before the ascending labelled scores, with ties in the order of the tie_keys."""
        held, order = self.matrix.all_rows(), Order(tie_keys, False, self.matrix.ascending)
        keys = order.keys(held.labelled(), slice(None)).sort().values
        return weight_up_to(*held, self.channel, keys, (False,), order)[0]

    def discounted(self, points: Tensor, weights: Tensor, discount: float) -> Tensor:
        """The ``weights`` at ascending points, less ``discount`` for each labelled score passed."""
        if not discount:
            return weights
        passed = torch.searchsorted(self.matrix.ascending, points, right=True)
        return weights - discount * passed.double()

    def first_to_reach(
        self, points: Tensor, weights: Tensor, level: float, discount: float
    ) -> Tensor:
        """The least of the ascending points whose discounted weight reaches the level, or +inf."""
        short = self.discounted(points, weights, discount) < level - slack(self.size)
        return pad(points.masked_fill(short, torch.inf), (0, 1), value=torch.inf).min()

    @cached_property
    def histogram(self) -> Histogram:
        """Bounds G inside each of some coarse bins."""
        bins = min(_MAX_BINS, max(256, self.matrix.values.numel()))
        histogram = Histogram(bins, self.channel, self.matrix.device)
        histogram.add(*self.matrix.all_rows())
        return histogram

    def sweep(self, tie_keys: Tensor | None, floored: bool, level: int | None) -> Staircase:
        """The ``staircase`` for any T. The histogram shows which scores must be sorted for it."""
        bins = self.histogram.bins
        wanted, elsewhere = bins_that_matter(*self.histogram.signed(), self.size, floored, level)
        selection = Selection(
            lambda scores: wanted.take(bin_of(scores, bins)).nonzero()[:, 0],
            lambda scores: elsewhere.take(bin_of(scores, bins)),
        )
        return Sweep(self.matrix, self.channel, selection, tie_keys).staircase(floored)
