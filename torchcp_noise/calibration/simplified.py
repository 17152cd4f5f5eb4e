"""The finite-sample bound at randomized response's β, which needs no solver (Appendix B.5)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend import CPU
from ..noise.channel import Uniform
from ..noise.model import NoiseModel
from . import bound
from .method import Adaptive, Problem


@dataclass(frozen=True, kw_only=True)
class Simplified(Adaptive):
    """As valid as ``FiniteSample``, and looser away from randomized response."""

    family = "simplified"

    def _planned(
        self, noise: NoiseModel, size: int, alpha: float, confidence: float | None
    ) -> float:
        channel = noise._channel
        if isinstance(channel, Uniform):
            return bound.uniform_bound(channel.epsilon, size)
        beta = bound.uniform_beta(channel.by_noisy, noise.epsilon)
        return float(bound.bound_at(channel.by_noisy, beta, size))

    def _correction(self, problem: Problem) -> Tensor:
        value = self._planned(problem.noise, problem.data.num_samples, problem.alpha, None)
        return torch.tensor(value, dtype=torch.float64, device=CPU)
