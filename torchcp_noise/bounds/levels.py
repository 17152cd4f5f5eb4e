"""The level m that the last-crossing rule asks of G. See docs/last-crossing.md for the proof.

With no noise it is the rank ⌈(n + 1)(1 − α)⌉ of standard conformal prediction. It depends on T and
n alone, so it is worked out on the host and costs an accelerator no synchronization.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import torch
from torch import Tensor

from ..devices.backend import CPU, chunks, lasting_tensors, scalar
from ..evidence.walk import by_group, slack

_INTERVALS = 64
# Shevtsova's constant for independent terms that need not be identically distributed.
_BERRY_ESSEEN = 0.56
# h is tabulated until it falls below exp(-50), at no more than this many points.
_LOG_REACH, _MAX_POINTS = 50.0, 1 << 16


def bennett(excess: Tensor, variance: Tensor | float, bound: float) -> Tensor:
    """Bennett's bound on the chance that a centred sum with terms up to ``bound`` exceeds this."""
    z = bound * excess / variance
    return torch.exp(-variance / bound**2 * ((1 + z) * z.log1p() - z))


def _tail_bound(excess: Tensor, variance: float, bound: float) -> Tensor:
    """h at positive points, for a sum whose variance is anywhere up to ``variance``."""
    ends = torch.linspace(0, math.sqrt(variance), _INTERVALS + 1, dtype=torch.float64, device=CPU)
    low, high, excess = ends[:-1], ends[1:], excess[:, None]
    cantelli = high**2 / (high**2 + excess**2)
    normal = torch.erfc(excess / (high * math.sqrt(2))) / 2 + _BERRY_ESSEEN * bound / low
    return cantelli.minimum(bennett(excess, high**2, bound)).minimum(normal).amax(1)


class Levels:
    """The chance of a miss at each level, for n rows and a noise spread (v, b)."""

    def __init__(self, num_samples: int, variance: float = 0.0, bound: float = 0.0) -> None:
        self.num_samples = num_samples
        # h never increases, so holding a tabulated value until the next one is on the safe side,
        # and so is holding the last one for ever.
        self._stride = 1
        self._tail = torch.zeros(1, dtype=torch.float64, device=CPU)
        if variance > 0:
            total, linear = num_samples * variance, bound * _LOG_REACH / 3
            reach = linear + math.sqrt(linear**2 + 2 * total * _LOG_REACH)  # Bernstein
            reach = min(math.ceil(reach), num_samples)
            self._stride = math.ceil(reach / _MAX_POINTS)
            excess = torch.arange(1, reach + self._stride + 1, self._stride, device=CPU).double()
            # The slack that G is given when it is compared with a level is paid for here.
            excess -= 2 * slack(num_samples)
            parts = chunks(len(excess), _INTERVALS, CPU)
            self._tail = torch.cat([_tail_bound(excess[part], total, bound) for part in parts])
        self._tables = torch.stack([self._tail, self._stride * (self._tail.cumsum(0) - self._tail)])

    def miss(self, levels: Tensor) -> Tensor:
        """p(m) at int64 levels from 0 to n."""
        index = (levels // self._stride).clamp(max=len(self._tail) - 1)
        tail, earlier = self._tables.to(levels.device)
        summed = earlier[index] + (levels - index * self._stride) * tail[index]
        # One correctly rounded division: 2/20 compares equal to alpha = 0.1. A GPU would multiply
        # by the reciprocal of a Python number.
        return torch.div(
            self.num_samples + 1 - levels + summed, scalar(self.num_samples + 1, summed)
        )

    def least(self, alpha: float, confidence: float | None) -> int:
        """The least level that is safe enough, or n + 1 if none is."""
        candidates = range(1, self.num_samples + 1)
        if confidence is None:

            def safe(level: int) -> bool:
                return float(self.miss(torch.tensor(level, device=CPU))) <= alpha
        else:
            counts, chances = _binomial(self.num_samples, alpha)

            def safe(level: int) -> bool:
                index = ((level - counts - 1) // self._stride).clamp(0, len(self._tail) - 1)
                failure = float(chances @ self._tail[index].masked_fill(counts >= level, 1))
                return failure * (1 + 1e-6) + 1e-20 <= 1 - confidence

        return 1 + bisect_left(candidates, True, key=safe)


def _binomial(trials: int, alpha: float) -> tuple[Tensor, Tensor]:
    """All but 1e-20 of Binomial(trials, 1 − α): its counts and their chances."""
    centre, reach = trials * (1 - alpha), 10 * math.sqrt(trials * alpha * (1 - alpha)) + 40
    first, last = max(0, math.floor(centre - reach)), min(trials, math.ceil(centre + reach))
    counts = torch.arange(first, last + 1, device=CPU)
    # Ratios of neighbouring terms avoid the cancellation in differences of huge factorials.
    later = counts[1:].double()
    steps = ((trials - later + 1) / later).log() + math.log1p(-alpha) - math.log(alpha)
    return counts, torch.nn.functional.pad(steps.cumsum(0), (1, 0)).softmax(0)


@lru_cache(maxsize=512)
def _levels(num_samples: int, spread: tuple[float, float]) -> Levels:
    with lasting_tensors():
        return Levels(num_samples, *spread)


def miss_chances(
    levels: Tensor, groups: Tensor | None, sizes: Sequence[int], spread: tuple[float, float]
) -> Tensor:
    """p(⌊m⌋) for each level m, at the size of its group."""
    if groups is None:
        return _levels(sizes[0], spread).miss(levels.long())
    distinct = sorted(set(sizes))
    tables = [_levels(size, spread).miss(torch.arange(size + 1, device=CPU)) for size in distinct]
    starts = dict(zip(distinct, accumulate(map(len, tables), initial=0), strict=False))
    offsets = by_group([starts[size] for size in sizes], groups, levels)
    return torch.cat(tables).to(levels.device)[levels.long() + offsets.long()]


@lru_cache(maxsize=4096)
def least_level(
    num_samples: int,
    alpha: float,
    confidence: float | None = None,
    spread: tuple[float, float] = (0.0, 0.0),
) -> int:
    """The level m, or n + 1 if there is none. By default, the standard conformal rank."""
    return _levels(num_samples, spread).least(alpha, confidence)
