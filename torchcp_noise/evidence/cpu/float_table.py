"""One pass that counts float32 scores which bunch just below one, as APS's and LAC's do at large K.

There are only four million such numbers, so each gets its own counter, and nothing is sorted or
searched but the few scores outside. ``walk.weight_up_to`` is the plain twin.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...devices import backend, sorting, workers
from ...noise.channel import Channel
from ..histogram import add_by_sign
from ..matrix import Block, ScoreMatrix
from ..sweep import Selection, bins_that_matter
from ..walk import Order

_LOW = 0.75
_ONE = np.float32(1).view(np.uint32)
# Counters run from 1 down, and the one after the last takes every score outside.
_OUTSIDE = int(_ONE - np.float32(_LOW).view(np.uint32)) + 1
_MIN_INSIDE, _PROBED_ROWS = 0.9, 256
# Weights are summed in runs of this length and then across the runs, which keeps rounding small.
_RUN = 2048
_SIZE = (_OUTSIDE // _RUN + 1) * _RUN
# Each thread fills a table: 32 MB of weights, twice that by sign, or 16 MB of counts.
_MAX_DENSE_TABLES = 3
_HASH, _LOW_BITS = 1_048_573, (1 << 17) - 1


def _counters(scores: Tensor) -> sorting.Array:
    """Positive floats order as their bits do, and all others wrap round to a large number."""
    counters: sorting.Array = _ONE - scores.numpy().view(np.uint32).ravel()
    return np.minimum(counters, _OUTSIDE, out=counters)


def _index(counters: sorting.Array) -> Tensor:
    return torch.from_numpy(counters.astype(np.int64))


def _numbers(counters: sorting.Array) -> Tensor:
    return torch.from_numpy((_ONE - counters.astype(np.uint32)).view(np.float32))


def suits(matrix: ScoreMatrix) -> bool:
    """Whether nearly all of these scores have a counter."""
    values = matrix.values
    if not (
        backend.numpy_safe(values) and matrix.dtype == torch.float32 and values.numel() < 1 << 31
    ):
        return False
    rows = min(_PROBED_ROWS, max(8, backend.CPU_CHUNK // values.shape[1]))
    probed = matrix.rows(slice(None, None, max(1, len(values) // rows))).scores
    return bool((_counters(probed) < _OUTSIDE).mean() >= _MIN_INSIDE)


def _tied_in_block(index: Tensor, own: Tensor, tied: Tensor) -> Tensor:
    """For each row, how many of a block's flat counters in earlier rows equal its ``own``.

    Only rows in the mask ``tied`` can have any.
    """
    wanted = own[tied & (own != _OUTSIDE)].numpy()
    if len(wanted) == 0:
        return torch.zeros_like(own)
    # The low bits of a counter rule out most, in a table that fits the cache.
    marks, size = np.zeros(_LOW_BITS + 1, bool), len(own)
    marks[wanted & _LOW_BITS] = True
    marked = torch.from_numpy(marks).index_select(0, index & _LOW_BITS)
    places = sorting.true_places(marked.numpy())
    keys = sorting.sort_values(index[places].long() * size + places // (len(index) // size))
    first, rows = own * size, torch.arange(size, device=own.device)
    return torch.searchsorted(keys, first + rows) - torch.searchsorted(keys, first)


class _Notes(NamedTuple):
    """What a table does not hold.

    Attributes:
        rest, tags: the scores outside, and for each its weight under a dense T, or else its row.
        own, tied: if the order matters, each row's labelled counter, and what that held before.
    """

    rest: Tensor
    tags: Tensor
    own: Tensor
    tied: Tensor


def _enter(table: Tensor, block: Block, channel: Channel, rows: Tensor | None) -> _Notes:
    """Add a block to the table. Given the numbers of its ``rows``, their order matters."""
    scores, counters = block.scores.flatten(), _counters(block.scores)
    index = torch.from_numpy(counters.view(np.int32))
    outside = sorting.true_places(counters == _OUTSIDE)
    none, ones = outside.new_empty(0), table.new_ones(1).expand(len(index))
    if not channel.uniform:
        weights = channel.weights(block.columns).flatten()
        if rows is None:
            table.scatter_add_(0, index.long(), weights)
        else:
            add_by_sign(table, index.long().mul_(2), weights, 1)
        return _Notes(scores[outside], weights[outside], none, none)
    if rows is None:
        table.index_add_(0, index, ones)
        return _Notes(scores[outside], none, none, none)
    own = _index(_counters(block.labelled()))
    before = table[own]
    tied = table.index_add_(0, index, ones)[own] > before + 1
    tags = rows[outside // channel.num_classes]
    return _Notes(scores[outside], tags, own, before + _tied_in_block(index, own, tied))


def _count(
    matrix: ScoreMatrix, channel: Channel, by_key: Tensor | None, share: list[slice]
) -> tuple[Tensor, _Notes]:
    # NumPy asks for huge pages, which random access needs.
    dense = not channel.uniform
    table = torch.from_numpy(
        np.zeros(_SIZE << (dense and by_key is not None), "f8" if dense else "i4")
    )

    def enter(part: slice) -> _Notes:
        rows = None if by_key is None else by_key[part]
        return _enter(table, matrix.rows(part if dense or rows is None else rows), channel, rows)

    return table, _Notes(*workers.joined_on_cpu(map(enter, share)))


class FloatTable(NamedTuple):
    """The total of the scores at or below any point: their weight for a dense T, else their count.

    Given ``tie_keys`` that order the rows, it takes them in that order, so that a counter tells how
    many equal scores came before. Under a dense T it keeps each number's negative weight apart
    instead, which tells where the order can matter.
    """

    from_one: Tensor  # The running total of the counters, from the number one downwards.
    notes: _Notes
    rest: Tensor  # The scores outside, ascending.
    passed: Tensor | None  # Under a dense T, the weight before each of those.
    by_sign: list[Tensor]  # For ``selection``, which lets go of them: each counter's two weights.

    @classmethod
    def of(cls, matrix: ScoreMatrix, channel: Channel, tie_keys: Tensor | None = None) -> Self:
        """In one pass over the scores."""
        by_key = None if tie_keys is None else sorting.stable_order(tie_keys)
        dense = not channel.uniform
        most = _MAX_DENSE_TABLES if dense else 2 * _MAX_DENSE_TABLES
        shares = workers.each_share(partial(_count, matrix, channel, by_key), matrix.values, most)
        table, *notes = next(shares)
        for more, found in shares:
            notes.append(found._replace(tied=found.tied + table[found.own]))
            table += more
            del more
        by_sign = list(table.view(-1, 2).unbind(1)) if len(table) > _SIZE else []
        table = by_sign[0] + by_sign[1] if by_sign else table
        joined, table[_OUTSIDE] = _Notes(*map(torch.cat, zip(*notes, strict=True))), 0
        runs = table.view(-1, _RUN).cumsum_(1)
        runs[1:] += runs[:-1, -1:].cumsum(0, dtype=table.dtype)
        order = sorting.stable_order(joined.rest)
        passed = pad(joined.tags[order].cumsum(0), (1, 0)) if dense else None
        return cls(table, joined, joined.rest[order], passed, by_sign)

    def up_to(self, points: Tensor, inclusive: bool) -> Tensor:
        """The total below each of the points, or up to it."""
        last = _index(_counters(points)) - int(inclusive)
        above = self.from_one[last.clamp(min=0)].masked_fill_((points > 1) | (last < 0), 0)
        places = torch.searchsorted(self.rest, points, right=inclusive)
        outside = places if self.passed is None else self.passed[places]
        return self.from_one[-1] - above + outside

    def rises(self) -> Tensor:
        """Ascending points that include every one at which the total rises."""
        totals = self.from_one.numpy()
        counters = np.flatnonzero(np.append(totals[0] > 0, totals[1:] > totals[:-1]))[::-1]
        rest = self.rest.unique_consecutive()
        return torch.cat([rest[rest < _LOW], _numbers(counters), rest[rest > 1]])

    def selection(self, size: int, floored: bool) -> Selection:
        """What a dense T's walk over ``size`` rows must sort: some numbers, and all outside."""
        used = (self.by_sign[0][:_OUTSIDE] != self.by_sign[1][:_OUTSIDE]).numpy()
        counters = np.flatnonzero(used)[::-1]
        index, numbers = _index(counters), _numbers(counters)
        positive, negative = (weights[index] for weights in self.by_sign)
        self.by_sign.clear()
        # The scores below the counters are one more bin, whose own weight is sorted in any case.
        below = self.up_to(numbers.new_full((1,), _LOW), False)
        signed = torch.cat([below, positive]), pad(negative, (1, 0))
        matter = bins_that_matter(*signed, size, floored)[0][1:]
        elsewhere = pad(positive.add_(negative).masked_fill_(matter, 0).cumsum_(0), (1, 0))
        wanted = np.zeros(_OUTSIDE + 1, bool)
        wanted[counters[matter.numpy()]] = wanted[_OUTSIDE] = True

        def find(scores: Tensor) -> Tensor:
            own = torch.from_numpy(_counters(scores).view(np.int32))
            return sorting.true_places(torch.from_numpy(wanted).index_select(0, own).numpy())

        return Selection(find, lambda scores: elsewhere[torch.searchsorted(numbers, scores)])

    def tied_before(self, labelled: Tensor, order: Order) -> Tensor:
        """For each row, how many scores of the rows ranked before equal its labelled one."""
        keys, notes = order.keys(labelled, slice(None)), self.notes
        # Few of the scores outside equal a labelled one, and a hash finds them.
        marks = np.zeros(_HASH, bool)
        marks[sorting.ordinals(labelled).numpy() % _HASH] = True
        kept = sorting.true_places(marks[sorting.ordinals(notes.rest).numpy() % _HASH])
        rest = sorting.sort_values(order.keys(notes.rest[kept], notes.tags[kept]))
        # A key's low half is its row's rank, so without it the key is the first of its run.
        outside = torch.searchsorted(rest, keys) - torch.searchsorted(rest, keys >> 32 << 32)
        return torch.where(_index(_counters(labelled)) == _OUTSIDE, outside, notes.tied[order.tags])
