"""What the rules share that compare a count with a level which needs no data."""

import math
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..bounds.levels import least_level, miss_chances
from ..devices.sorting import sort_values
from ..evidence.walk import Staircase, by_group
from ..noise.model import NoiseModel
from .method import Kind, MarginalMethod, Problem, PValues, Solution, too_few_rows

MAX_PLANNED_ROWS = 10**10


def least_size(enough: Callable[[int], bool]) -> int | None:
    """A size that is enough while the one before is not, or None past ``MAX_PLANNED_ROWS``."""
    low, high = 0, 1
    while not enough(high):
        if high == MAX_PLANNED_ROWS:
            return None
        low, high = high, min(2 * high, MAX_PLANNED_ROWS)
    return low + 1 + bisect_left(range(low + 1, high), True, key=enough)


@dataclass(frozen=True, kw_only=True)
class LevelRule(MarginalMethod[Kind]):
    """The threshold is the last point at which a staircase of G is below the level m.

    The level needs no data, so the staircase gives p-values, and serves all groups at once.
    """

    def spread(self, noise: NoiseModel) -> tuple[float, float]:
        """The noise (v, b) that the level allows for."""
        return noise.channel.spread

    def level(self, problem: Problem[Kind], size: int) -> float:
        """m for ``size`` rows. Above that, every label is returned."""
        return least_level(size, problem.alpha, problem.confidence, self.spread(problem.noise))

    @abstractmethod
    def staircase(self, problem: Problem[Kind], level: int | None) -> Staircase:
        """The thresholds at all levels. Given a ``level``, it need only be right about that one.

        If the evidence has groups, the staircase must have those of all of them.
        """

    def miss(self, problem: Problem[Kind], levels: Tensor, groups: Tensor | None) -> Tensor:
        """The least α whose level is at most each of these."""
        return miss_chances(levels, groups, problem.data.sizes, self.spread(problem.noise))

    def shortfall(self, problem: Problem[Kind], levels: list[float]) -> str | None:
        """What to say of the first group whose threshold is infinite."""
        size = next(
            (n for n, level in zip(problem.data.sizes, levels, strict=True) if level > n), None
        )
        if size is None:
            return None
        needed = least_size(lambda rows: self.level(problem, rows) <= rows)
        return too_few_rows(size, problem.alpha, needed or MAX_PLANNED_ROWS)

    def planned(
        self, noise: NoiseModel, size: int, alpha: float, confidence: float | None
    ) -> float:
        without_data: Problem[Any] = Problem(None, noise, alpha, confidence, None)
        return _correction(self.level(without_data, size), size, alpha)

    def solve(self, problem: Problem[Kind]) -> Solution:
        sizes, grouped = problem.data.sizes, problem.data.groups is not None
        by_size = {size: self.level(problem, size) for size in set(sizes)}
        levels = [by_size[size] for size in sizes]
        tabulate = problem.tabulate and problem.confidence is None
        steps = self.staircase(problem, None if tabulate or grouped else math.ceil(levels[0]))
        corrections = [_correction(m, n, problem.alpha) for m, n in zip(levels, sizes, strict=True)]
        each = torch.arange(len(sizes), device=steps.levels.device) if grouped else None
        correction = by_group(corrections, each, steps.levels)
        threshold = steps.thresholds(levels).masked_fill(correction.isinf(), torch.inf)
        table = self._p_values(problem, steps, each) if tabulate else None
        return Solution(threshold, correction, self.shortfall(problem, levels), table)

    def solve_groups(self, problem: Problem[Any]) -> Solution:
        return self.solve(problem)

    def _p_values(self, problem: Problem[Kind], steps: Staircase, each: Tensor | None) -> PValues:
        # Past its last point, a staircase stands at n.
        levels = torch.cat(
            [steps.levels, by_group(problem.data.sizes, each, steps.levels).reshape(-1)]
        )
        if steps.groups is None or each is None:
            return PValues(steps.points, self.miss(problem, levels, None).clamp(max=1))
        points, groups = sort_values(steps.points), torch.cat([steps.groups, each])
        places = torch.searchsorted(points, steps.points)
        keys = groups * (len(points) + 1) + pad(places, (0, len(each)), value=len(points))
        order = keys.argsort(stable=True)
        values = self.miss(problem, levels, groups).clamp(max=1)[order]
        return PValues(points, pad(values, (0, 1), value=1), keys[order])


def _correction(level: float, size: int, alpha: float) -> float:
    return level / size - (1 - alpha) if level <= size else math.inf
