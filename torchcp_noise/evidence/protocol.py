"""What a method may ask of the calibration data, whether it is held exactly or as a sketch.

Throughout, ``G(t) = n F̂₀(t)`` is the total weight of the scores at or below t. It estimates how
many clean-label scores are at or below t. It is not monotone.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..noise.channel import Channel


def slack(num_samples: int) -> float:
    """How far a float64 sum of weights may fall short of a level and still count as reaching it.

    G often equals an integer level exactly. Without this, the order of the rows would decide.
    """
    return 1e-7 + 1e-12 * num_samples


def sample_capacity(num_classes: int) -> int:
    """The most rows that the bridge's covariance is estimated from."""
    return min(10_000, max(512, (1 << 21) // num_classes))


class Staircase(NamedTuple):
    """⌊M(s)⌋, where M(s) is the least value of G from just below s onwards.

    For s in ``(points[j − 1], points[j]]`` it is ``levels[j]``, and past the last point it is n.
    """

    points: Tensor
    levels: Tensor

    @classmethod
    def from_limits(cls, points: Tensor, limits: Tensor, num_samples: int) -> "Staircase":
        """From ascending points and G just below each. Points that change nothing are dropped."""
        levels = (limits + slack(num_samples)).floor().clamp(0, num_samples)
        levels = levels.flip(0).cummin(0).values.flip(0)
        rises = levels < torch.nn.functional.pad(levels[1:], (0, 1), value=num_samples)
        index = rises.nonzero()[:, 0]
        return cls(points[index], levels[index])


class Evidence(Protocol):
    """Calibration scores with their noisy labels. Thresholds are 0-dim, and +inf if not found."""

    channel: Channel

    @property
    def num_samples(self) -> int:
        """n."""

    @property
    def label_counts(self) -> Tensor:
        """``[K]`` float64 counts of the noisy labels."""

    def unbounded(self) -> Tensor:
        """The threshold that admits every label."""

    def order_statistic(self, rank: int) -> Tensor:
        """The ``rank``-th smallest score at a noisy label, counting from one."""

    def first_crossing(self, level: float, discount: float = 0.0) -> Tensor:
        """The least labelled score t with ``G(t) − discount · #{labelled <= t} >= level``."""

    def staircase(self, level: int | None = None) -> Staircase:
        """The staircase of G. Given a ``level``, it need only be right about that one."""

    def labelled_staircase(self) -> Staircase:
        """The staircase that G would have with no noise."""

    def peak(self, above: float) -> float:
        """The highest value of G that can be found, searched closely only past ``above``."""

    def sample(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Scores and labels of a uniform sample of at most ``sample_capacity`` rows."""

    def summary(self, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """Estimated clean-label coverage and mean size of the sets on the calibration rows."""
