"""Macro-F1, the one figure whose interval is approximate. No exact one is narrow enough to use."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from ...bounds.ragged import tally
from ...sampling.checks import PARTS, STEPS, Checks, Entries
from ...sampling.figures import membership
from .report import Approximate


def _linearized(checks: Checks, entries: Entries, size: int, hopeful: bool) -> tuple[float, float]:
    """The mean F1 of the classes that occur, and its standard error.

    A pick without an answer counts as right if ``hopeful``, and otherwise as a false alarm and a
    miss.
    """
    rows, classes, steps, checked, marks = entries.select(checks.counted[entries.rows])
    marks, gaps, weights = marks.double() / PARTS, checks.unanswered[rows], checks.weights[rows]
    trust, shares = checks.trust(checks.expected.sum()), checks.shares[rows]
    members = membership(steps / STEPS, torch.where(gaps, marks, checked), weights, trust)
    hits = 2 * marks * (members if hopeful else members - gaps * weights) * shares
    both = (membership(marks, marks, weights, trust) + members) * shares
    totals = tally(classes, size, both)
    occurs = totals > 1e-9
    scores = (tally(classes, size, hits) / totals).where(occurs, 0).clamp(0, 1)
    # What each unit adds to the error of the mean, to first order.
    influence = (hits - scores[classes] * both) * (1 / totals).where(occurs, 0)[classes]
    units: Tensor = rows if checks.clusters is None else checks.clusters[rows]
    error = tally(units, len(checks.counted), influence).square().sum().sqrt()
    return float(scores.sum() / occurs.sum()), float(error / occurs.sum())


def macro_f1(checks: Checks, entries: Entries, size: int, confidence: float) -> Approximate:
    """From the entries that ``figures.f1_scores`` takes."""
    if (count := int((checks.weights > 0).sum())) == 0:
        return Approximate(math.nan, 0.0, 1.0)
    deviations = NormalDist().inv_cdf((1 + confidence) / 2)
    value, error = best, best_error = _linearized(checks, entries, size, hopeful=False)
    if checks.unanswered.any():
        best, best_error = _linearized(checks, entries, size, hopeful=True)
    low = value - deviations * error - 0.5 / count
    high = best + deviations * best_error + 0.5 / count
    return Approximate(value, max(0.0, low), min(1.0, high))
