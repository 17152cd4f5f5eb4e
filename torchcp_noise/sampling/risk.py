"""The least threshold at which units with several parts miss few enough of them.

A unit is a cluster with its checked rows, or an example with its true tags. A part is missed if its
score is above the threshold. This is conformal risk control (Angelopoulos et al., 2024), and with a
confidence Gaffke's test.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..bounds.gaffke import p_value
from ..devices.backend import CPU

# Sums of shares often meet the level exactly, and rounding must not decide then.
_ROUNDING = 1e-9


class Parts(NamedTuple):
    """The parts of U units. A unit's X is its share times (its misses less α times its parts).

    Attributes:
        scores: the finite scores, unit by unit, and ascending within each.
        sizes: ``[U]`` counts of those scores.
        lost: ``[U]`` counts of further parts that no threshold covers, such as unanswered rows.
        shares: ``[U]`` float64 weights of each part of the unit. Its parts weigh one at most.
    """

    scores: Tensor
    sizes: Tensor
    lost: Tensor
    shares: Tensor

    def terms(self, covered: Tensor, alpha: float) -> Tensor:
        """``[U]`` values of X, if this many of each unit's scores are at or below the threshold."""
        return self.shares * ((1 - alpha) * (self.sizes + self.lost).double() - covered)


def least_units(alpha: float, confidence: float | None) -> int:
    """How many units it takes for any threshold to pass."""
    if confidence is None:
        return math.ceil(1 / alpha - 1 - _ROUNDING)
    return math.ceil(math.log1p(-confidence) / math.log1p(-alpha))


def p_at_least(terms: Tensor, alpha: float, significance: float | None = None) -> float:
    """The p-value of "the risk is α or more", from each unit's loss less α."""
    if len(terms) == 0:
        return 1.0
    terms, bound = terms.to(CPU)[None], torch.full((1,), 1 - alpha, dtype=terms.dtype, device=CPU)
    return float(p_value(terms, torch.ones_like(terms), bound, significance))


def _passes(terms: Tensor, alpha: float, confidence: float | None) -> bool:
    if confidence is None:
        return float(terms.sum()) + 1 - alpha <= _ROUNDING
    return p_at_least(terms, alpha, 1 - confidence) <= 1 - confidence


def _first_above(scores: Tensor, low: Tensor, high: Tensor, cut: Tensor, strictly: bool) -> Tensor:
    """In each ascending stretch ``[low, high)``, the first place above the cut, or not below it."""
    for _ in range(int((high - low).max()).bit_length()):
        middle = (low + high) // 2
        values = scores[middle.clamp(max=len(scores) - 1)]
        right = (values <= cut if strictly else values < cut) & (low < high)
        low, high = torch.where(right, middle + 1, low), torch.where(right, high, middle)
    return low


def least_threshold(parts: Parts, alpha: float, confidence: float | None) -> tuple[Tensor, float]:
    """The 0-dim least score that passes, or +inf, and the mean of X there over that of the parts.

    No X rises with the threshold, so a bisection is right. It never sorts the units together.
    """
    scores, ends = parts.scores, parts.sizes.cumsum(0)
    starts, threshold, excess = ends - parts.sizes, scores.new_full((), torch.inf), -math.inf
    low, high = starts, ends  # The scores that may still be the threshold.
    while len(open_units := (low < high).nonzero()[:, 0]):
        # The weighted median of the stretches' middles rules out a quarter of those at least.
        middles, order = scores[((low + high) // 2)[open_units]].sort()
        passed = (high - low)[open_units][order].cumsum(0)
        pivot = middles[(2 * passed < passed[-1]).sum()]
        above = _first_above(scores, low, high, pivot, strictly=True)
        terms = parts.terms(above - starts, alpha)
        if _passes(terms, alpha, confidence):
            threshold, high = pivot, _first_above(scores, low, above, pivot, strictly=False)
            excess = float(terms.sum() / (parts.shares @ (parts.sizes + parts.lost).double()))
        else:
            low = above
    return threshold, excess
