"""Tests and intervals from Gaffke's test, for many figures at once. See docs/certificate.md."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..bounds.gaffke import p_value, rough_log_p
from ..bounds.ragged import padded, tally
from ..devices import backend
from ..inputs.pickling import exported

# An end is found to within this share of its distance from the estimate, and rounded outwards.
_PRECISION, _FINEST = 5e-3, 1e-6
# With few terms in all, there is room to test many stretches of θ in one call.
_TERMS_A_CALL, _MOST = 6_000, 12
_ROUGH_STEPS = 3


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


class _Tests(NamedTuple):
    """The tests of m figures, with their terms padded to one width.

    Attributes:
        knots, counts: ``[m, terms, 3]`` and ``[m, terms]``, as in ``Terms``.
        bends, estimates: ``[m, 1]`` places of the bend, and values of θ at which the X sum to zero.
        lines: ``[m, 2, 2]`` ends of the lines that bound X.
    """

    knots: Tensor
    counts: Tensor
    bends: Tensor
    estimates: Tensor
    lines: Tensor

    def select(self, figures: Tensor | slice) -> Self:
        return type(self)(*(x[figures] for x in self))

    def at(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of ``p_value`` at ``[m, 1]`` values of θ."""
        values = _values(self.knots, self.bends, theta)
        return values[:, 0], self.counts, _bounds(self.lines, theta)[:, 0]

    def rejects(self, ends: Tensor, significance: float) -> Tensor:
        """Whether p is small all along each stretch between ``[m, points]`` falling values of θ.

        It is, if it is small with each X at the largest value that it takes on the stretch.
        """
        values, bounds = _values(self.knots, self.bends, ends), _bounds(self.lines, ends)
        values = values[:, 1:].maximum(values[:, :-1])
        bounds = bounds[:, 1:].maximum(bounds[:, :-1])
        has_bend = (ends[:, 1:] < self.bends) & (self.bends < ends[:, :-1])
        values = values.maximum(self.knots[:, None, :, 1]).where(has_bend[..., None], values)
        counts = self.counts.repeat_interleave(values.shape[1], 0)
        found = p_value(values.flatten(0, 1), counts, bounds.flatten(), significance)
        return found.view_as(bounds) <= significance

    def rejects_above(self, theta: Tensor, significance: float) -> Tensor:
        """Whether p is small everywhere from ``[m, 1]`` values of θ up to one.

        On either side of the bend, the sum that p is about is convex in θ. So it is positive only
        if it is at θ, at the bend or at one, and p is at most the total of those three. Where some
        X rise and others fall, that is far closer than ``rejects`` comes on a long stretch.
        """
        own, bent, last = (
            p_value(*self.at(x), significance)[:, None]
            for x in (theta, self.bends, torch.ones_like(theta))
        )
        return own + bent * (self.bends > theta) + last <= significance


def _guess(tests: _Tests, significance: float) -> Tensor:
    """``[m, 1]`` guesses at where p falls to the significance, by the secant method.

    With u the share of the way from the estimate to one, y = log(−log p) is nearly a straight line
    in x = log(−log(1 − u)).
    """

    def theta(x: Tensor) -> Tensor:
        return 1 - (1 - tests.estimates) * (-x.exp()).exp().clamp(min=_FINEST)

    def excess(log_p: Tensor) -> Tensor:
        return (log_p / math.log(significance)).nan_to_num(1).clamp(min=0.1).log()[:, None]

    x, slope = torch.full_like(tests.bends, -2), torch.full_like(tests.bends, 1.3)
    y = excess(rough_log_p(*tests.at(theta(x))))
    for _ in range(_ROUGH_STEPS):
        step = (-y / slope).clamp(-3, 1.5)
        later = excess(rough_log_p(*tests.at(theta(x + step))))
        slope = ((later - y) / step).where(step.abs() > 1e-6, slope).clamp(0.3, 3)
        x, y = x + step, later
    # One true p takes out most of the approximation's error.
    x = x - y / slope
    return theta(x - excess(p_value(*tests.at(theta(x))).log()) / slope)


def _highest(tests: _Tests, significance: float) -> Tensor:
    """``[m]`` suprema of the θ whose p exceeds the significance.

    p is not monotone in θ. So this works down from one, and discards a stretch only if the test
    rejects all of it. A wrong guess can therefore cost time, and nothing else.
    """

    def tolerance(theta: Tensor, estimates: Tensor) -> Tensor:
        return (_PRECISION * (theta - estimates).abs()).clamp(min=_FINEST)

    # First comes all that lies above the guess, and then a short stretch across it. For most
    # figures, those two settle the end.
    guess = _guess(tests, significance)
    half = 0.49 * tolerance(guess, tests.estimates)
    highs, active = torch.ones_like(guess), torch.arange(len(guess), device=guess.device)
    # No stretch may be the point θ = 1 alone, where b can be zero.
    above = (guess + half).clamp(max=1 - _FINEST / 2)
    rising = (tests.knots.diff() > 0).flatten(1).any(1).nonzero()[:, 0]
    cleared = rising[tests.select(rising).rejects_above(above[rising], significance)[:, 0]]
    highs[cleared] = above[cleared]
    ends = torch.cat([highs, above, (above - 2 * half).clamp(min=0)], 1)
    while len(active):
        own = tests.select(active)
        count = own.rejects(ends, significance).long().cumprod(1).sum(1, keepdim=True)
        highs[active] = high = ends.gather(1, count)
        # The length of the stretch that was not rejected, or else of the last one.
        stopped = count < ends.shape[1] - 1
        step = -ends.diff().gather(1, count.clamp(max=ends.shape[1] - 2))
        done = (high <= 0) | (stopped & (step <= tolerance(high, own.estimates)))
        left = (~done).nonzero()[:, 0]
        stretches = min(max(_TERMS_A_CALL // max(own.counts[left].numel(), 1), 2), _MOST)
        step = torch.where(stopped, step / max(2.5, stretches / 2), step * 1.5)
        ends = (high - step * torch.arange(stretches + 1, device=high.device))[left].clamp(min=0)
        active = active[left]
    return highs[:, 0]


def _highest_by_width(terms: Terms, lines: Tensor, significance: float) -> Tensor:
    """``_highest``, with figures of about as many terms searched together, which spares padding."""
    widths, estimates = tally(terms.figures, len(terms.bends)), terms.roots().nan_to_num(0)
    highs, bands = torch.ones_like(terms.bends), (widths.log2() / 2).ceil().clamp(min=1)
    # A figure without terms has p = 1 everywhere.
    for band in bands[widths > 0].unique():
        inside = (bands == band) & (widths > 0)
        own, places = inside[terms.figures], inside.cumsum(0) - 1
        knots, counts = padded(
            places[terms.figures[own]], int(inside.sum()), terms.knots[own], terms.counts[own]
        )
        known = terms.bends[inside, None], estimates[inside, None], lines[inside]
        tests = _Tests(knots, counts, *known)
        parts = backend.chunks(len(counts), counts.shape[1], counts.device)
        highs[inside] = torch.cat([_highest(tests.select(x), significance) for x in parts])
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
