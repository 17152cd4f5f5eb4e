"""The audit's rule. docs/audit-method.md has the proof."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..audit.evidence import AuditEvidence
from ..evidence.walk import Staircase, by_group, slack
from .certificate import certify
from .level_rule import LevelRule
from .method import Problem, Solution, too_few_rows


@dataclass(frozen=True, kw_only=True)
class Audited(LevelRule[AuditEvidence], pickled_as="audit"):
    """The walk over guesses and checked labels, at the level α(n + 1) − 1 − U w*.

    With a confidence, the threshold is certified instead.
    """

    family = "audit"
    needs_audit = True
    needs_all_rows = True
    takes_confidence = True

    def solve(self, problem: Problem[AuditEvidence]) -> Solution:
        found = super().solve(problem) if problem.confidence is None else certify(problem)
        problem.data.warn_of_missed_classes(found.threshold, problem.alpha)
        return found

    def _allowance(self, problem: Problem[AuditEvidence], size: Any) -> Any:
        design = problem.data.audit.design
        # The staircase gives G some slack, which is taken back here with as much again.
        return 1 + design.draw * design.ceiling + 2 * slack(size)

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
        data = problem.data
        short = [n for n, level in zip(problem.data.sizes, levels, strict=True) if level > n]
        if not short:
            return (
                (
                    f"Checks without an answer use up all of alpha={problem.alpha:g}, so every "
                    "label is returned. Answer them, or raise alpha."
                )
                if (data.audit.answers < 0).any()
                else None
            )
        room = problem.alpha * (min(short) + 1) - 1
        if room <= 1:
            return too_few_rows(min(short), problem.alpha, 2 / problem.alpha)
        budget = data.audit.design.learn + math.floor(4 * data.num_samples / (3 * room)) + 1
        return (
            f"The audit has too few checks for {1 - problem.alpha:.4g} coverage of {min(short):,} "
            f"rows, so every label is returned. A budget of {budget:,} would do, and ten times "
            "that gives steady sets. Or raise alpha."
        )
