"""From checked outputs to scores."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..inputs.arrays import working_dtype
from ..inputs.outputs import check_not_nan
from ..noise.channel import Channel, RandomizedResponse
from ..probabilities import top_of
from ..scores import Custom, Score
from .matrix import LazyScores, Recipe, ScoreMatrix


@dataclass(frozen=True)
class Scorer:
    """Turns checked ``[n, K]`` outputs into scores, for a method.

    Attributes:
        by_class: whether the method tells the classes apart.
        walks: whether it asks for a staircase.
    """

    score: Score
    inputs: str
    by_class: bool
    walks: bool

    def __call__(
        self, values: Tensor, dtype: torch.dtype, generator: torch.Generator | None
    ) -> Tensor:
        scores = self.score.apply(values, self.inputs, dtype, self.score.draws(values, generator))
        if isinstance(self.score, Custom):
            check_not_nan(scores, "score(logits)")
        return scores

    def matrix(
        self, values: Tensor, labels: Tensor, channel: Channel, generator: torch.Generator | None
    ) -> ScoreMatrix:
        # A user's function is called once for each row, since it may draw numbers or keep state.
        if isinstance(self.score, Custom):
            scores = self(values, working_dtype(values), generator)
            return ScoreMatrix(scores, labels, top=top_of(values, self.inputs))
        any_order = isinstance(channel, RandomizedResponse) and not self.by_class
        recipe = Recipe(self.score, self.inputs, any_order)
        return LazyScores(values, labels, self.score.draws(values, generator), recipe)
