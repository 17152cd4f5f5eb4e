"""An audit's thresholds when its rows come in clusters. Each cluster counts the same."""

import torch
from torch import Tensor

from ..audit.answers import is_answered
from ..audit.evidence import AuditEvidence
from ..devices.backend import CPU
from ..sampling.risk import Parts, least_threshold, least_units
from .certificate import in_every_set, lost_rows, promise
from .method import Problem, Solution


def _thresholds(problem: Problem[AuditEvidence], by_class: bool) -> tuple[Tensor, Tensor, Tensor]:
    """``[groups, classes or 1]`` thresholds, corrections, and counts of clusters behind each."""
    data, picked = problem.data, problem.data.rows.weights > 0
    columns = *data.clusters(), data.rows.groups, data.rows.classes[:, 1], data.rows.scores[:, 1]
    clusters, shares, groups, labels, scores = (x[picked] for x in columns)
    order = scores.argsort(stable=True)
    order = order[clusters[order].argsort(stable=True)]
    clusters, shares, groups, labels, scores = (
        x[order] for x in (clusters, shares, groups, labels, scores)
    )
    alphas = problem.alpha_by_class(shares).tolist() if by_class else [problem.alpha]
    found = []
    for group in range(len(data.sizes)):
        for label, alpha in enumerate(alphas):
            # A row without an answer is a missed member of every class.
            members = (groups == group) & (
                (labels == label) | ~is_answered(labels) | (not by_class)
            )
            units, unit_of = clusters[members].unique(return_inverse=True)
            finite = scores[members] < torch.inf
            sizes, lost = (unit_of[x].bincount(minlength=len(units)) for x in (finite, ~finite))
            own_shares = shares.new_zeros(len(units)).index_put_((unit_of,), shares[members])
            parts = Parts(scores[members][finite], sizes, lost, own_shares)
            threshold, excess = least_threshold(parts, alpha, problem.confidence)
            found.append((float(threshold), -excess, float(shares[members].sum())))
    table = torch.tensor(found, dtype=torch.float64, device=CPU).view(len(data.sizes), -1, 3)
    thresholds, corrections, sizes = table.unbind(2)
    return thresholds.to(scores.dtype), corrections, sizes


def _shortfall(problem: Problem[AuditEvidence], outcome: str, alpha: float, units: float) -> str:
    least = least_units(alpha, problem.confidence)
    return (units >= least and lost_rows(problem, outcome)) or (
        f"The checks amount to {units:.3g} whole clusters, and {promise(problem, alpha)} takes at "
        f"least {least:,}, so {outcome}. Plan on more clusters, or raise alpha. More rows from "
        "the same clusters would not help."
    )


def for_all_classes(problem: Problem[AuditEvidence]) -> Solution:
    """One threshold, or one for each group, for a random row of a new cluster."""
    threshold, correction, sizes = _thresholds(problem, by_class=False)
    shortfall, shape = None, () if problem.data.groups is None else (-1,)
    if (short := threshold.isposinf()).any():
        units = float(sizes[short].min())
        shortfall = _shortfall(problem, "every label is returned", problem.alpha, units)
    return Solution(threshold.reshape(shape), correction.reshape(shape), shortfall)


def for_each_class(problem: Problem[AuditEvidence]) -> Solution:
    """A threshold for each class, in each group."""
    (threshold, correction, sizes), shortfall = _thresholds(problem, by_class=True), None
    rare, outcome = in_every_set(problem, threshold)
    if rare:
        units = float(sizes[threshold.isposinf()].min())
        shortfall = _shortfall(problem, outcome, problem.least_alpha(rare), units)
    if problem.data.groups is None:
        threshold, correction = threshold[0], correction[0]
    return Solution(threshold.contiguous(), correction.contiguous(), shortfall)
