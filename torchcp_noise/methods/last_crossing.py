"""The last-crossing rule. docs/last-crossing.md has the proof."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..evidence.protocol import Evidence, Staircase
from ..noise.model import NoiseModel
from .level_rule import LevelRule


@dataclass(frozen=True, kw_only=True)
class LastCrossing(LevelRule, pickled_as="last_crossing"):
    """The least point after which G never again falls below its level."""

    family = "last_crossing"

    def spread(self, noise: NoiseModel) -> tuple[float, float]:
        return noise.channel.spread

    def threshold(self, data: Evidence, level: int) -> Tensor:
        points, levels = data.staircase(level)
        return points.masked_fill(levels >= level, -torch.inf).max()

    def staircase(self, data: Evidence) -> Staircase:
        return data.staircase()
