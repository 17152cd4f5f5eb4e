"""The signed CDF read off at every labelled score, in one pass and with no wait for the device."""

from functools import cached_property

import torch
from torch import Tensor

from ..devices import backend
from ..noise.channel import Channel, Uniform
from .signed_cdf import SignedCDF
from .walk import Order, Staircase, random_ranks, slack, weight_up_to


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
        keys = backend.sort_values(order.keys(own[:, 0], slice(None)))
        (limits,) = weight_up_to(self.scores, self.labels, self.channel, keys, (False,), order)
        return Staircase.from_limits(self.labelled, limits, [self.num_samples], whole=whole)


def exact_evidence(
    scores: Tensor, labels: Tensor, channel: Channel, columns: Tensor | None = None
) -> SignedCDF:
    """The faster of the two exact forms. Pruning by a histogram pays for a dense T on a CPU."""
    counted = isinstance(channel, Uniform) or backend.wide_device(scores.device).type != "cpu"
    return (CountedCDF if counted else SignedCDF)(scores, labels, channel, columns)
