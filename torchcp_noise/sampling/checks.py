"""A sample with its answers as the intervals see it, and what each row adds to each figure.

All of this runs on the CPU. It takes many small steps on few numbers, once those are merged.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..bounds.ragged import tally
from ..devices.backend import CPU
from .drawing import placed_on
from .sample import Sample, shares_in_clusters

# Guesses are multiples of 1 / STEPS, and marks of 1 / PARTS, so that rows without a check merge.
STEPS, PARTS = 32, 12
# Where no rows were set aside, one in this many is.
_ONE_IN = 50
# Picks that a figure has no entry for merge too, where their weights are within this ratio.
_WEIGHT_RATIO = 1.03


def steps_of(guesses: Tensor) -> Tensor:
    """Guesses in [0, 1] as whole numbers up to ``STEPS``."""
    return (guesses.float() * STEPS).round_().long()


def shrinkage(expected_checks: Tensor) -> Tensor:
    """How far to trust the guesses, from 0 to 1. With few checks they cost more than they save."""
    return ((expected_checks - 30) / (expected_checks + 120)).clamp(min=0)


class Entries(NamedTuple):
    """A sparse table of what rows add to figures. Each field is ``[entries]``.

    Attributes:
        rows, figures: where the entry stands.
        steps: the ``steps_of`` a guess at the row's value.
        checked: that value in [0, 1], if the row has been checked. Otherwise it is not read.
        marks: a second number that is known of the row, in ``PARTS``. Each figure says what it is.
    """

    rows: Tensor
    figures: Tensor
    steps: Tensor
    checked: Tensor
    marks: Tensor

    @classmethod
    def of_rows(cls, guesses: Tensor, checked: Tensor, figures: Tensor | None = None) -> Self:
        """One entry for each of all N rows, in the figure given for it, or else in figure zero."""
        rows = torch.arange(len(guesses), device=CPU)
        figures = torch.zeros_like(rows) if figures is None else figures
        return cls(rows, figures, steps_of(guesses), checked.double(), torch.full_like(rows, PARTS))

    def select(self, kept: Tensor) -> Self:
        """The entries in a mask."""
        places = kept.nonzero()[:, 0]
        return type(self)(*(values.index_select(0, places) for values in self))


class Rows(NamedTuple):
    """Rows that are alike within a figure, merged. Each field is ``[kinds]``.

    Attributes:
        counts: how many rows are of the kind. With clusters, their share of their cluster's checks.
        clusters: their cluster, or zero.
        checked: their value, which is NaN for a pick without an answer.
        weights, lightest, heaviest: their mean weight, and bounds on each one's.
    """

    figures: Tensor
    counts: Tensor
    clusters: Tensor
    guesses: Tensor
    checked: Tensor
    marks: Tensor
    weights: Tensor
    lightest: Tensor
    heaviest: Tensor


class Checks(NamedTuple):
    """The rows in question. Each tensor is ``[N]``.

    Attributes:
        counted, aside: the rows in question that count, and those that were set aside.
        weights: zero for a row that was not picked, or does not count, or is not in question.
        unanswered: the mask of the picks that have no answer.
        expected: for a row set aside, how many checks to expect of rows that it stands for.
        clusters: as in the sample.
        shares: with clusters, one over the checks of the row's cluster. Otherwise one.
    """

    counted: Tensor
    aside: Tensor
    weights: Tensor
    unanswered: Tensor
    expected: Tensor
    clusters: Tensor | None
    shares: Tensor
    max_weight: float

    @classmethod
    def of(cls, sample: Sample, answered: Tensor, needs_aside: bool = False) -> Self:
        """From a sample, and the ``[m]`` mask of its picks that have an answer."""
        sample = placed_on(sample, CPU)
        counted = sample.counted
        weights = sample.of_all_rows(sample.weights, 0)
        clusters = sample.clusters
        scope = torch.ones_like(counted) if sample.scope is None else sample.scope
        if counted.equal(scope) and clusters is None and (needs_aside or sample.max_weight > 1):
            counted = scope & (sample.tie_keys >= int(scope.sum()) // _ONE_IN)
        aside, weights, shares = scope & ~counted, weights * counted, torch.ones_like(weights)
        # An older file's chances are unknown, and no lower than this.
        chances = 1 / sample.max_weight if sample.chances is None else sample.chances
        expected = aside.double() * chances * int(counted.sum()) / max(int(aside.sum()), 1)
        if clusters is not None:
            shares = shares_in_clusters(clusters, weights, sample.total)
        unanswered = sample.of_all_rows(~answered.to(CPU), False) & (weights > 0)
        return cls(
            counted, aside, weights, unanswered, expected, clusters, shares, sample.max_weight
        )

    def within(self, mask: Tensor | None) -> Self:
        """With only the rows of an ``[N]`` mask in question."""
        if mask is None:
            return self
        fields = ("counted", "aside", "weights", "unanswered", "expected")
        return self._replace(**{name: getattr(self, name) * mask.to(CPU) for name in fields})

    def trust(self, expected_checks: Tensor) -> Tensor:
        """The ``shrinkage`` of figures that expect these checks. Clusters take no guesses."""
        return shrinkage(expected_checks) * (self.clusters is None)

    def aside_sums(self, entries: Entries, count: int, *factors: Tensor) -> list[Tensor]:
        """For each ``[entries]`` factor, its ``[count]`` sums over the checks to expect."""
        places = self.aside[entries.rows].nonzero()[:, 0]
        figures, expected = entries.figures[places], self.expected[entries.rows[places]]
        return [tally(figures, count, expected * factor[places]) for factor in factors]

    def merged(self, entries: Entries, trusted: Tensor) -> Rows:
        """The entries' rows. Unchecked ones matter only to the ``[count]`` trusted figures."""
        weights = self.weights[entries.rows]
        rows, figures, steps, checked, marks = entries.select(weights > 0)
        checked = checked.double().masked_fill(self.unanswered[rows], torch.nan)
        clusters = torch.zeros_like(rows) if self.clusters is None else self.clusters[rows]
        values = steps.double() / STEPS, checked, marks.double() / PARTS
        picks = Rows(figures, self.shares[rows], clusters, *values, *[self.weights[rows]] * 3)
        unpicked = self.counted[entries.rows] & (weights == 0) & trusted[entries.figures]
        codes = (entries.figures * (STEPS + 1) + entries.steps) * (PARTS + 1) + entries.marks
        codes, counts = map(
            torch.from_numpy, np.unique(codes[unpicked].numpy(), return_counts=True)
        )
        steps, marks = codes // (PARTS + 1) % (STEPS + 1), codes % (PARTS + 1)
        return joined(picks, _unpicked(codes // ((PARTS + 1) * (STEPS + 1)), counts, steps, marks))

    def others(self, entries: Entries, trusted: Tensor, mark: int, gaps_only: bool) -> Rows:
        """For each figure, the rows without an entry, as if theirs had zeros and this ``mark``.

        With ``gaps_only``, just the picks without an answer are wanted.
        """
        count = len(trusted)
        picks = (self.unanswered if gaps_only else self.weights > 0).nonzero()[:, 0]
        keys = (self.weights[picks].log() / np.log(_WEIGHT_RATIO)).long()
        keys = keys if self.clusters is None else self.clusters[picks]
        distinct, kinds = (2 * keys + self.unanswered[picks]).unique(return_inverse=True)
        width, kind_of = len(distinct), torch.full_like(self.weights, -1, dtype=torch.int64)
        kind_of[picks] = kinds
        rows, figures = entries.select(kind_of[entries.rows] >= 0)[:2]

        def left(values: Tensor) -> Tensor:
            listed = tally(figures * width + kind_of[rows], count * width, values[rows])
            return (tally(kinds, width, values[picks]) - listed.view(count, width)).flatten()

        counts, weights = left(self.shares), left(self.shares * self.weights)
        places = (counts > 1e-9).nonzero()[:, 0]
        kind, counts = places % max(width, 1), counts[places]
        lightest, heaviest = (
            counts.new_zeros(width).scatter_reduce(
                0, kinds, self.weights[picks], x, include_self=False
            )
            for x in ("amin", "amax")
        )
        zeros, gaps = torch.zeros_like(counts), distinct[kind] % 2 == 1
        found = Rows(
            places // max(width, 1), counts, distinct[kind] // 2,
            zeros, zeros.masked_fill(gaps, torch.nan),
            zeros + mark / PARTS, weights[places] / counts, lightest[kind], heaviest[kind],
        )  # fmt: skip
        if gaps_only:
            return found
        unpicked, figures = self.counted & (self.weights == 0), trusted.nonzero()[:, 0]
        counts = (
            int(unpicked.sum()) - tally(entries.figures, count, unpicked[entries.rows])[figures]
        )
        return joined(found, _unpicked(figures, counts, 0 * figures, 0 * figures + mark))


def _unpicked(figures: Tensor, counts: Tensor, steps: Tensor, marks: Tensor) -> Rows:
    zeros = torch.zeros_like(figures, dtype=torch.float64)
    values = steps.double() / STEPS, zeros, marks.double() / PARTS
    return Rows(figures, counts.double(), 0 * figures, *values, zeros, zeros, zeros)


def joined(*parts: Rows) -> Rows:
    """All their kinds of rows."""
    return Rows(*map(torch.cat, zip(*parts, strict=True)))
