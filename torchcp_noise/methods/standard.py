"""Standard split conformal prediction (Algorithm A1), which covers the noisy label."""

from dataclasses import dataclass

from ..evidence.protocol import Staircases
from ..evidence.walk import Staircase
from ..noise.model import NoiseModel
from .level_rule import LevelRule
from .method import IgnoresNoise, Problem, TakesConfidence


@dataclass(frozen=True, kw_only=True)
class Standard(LevelRule[Staircases], IgnoresNoise, TakesConfidence, pickled_as="standard"):
    """The ⌈(n + 1)(1 − α)⌉-th smallest score at a noisy label."""

    family = "standard"

    def spread(self, noise: NoiseModel) -> tuple[float, float]:
        return 0.0, 0.0

    def staircase(self, problem: Problem[Staircases], level: int | None) -> Staircase:
        return problem.data.labelled_staircase()
