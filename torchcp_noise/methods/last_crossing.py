"""The last-crossing rule. docs/last-crossing.md has the proof."""

from dataclasses import dataclass

from ..evidence.protocol import Staircases
from ..evidence.walk import Staircase
from .level_rule import LevelRule
from .method import Problem, TakesConfidence


@dataclass(frozen=True, kw_only=True)
class LastCrossing(LevelRule[Staircases], TakesConfidence, pickled_as="last_crossing"):
    """The least point after which G never again falls below its level."""

    family = "last_crossing"

    def staircase(self, problem: Problem[Staircases], level: int | None) -> Staircase:
        return problem.data.staircase(level)
