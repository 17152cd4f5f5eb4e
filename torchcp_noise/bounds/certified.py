"""The lowest threshold that Gaffke's test certifies, for many segments at once.

A segment is all rows, a group, a class, or a class in a group. docs/certificate.md has the proof.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import backend, sorting
from .gaffke import p_value
from .ragged import padded, tally

# About this many thresholds are tested in one call, however few the segments are.
_BATCH = 24


class Plain(NamedTuple):
    """Rows whose X is 1{score > t} − α. They are most rows, and need only be counted."""

    segments: Tensor
    scores: Tensor


class Weighted(NamedTuple):
    """Rows whose X is ``base`` plus each of two ``jumps`` whose score is above t."""

    segments: Tensor
    base: Tensor
    scores: Tensor
    jumps: Tensor


class _Walk(NamedTuple):
    """All finite scores in one line: by segment, and downwards. Each place is a threshold.

    Attributes:
        segments, scores: of each place.
        drops: whether p falls once that score is passed.
        firsts: for each place, the first of those that tie with it, where their threshold stands.
        plain_before: how many of the places before each are of plain rows.
        starts, ends: each segment's places.
        plain, never_covered: each segment's plain rows, and those of them whose score is +inf.
        weighted, widths: each segment's weighted rows, padded, and how many they are.
        alphas, bounds: each segment's α and b.
    """

    segments: Tensor
    scores: Tensor
    drops: Tensor
    firsts: Tensor
    plain_before: Tensor
    starts: Tensor
    ends: Tensor
    plain: Tensor
    never_covered: Tensor
    weighted: list[Tensor]
    widths: Tensor
    alphas: Tensor
    bounds: Tensor

    @classmethod
    def of(cls, plain: Plain, weighted: Weighted, alphas: Tensor, bounds: Tensor) -> Self:
        segments = torch.cat([plain.segments, weighted.segments.repeat_interleave(2)])
        scores, count = torch.cat([plain.scores, weighted.scores.flatten()]), len(alphas)
        jumps = pad(weighted.jumps.flatten(), (len(plain.segments), 0), value=1)
        order = (scores.isfinite() & (jumps != 0)).nonzero()[:, 0]
        order = order[sorting.stable_order(-scores[order])]
        order = order[sorting.stable_order(segments[order])]
        segments, scores = segments[order], scores[order]
        sizes, fresh = tally(segments, count).long(), torch.ones_like(order, dtype=torch.bool)
        fresh[1:] = (segments[1:] != segments[:-1]) | (scores[1:] != scores[:-1])
        return cls(
            segments,
            scores,
            drops=jumps[order] < 0,
            firsts=fresh.nonzero()[:, 0][fresh.cumsum(0) - 1],
            plain_before=pad((order < len(plain.segments)).double().cumsum(0), (1, 0)),
            starts=sizes.cumsum(0) - sizes,
            ends=sizes.cumsum(0),
            plain=tally(plain.segments, count),
            never_covered=tally(plain.segments, count, plain.scores == torch.inf),
            weighted=padded(weighted.segments, count, *weighted[1:]),
            widths=tally(weighted.segments, count).long(),
            alphas=alphas,
            bounds=bounds,
        )

    def terms(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """``[m, terms]`` values and counts of X, with t at each of these places."""
        segments, before = self.segments[places], self.plain_before
        missed = before[self.firsts[places]] - before[self.starts[segments]]
        missed += self.never_covered[segments]
        width = int(self.widths[segments].max())
        base, scores, jumps = (x[segments, :width] for x in self.weighted)
        values = base + (jumps * (scores > self.scores[places, None, None])).sum(2)
        # A pick whose guess and label are both covered, or both not, is like a plain row.
        alpha = self.alphas[segments, None]
        alike = [(values - x).abs() < 1e-13 for x in (-alpha, 1 - alpha)]
        common = torch.stack(
            [self.plain[segments] - missed + alike[0].sum(1), missed + alike[1].sum(1)], 1
        )
        own = (values != 0) & ~alike[0] & ~alike[1]
        (values,) = padded(own.nonzero()[:, 0], len(places), values[own])
        usual = torch.arange(2, dtype=values.dtype, device=values.device) - alpha
        return torch.cat([usual, values], 1), torch.cat([common, values != 0], 1)

    def passes(self, places: Tensor, delta: float) -> Tensor:
        """Whether p <= δ at each of these places."""
        flat, found = places.flatten(), []
        for part in backend.chunks(len(flat), self.weighted[0].shape[1], flat.device):
            values, counts = self.terms(flat[part])
            bounds = self.bounds[self.segments[flat[part]]]
            found.append(p_value(values, counts, bounds, near=delta) <= delta)
        return torch.cat(found).view(places.shape)


def _narrow(
    walk: _Walk, segments: Tensor, places: Tensor, ends: tuple[Tensor, Tensor], delta: float
) -> None:
    """Test some segments' ascending places, and note their last pass before their first failure."""
    passed, failed = ends
    count = walk.passes(places, delta).long().cumprod(1).sum(1, keepdim=True)
    known = torch.cat([passed[segments, None], places, failed[segments, None]], 1)
    passed[segments], failed[segments] = known.gather(1, torch.cat([count, count + 1], 1)).T


def lowest_certified(
    plain: Plain, weighted: Weighted, alphas: Tensor, bounds: Tensor, delta: float
) -> tuple[Tensor, Tensor]:
    """``[count]`` thresholds, which are +inf where none passes, and the sum of the X at each.

    ``alphas`` and ``bounds`` hold each segment's α and b. A segment lowers t from its highest
    finite score, and stops before the first at which p > δ.
    """
    walk, count = _Walk.of(plain, weighted, alphas, bounds), len(alphas)
    passed, failed = ends = walk.starts - 1, walk.ends.clone()
    # p rises as t falls, but for where a negative jump is passed. So it peaks at those scores, and
    # at the lowest. The highest goes first, since many segments fail there.
    filled = walk.ends > walk.starts
    marks = walk.drops.index_fill(0, torch.cat([walk.starts[filled], walk.ends[filled] - 1]), True)
    peaks, width = marks.nonzero()[:, 0], 1 if count > 1 else _BATCH
    while len(segments := ((failed == walk.ends) & (passed + 1 < failed)).nonzero()[:, 0]):
        following = torch.searchsorted(peaks, passed[segments], right=True)[:, None]
        following = (following + torch.arange(width, device=peaks.device)).clamp(max=len(peaks) - 1)
        _narrow(walk, segments, peaks[following].minimum(failed[segments, None] - 1), ends, delta)
        width = max(2 * width, _BATCH // len(segments))
    # Between two peaks, p only rises.
    while len(segments := (passed + 1 < failed).nonzero()[:, 0]):
        width, gaps = max(1, _BATCH // len(segments)), (failed - passed - 1)[segments, None]
        offsets = gaps * torch.arange(1, width + 1, device=gaps.device) // (width + 1)
        _narrow(walk, segments, passed[segments, None] + 1 + offsets, ends, delta)
    thresholds = plain.scores.new_full((count,), torch.inf)
    totals = torch.full_like(thresholds, -torch.inf, dtype=torch.float64)
    if len(segments := (passed >= walk.starts).nonzero()[:, 0]):
        thresholds[segments] = walk.scores[passed[segments]]
        totals[segments] = torch.mul(*walk.terms(passed[segments])).sum(1)
    return thresholds, totals
