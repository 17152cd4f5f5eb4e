"""The evidence of several groups, each of which gets its own threshold."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..devices import backend, sorting
from ..inputs.groups import Groups
from ..inputs.names import Names
from ..noise.channel import Channel, RandomizedResponse
from .matrix import ScoreMatrix
from .protocol import Data, Evidence
from .signed_cdf import SignedCDF
from .walk import Order, Staircase, rows_before, weight_up_to

# Past this many scores the groups are taken in turn, so that only one's are held: under a dense T,
# whose rises are many, and on a CPU if the groups have so many scores each that it costs no time.
_MAX_SCORES, _LARGE_GROUP = 1 << 22, 1 << 15


class Grouped:
    """Gives the staircases of all groups together, and the ``Evidence`` of each in turn.

    Attributes:
        groups: their names. None of them is empty.
        sizes: the rows in each.
    """

    def __init__(self, groups: Names, parts: Sequence[Evidence]) -> None:
        self.groups, self._parts = groups, parts
        self.sizes = [part.num_samples for part in parts]

    def parts(self) -> Iterator[Evidence]:
        return iter(self._parts)

    def staircase(self, level: int | None = None) -> Staircase:
        return Staircase.joined([part.staircase() for part in self.parts()])

    def labelled_staircase(self) -> Staircase:
        return Staircase.joined([part.labelled_staircase() for part in self.parts()])

    def walk(self, generator: torch.Generator | None, floored: bool) -> Staircase:
        return Staircase.joined([part.walk(generator, floored) for part in self.parts()])

    def summary(self, threshold: Tensor) -> tuple[Tensor, Tensor]:
        totals = [
            torch.stack(part.summary(own)) * part.num_samples
            for part, own in zip(self.parts(), threshold, strict=True)
        ]
        coverage, size = torch.stack(totals).sum(0) / sum(self.sizes)
        return coverage, size


class GroupedRows(Grouped):
    """With every row at hand, the staircases take one pass, however many groups there are."""

    def __init__(self, rows: SignedCDF, groups: Groups, walks: bool) -> None:
        self._walks = walks
        self.groups, self.sizes = groups.names, groups.sizes()
        self._rows, self._member_of = rows, groups.member_of.to(rows.matrix.device)

    def parts(self) -> Iterator[Evidence]:
        for rows in sorting.stable_order(self._member_of).split(self.sizes):
            yield SignedCDF.of(self._rows.matrix.select(rows), self._rows.channel, self._walks)

    def _staircase(self, scores: Tensor, labels: Tensor, channel: Channel) -> Staircase:
        rows, classes = channel.positive_places(labels)
        points = scores[rows, classes]
        ascending = sorting.stable_order(points)
        order = Order(self._member_of, True, points[ascending])
        place = ascending[sorting.stable_order(self._member_of[rows[ascending]])]
        points, rows = points[place], rows[place]
        (below,) = weight_up_to(scores, labels, channel, order.keys(points, rows), (False,), order)
        # Each row's weights sum to one, so the groups before add just their count.
        groups = self._member_of[rows]
        limits = below - rows_before(self.sizes, groups, below)
        return Staircase.from_limits(points, limits, self.sizes, groups)

    def staircase(self, level: int | None = None) -> Staircase:
        rows, size = self._rows, self._rows.matrix.values.numel()
        large = backend.numpy_safe(rows.matrix.values) and size >= _LARGE_GROUP * len(self.sizes)
        if size > _MAX_SCORES and (large or not rows.channel.uniform):
            return super().staircase()
        return self._staircase(*rows.matrix.all_rows(), rows.channel)

    def labelled_staircase(self) -> Staircase:
        matrix = self._rows.matrix
        return self._staircase(
            matrix.labelled()[:, None], torch.zeros_like(matrix.labels), RandomizedResponse(1, 0.0)
        )


def exact_evidence(
    matrix: ScoreMatrix, channel: Channel, groups: Groups | None, walks: bool
) -> tuple[Data, Evidence]:
    """What a method solves on, and the evidence of all rows, which the checks read."""
    pooled = SignedCDF.of(matrix, channel, walks and groups is None)
    return pooled if groups is None else GroupedRows(pooled, groups, walks), pooled
