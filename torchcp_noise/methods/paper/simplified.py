"""The finite-sample bound at randomized response's β, which needs no solver (Appendix B.5)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...bounds import bound
from ...devices.backend import CPU
from ...evidence.protocol import Evidence
from ...noise.model import NoiseModel
from ..method import Problem
from .adaptive import Adaptive


@dataclass(frozen=True, kw_only=True)
class Simplified(Adaptive, pickled_as="simplified"):
    """As valid as ``FiniteSample``, and looser away from randomized response."""

    family = "simplified"

    def planned(
        self, noise: NoiseModel, size: int, alpha: float, confidence: float | None
    ) -> float:
        if noise.redraw_rate is not None:
            return bound.uniform_bound(noise.redraw_rate, size)
        by_noisy = noise.inverse_by_noisy
        return float(bound.bound_at(by_noisy, bound.uniform_beta(by_noisy, noise.epsilon), size))

    def delta(self, problem: Problem[Evidence]) -> Tensor:
        value = self.planned(problem.noise, problem.data.num_samples, problem.alpha, None)
        return torch.tensor(value, dtype=torch.float64, device=CPU)
