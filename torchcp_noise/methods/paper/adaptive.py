"""Algorithm 1 of the paper, and its optimistic variant."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ...bounds.levels import least_level
from ...devices.backend import scalar
from ...evidence.protocol import Evidence
from ...inputs.arguments import flag
from ..diagnostics import check_optimism
from ..method import Kind, MarginalMethod, Method, Problem, Solution, too_few_rows


def paper_threshold(problem: Problem[Evidence], correction: float, discount: float = 0.0) -> Tensor:
    """Algorithm 1: the first labelled score at which F̂₀ reaches 1 − α + δ."""
    data = problem.data
    # The proof of coverage needs δ <= α. A level above one can only be reached by sampling error.
    if correction > problem.alpha * (1 + 1e-12):
        return data.unbounded()
    level = data.num_samples * (1 - problem.alpha + correction)
    return data.first_crossing(level, discount)


def rows_for_root_law(num_samples: int, alpha: float, correction: float) -> float:
    """The n at which a correction that falls as 1/√n drops below α, with a tenth to spare."""
    if correction <= alpha:
        return 2 * num_samples
    return max(1.1 * num_samples * (correction / alpha) ** 2, 1 / alpha)


@dataclass(frozen=True, kw_only=True)
class Optimistic(Method[Kind]):
    """A method with a ``+`` variant: the lower of its own threshold and the standard one."""

    optimistic: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "optimistic", flag(self.optimistic, "optimistic"))

    @property
    def name(self) -> str:
        """The name that selects this method."""
        return self.family + "+" * self.optimistic


@dataclass(frozen=True, kw_only=True)
class Adaptive(Optimistic[Evidence], MarginalMethod[Evidence]):
    """Algorithm 1 of the paper. Its variants differ in the correction δ alone."""

    @abstractmethod
    def delta(self, problem: Problem[Evidence]) -> Tensor:
        """The 0-dim correction δ, by which the estimated coverage must exceed 1 − α."""

    def solve(self, problem: Problem[Evidence]) -> Solution:
        data, alpha = problem.data, problem.alpha
        correction = self.delta(problem)
        value = correction.item()
        threshold = paper_threshold(problem, value)
        needed = rows_for_root_law(data.num_samples, alpha, value)
        if self.optimistic:
            standard = data.order_statistic(least_level(data.num_samples, alpha))
            if standard < threshold:
                check_optimism(data, standard, alpha)
            threshold, needed = threshold.minimum(standard), 1 / alpha - 1
        if not correction.requires_grad:
            correction = scalar(value, threshold, torch.float64)
        return Solution(threshold, correction, too_few_rows(data.num_samples, alpha, needed))
