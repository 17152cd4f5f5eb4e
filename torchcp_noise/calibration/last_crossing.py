"""The last-crossing rule, and standard conformal prediction as its noiseless case."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend import CPU, scalar
from ..noise.model import NoiseModel
from .evidence import Evidence, Staircase
from .levels import Levels, least_level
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
class LastCrossing(Method):
    """The least point after which G never again falls below its level."""

    family = "last_crossing"
    takes_confidence = True

    def _spread(self, noise: NoiseModel) -> tuple[float, float]:
        return noise._channel.spread

    def _threshold(self, data: Evidence, level: int) -> Tensor:
        points, levels = data.staircase(level)
        return points.masked_fill(levels >= level, -torch.inf).max()

    def _staircase(self, data: Evidence) -> Staircase:
        return data.staircase()

    def _planned(
        self, noise: NoiseModel, size: int, alpha: float, confidence: float | None
    ) -> float:
        level = least_level(size, alpha, confidence, self._spread(noise))
        return level / size - (1 - alpha) if level <= size else math.inf

    def _solve(self, problem: Problem) -> Solution:
        data, noise, alpha, confidence, _ = problem
        size = data.num_samples
        correction = scalar(self._planned(noise, size, alpha, confidence), data.label_counts)
        level = least_level(size, alpha, confidence, self._spread(noise))
        if level <= size:
            return Solution(self._threshold(data, level), correction)
        needed = least_size(lambda rows: self._planned(noise, rows, alpha, confidence) < math.inf)
        shortfall = too_few_rows(size, alpha, needed or MAX_PLANNED_ROWS)
        return Solution(data.unbounded(), correction, shortfall)

    def _p_values(self, problem: Problem) -> PValues | None:
        if problem.confidence is not None:
            return None
        size = problem.data.num_samples
        points, levels = self._staircase(problem.data)
        levels = torch.nn.functional.pad(levels.to(CPU).long(), (0, 1), value=size)
        return PValues(points, Levels(size, *self._spread(problem.noise)).miss(levels))
