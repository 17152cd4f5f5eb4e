"""Choosing among cuts whose risk need not fall as they rise, by the fallback procedure."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_CUTS = 50


def candidate_cuts(scores: Tensor) -> Tensor:
    """Distinct quantiles of the scores of the units set aside, from the highest down."""
    ascending = scores.sort().values
    places = torch.arange(_CUTS, device=scores.device) * len(ascending) // _CUTS
    cuts: Tensor = ascending[places[places < len(ascending)]].unique().flip(0)
    return cuts


def lowest_passing(
    expected: list[float], p_value: Callable[[int], float], alpha: float, delta: float
) -> int | None:
    """The last of some falling cuts that passes its test. One of too high a risk does by chance δ.

    The highest cuts have too few checks to pass, so the tests start afresh at several, each with
    an equal part of δ. A cut that passes hands its significance on to the next (Wiens, 2003).

    Args:
        expected: for each cut, how many checks it should hold. They must not depend on the picks.
        p_value: of the hypothesis that the risk at the cut with this index is ``alpha`` or more.
        alpha: the risk to stay under.
        delta: one less the confidence.
    """
    starts, wanted = set(), 2 * math.log(1 / delta) / alpha
    while expected and wanted <= expected[-1]:
        starts.add(next(place for place, checks in enumerate(expected) if checks >= wanted))
        wanted *= 2
    starts = starts or {len(expected) - 1}
    significance, passed = 0.0, None
    for place in range(len(expected)):
        significance += delta / len(starts) * (place in starts)
        if significance and p_value(place) <= significance:
            passed = place
        else:
            significance = 0.0
    return passed
