"""What every calibration method shares."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._arguments import flag
from .._backend import scalar
from ..noise.model import NoiseModel
from .diagnostics import check_optimism
from .evidence import Evidence
from .levels import least_level


class Problem(NamedTuple):
    """Checked arguments of one calibration."""

    data: Evidence
    noise: NoiseModel
    alpha: float
    confidence: float | None
    generator: torch.Generator | None


class Solution(NamedTuple):
    """A threshold, the correction δ behind it, and a warning for the user, if there is one."""

    threshold: Tensor
    correction: Tensor
    shortfall: str | None = None


class PValues(NamedTuple):
    """A score s in ``(points[j − 1], points[j]]`` has the p-value ``values[j]``."""

    points: Tensor
    values: Tensor


@dataclass(frozen=True, kw_only=True)
class Method:
    """A rule from evidence to a threshold. Its fields are its options."""

    family: ClassVar[str]
    noise_aware: ClassVar[bool] = True
    takes_confidence: ClassVar[bool] = False
    needs_all_rows: ClassVar[bool] = False
    needs_sample: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The name that selects this method."""
        return self.family

    def _solve(self, problem: Problem) -> Solution:
        raise NotImplementedError

    def _p_values(self, problem: Problem) -> PValues | None:
        return None

    def _planned(
        self, noise: NoiseModel, size: int, alpha: float, confidence: float | None
    ) -> float:
        """The correction at n = ``size``, for a method that can tell without data."""
        raise ValueError(
            f"The correction of {self.name!r} depends on the data, so it cannot be planned. Use "
            "'last_crossing', 'finite_sample', 'simplified' or 'standard'."
        )


def too_few_rows(num_samples: int, alpha: float, needed: float) -> str:
    """The text of a ``SmallSampleWarning``."""
    return (
        f"No threshold reaches {1 - alpha:.4g} coverage with {num_samples:,} calibration rows, so "
        f"every label is returned. About {max(math.ceil(needed), num_samples + 1):,} rows would "
        "do, or a larger alpha."
    )


def paper_threshold(problem: Problem, correction: float, discount: float = 0.0) -> Tensor:
    """Algorithm 1: the first labelled score at which F̂₀ reaches 1 − α + δ."""
    # The proof of coverage needs δ <= α. A level above one can only be reached by sampling error.
    if correction > problem.alpha * (1 + 1e-12):
        return problem.data.unbounded()
    level = problem.data.num_samples * (1 - problem.alpha + correction)
    return problem.data.first_crossing(level, discount)


def rows_for_root_law(num_samples: int, alpha: float, correction: float) -> float:
    """The n at which a correction that falls as 1/√n drops below α, with a tenth to spare."""
    if correction <= alpha:
        return 2 * num_samples
    return max(1.1 * num_samples * (correction / alpha) ** 2, 1 / alpha)


@dataclass(frozen=True, kw_only=True)
class Optimistic(Method):
    """A method with a ``+`` variant: the lower of its own threshold and the standard one."""

    optimistic: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "optimistic", flag(self.optimistic, "optimistic"))

    @property
    def name(self) -> str:
        """The name that selects this method."""
        return self.family + "+" * self.optimistic


@dataclass(frozen=True, kw_only=True)
class Adaptive(Optimistic):
    """Algorithm 1 of the paper. Its variants differ in the correction δ alone."""

    def _correction(self, problem: Problem) -> Tensor:
        raise NotImplementedError

    def _solve(self, problem: Problem) -> Solution:
        data, alpha = problem.data, problem.alpha
        correction = self._correction(problem)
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
