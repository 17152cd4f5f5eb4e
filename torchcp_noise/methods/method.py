"""What every calibration method shares."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..inputs.arrays import first_true
from ..inputs.names import Names
from ..inputs.pickling import Versioned
from ..noise.model import NoiseModel


class Problem(NamedTuple):
    """Checked arguments of one calibration.

    Attributes:
        data: ``Evidence``, the ``Grouped`` evidence of several groups, or an audit's ``Checked``.
        noise: T, in the order of the scores' columns. For an audit, its working T.
        tabulate: whether p-values are wanted too.
        classes: names for the messages.
    """

    data: Any
    noise: NoiseModel
    alpha: float
    confidence: float | None
    generator: torch.Generator | None
    tabulate: bool = False
    classes: Names | None = None

    @property
    def groups(self) -> Names | None:
        """The names of the groups, if each gets its own threshold."""
        return getattr(self.data, "names", None)

    @property
    def sizes(self) -> list[int]:
        """The rows in each group, or in all."""
        return list(getattr(self.data, "sizes", [self.data.num_samples]))


class PValues(NamedTuple):
    """A score s in ``(points[j − 1], points[j]]`` has the p-value ``values[j]``.

    With groups, ``values`` go with ascending ``keys``, and a score takes the first at or after
    ``group · (len(points) + 1) + j``. A last value of one serves unseen groups.
    """

    points: Tensor
    values: Tensor
    keys: Tensor | None = None


class Solution(NamedTuple):
    """A threshold, the correction δ behind it, what to say if it is infinite, and p-values."""

    threshold: Tensor
    correction: Tensor
    shortfall: str | None = None
    p_values: PValues | None = None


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
        """The threshold for one body of evidence."""
        raise NotImplementedError

    def solve_groups(self, problem: Problem) -> Solution:
        """A threshold for each group, and the shortfall of the first that has one."""
        parts = [self.solve(problem._replace(data=part)) for part in problem.data.parts()]
        threshold = torch.stack([part.threshold for part in parts])
        correction = torch.stack([part.correction for part in parts])
        short = first_true(threshold.reshape(len(parts), -1).isposinf().any(1))
        return Solution(threshold, correction, None if short is None else parts[short].shortfall)

    def planned(
        self, noise: NoiseModel, size: int, alpha: float, confidence: float | None
    ) -> float:
        """The correction at n = ``size``, for a method that can tell without data."""
        raise ValueError(
            f"The correction of {self.name!r} depends on the data, so it cannot be planned. Use "
            "'descent', 'last_crossing', 'finite_sample', 'simplified' or 'standard'."
        )


def too_few_rows(num_samples: int, alpha: float, needed: float) -> str:
    """The text of a ``SmallSampleWarning``."""
    return (
        f"No threshold reaches {1 - alpha:.4g} coverage with {num_samples:,} calibration rows, so "
        f"every label is returned. About {max(math.ceil(needed), num_samples + 1):,} rows would "
        "do, or a larger alpha."
    )
