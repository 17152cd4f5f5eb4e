"""How the labels agree with the model's top class, by how sure the model is.

The tables are small and add up over batches and ranks. The checks on T and on the labels read them.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices import backend, sorting, workers
from ..noise.channel import Channel
from ..probabilities import Top, lowest_two

BUCKETS = 256
# The log-odds of the top probability that the buckets span.
_LOW, _HIGH = -12.0, 17.0
# The checks look at about the surest half, quarter and eighth of the rows too.
PARTS = (1, 2, 4, 8)
_MAX_PAIRED = 256


def _bucket(chances: Tensor) -> Tensor:
    chances = chances.float().clamp(0, 1)
    odds = (chances / (1 - chances)).clamp_(1e-30, 1e30).log_().nan_to_num_(_LOW)
    return odds.clamp_(_LOW, _HIGH).sub_(_LOW).mul_((BUCKETS - 1) / (_HIGH - _LOW)).long()


def pair_codes(tops: Tensor, labels: Tensor, size: int) -> Tensor:
    """``top * size + label`` for each row, or −1 where either is negative."""
    labels = labels.to(tops.device)
    return (tops * size + labels).masked_fill(tops.minimum(labels) < 0, -1)


class Pairs(NamedTuple):
    """The ``pair_codes`` that occur, and how many rows have each. Both are NumPy vectors."""

    codes: sorting.Array
    counts: sorting.Array


def count_pairs(codes: Tensor) -> Pairs:
    """From each row's code."""
    distinct, counts = np.unique(codes.to(backend.CPU).long().numpy(), return_counts=True)
    return Pairs(distinct[distinct >= 0], counts[distinct >= 0])


def count_left_out(chances: Tensor, kept: Tensor) -> Tensor:
    """``[buckets + 1]`` counts of the rows outside an ``[n]`` mask, and last of its switches.

    ``chances`` are those rows' top probabilities, and may be NaN.
    """
    chances = chances.to(backend.wide_device(chances.device))
    counts = chances.new_zeros(BUCKETS + 1, dtype=torch.float64)
    counts.scatter_add_(0, _bucket(chances), chances.isfinite().double())
    counts[-1:] += (kept[1:] != kept[:-1]).sum().to(counts.device)
    return counts


def _surest(rows: Tensor) -> Tensor:
    """``[parts, buckets, ...]`` weights that pick each of the ``PARTS`` of such counts."""
    total = rows.sum(0)
    surer = total - rows.cumsum(0)
    return torch.stack([surer < total / part for part in PARTS]).double()


class Tally(NamedTuple):
    """An ``Agreement`` on the host. Under randomized response, the classes of a part are one.

    Attributes:
        kept, left_out: ``[buckets]`` rows with a label and without, by their top probability.
        switches: neighbouring rows of which just one was left out.
        hits: rows whose label is the top class.
        claimed: the summed top probability, or zero with scores alone.
        bottom_hits: with scores alone, rows whose label has the highest score.
        excess: ``[parts]`` sums of ``W[top, label] − 1`` over the surest parts of all rows.
        subsets: ``[parts, K]`` counts of the top classes there.
        class_rows, class_hits: ``[parts, K]`` rows and hits in the surest parts of each top class.
        tops, labels, clean: ``[K]`` counts of the top classes, the labels, and W times that.
        peak: the highest value of G.
        pairs: the rows with each of the ``pair_codes`` of top class and label, as far as is known.
    """

    kept: Tensor
    left_out: Tensor
    switches: Tensor
    hits: Tensor
    claimed: Tensor
    bottom_hits: Tensor
    excess: Tensor
    subsets: Tensor
    class_rows: Tensor
    class_hits: Tensor
    tops: Tensor
    labels: Tensor
    clean: Tensor
    peak: Tensor
    pairs: Pairs


