"""The asymptotic correction δ_asy (Section 4), which the paper recommends."""

import math
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from ...bounds import bridge
from ...evidence.protocol import Evidence
from ...inputs.arguments import choice, integer
from ...inputs.pickling import exported
from ..method import Problem, SamplesRows
from .adaptive import Adaptive

MAX_GRID_POINTS = 8192
MAX_SAMPLES = 1_000_000
_GRIDS = {"quantile": bridge.quantile_grid, "uniform": bridge.uniform_grid}


@exported
@dataclass(frozen=True, kw_only=True)
class Asymptotic(Adaptive, SamplesRows):
    """Algorithm 1 with a large-sample estimate of the ideal correction.

    Args:
        steps: the size of the coarsest grid. The finest has ``steps · 2**order`` points, at most
            8,192.
        samples: Monte Carlo samples of the bridge, from 100 to 1,000,000.
        order: the order of Richardson extrapolation. Zero is none, and understates δ.
        grid: ``"quantile"`` places the grid at quantiles of the labelled scores. ``"uniform"`` is
            the paper's grid, which understates δ when the scores bunch up.
        optimistic: take the lower of this threshold and the standard one.

    Examples:
        >>> layer = tn.ConformalLayer(noise, method=tn.Asymptotic(order=2, steps=100))
        >>> layer.calibrate(logits, noisy_labels).method
        'asymptotic+'
    """

    family = "asymptotic"
    steps: int = 400
    samples: int = 10_000
    order: int = 1
    grid: Literal["quantile", "uniform"] = "quantile"

    def __post_init__(self) -> None:
        super().__post_init__()
        limits = {"steps": (2, MAX_GRID_POINTS), "samples": (100, MAX_SAMPLES), "order": (0, 12)}
        for name, (low, high) in limits.items():
            object.__setattr__(self, name, integer(getattr(self, name), name, low, high))
        choice(self.grid, "grid", _GRIDS)
        if self.steps << self.order > MAX_GRID_POINTS:
            raise ValueError(
                f"The finest grid would have steps * 2**order = {self.steps << self.order:,} "
                f"points, and the limit is {MAX_GRID_POINTS:,}. Lower `steps` or `order`."
            )

    def delta(self, problem: Problem[Evidence]) -> Tensor:
        data = problem.data
        scores, labels = data.sample(problem.generator)
        steps = self.steps
        if self.grid == "quantile":
            # More points than rows would repeat points, and hide the gap to be extrapolated.
            steps = max(1, min(steps, len(scores) >> self.order))
        grid = _GRIDS[self.grid](scores.gather(1, labels[:, None])[:, 0], steps << self.order)
        covariance = bridge.covariance(scores, labels, data.channel, grid)
        estimates = bridge.expected_maxima(covariance, self.samples, self.order, problem.generator)
        # The supremum is at least the maximum over any grid.
        supremum = bridge.richardson(estimates).maximum(estimates[-1])
        # A few rows, or tied ones, can show no variance at all. Never ask less than `standard`.
        floor = (1 - problem.alpha) / data.num_samples
        delta = (supremum / math.sqrt(data.num_samples)).clamp(min=floor)
        return delta.nan_to_num(1.0)
