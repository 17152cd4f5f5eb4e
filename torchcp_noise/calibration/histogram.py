"""Signed mass on a fixed grid that resolves scores near 0, near 1 and outside [0, 1]."""

from functools import lru_cache

import torch
from torch import Tensor

from .._backend import CPU, chunks
from ..noise.channel import Channel, Dense, Uniform

# The float32 bit patterns of 2^-40 and 2^24, between which distances from 0 and 1 are resolved.
_NEAREST, _FARTHEST = (127 - 40) << 23, (127 + 24) << 23
_SPAN = _FARTHEST - _NEAREST


def _signed_log(values: Tensor) -> Tensor:
    """A non-decreasing integer logarithm of the distance from zero: the float's own bits."""
    bits = values.float().view(torch.int32)
    size = (bits & 0x7FFFFFFF).clamp_(_NEAREST, _FARTHEST).sub_(_NEAREST)
    return size.mul_((bits >> 31).bitwise_or_(1))


def bin_of(scores: Tensor, bins: int) -> Tensor:
    """The bin of each score.

    Within (0, 1) the bins are about even in log(s) − log(1 − s). Every step is exactly monotone
    and correctly rounded, so all devices agree and no score lands beyond a larger one.
    """
    position = _signed_log(scores).add_(_signed_log(scores - 1)).float()
    return position.mul_(bins / (4 * _SPAN)).add_(bins / 2).clamp_(0, bins - 1).long()


@lru_cache(maxsize=8)
def upper_edges(bins: int, dtype: torch.dtype) -> Tensor:
    """``[bins]`` largest numbers of ``dtype`` that fall in each bin or an earlier one."""
    integer = torch.int64 if dtype == torch.float64 else torch.int32

    def decode(rank: Tensor) -> Tensor:
        return rank.abs().view(dtype).copysign(rank.sign())

    target = torch.arange(bins, device=CPU)
    high = torch.full((bins,), torch.inf, dtype=dtype, device=CPU).view(integer)
    low = -high
    # Bisection on the bit patterns makes the edges agree with `bin_of` to the last bit.
    for _ in range(torch.iinfo(integer).bits):
        middle = (low | high) - ((low ^ high) >> 1)
        inside = bin_of(decode(middle), bins) <= target
        low, high = torch.where(inside, middle, low), torch.where(inside, high, middle - 1)
    return decode(low)


class Histogram:
    """Counts and signed weight per bin. Two histograms merge by adding their ``table``."""

    def __init__(self, bins: int, channel: Channel, device: torch.device) -> None:
        self.bins = bins
        self.channel = channel
        # All scores, scores at the noisy label, positive weight and negative weight.
        self.table = torch.zeros(4, bins, dtype=torch.float64, device=device)

    @property
    def counts(self) -> Tensor:
        return self.table[0]

    @property
    def labelled(self) -> Tensor:
        return self.table[1]

    def add(self, scores: Tensor, labels: Tensor) -> None:
        """Count ``[n, K]`` scores with ``[n]`` noisy labels."""
        one = self.table.new_ones(1)
        for part in chunks(len(scores), scores.shape[1], scores.device):
            index = bin_of(scores[part], self.bins)
            own = index.gather(1, labels[part, None]).flatten()
            index = index.flatten()
            self.counts.scatter_add_(0, index, one.expand(len(index)))
            self.labelled.scatter_add_(0, own, one.expand(len(own)))
            if isinstance(self.channel, Dense):
                weights = self.channel.weights(labels[part]).flatten()
                index.add_(weights < 0, alpha=self.bins)
                self.table[2:].view(-1).scatter_add_(0, index, weights)

    def signed(self) -> tuple[Tensor, Tensor]:
        """``[bins]`` positive and negative weight."""
        if isinstance(self.channel, Uniform):
            others = self.counts - self.labelled
            return self.channel.diagonal * self.labelled, self.channel.off_diagonal * others
        return self.table[2], self.table[3]

    def profile(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """G entering each bin, G leaving it, and the least and most that G can be inside it."""
        positive, negative = self.signed()
        leaving = (positive + negative).cumsum(0)
        entering = torch.nn.functional.pad(leaving[:-1], (1, 0))
        return entering, leaving, entering + negative, entering + positive
