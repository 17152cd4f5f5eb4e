"""From checked outputs to evidence."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..inputs.outputs import check_not_nan, working_dtype
from ..noise.channel import Channel, Uniform
from ..scores import Custom, Ranked, Score
from .counted import exact_evidence
from .signed_cdf import SignedCDF


@dataclass(frozen=True)
class Scorer:
    """Turns checked ``[n, K]`` outputs into scores. ``by_class`` if the method tells them apart."""

    score: Score
    inputs: str
    by_class: bool

    def __call__(
        self, values: Tensor, dtype: torch.dtype, generator: torch.Generator | None
    ) -> Tensor:
        scores = self.score.apply(values, self.inputs, dtype, self.score.draws(values, generator))
        if isinstance(self.score, Custom):
            check_not_nan(scores, "score(logits)")
        return scores

    def signed_cdf(
        self, values: Tensor, labels: Tensor, channel: Channel, generator: torch.Generator | None
    ) -> SignedCDF:
        dtype = working_dtype(values)
        if isinstance(self.score, Ranked) and isinstance(channel, Uniform) and not self.by_class:
            draws = self.score.draws(values, generator)
            scores, columns = self.score.by_rank(values, labels, self.inputs, dtype, draws)
            return exact_evidence(scores, labels, channel, columns)
        return exact_evidence(self(values, dtype, generator), labels, channel)
