"""The signed CDF, exact over all n·K scores."""

from typing import Self

import torch
from torch import Tensor

from ..devices import backend, sorting, workers
from ..noise.channel import Channel, weighted_hits
from .agreement import Agreement
from .counting import Counter
from .cpu import float_table
from .cpu.bunched import BracketCounter, FloatCounter
from .cpu.pruned import PrunedCounter
from .matrix import ScoreMatrix
from .protocol import Evidence, sample_capacity
from .walk import Staircase, random_tie_keys

# On a CPU, more scores than this are not worth searching one by one. A dense T weighs each.
_MAX_PLAIN, _DENSE_COST = 1 << 21, 64


def choose_counter(matrix: ScoreMatrix, channel: Channel, walks: bool) -> type[Counter]:
    """The fastest way to count. All give the same answers. ``walks`` if a staircase is wanted."""
    size = matrix.values.numel()
    cost = size if channel.uniform else size * _DENSE_COST
    if not backend.numpy_safe(matrix.labels) or cost <= _MAX_PLAIN:
        return Counter
    if size > _MAX_PLAIN and float_table.suits(matrix):
        return FloatCounter if walks else BracketCounter
    return PrunedCounter


class SignedCDF(Evidence):
    """The ``Evidence`` of a score matrix, whose ``counter`` answers the questions about G."""

    def __init__(self, counter: Counter, label_counts: Tensor) -> None:
        self.counter, self.label_counts = counter, label_counts
        self.matrix, self.channel, self.num_samples = counter.matrix, counter.channel, counter.size

    @classmethod
    def of(cls, matrix: ScoreMatrix, channel: Channel, walks: bool = False) -> Self:
        """From scores and T. ``walks`` if a staircase will be asked for."""
        channel, labels = channel.to(matrix.device), matrix.labels
        counts = labels.new_zeros(channel.num_classes, dtype=torch.float64)
        counts.scatter_add_(0, labels, counts.new_ones(1).expand(len(labels)))
        return cls(choose_counter(matrix, channel, walks)(matrix, channel), counts)

    def agreement(self) -> Agreement:
        found, top = Agreement(self.channel, self.matrix.device), self.matrix.top()
        if top is None:
            found.add_scores(*self.matrix.all_rows())
        else:
            found.add(top, self.matrix.labels)
        return found

    def unbounded(self) -> Tensor:
        return backend.scalar(torch.inf, self.label_counts, self.matrix.dtype)

    def order_statistic(self, rank: int) -> Tensor:
        if rank > self.num_samples:
            return self.unbounded()
        return sorting.nth_least(self.matrix.labelled(), rank - 1)

    def first_crossing(self, level: float, discount: float = 0.0) -> Tensor:
        return self.counter.first_crossing(level, discount)

    def staircase(self, level: int | None = None) -> Staircase:
        return self.counter.staircase(None, True, level)

    def walk(self, generator: torch.Generator | None, floored: bool) -> Staircase:
        tie_keys = random_tie_keys(self.num_samples, generator, self.matrix.device)
        return self.counter.staircase(tie_keys, floored, None)

    def labelled_staircase(self) -> Staircase:
        points = self.matrix.ascending.unique_consecutive()
        return Staircase(points, torch.searchsorted(self.matrix.ascending, points).double())

    def peak(self, above: float) -> Tensor:
        return self.counter.peak(above)

    def sample(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        capacity = sample_capacity(self.channel.num_classes)
        if self.num_samples <= capacity:
            return self.matrix.all_rows()
        keys = backend.uniform(self.num_samples, generator, self.matrix.device)
        return self.matrix.select(keys.topk(capacity, largest=False).indices).all_rows()

    def coverage(self, threshold: Tensor) -> Tensor:
        return self.counter.at(threshold[None])[0] / self.num_samples

    def summary(self, threshold: Tensor) -> tuple[Tensor, Tensor]:
        def count(part: slice) -> Tensor:
            scores, columns = self.matrix.rows(part)
            sets = scores <= threshold
            hits = weighted_hits(self.channel, sets, columns)
            return torch.stack([hits.sum(), sets.sum().double()])

        parts = backend.chunks(self.num_samples, self.channel.num_classes, self.matrix.device)
        totals = torch.stack(list(workers.each_chunk(count, parts, self.matrix.values)))
        coverage, size = totals.sum(0) / self.num_samples
        return coverage, size
