"""Thresholds that hold for the audit in hand, with a stated confidence (docs/certificate.md).

A *segment* is a set of rows with a threshold of its own: all, a group, a class, or a group's class.
"""

import math

import torch
from torch import Tensor

from ..audit.answers import is_answered, share_of
from ..audit.evidence import AuditEvidence
from ..bounds.certified import Plain, Weighted, lowest_certified
from ..bounds.ragged import tally
from ..inputs.names import named
from ..inputs.no_class import NONE_OF_THESE
from ..sampling.risk import least_units
from ..sampling.sample import split_weights
from .method import Problem, Solution


def _delta(problem: Problem[AuditEvidence]) -> float:
    return 1 - (problem.confidence or 0)


def promise(problem: Problem[AuditEvidence], alpha: float) -> str:
    """What was asked for, in words."""
    sure = "" if problem.confidence is None else f" with a confidence of {problem.confidence:g}"
    return f"{1 - alpha:.4g} coverage{sure}"


def lost_rows(problem: Problem[AuditEvidence], outcome: str) -> str | None:
    """What to say if rows that no set can cover are why no threshold was found."""
    audit, wanted = problem.data.audit, promise(problem, problem.alpha)
    if audit.counts.no_class and audit.counts.no_class >= audit.counts.unanswered:
        share = share_of(audit.design, audit.answers == NONE_OF_THESE)
        return (
            f"About {share:.1%} of the rows are 'none of these', and not even every label covers "
            f"those. That rules out {wanted}, so {outcome}. Raise alpha well above that share, or "
            "give the model the missing classes."
        )
    if gaps := audit.counts.unanswered + audit.counts.not_asked:
        return (
            f"{gaps:,} checks have no answer, and each counts as a miss. That rules out {wanted}, "
            f"so {outcome}. Answer them."
        )
    return None


def _shortfall(
    problem: Problem[AuditEvidence],
    outcome: str,
    alpha: float,
    rows: float,
    bound_per_weight: float,
) -> str:
    """Why this many rows, whose b is at most that multiple of w*, could not be certified."""
    audit, sample = problem.data.audit, problem.data.audit.design.sample
    # With no miss among n rows, p is (b / (b + α))ⁿ.
    max_weight = alpha / math.expm1(-math.log(_delta(problem)) / max(rows, 1)) / bound_per_weight
    if max_weight >= sample.max_weight and (cause := lost_rows(problem, outcome)):
        return cause
    if max_weight < 1 or sample.max_weight == 1:
        least = least_units(alpha, problem.confidence)
        remedy = f"It takes at least {least:,} checked rows of each, so plan on more rows"
    else:
        budget = sample.budget_for(max(1, min(max_weight, sample.max_weight / 1.25)))
        remedy = f"A budget of {budget:,} would do, which `audit.extend` can reach"
    gaps = audit.counts.unanswered
    return (
        f"The audit has too few checks for {promise(problem, alpha)}, so {outcome}. {remedy}. Or "
        "raise alpha." + f" Answer the {gaps:,} checks that have no answer, too." * bool(gaps)
    )


def for_all_classes(problem: Problem[AuditEvidence]) -> Solution:
    """For all rows or each group: X = (1 − w) 1{guess missed} + w 1{label missed} − α."""
    data, alpha, count = problem.data, problem.alpha, len(problem.data.sizes)
    rows = data.rows
    own = (rows.weights > 1) & (rows.scores[:, 0] != rows.scores[:, 1])
    scores = rows.scores.gather(1, (rows.weights > 0).long()[:, None])[:, 0]
    jumps = split_weights(rows.weights[own])
    plain = Plain(rows.groups[~own], scores[~own])
    weighted = Weighted(
        rows.groups[own], torch.full_like(jumps[:, 0], -alpha), rows.scores[own], jumps
    )
    alphas = jumps.new_full((count,), alpha)
    bounds = data.audit.design.sample.max_weight - alphas
    threshold, totals = lowest_certified(plain, weighted, alphas, bounds, _delta(problem))
    sizes, shortfall = tally(rows.groups, count), None
    if (short := threshold.isposinf()).any():
        # The budget has a fifth to spare, since another plan sets other rows aside.
        rows_to_expect = 0.8 * float(sizes[short].min())
        shortfall = _shortfall(problem, "every label is returned", alpha, rows_to_expect, 1)
    shape = () if data.groups is None else (count,)
    return Solution(threshold.view(shape), (-totals / sizes).view(shape), shortfall)


