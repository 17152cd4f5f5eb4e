"""The two methods of an audit. docs/audit-method.md and docs/certificate.md have the proofs."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..audit.evidence import AuditEvidence
from ..bounds.chance import log_binomial_tail
from ..bounds.ragged import tally
from ..devices.backend import CPU
from ..evidence.walk import Staircase, by_group, slack
from ..inputs.names import named
from ..inputs.warnings import warn
from . import certificate, clustered
from .level_rule import LevelRule
from .method import ClassWiseMethod, Problem, Solution, TakesConfidence, UsesAudit, too_few_rows

# A class's misses must be this unlikely at the rate alpha before it is called mostly missed.
_SURPRISE = 0.01


@dataclass(frozen=True, kw_only=True)
class Audited(LevelRule[AuditEvidence], UsesAudit, TakesConfidence, pickled_as="audit"):
    """The walk over guesses and checked labels, at the level α(n + 1) − 1 − U w*.

    U is the sample's ``level_offset``, and w* its ``max_weight``. With a confidence the threshold
    is certified instead, and with clusters it comes from risk control.
    """

    family = "audit"

    def solve(self, problem: Problem[AuditEvidence]) -> Solution:
        independent = problem.data.audit.design.sample.clusters is None
        if independent and problem.confidence is None:
            found = super().solve(problem)
        else:
            problem = problem._replace(data=problem.data.on_host())
            found = (certificate.for_all_classes if independent else clustered.for_all_classes)(
                problem
            )
        _warn_of_misses(problem, found.threshold)
        return found

    def _allowance(self, problem: Problem[AuditEvidence], size: Any) -> Any:
        sample = problem.data.audit.design.sample
        # The staircase gives G some slack, which is taken back here with as much again.
        return 1 + sample.level_offset * sample.max_weight + 2 * slack(size)

    def level(self, problem: Problem[AuditEvidence], size: int) -> float:
        return float(size - problem.alpha * (size + 1) + self._allowance(problem, size))

    def staircase(self, problem: Problem[AuditEvidence], level: int | None) -> Staircase:
        return problem.data.staircase()

    def miss(
        self, problem: Problem[AuditEvidence], levels: Tensor, groups: Tensor | None
    ) -> Tensor:
        size = by_group(problem.data.sizes, groups, levels)
        chances: Tensor = (size - levels + self._allowance(problem, size)) / (size + 1)
        return chances

    def shortfall(self, problem: Problem[AuditEvidence], levels: list[float]) -> str | None:
        audit, alpha = problem.data.audit, problem.alpha
        short = [n for n, level in zip(problem.data.sizes, levels, strict=True) if level > n]
        if not short:
            return certificate.lost_rows(problem, "every label is returned")
        if (room := alpha * (min(short) + 1) - 1) <= 1:
            return too_few_rows(min(short), alpha, 2 / alpha)
        return (
            f"The audit has too few checks for {1 - alpha:.4g} coverage of {min(short):,} rows, so "
            f"every label is returned. A budget of {audit.design.sample.budget_for(room) + 1:,} "
            "would do, and ten times that gives steady sets. Or raise alpha."
        )


@dataclass(frozen=True, kw_only=True)
class AuditByClass(
    ClassWiseMethod[AuditEvidence], UsesAudit, TakesConfidence, pickled_as="audit_by_class"
):
    """Finds a threshold for each true class, with the confidence for each alone."""

    family = "audit_by_class"

    def solve(self, problem: Problem[AuditEvidence]) -> Solution:
        independent = problem.data.audit.design.sample.clusters is None
        problem = problem._replace(data=problem.data.on_host())
        return (certificate.for_each_class if independent else clustered.for_each_class)(problem)

    def solve_groups(self, problem: Problem[Any]) -> Solution:
        return self.solve(problem)


def _warn_of_misses(problem: Problem[AuditEvidence], threshold: Tensor) -> None:
    """Warn if the checks show a class whose rows the sets mostly miss."""
    rows, size, alpha = problem.data.rows, problem.data.audit.num_classes, problem.alpha
    missed = rows.scores[:, 1] > threshold.to(rows.scores.device).reshape(-1)[rows.groups]
    labels, answered = rows.classes[:, 1].clamp(min=0), rows.classes[:, 1] >= 0
    counts = torch.stack([tally(labels, size, x) for x in (answered, answered & missed)])
    checks, misses = counts.to(CPU)
    if not (2 * misses > checks).any():
        return
    # The misses must be far too many for the rate alpha, and clearly over half of the checks.
    at_alpha, at_half = (
        log_binomial_tail(misses, checks, torch.full_like(checks, rate)) for rate in (alpha, 0.5)
    )
    surprising = at_alpha < math.log(_SURPRISE / int((checks > 0).sum()))
    found = (surprising & ((at_half < math.log(0.05)) | (3 * misses > 2 * checks))).nonzero()[:, 0]
    if len(found):
        warn(
            f"The sets mostly miss the class {named(found.tolist(), problem.classes)}: "
            f"{misses[found].sum():.0f} of {checks[found].sum():.0f} checked rows. Coverage "
            f"of {1 - alpha:.4g} holds on average over all rows, and not within each class. "
            "For that, pass method='audit_by_class' and a `confidence`."
        )
