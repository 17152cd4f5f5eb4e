"""The finite-sample correction δ_FS, with β optimized (Section 3)."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ...bounds import bound
from ...bounds.solvers import solve_cvxpylayers, solve_torch
from ...devices.backend import CPU
from ...evidence.protocol import Evidence
from ...inputs.arguments import choice, integer
from ...inputs.pickling import exported
from ...noise.model import NoiseModel, check_noise
from ..method import Problem
from .adaptive import Adaptive

# Past this many classes the torch solver is the faster one.
_MAX_CONIC_CLASSES = 20


@exported
@dataclass(frozen=True, kw_only=True)
class FiniteSample(Adaptive):
    """Algorithm 1 with a correction that is valid at every n, for continuous scores.

    Args:
        solver: ``"cvxpylayers"`` is exact and differentiable in T, and ``"torch"`` scales to large
            K. ``"auto"`` takes the closed form for randomized response, cvxpylayers up to 20
            classes or when T requires grad, and torch otherwise. The bound is evaluated at the β
            found, so an inexact solver costs tightness and never coverage.
        optimistic: take the lower of this threshold and the standard one.

    Examples:
        >>> layer = tn.ConformalLayer(noise, method=tn.FiniteSample(solver="torch"))
        >>> layer.calibrate(logits, noisy_labels).method
        'finite_sample+'
    """

    family = "finite_sample"
    solver: Literal["auto", "cvxpylayers", "torch"] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        choice(self.solver, "solver", ("auto", "cvxpylayers", "torch"))

    def correction(self, noise: NoiseModel, num_samples: int) -> Tensor:
        """δ_FS for ``num_samples`` rows, as a 0-dim float64 tensor. It needs no data."""
        rate, size = check_noise(noise).redraw_rate, integer(num_samples, "num_samples", 1)
        traced = noise.graph is not None and torch.is_grad_enabled() and self.solver != "torch"
        if rate is not None and self.solver == "auto" and not traced:
            value = bound.uniform_bound(rate, size)
            return torch.tensor(value, dtype=torch.float64, device=CPU)
        by_noisy = noise.inverse_by_noisy
        small = self.solver == "auto" and noise.num_classes <= _MAX_CONIC_CLASSES
        solve = (
            solve_cvxpylayers if traced or small or self.solver == "cvxpylayers" else solve_torch
        )
        weight = bound.remainder_weight(noise.num_classes, size)
        ratio = bound.expected_gap(size) / weight
        # Any β is valid, so a solver that fails leaves the simplified one.
        fallback = bound.bound_at(by_noisy, bound.uniform_beta(by_noisy, noise.epsilon), size)
        delta = bound.bound_at(by_noisy, solve(by_noisy, ratio), size).fmin(fallback)
        if not traced:
            return delta
        tangent = weight * (solve_cvxpylayers(by_noisy, ratio, dual=True) * noise.inverse.T).sum()
        return delta + (tangent - tangent.detach())

    def planned(
        self, noise: NoiseModel, size: int, alpha: float, confidence: float | None
    ) -> float:
        return self.correction(noise, size).item()

    def delta(self, problem: Problem[Evidence]) -> Tensor:
        return self.correction(problem.noise, problem.data.num_samples)
