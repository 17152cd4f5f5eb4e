"""Whether two labellings of the same rows agree more often than unrelated ones would."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..devices.backend import CPU

# Standard deviations that count as clear.
CLEAR = 3.0


def log_binomial_tail(hits: Tensor, rows: Tensor, chance: Tensor) -> Tensor:
    """An upper bound on log P(Binomial(rows, chance) >= hits).

    It is the lesser of Chernoff's and of Zubkov and Serov's (2013), which is exact to one count.
    """

    def divergence(count: Tensor) -> Tensor:
        rest = rows - count
        return count.xlogy(count / (rows * chance)) + rest.xlogy(rest / (rows * (1 - chance)))

    fewer = hits - 1
    deviations = (2 * divergence(fewer)).clamp(min=0).sqrt() * (fewer - rows * chance).sign()
    bound = torch.special.log_ndtr(-deviations).minimum(-divergence(hits))
    return torch.where(hits > rows * chance, bound, 0).nan_to_num(0)


class Kappa(NamedTuple):
    """Counts of rows, in the manner of Cohen's kappa.

    Attributes:
        surplus: the agreements beyond ``chance``.
        variance: of the surplus, were the rows of one labelling shuffled.
        room: the surplus if the second labelling copied the first.
        chance: the share of rows that agree by chance.
    """

    surplus: float
    variance: float
    room: float
    chance: float

    @classmethod
    def from_counts(cls, first: Tensor, second: Tensor, hits: float) -> "Kappa":
        """From ``[K]`` float64 counts of each labelling's classes, and how many rows agree."""
        rows = max(float(first.sum()), 1.0)
        first, second = first / rows, second / rows
        chance, skew = float(first @ second), float((first * second) @ (first + second))
        variance = rows * max(chance + chance**2 - skew, 0)
        return cls(hits - rows * chance, variance, rows * (1 - float(first @ first)), chance)

    @classmethod
    def between(cls, first: Tensor, second: Tensor, size: int) -> "Kappa":
        """From two ``[n]`` labellings with ``size`` classes."""
        counts = (torch.bincount(x.to(CPU), minlength=size).double() for x in (first, second))
        return cls.from_counts(next(counts), next(counts), float((first == second).sum()))

    @classmethod
    def of_sets(cls, sets: Tensor, labels: Tensor) -> "Kappa":
        """From ``[n, K]`` boolean sets, which agree with the ``[n]`` labels that they hold."""
        rates, sizes = sets.sum(0).double() / max(len(sets), 1), sets.sum(1).clamp(min=1)
        held, chances = sets.gather(1, labels[:, None]).sum(), rates[labels]
        # The room is the surplus if each label were a random member of its set.
        room = (torch.where(sets, (1 - rates).float(), 0).sum(1) / sizes).sum()
        sums = held - chances.sum(), chances @ (1 - chances), room, chances.mean().nan_to_num(0)
        return cls(*map(float, sums))

    def exceeds_chance(self, deviations: float = CLEAR) -> bool:
        """Whether the agreement is clearly real."""
        return self.surplus > deviations * math.sqrt(self.variance)

    def is_chance(self, least: float) -> bool:
        """Whether it is not, and also lies clearly below the share ``least`` of the room."""
        expected = max(least, 0) * self.room
        # Real agreement varies too, by no more than a count does.
        deviation = math.sqrt(self.variance + expected)
        return (
            expected > 0
            and not self.exceeds_chance()
            and self.surplus < expected - CLEAR * deviation
        )

    def promised(self, confidence: float) -> float:
        """The share of the room that a model with this mean top probability lays claim to."""
        return max(confidence - self.chance, 0) / max(1 - self.chance, 1e-12)
