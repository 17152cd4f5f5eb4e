"""Signed mass on a fixed grid that resolves scores near 0, near 1 and outside [0, 1]."""

from functools import lru_cache

import torch
from torch import Tensor

from ..devices import workers
from ..devices.backend import CPU, chunks
from ..noise.channel import Channel

# Distances from 0 and from 1 are resolved between these, which are 64 octaves of float32 bits.
_NEAREST, _FARTHEST = 2.0**-40, 2.0**24
_SPAN = 64 << 23
# A thread counts this many chunks into a table of its own.
_CHUNKS_PER_TABLE = 8


def _log_size(values: Tensor, sign: int) -> Tensor:
    """An integer logarithm of the part of ``values`` that has this sign: the float's own bits."""
    low, high = sorted((sign * _NEAREST, sign * _FARTHEST))
    return values.clamp(low, high).view(torch.int32)


def bin_of(scores: Tensor, bins: int, dtype: torch.dtype = torch.int64) -> Tensor:
    """The bin of each score.

    Within (0, 1) the bins are about even in log(s) − log(1 − s). Every step is exactly monotone
    and correctly rounded, so all devices agree and no score lands beyond a larger one.
    """
    above, below = scores.float(), (1 - scores).float()
    position = _log_size(above, 1).sub_(_log_size(below, 1))
    position += _log_size(below, -1).sub_(_log_size(above, -1))
    return position.float().mul_((bins - 1) / (4 * _SPAN)).add_(bins / 2).to(dtype)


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


def add_by_sign(table: Tensor, index: Tensor, weights: Tensor, offset: int) -> None:
    """Add float64 weights at a flat ``index``, which is overwritten. Negatives go ``offset`` on."""
    # The shift spreads the sign bit to 0 or -1.
    table.view(-1).scatter_add_(
        0, index.sub_(weights.view(torch.int64) >> 63, alpha=offset), weights
    )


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

        def count(span: slice, table: Tensor) -> Tensor:
            for part in chunks(span.stop - span.start, scores.shape[1], scores.device):
                self._count(scores[span][part], labels[span][part], table)
            return table

        spans = list(chunks(len(scores), scores.shape[1], scores.device, _CHUNKS_PER_TABLE))
        if len(spans) == 1:
            count(spans[0], self.table)
            return
        for table in workers.each_chunk(
            lambda s: count(s, torch.zeros_like(self.table)), spans, scores
        ):
            self.table += table

    def _count(self, scores: Tensor, labels: Tensor, table: Tensor) -> None:
        one, index = table.new_ones(1), bin_of(scores, self.bins)
        own = index.gather(1, labels[:, None]).flatten()
        index = index.flatten()
        table[0].scatter_add_(0, index, one.expand(len(index)))
        table[1].scatter_add_(0, own, one.expand(len(own)))
        if not self.channel.uniform:
            weights = self.channel.weights(labels).flatten()
            add_by_sign(table[2:], index, weights, self.bins)

    def signed(self) -> tuple[Tensor, Tensor]:
        """``[bins]`` positive and negative weight."""
        return self.channel.signed_weights(self.table)

    def profile(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """G entering each bin, G leaving it, and the least and most that G can be inside it."""
        positive, negative = self.signed()
        leaving = (positive + negative).cumsum(0)
        entering = torch.nn.functional.pad(leaving[:-1], (1, 0))
        return entering, leaving, entering + negative, entering + positive
