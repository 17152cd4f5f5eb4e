"""One answer from a histogram, which shows the few bins that can hold it."""

from functools import cached_property

import torch
from torch import Tensor

from ...devices import backend, workers
from ..counting import Counter
from ..histogram import bin_of
from ..walk import Staircase, margin


class PrunedCounter(Counter):
    """Searches only the scores in the bins that can hold the answer."""

    def at(self, points: Tensor) -> Tensor:
        (scores, columns), bins = self.matrix.all_rows(), self.histogram.bins
        entering, leaving, _, _ = self.histogram.profile()
        home = bin_of(points, bins)
        wanted = torch.zeros_like(entering, dtype=torch.bool).index_fill_(0, home, True)

        def gain(part: slice) -> Tensor:
            rows, classes = wanted.take(bin_of(scores[part], bins)).nonzero(as_tuple=True)
            places = torch.searchsorted(points, scores[part][rows, classes])
            weights = self.channel.entries(classes, columns[part][rows])
            return entering.new_zeros(len(points) + 1).scatter_add_(0, places, weights)

        gained = entering.new_zeros(len(points) + 1)
        parts = backend.chunks(self.size, scores.shape[1], scores.device)
        for found in workers.each_chunk(gain, parts, scores) if len(points) else ():
            gained += found
        elsewhere = (leaving - entering).masked_fill_(wanted, 0).cumsum(0)
        return gained[:-1].cumsum(0) + elsewhere[home]

    @cached_property
    def _labelled(self) -> list[tuple[Tensor, Tensor]]:
        """The labelled scores and their bins, in chunks that fit the cache."""
        parts = self.matrix.labelled().split(backend.CPU_CHUNK)
        return [(own, bin_of(own, self.histogram.bins).int()) for own in parts]

    def _labelled_within(self, wanted: Tensor) -> Tensor:
        """The distinct labelled scores in the ``[bins]`` wanted bins, ascending."""
        found = [own[wanted.index_select(0, home)] for own, home in self._labelled]
        distinct: Tensor = torch.cat(found).unique()
        return distinct

    def first_crossing(self, level: float, discount: float) -> Tensor:
        _, _, least, most = self.histogram.profile()
        counts, room = self.histogram.labelled, margin(self.size)
        sure = (least - discount * counts.cumsum(0) >= level + room) & (counts > 0)
        not_too_late = sure.cumsum(0) - sure.long() == 0
        points = self._labelled_within((most >= level - room) & not_too_late)
        return self.first_to_reach(points, self.at(points), level, discount)

    def peak(self, above: float) -> Tensor:
        _, leaving, _, most = self.histogram.profile()
        if leaving.max() > above:
            return leaving.max()
        return torch.cat([leaving, self.at(self._labelled_within(most > above))]).max()

    def staircase(self, tie_keys: Tensor | None, floored: bool, level: int | None) -> Staircase:
        if level is None:
            return super().staircase(tie_keys, floored, level)
        return self.sweep(tie_keys, floored, level)
