"""Standard split conformal prediction (Algorithm A1), which covers the noisy label."""

from dataclasses import dataclass

from torch import Tensor

from ..evidence.protocol import Evidence, Staircase
from ..noise.model import NoiseModel
from .level_rule import LevelRule


@dataclass(frozen=True, kw_only=True)
class Standard(LevelRule, pickled_as="standard"):
    """The ⌈(n + 1)(1 − α)⌉-th smallest score at a noisy label."""

    family = "standard"
    noise_aware = False

    def spread(self, noise: NoiseModel) -> tuple[float, float]:
        return 0.0, 0.0

    def threshold(self, data: Evidence, level: int) -> Tensor:
        return data.order_statistic(level)

    def staircase(self, data: Evidence) -> Staircase:
        return data.labelled_staircase()
