"""Tests and intervals from Gaffke's test, for many figures at once. See docs/certificate.md."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..bounds.gaffke import p_value
from ..bounds.ragged import padded, tally
from ..devices import backend
from ..inputs.pickling import exported

# An end is found to within this share of its distance from the estimate, and rounded outwards.
_PRECISION, _FINEST = 5e-3, 1e-6
# With few terms in all, there is room to test many stretches of θ in one call.
_TERMS_A_CALL, _MOST = 6_000, 12


@exported
class Estimate(NamedTuple):
    """A figure's estimate, and the ends of a confidence interval for it."""

    value: float
    low: float
    high: float


class Terms(NamedTuple):
    """The X of the tests that figures are at least θ. Each is linear in θ but for one bend.

    Attributes:
        figures, counts: ``[terms]`` figures, and how many units each term stands for.
        knots: ``[terms, 3]`` values of X at θ = 0, at the bend, and at θ = 1.
        bends: ``[count]`` places of the bend.
    """

    figures: Tensor
    counts: Tensor
    knots: Tensor
    bends: Tensor

    def roots(self) -> Tensor:
        """``[count]`` values of θ at which the X sum to zero, or NaN if they always do."""
        first, bent, last = (
            tally(self.figures, len(self.bends), self.counts * knot) for knot in self.knots.T
        )
        below = self.bends * (first / (first - bent)).where(first > 0, 0)
        above = 1 - (1 - self.bends) * (last / (last - bent)).where(last < 0, 0)
        empty = (first == 0) & (bent == 0) & (last == 0)
        return torch.where(bent < 0, below, above).masked_fill(empty, math.nan)

    def mirrored(self) -> Self:
        """The terms of one minus each figure."""
        return self._replace(knots=-self.knots.flip(1), bends=1 - self.bends)


class Figures(NamedTuple):
    """All that the intervals of some figures need.

    Attributes:
        high, low: the terms of each figure, and of one minus it.
        high_bounds, low_bounds: ``[count, 2, 2]`` ends of two lines in θ, whose maximum bounds X.
        values: ``[count]`` estimates.
    """

    high: Terms
    low: Terms
    high_bounds: Tensor
    low_bounds: Tensor
    values: Tensor

    def p_at_least(self, theta: float) -> float:
        """The p-value of the hypothesis that the first figure is θ or more."""
        at, own = self.values.new_full((1, 1), theta), self.high.figures == 0
        values = _values(self.high.knots[None, own], self.high.bends[:1, None], at)[:, 0]
        bound = _bounds(self.high_bounds[:1], at)[:, 0]
        return float(p_value(values, self.high.counts[None, own], bound))


def _values(knots: Tensor, bends: Tensor, at: Tensor) -> Tensor:
    """``[m, points, terms]`` X, from ``[m, terms, 3]`` knots, ``[m, 1]`` bends and the θ."""
    first, bent, last = knots[:, None].unbind(3)
    down = ((bends - at) / bends).where(at < bends, 0)[..., None]
    up = ((at - bends) / (1 - bends)).where(at > bends, 0)[..., None]
    return bent + (first - bent) * down + (last - bent) * up


def _bounds(lines: Tensor, at: Tensor) -> Tensor:
    """``[m, points]`` values of b, from ``[m, 2, 2]`` lines and the θ."""
    return torch.lerp(lines[:, :, :1], lines[:, :, 1:], at[:, None]).amax(1)


def _highest(terms: Terms, lines: Tensor, significance: float) -> Tensor:
    """``[count]`` suprema of the θ whose p exceeds the significance.

    p is not monotone in θ. So this works down from one, and discards a stretch only if p is small
    with each X at the larger of its two ends.
    """
    knots, counts = padded(terms.figures, len(terms.bends), terms.knots, terms.counts)
    widths, estimates = (counts > 0).sum(1), terms.roots().nan_to_num(0)
    highs, steps = torch.ones_like(terms.bends), torch.full_like(terms.bends, _FINEST)
    # The first stretch is tiny, which settles at once the many figures whose end is one.
    active, stretches = torch.arange(len(highs), device=highs.device), 1

    def discarded(figures: Tensor, ends: Tensor) -> Tensor:
        width = int(widths[figures].max())
        values = _values(knots[figures, :width], terms.bends[figures, None], ends)
        values, bounds = values[:, 1:].maximum(values[:, :-1]), _bounds(lines[figures], ends)
        repeated = counts[figures, :width].repeat_interleave(stretches, 0)
        bounds = bounds[:, 1:].maximum(bounds[:, :-1]).flatten()
        found = p_value(values.flatten(0, 1), repeated, bounds, significance)
        return found.view(-1, stretches) <= significance

    while len(active):
        high, step, bend = highs[active, None], steps[active, None], terms.bends[active, None]
        ends = high - step * torch.arange(stretches + 1, device=high.device)
        ends = ends.maximum(bend.where(bend < high, 0))
        parts = backend.chunks(len(active), stretches * max(knots.shape[1], 1), high.device)
        passed = torch.cat([discarded(active[part], ends[part]) for part in parts])
        count = passed.long().cumprod(1).sum(1, keepdim=True)
        high, step, stopped = ends.gather(1, count)[:, 0], step[:, 0], count[:, 0] < stretches
        distance = (high - estimates[active]).abs()
        done = (high <= 0) | (stopped & (step <= (_PRECISION * distance).clamp(min=_FINEST)))
        active_terms = max(int(widths[active[~done]].sum()), 1)
        probing, stretches = stretches == 1, min(max(_TERMS_A_CALL // active_terms, 2), _MOST)
        shrunk = step / max(2.5, stretches / 2)
        grown = (distance / stretches).clamp(min=_FINEST) if probing else step * 1.5
        highs[active], steps[active] = high, torch.where(stopped, shrunk, grown)
        active = active[~done]
    return highs


def _highest_by_width(terms: Terms, lines: Tensor, significance: float) -> Tensor:
    """``_highest``, with figures of about as many terms searched together, which spares padding."""
    widths = tally(terms.figures, len(terms.bends))
    highs, bands = torch.ones_like(terms.bends), (widths.log2() / 2.5).ceil().clamp(min=1)
    # A figure without terms has p = 1 everywhere.
    for band in bands[widths > 0].unique():
        inside = (bands == band) & (widths > 0)
        own, places = inside[terms.figures], inside.cumsum(0) - 1
        part = Terms(
            places[terms.figures[own]], terms.counts[own], terms.knots[own], terms.bends[inside]
        )
        highs[inside] = _highest(part, lines[inside], significance)
    return highs


def intervals(wanted: Sequence[Figures], confidence: float) -> list[list[Estimate]]:
    """For each of these, the estimate of each figure, with an interval at this confidence."""
    sides = [x.high for x in wanted] + [x.low for x in wanted]
    lines = torch.cat([x.high_bounds for x in wanted] + [x.low_bounds for x in wanted])
    moved, start = [], 0
    for terms in sides:
        moved.append(terms._replace(figures=terms.figures + start))
        start += len(terms.bends)
    terms = Terms(*map(torch.cat, zip(*moved, strict=True)))
    highs, lows = _highest_by_width(terms, lines, (1 - confidence) / 2).chunk(2)
    # An interval comes out empty only when it has missed. Widening it is safe.
    lows, highs = (1 - lows).minimum(highs), (1 - lows).maximum(highs)
    values = torch.cat([x.values for x in wanted]).maximum(lows).minimum(highs)
    tables = torch.stack([values, lows, highs], 1).split([len(x.values) for x in wanted])
    return [[Estimate(*row) for row in table.tolist()] for table in tables]
