"""Bounds on G from one pass whose table fits in a CPU's cache.

The labelled scores, which carry the large weights, are taken exactly. The others are summed in
fine bins over [0, 1], so G is known up to their small weights within one bin.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu_, pad

from ...devices import backend, sorting, workers
from ...noise.channel import Channel
from ..histogram import add_by_sign
from ..matrix import Block, ScoreMatrix

# The float32 numbers next below one have a bin each. Further down, this many share one.
_SINGLE_BINS, _SHARED = 1 << 15, 64
_SHARED_BINS = (1 << 24) // _SHARED
# One more bin takes 1 itself, and the last all that is larger.
_BINS = _SHARED_BINS + _SINGLE_BINS + 2


def _bin_of(scores: Tensor, dtype: torch.dtype = torch.int64) -> Tensor:
    """Every step is monotone and correctly rounded, so no score lands beyond a larger one."""
    steps = (scores - (1 - _SINGLE_BINS / (1 << 24))).mul_(1 << 24)
    return leaky_relu_(steps, 1 / _SHARED).add_(_SHARED_BINS).clamp_(0, _BINS - 1).to(dtype)


def _unlabelled(matrix: ScoreMatrix, channel: Channel) -> Tensor:
    """``[2, bins]`` positive and negative weight of the scores that are not at a noisy label."""
    two_weights = channel.uniform

    def add(table: Tensor, block: Block) -> None:
        if two_weights:
            index = _bin_of(block.scores, torch.int32).flatten()
            table.index_add_(0, index, table.new_ones(1).expand(len(index)))
            return
        weights = channel.weights(block.columns).scatter_(1, block.columns[:, None], 0).flatten()
        add_by_sign(table, _bin_of(block.scores).flatten(), weights, _BINS)

    def count(share: list[slice]) -> Tensor:
        table = matrix.labels.new_zeros(
            2 * _BINS, dtype=torch.int32 if two_weights else torch.float64
        )
        for part in share:
            add(table, matrix.rows(part))
        return table.double().view(2, _BINS)

    table = torch.stack(list(workers.each_share(count, matrix.values))).sum(0)
    if not two_weights:
        return table
    table[0] -= _bin_of(matrix.labelled()).bincount(minlength=_BINS)
    # The counts are of scores that are not at a label, and all of those have one negative weight.
    return torch.stack(channel.signed_weights(torch.stack([table[0], torch.zeros_like(table[0])])))


class Bracket(NamedTuple):
    """The least and the most that G can be, for float32 scores on a CPU.

    Attributes:
        positive, negative, leaving: each bin's unlabelled weight by sign, and its running total.
        labelled, passed: the ascending labelled scores, and the weight before each.
    """

    positive: Tensor
    negative: Tensor
    leaving: Tensor
    labelled: Tensor
    passed: Tensor

    @classmethod
    def of(cls, matrix: ScoreMatrix, channel: Channel) -> Self:
        """In one pass over the scores."""
        positive, negative = _unlabelled(matrix, channel)
        order = sorting.stable_order(matrix.labelled())
        passed = pad(channel.entries(labels := matrix.labels[order], labels).cumsum(0), (1, 0))
        return cls(
            positive, negative, (positive + negative).cumsum(0), matrix.labelled()[order], passed
        )

    def at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Both bounds at each point, up to the rounding of float64 sums."""
        home = _bin_of(points)
        passed = self.passed[torch.searchsorted(self.labelled, points, right=True)]
        total = passed + self.leaving[home]
        # The bin's weight is in doubt unless the point is the last number in it.
        doubt = _bin_of(points.nextafter(backend.scalar(torch.inf, points))) == home
        return total - self.positive[home] * doubt, total - self.negative[home] * doubt
