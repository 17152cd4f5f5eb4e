"""An interval for coverage that stays honest when few checks disagree with the guesses."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..devices.backend import CPU


class Estimate(NamedTuple):
    """Coverage of the true label, and a confidence interval for it."""

    value: float
    low: float
    high: float


def _gamma_quantile(mean: float, variance: float, chance: float) -> float:
    if mean == 0:
        return 0.0
    shape = torch.tensor(mean**2 / variance, dtype=torch.float64, device=CPU)
    low, high = 0.0, float(shape + 50 * shape.sqrt() + 50)
    for _ in range(4):
        grid = torch.linspace(low, high, 257, dtype=torch.float64, device=CPU)
        place = int((torch.special.gammainc(shape, grid) < chance).sum().clamp(1, 256))
        low, high = float(grid[place - 1]), float(grid[place])
    return (low + high) / 2 * variance / mean


def _errors(weights: Tensor, ceiling: float, tail: float) -> tuple[float, float]:
    """How far below and above a sum of weighted rare events its mean may be.

    This is the gamma interval of Fay and Feuer (1997). Its upper end allows for one more event of
    the largest weight, so it is not empty when none was seen.
    """
    total, squares = float(weights.sum()), float(weights.square().sum())
    high = _gamma_quantile(total + ceiling, squares + ceiling**2, 1 - tail)
    return total - _gamma_quantile(total, squares, tail), high - total


def estimate(
    guessed: float, gains: Tensor, losses: Tensor, size: int, ceiling: float, confidence: float
) -> Estimate:
    """From the rows whose guess is covered, and the weights of the checks that say otherwise.

    ``gains`` and ``losses`` are ``[2, m]``: with unanswered rows as misses, and as hits.
    """
    tail = (1 - confidence) / 2
    z = NormalDist().inv_cdf(1 - tail)
    values, ends = [], []
    for side, sign in enumerate((-1, 1)):
        value = (guessed + float(gains[side].sum() - losses[side].sum())) / size
        value = min(max(value, 0.0), 1.0)
        checks = (
            _errors(gains[side], ceiling, tail)[side],
            _errors(losses[side], ceiling, tail)[1 - side],
        )
        # The rows are themselves a sample: Wilson's interval.
        spread = z * math.sqrt(size * value * (1 - value) + z**2 / 4)
        rows = (size * value + z**2 / 2 + sign * spread) / (size + z**2) - value
        # A pick's variance is w(w - 1), and not w².
        error = math.hypot(math.hypot(*checks) * math.sqrt(1 - 1 / ceiling) / size, rows)
        values.append(value)
        ends.append(min(max(value + sign * error, 0.0), 1.0))
    return Estimate(values[0], *ends)
