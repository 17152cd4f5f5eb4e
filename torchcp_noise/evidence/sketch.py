"""A mergeable summary of the scores whose size does not grow with n.

Every answer is that of the exact method on scores rounded up to the grid. The grid is fixed before
any label is seen, so the guarantees of the marginal methods carry over.
"""

from typing import Any

import torch
from torch import Tensor

from ..devices import backend
from ..noise.channel import Channel
from .agreement import Agreement
from .histogram import Histogram, bin_of, upper_edges
from .protocol import Evidence, sample_capacity
from .walk import Staircase, slack

MIN_BINS, MAX_BINS = 16, 1 << 22


class Sketch(Evidence):
    """The ``Evidence`` of a stream: a histogram, label counts, and a uniform sample of rows."""

    def __init__(
        self, bins: int, channel: Channel, dtype: torch.dtype, device: torch.device, sampled: bool
    ) -> None:
        device = backend.wide_device(device)
        size = channel.num_classes
        self.channel = channel.to(device)
        self.histogram = Histogram(bins, self.channel, device)
        self.label_counts = torch.zeros(size, dtype=torch.float64, device=device)
        self.num_samples, self._agreement = 0, Agreement(self.channel, device, bounded=True)
        # The sample is the rows with the least random keys, so samples merge by their keys.
        capacity = sample_capacity(size) if sampled else 0
        self.keys = torch.full((capacity,), torch.inf, dtype=torch.float32, device=device)
        self.scores = torch.zeros(capacity, size, dtype=dtype, device=device)
        self.labels = torch.zeros(capacity, dtype=torch.int64, device=device)

    def agreement(self) -> Agreement:
        return self._agreement

    def sums(self) -> list[Tensor]:
        """The parts that merge by adding. The sample merges by ``offer``."""
        return [
            self.histogram.table,
            self.label_counts,
            self._agreement.table,
            self._agreement.pair_counts,
        ]

    def add_sums(self, sums: list[Tensor]) -> None:
        """Take in the ``sums`` of other rows."""
        for own, more in zip(self.sums(), sums, strict=True):
            own += more
        self.num_samples = int(self.label_counts.sum())

    def add(self, scores: Tensor, labels: Tensor, generator: torch.Generator | None) -> None:
        """Take in ``[n, K]`` checked scores and ``[n]`` noisy labels."""
        scores, labels = scores.to(self.keys.device), labels.to(self.keys.device)
        self.histogram.add(scores, labels)
        self.label_counts.scatter_add_(0, labels, self.label_counts.new_ones(1).expand(len(labels)))
        self.num_samples += len(labels)
        if len(self.keys):
            self.offer(backend.uniform(len(labels), generator, labels.device), scores, labels)

    def offer(self, keys: Tensor, scores: Tensor, labels: Tensor) -> None:
        """Let rows compete, by their keys, for a place in the sample."""
        capacity = len(self.keys)
        pool = torch.cat([self.keys, keys])
        winners = pool.topk(capacity, largest=False, sorted=False).indices
        won = torch.zeros_like(pool, dtype=torch.bool).index_fill_(0, winners, True)
        vacated, entering = (~won[:capacity]).nonzero()[:, 0], won[capacity:].nonzero()[:, 0]
        self.keys[vacated] = keys[entering]
        self.scores[vacated] = scores[entering]
        self.labels[vacated] = labels[entering]

    def pack(self) -> dict[str, Any]:
        """All that ``add`` has accumulated, as plain values."""
        names = ("label_counts", "num_samples", "keys", "scores", "labels")
        tables = {"table": self.histogram.table, "agreement": self._agreement.table}
        tables["pair_counts"] = self._agreement.pair_counts
        return tables | {name: getattr(self, name) for name in names}

    def unpack(self, state: dict[str, Any]) -> None:
        """Take up what ``pack`` returned."""
        state = dict(state)
        self.histogram.table = state.pop("table")
        self._agreement.table = state.pop("agreement", self._agreement.table)
        self._agreement.pair_counts = state.pop("pair_counts", self._agreement.pair_counts)
        vars(self).update(state)

    def _edges(self) -> Tensor:
        return upper_edges(self.histogram.bins, self.scores.dtype).to(self.scores.device)

    def _first_edge(self, reached: Tensor) -> Tensor:
        return self._edges().masked_fill(~reached, torch.inf).min()

    def unbounded(self) -> Tensor:
        return backend.scalar(torch.inf, self.scores)

    def order_statistic(self, rank: int) -> Tensor:
        return self._first_edge(self.histogram.labelled.cumsum(0) >= rank)

    def first_crossing(self, level: float, discount: float = 0.0) -> Tensor:
        counts = self.histogram.labelled
        leaving = self.histogram.profile()[1] - discount * counts.cumsum(0)
        return self._first_edge((leaving >= level - slack(self.num_samples)) & (counts > 0))

    def staircase(self, level: int | None = None) -> Staircase:
        return Staircase.from_limits(self._edges(), self.histogram.profile()[0], [self.num_samples])

    def labelled_staircase(self) -> Staircase:
        counts = self.histogram.labelled
        return Staircase.from_limits(self._edges(), counts.cumsum(0) - counts, [self.num_samples])

    def walk(self, generator: torch.Generator | None, floored: bool) -> Staircase:
        # The order within a bin is lost, so all its positive weight is taken to come first.
        least = self.histogram.profile()[2]
        return Staircase.from_limits(self._edges(), least, [self.num_samples], floored=floored)

    def peak(self, above: float) -> Tensor:
        return self.histogram.profile()[1].max()

    def sample(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        rows = self.keys.isfinite().nonzero()[:, 0]
        return self.scores[rows], self.labels[rows]

    def coverage(self, threshold: Tensor) -> Tensor:
        return self.summary(threshold)[0]

    def summary(self, threshold: Tensor) -> tuple[Tensor, Tensor]:
        last = bin_of(threshold[None], self.histogram.bins)
        hits, members = self.histogram.profile()[1][last], self.histogram.counts.cumsum(0)[last]
        return hits[0] / self.num_samples, members[0] / self.num_samples
