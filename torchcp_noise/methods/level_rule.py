"""What the rules share that compare a count with a level which needs no data."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..bounds.levels import Levels, least_level
from ..devices.backend import CPU, scalar
from ..evidence.protocol import Evidence, Staircase
from ..noise.model import NoiseModel
from .method import Method, Problem, PValues, Solution, too_few_rows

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
class LevelRule(Method):
    """A rule with an integer level, and so with p-values and `confidence`."""

    takes_confidence = True

    def spread(self, noise: NoiseModel) -> tuple[float, float]:
        """The noise (v, b) that the level allows for."""
        raise NotImplementedError

    def threshold(self, data: Evidence, level: int) -> Tensor:
        """The threshold at this level."""
        raise NotImplementedError

    def staircase(self, data: Evidence) -> Staircase:
        """The thresholds at all levels."""
        raise NotImplementedError

    def planned(
        self, noise: NoiseModel, size: int, alpha: float, confidence: float | None
    ) -> float:
        level = least_level(size, alpha, confidence, self.spread(noise))
        return level / size - (1 - alpha) if level <= size else math.inf

    def solve(self, problem: Problem) -> Solution:
        data, noise, alpha, confidence, _ = problem
        size = data.num_samples
        correction = scalar(self.planned(noise, size, alpha, confidence), data.label_counts)
        level = least_level(size, alpha, confidence, self.spread(noise))
        if level <= size:
            return Solution(self.threshold(data, level), correction)
        needed = least_size(lambda rows: self.planned(noise, rows, alpha, confidence) < math.inf)
        shortfall = too_few_rows(size, alpha, needed or MAX_PLANNED_ROWS)
        return Solution(data.unbounded(), correction, shortfall)

    def p_values(self, problem: Problem) -> PValues | None:
        if problem.confidence is not None:
            return None
        size = problem.data.num_samples
        points, levels = self.staircase(problem.data)
        levels = torch.nn.functional.pad(levels.to(CPU).long(), (0, 1), value=size)
        return PValues(points, Levels(size, *self.spread(problem.noise)).miss(levels))
