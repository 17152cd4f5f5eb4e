"""The signed CDF read off at every labelled score, in one pass and with no wait for the device."""

from functools import cached_property

import torch
from torch import Tensor

from ..devices import backend, sorting
from ..noise.channel import Channel, Uniform
from . import bunched
from .signed_cdf import SignedCDF
from .walk import Order, Staircase, random_ranks, slack, weight_up_to

_MAX_COUNTED = 1 << 21


class CountedCDF(SignedCDF):
    """Gives ``SignedCDF``'s answers without its histogram.

    Under randomized response G rises at the labelled scores alone, so they answer every question.
    """

    @cached_property
    def _steps(self) -> Tensor:
        """``[2, n]`` values of G just below the ascending labelled scores, and at them."""
        return weight_up_to(self.scores, self.labels, self.channel, self.labelled, (False, True))

    def first_crossing(self, level: float, discount: float = 0.0) -> Tensor:
        reached = self._steps[1]
        if discount:
            passed = torch.searchsorted(self.labelled, self.labelled, right=True)
            reached = reached - discount * passed.double()
        return self.labelled.masked_fill(reached < level - slack(self.num_samples), torch.inf).min()

    def peak(self, above: float) -> Tensor:
        return self._steps[1].max()

    def staircase(self, level: int | None = None) -> Staircase:
        if not isinstance(self.channel, Uniform):
            return super().staircase(level)
        return Staircase.from_limits(self.labelled, self._steps[0], [self.num_samples])

    def walk(self, generator: torch.Generator | None, whole: bool) -> Staircase:
        if not isinstance(self.channel, Uniform):
            return super().walk(generator, whole)
        ranks = random_ranks(self.num_samples, generator, self.scores.device)
        order, own = Order(ranks, False, self.labelled), self.scores.gather(1, self.labels[:, None])
        limits = self._before(self.channel, order, order.keys(own[:, 0], slice(None)).sort().values)
        return Staircase.from_limits(self.labelled, limits, [self.num_samples], whole=whole)

    def _before(self, channel: Uniform, order: Order, keys: Tensor) -> Tensor:
        """G just before the labelled scores, whose ascending keys these are."""
        return weight_up_to(self.scores, self.labels, channel, keys, (False,), order)[0]


class BunchedCDF(CountedCDF):
    """The same answers again, under randomized response, for many scores just below one."""

    @cached_property
    def _steps(self) -> Tensor:
        assert isinstance(self.channel, Uniform)
        own = sorting.count_up_to(self.labelled, self.labelled, (False, True))
        return self.channel.total_weight(bunched.counts(self.scores, self.labelled), own)

    def _before(self, channel: Uniform, order: Order, keys: Tensor) -> Tensor:
        points, below, through = self.labelled, self._steps[0], self._steps[1]
        first, last = sorting.count_up_to(points, points, (False, True))
        # Whatever the order within a run of ties, G before a labelled score lies between these.
        most: Tensor = below + channel.diagonal * (last - first - 1).double()
        least = through - channel.diagonal * (last - first).double()
        # The order matters only in runs that may hold a step of the staircase.
        later = most.flip(0).cummin(0).values.flip(0).clamp(max=self.num_samples)
        unsettled = (least <= later) & (most - least > slack(self.num_samples) / 100)
        if not unsettled.any():
            return most
        before = torch.zeros_like(keys)
        before[unsettled] = bunched.tied_before(
            self.scores, points[unsettled], order, keys[unsettled]
        )
        own = torch.arange(len(points), device=points.device) - first
        return torch.where(unsettled, below + channel.total_weight(before, own), most)


def exact_evidence(
    scores: Tensor, labels: Tensor, channel: Channel, columns: Tensor | None = None
) -> SignedCDF:
    """The fastest of the exact forms. On a CPU, many scores are not worth searching one by one."""
    kind: type[SignedCDF] = CountedCDF
    limit = _MAX_COUNTED if isinstance(channel, Uniform) else _MAX_COUNTED // 64
    if backend.wide_device(scores.device).type == "cpu" and scores.numel() > limit:
        kind = BunchedCDF if isinstance(channel, Uniform) and bunched.suits(scores) else SignedCDF
    return kind(scores, labels, channel, columns)
