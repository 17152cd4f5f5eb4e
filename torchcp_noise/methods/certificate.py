"""Thresholds that hold for the audit in hand, with a stated confidence (docs/certificate.md)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..audit.evidence import AuditEvidence
from ..bounds.certified import Plain, Weighted, lowest_certified
from ..bounds.ragged import tally
from ..inputs.names import named
from .method import Method, Problem, Solution


def _delta(problem: Problem[AuditEvidence]) -> float:
    return 1 - (problem.confidence or 0)


def _shortfall(
    problem: Problem[AuditEvidence], outcome: str, rows: float, bound_per_weight: float
) -> str:
    """Why this many rows, whose b is at most that multiple of w*, could not be certified."""
    audit, alpha, delta = problem.data.audit, problem.alpha, _delta(problem)
    design, gaps = audit.design, int((audit.answers < 0).sum())
    # With no miss among n rows, p is (b / (b + α))ⁿ.
    ceiling = alpha / math.expm1(-math.log(delta) / max(rows, 1)) / bound_per_weight
    unanswered = f"{gaps:,} checks have no answer, and each counts as a miss."
    if gaps and ceiling >= design.ceiling:
        return f"{unanswered} That rules out {_promise(problem)}, so {outcome}. Answer them."
    if ceiling < 1 or design.ceiling == 1:
        least = math.ceil(math.log(delta) / math.log1p(-alpha))
        remedy = f"It takes at least {least:,} checked rows of each, so plan on more rows"
    else:
        ceiling = max(1, min(ceiling, design.ceiling / 1.25))
        budget = design.learn + math.ceil(4 * problem.data.num_samples / (3 * ceiling))
        remedy = f"A budget of {budget:,} would do, which `audit.extend` can reach"
    return (
        f"The audit has too few checks for {_promise(problem)}, so {outcome}. {remedy}. Or raise "
        "alpha." + f" Also, {unanswered} Answer those too." * bool(gaps)
    )


def _promise(problem: Problem[AuditEvidence]) -> str:
    return f"{1 - problem.alpha:.4g} coverage with a confidence of {problem.confidence:g}"


def certify(problem: Problem[AuditEvidence]) -> Solution:
    """For all rows or each group: X = (1 − w) 1{guess missed} + w 1{label missed} − α."""
    data, alpha, count = problem.data, problem.alpha, len(problem.data.sizes)
    rows = data.rows
    own = (rows.weights > 1) & (rows.scores[:, 0] != rows.scores[:, 1])
    scores = rows.scores.gather(1, (rows.weights > 0).long()[:, None])[:, 0]
    weights = rows.weights[own]
    jumps = torch.stack([1 - weights, weights], 1)
    plain = Plain(rows.groups[~own], scores[~own])
    weighted = Weighted(rows.groups[own], torch.full_like(weights, -alpha), rows.scores[own], jumps)
    bound = data.audit.design.ceiling - alpha
    threshold, totals = lowest_certified(plain, weighted, count, alpha, bound, _delta(problem))
    sizes, shortfall = tally(rows.groups, count), None
    if (short := threshold.isposinf()).any():
        # The budget has a fifth to spare, since another plan sets other rows aside.
        rows_to_expect = 0.8 * float(sizes[short].min())
        shortfall = _shortfall(problem, "every label is returned", rows_to_expect, 1)
    shape = () if data.groups is None else (count,)
    return Solution(threshold.view(shape), (-totals / sizes).view(shape), shortfall)


def _class_rows(data: AuditEvidence, alpha: float, bound: float) -> tuple[Plain, Weighted]:
    """X = a (1{class missed} − α) in the lane of each row's guess, and of its checked label."""
    rows, size = data.rows, data.audit.num_classes
    lanes, (guesses, labels) = rows.groups[:, None] * size + rows.classes, rows.classes.T
    confirmed = (rows.weights == 0) | (guesses == labels)
    gaps = ~confirmed & (labels < 0)
    overturned = ~confirmed & ~gaps
    # The guess's class loses w − 1 rows, and the label's gains w.
    sizes = torch.stack([1 - rows.weights, rows.weights], 1)[overturned].flatten()
    moved = lanes[overturned].flatten(), rows.scores[overturned].flatten()
    # A row with no answer may be a miss of any class.
    weights, classes = rows.weights[gaps, None], torch.arange(size, device=lanes.device)
    lost, worst = (1 - weights) * (guesses[gaps, None] == classes), weights * (1 - alpha)
    covered, missed = ((lost * (x - alpha) + worst).clamp(max=bound).flatten() for x in (0, 1))
    everywhere = (rows.groups[gaps, None] * size + classes).flatten()
    scores = torch.cat([moved[1], rows.scores[gaps, :1].expand_as(lost).flatten()])
    jumps = torch.cat([sizes, missed - covered])
    weighted = Weighted(
        torch.cat([moved[0], everywhere]),
        torch.cat([-alpha * sizes, covered]),
        torch.stack([scores, scores], 1),
        torch.stack([jumps, torch.zeros_like(jumps)], 1),
    )
    return Plain(lanes[confirmed, 0], rows.scores[confirmed, 0]), weighted


@dataclass(frozen=True, kw_only=True)
class AuditByClass(Method[AuditEvidence], pickled_as="audit_by_class"):
    """Certifies a threshold for each true class, with the confidence for each alone."""

    family = "audit_by_class"
    needs_audit = True
    needs_all_rows = True
    takes_confidence = True
    needs_confidence = True

    def solve(self, problem: Problem[AuditEvidence]) -> Solution:
        data, alpha, size = problem.data, problem.alpha, problem.data.audit.num_classes
        ceiling, count = data.audit.design.ceiling, len(data.sizes) * size
        bound = max(ceiling * (1 - alpha), (ceiling - 1) * alpha)
        plain, weighted = _class_rows(data, alpha, bound)
        threshold, totals = lowest_certified(plain, weighted, count, alpha, bound, _delta(problem))
        rows = data.rows
        # Each lane's rows by the checks. A row with no answer stays with its guess.
        moved = rows.weights * (rows.classes[:, 1] >= 0)
        lanes = rows.groups[:, None] * size + rows.classes.clamp(min=0)
        sizes = tally(lanes.flatten(), count, torch.stack([1 - moved, moved], 1).flatten())
        shortfall = self._shortfall(problem, threshold, sizes, tally(lanes[:, 0], count))
        shape = (size,) if data.groups is None else (-1, size)
        correction = -totals / sizes.clamp(min=1)
        return Solution(threshold.view(shape), correction.view(shape), shortfall)

    def solve_groups(self, problem: Problem[Any]) -> Solution:
        return self.solve(problem)

    def _shortfall(
        self, problem: Problem[AuditEvidence], threshold: Tensor, sizes: Tensor, guessed: Tensor
    ) -> str | None:
        size, short = problem.data.audit.num_classes, threshold.isposinf()
        if not (rare := short.view(-1, size).any(0).nonzero()[:, 0].tolist()):
            return None
        # Half the estimate leaves room for its error, and for checks that overturn a guess.
        rows = float(sizes.where(sizes > 0, guessed)[short].min()) / 2
        outcome = f"{len(rare)} of {size} classes ({named(rare, problem.classes)}) are in every set"
        return _shortfall(problem, outcome, rows, max(problem.alpha, 1 - problem.alpha))