class Agreement:
    """Sums over the labelled rows seen so far, in one flat ``table``.

    It also notes each row's pair of a top class and a label. If its size must stay ``bounded``, it
    counts them in ``pair_counts``, and with very many classes it does without.
    """

    def __init__(self, channel: Channel, device: torch.device, bounded: bool = False) -> None:
        device, size = backend.wide_device(device), channel.num_classes
        self._channel, self._width = channel.to(device), 1 if channel.uniform else size
        # Rows and hits by bucket and top class, excess by bucket, top classes, labels, and totals.
        self._lengths = [BUCKETS * self._width, BUCKETS * self._width, BUCKETS, size, size, 3]
        self.table = torch.zeros(sum(self._lengths), dtype=torch.float64, device=device)
        self.pair_counts = self.table.new_zeros(size**2 if bounded and size <= _MAX_PAIRED else 0)
        self._codes: list[Tensor] | None = None if bounded else []

    def _count(self, classes: Tensor, sureness: Tensor, labels: Tensor) -> None:
        rows, hits, excess, tops, counts, totals = self.table.split(self._lengths)
        classes, labels = classes.to(rows.device), labels.to(rows.device)
        bucket, ones = _bucket(sureness.to(rows.device)), rows.new_ones(1).expand(len(labels))
        cell = bucket if self._width == 1 else bucket * self._width + classes
        same = (classes == labels).double()
        rows.scatter_add_(0, cell, ones)
        hits.scatter_add_(0, cell, same)
        excess.scatter_add_(0, bucket, self._channel.entries(classes, labels).sub_(1))
        tops.scatter_add_(0, classes, ones)
        counts.scatter_add_(0, labels, ones)
        totals[:1] += same.sum()
        codes = classes * len(tops) + labels
        if self._codes is not None:
            self._codes.append(codes)
        elif len(self.pair_counts):
            self.pair_counts.scatter_add_(0, codes, ones)

    def add(self, top: Top, labels: Tensor) -> None:
        """Count rows by their outputs' top class and its probability."""
        self._count(*top, labels)
        self.table[-2:-1] += top.chances.to(self.table.device).double().sum()

    def add_scores(self, scores: Tensor, labels: Tensor) -> None:
        """Count rows of which only the ``[n, K]`` scores are known."""

        def count(share: list[slice]) -> "Agreement":
            own = Agreement(self._channel, self.table.device)
            for part in share:
                own._count(*lowest_two(scores[part]), labels[part])
                reversed_hits = (sorting.top_class(scores[part]) == labels[part]).sum()
                own.table[-1:] += reversed_hits.to(own.table.device)
            return own

        for own in workers.each_share(count, scores):
            self.table += own.table
            self._codes = [*(self._codes or ()), *(own._codes or ())]

    def tally(self, left_out: Tensor | None, peak: Tensor) -> Tally:
        """All that the checks need, with ``count_left_out`` and the ``peak`` of G, in one read."""
        rows, hits, excess, tops, counts, totals = self.table.split(self._lengths)
        rows, hits = rows.view(BUCKETS, self._width), hits.view(BUCKETS, self._width)
        left_out = rows.new_zeros(BUCKETS + 1) if left_out is None else left_out.to(rows.device)
        overall, by_class = _surest(rows.sum(1)), _surest(rows)
        parts = [
            rows.sum(1),
            left_out[:-1],
            left_out[-1],
            *totals,
            overall @ excess,
            overall @ rows,
        ]
        parts += [(by_class * rows).sum(1), (by_class * hits).sum(1)]
        parts += [tops, counts, self._channel.unmix(counts), peak]
        parts += [torch.cat(self._codes).double() if self._codes else self.pair_counts]
        flat = torch.cat([part.flatten() for part in parts]).to(backend.CPU)
        pieces = flat.split([part.numel() for part in parts])
        *sums, seen = (piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True))
        pairs = count_pairs(seen) if self._codes else Pairs(np.arange(len(seen)), seen.numpy())
        return Tally._make([*sums, pairs])
