"""What every calibration method shares."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..evidence.protocol import Evidence
from ..inputs.pickling import Versioned
from ..noise.model import NoiseModel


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
class Method(Versioned):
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

    def solve(self, problem: Problem) -> Solution:
        raise NotImplementedError

    def p_values(self, problem: Problem) -> PValues | None:
        return None

    def planned(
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
