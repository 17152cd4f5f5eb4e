"""What a method may ask of the calibration data, whether it is held exactly or as a sketch.

Throughout, ``G(t) = n F̂₀(t)`` is the total weight of the scores at or below t. It estimates how
many clean-label scores are at or below t. It is not monotone.
"""

from typing import Protocol

import torch
from torch import Tensor

from ..inputs.names import Names
from ..noise.channel import Channel
from .agreement import Agreement
from .walk import Staircase


def sample_capacity(num_classes: int) -> int:
    """The most rows that the bridge's covariance is estimated from."""
    return min(10_000, max(512, (1 << 21) // num_classes))


class Data(Protocol):
    """What all evidence has, be it of noisy labels or of an audit."""

    @property
    def groups(self) -> Names | None:
        """The names of the groups, if each gets its own threshold."""

    @property
    def sizes(self) -> list[int]:
        """The rows in each group, or in all."""

    def summary(self, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """Estimated clean-label coverage and mean size of the sets on the calibration rows."""


class Staircases(Data, Protocol):
    """Noisy labels as the walk reads them, for all groups at once."""

    def staircase(self, level: int | None = None) -> Staircase:
        """The staircase of G. Given a ``level``, it need only be right about that one."""

    def labelled_staircase(self) -> Staircase:
        """The staircase that G would have with no noise."""

    def walk(self, generator: torch.Generator | None, floored: bool) -> Staircase:
        """The staircase with ties between rows in a random order, rounded down if ``floored``."""


class Evidence(Staircases, Protocol):
    """One group's scores with their noisy labels. Thresholds are 0-dim, and +inf if not found."""

    channel: Channel
    num_samples: int
    # ``[K]`` float64 counts of the noisy labels.
    label_counts: Tensor

    @property
    def groups(self) -> None:
        return None

    @property
    def sizes(self) -> list[int]:
        return [self.num_samples]

    def agreement(self) -> Agreement:
        """How the labels agree with the model."""

    def unbounded(self) -> Tensor:
        """The threshold that admits every label."""

    def order_statistic(self, rank: int) -> Tensor:
        """The ``rank``-th smallest score at a noisy label, counting from one."""

    def first_crossing(self, level: float, discount: float = 0.0) -> Tensor:
        """The least labelled score t with ``G(t) − discount · #{labelled <= t} >= level``."""

    def peak(self, above: float) -> Tensor:
        """The highest value of G that can be found, searched closely only past ``above``."""

    def sample(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Scores and labels of a uniform sample of at most ``sample_capacity`` rows."""

    def coverage(self, threshold: Tensor) -> Tensor:
        """The first part of the ``summary``, to four decimals. That may be cheaper."""