def _class_rows(data: AuditEvidence, alphas: Tensor, bounds: Tensor) -> tuple[Plain, Weighted]:
    """X = a (1{class missed} − α), in the segment of each row's guess and of its checked label.

    a is the row's weight in that class. ``alphas`` and ``bounds`` are ``[K]``.
    """
    rows, size = data.rows, len(alphas)
    segments, (guesses, labels) = rows.groups[:, None] * size + rows.classes, rows.classes.T
    confirmed = (rows.weights == 0) | (guesses == labels)
    gaps = ~confirmed & ~is_answered(labels)
    # The guess's class loses w − 1 rows, and the label's, if it has a class, gains w.
    moving = (~confirmed & ~gaps)[:, None] & (rows.classes >= 0)
    sizes, moved = split_weights(rows.weights)[moving], segments[moving]
    # A row with no answer may be a miss of any class.
    classes = torch.arange(size, device=segments.device)
    of_guess, of_label = split_weights(rows.weights[gaps]).T[:, :, None]
    lost, worst = of_guess * (guesses[gaps, None] == classes), of_label * (1 - alphas)
    covered, missed = ((lost * (x - alphas) + worst).minimum(bounds).flatten() for x in (0, 1))
    everywhere = (rows.groups[gaps, None] * size + classes).flatten()
    scores = torch.cat([rows.scores[moving], rows.scores[gaps, :1].expand_as(lost).flatten()])
    jumps = torch.cat([sizes, missed - covered])
    weighted = Weighted(
        torch.cat([moved, everywhere]),
        torch.cat([-alphas[moved % size] * sizes, covered]),
        torch.stack([scores, scores], 1),
        torch.stack([jumps, torch.zeros_like(jumps)], 1),
    )
    return Plain(segments[confirmed, 0], rows.scores[confirmed, 0]), weighted


def in_every_set(problem: Problem[AuditEvidence], threshold: Tensor) -> tuple[list[int], str]:
    """The classes that have no threshold in some group, and that in words."""
    size = problem.data.audit.num_classes
    rare = threshold.isposinf().view(-1, size).any(0).nonzero()[:, 0].tolist()
    return rare, f"{len(rare)} of {size} classes ({named(rare, problem.classes)}) are in every set"


def for_each_class(problem: Problem[AuditEvidence]) -> Solution:
    """A certified threshold for each class, in each group."""
    data, rows = problem.data, problem.data.rows
    alphas, most = problem.alpha_by_class(rows.weights), data.audit.design.sample.max_weight
    bounds, size = (most * (1 - alphas)).maximum((most - 1) * alphas), len(alphas)
    repeated = alphas.repeat(len(data.sizes)), bounds.repeat(len(data.sizes))
    threshold, totals = lowest_certified(
        *_class_rows(data, alphas, bounds), *repeated, _delta(problem)
    )
    # Each segment's rows by the checks. A row with no answer stays with its guess.
    factors = split_weights(rows.weights * is_answered(rows.classes[:, 1])) * (rows.classes >= 0)
    segments = rows.groups[:, None] * size + rows.classes.clamp(min=0)
    sizes, shortfall = tally(segments.flatten(), len(totals), factors.flatten()), None
    rare, outcome = in_every_set(problem, threshold)
    if rare:
        known = sizes.where(sizes > 0, tally(segments[:, 0], len(totals)))[threshold.isposinf()]
        # Half the estimate leaves room for its error, and for checks that overturn a guess.
        alpha, rows_to_expect = problem.least_alpha(rare), float(known.min()) / 2
        shortfall = _shortfall(problem, outcome, alpha, rows_to_expect, max(alpha, 1 - alpha))
    shape = (size,) if data.groups is None else (-1, size)
    return Solution(threshold.view(shape), (-totals / sizes.clamp(min=1)).view(shape), shortfall)
