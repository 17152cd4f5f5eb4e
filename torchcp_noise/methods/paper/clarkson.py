"""The heuristic of Clarkson et al. (2024), as Appendix B.6 restates it. For comparison only."""

import math
from dataclasses import dataclass

from ...evidence.protocol import Evidence
from ..method import MarginalMethod, Problem, Solution, too_few_rows
from .adaptive import paper_threshold, rows_for_root_law


@dataclass(frozen=True, kw_only=True)
class Clarkson(MarginalMethod[Evidence], pickled_as="clarkson"):
    """Algorithm 1 with ``i / (n + 1)`` for ``i / n``, and a correction that grows as √(K/n)."""

    family = "clarkson"

    def solve(self, problem: Problem[Evidence]) -> Solution:
        data, alpha, size = problem.data, problem.alpha, problem.data.num_samples
        shares = data.label_counts / size
        errors = shares * (1 - shares) ** size + (math.pi / size * shares).sqrt()
        correction = errors @ data.channel.distortion(shares)
        value = float(correction)
        threshold = paper_threshold(problem, value, discount=1 / (size + 1))
        needed = rows_for_root_law(size, alpha, value + 1 / (size + 1))
        return Solution(threshold, correction, too_few_rows(size, alpha, needed))
