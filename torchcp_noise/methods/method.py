"""What every calibration method shares."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ..devices.backend import CPU, deliver
from ..evidence.grouped import Grouped
from ..evidence.protocol import Data
from ..inputs.arrays import first_true
from ..inputs.names import Names
from ..inputs.pickling import Versioned
from ..noise.model import NoiseModel

Kind = TypeVar("Kind", bound=Data)


class Problem(NamedTuple, Generic[Kind]):
    """Checked arguments of one calibration.

    Attributes:
        data: the evidence, of the kind that the method declares.
        noise: T, in the order of the scores' columns. For an audit, the plan's working T.
        alpha: the miscoverage rate or, if each class has its own, the least of them.
        tabulate: whether p-values are wanted too.
        classes: names for the messages.
        alphas: the rate of each class, if they were given one by one.
    """

    data: Kind
    noise: NoiseModel
    alpha: float
    confidence: float | None
    generator: torch.Generator | None
    tabulate: bool = False
    classes: Names | None = None
    alphas: tuple[float, ...] | None = None

    @classmethod
    def of(cls, data: Any, noise: NoiseModel, alpha: float | tuple[float, ...], *rest: Any) -> Self:
        """From one ``alpha`` or one for each class, and the other fields in their order."""
        if isinstance(alpha, tuple):
            return cls(data, noise, min(alpha), *rest)._replace(alphas=alpha)
        return cls(data, noise, alpha, *rest)

    def alpha_by_class(self, like: Tensor) -> Tensor:
        """``[K]`` float64 miscoverage rates, on the device of ``like``."""
        if self.alphas is None:
            return like.new_full((self.noise.num_classes,), self.alpha, dtype=torch.float64)
        return torch.tensor(self.alphas, dtype=torch.float64, device=CPU).to(like.device)

    def least_alpha(self, classes: list[int]) -> float:
        """The least miscoverage rate among these classes."""
        return self.alpha if self.alphas is None else min(self.alphas[k] for k in classes)


class PValues(NamedTuple):
    """A score s in ``(points[j − 1], points[j]]`` has the p-value ``values[j]``.

    With groups, ``values`` go with ascending ``keys``, and a score takes the first at or after
    ``group · (len(points) + 1) + j``. A last value of one serves unseen groups.
    """

    points: Tensor
    values: Tensor
    keys: Tensor | None = None

    def to(self, device: torch.device) -> "PValues":
        keys = None if self.keys is None else self.keys.to(device)
        return PValues(deliver(self.points, device), deliver(self.values, device), keys)


class Solution(NamedTuple):
    """What a method finds.

    Attributes:
        threshold: in the dtype of the scores. +inf admits every label.
        correction: float64 and of the same shape: what was added to the coverage level 1 − α.
        shortfall: the text of the warning that is raised if a threshold is +inf.
        p_values: if the problem asked for them, and the method has them.
    """

    threshold: Tensor
    correction: Tensor
    shortfall: str | None = None
    p_values: PValues | None = None


@dataclass(frozen=True, kw_only=True)
class Method(Versioned, Generic[Kind], ABC):
    """A rule from one ``Kind`` of evidence to a threshold. Its fields are its options.

    What a method can do is its type. It derives from ``MarginalMethod`` or ``ClassWiseMethod``, and
    from those of the marks below them that apply.
    """

    family: ClassVar[str]

    @property
    def name(self) -> str:
        """The name that selects this method."""
        return self.family

    @abstractmethod
    def solve(self, problem: Problem[Kind]) -> Solution:
        """The threshold for one group of rows, or for all.

        It must draw from ``problem.generator`` alone, and leave the evidence as it is. Where the
        rows are too few, it returns +inf with a ``shortfall``, and does not raise.
        """

    def solve_groups(self, problem: Problem[Grouped]) -> Solution:
        """A threshold for each group, and the shortfall of the first that has one."""
        each: Iterator[Any] = problem.data.parts()
        parts = [self.solve(Problem(part, *problem[1:])) for part in each]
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


@dataclass(frozen=True, kw_only=True)
class MarginalMethod(Method[Kind]):
    """Finds one 0-dim threshold for all classes, through the questions that its evidence answers.

    It must not read a score by its class: a row's scores may be in any order, or in a sketch.
    """


@dataclass(frozen=True, kw_only=True)
class ClassWiseMethod(Method[Kind]):
    """Finds ``[K]`` thresholds, one for each class, at the rates of ``problem.alpha_by_class``.

    Its evidence holds every row, with the score of class k in column k. So it cannot use ``bins``.
    """


class TakesConfidence:
    """Marks a method that honours ``problem.confidence``. Any other is refused one."""


class UsesAudit:
    """Marks a method whose evidence is an audit's, and not that of noisy labels under T."""


class IgnoresNoise:
    """Marks a method that does not use T, so that T may change, or be wrong, without harm."""


class SamplesRows:
    """Marks a method that calls ``Evidence.sample``, so that a sketch must keep some rows."""


def too_few_rows(num_samples: int, alpha: float, needed: float) -> str:
    """The text of a ``SmallSampleWarning``."""
    return (
        f"No threshold reaches {1 - alpha:.4g} coverage with {num_samples:,} calibration rows, so "
        f"every label is returned. About {max(math.ceil(needed), num_samples + 1):,} rows would "
        "do, or a larger alpha."
    )
