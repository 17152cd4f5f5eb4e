"""The reserve s of ``descent_by_class``. docs/descent.md has the formulas and the proof."""

import torch
from torch import Tensor

from ..devices.backend import chunks
from ..noise import moments
from ..noise.channel import Channel

_RATES = 200
# The range of j is cut into this many pieces, and the worst piece so far is cut again.
_PIECES, _ROUNDS = 12, 16


class Reserves:
    """The reserves of one T at any n: ``[K]``, or ``[1]`` where all classes are alike."""

    def __init__(self, channel: Channel) -> None:
        self.lowest, self.highest, widest = moments.extremes(channel)
        self.variances = moments.variances(channel)
        count = moments.affordable_rates(channel, _RATES)
        rates = torch.logspace(-4, 1, count, dtype=torch.float64, device=widest.device)
        self._rates = rates / widest[:, None]
        self._moments = moments.log_moments(channel, self._rates)

    def _bound(self, part: slice, first: Tensor, last: Tensor, rows: int) -> Tensor:
        """A reserve that serves every j from ``first`` to ``last``, which are ``[k, pieces]``."""
        own, other = (variance[part, None] for variance in self.variances)
        # Scarf's bound falls with j, and Chernoff's is convex in j at each rate.
        scarf = (own + (rows - first) / first * other) / 4
        rates, own, other = (values[part, None] for values in (self._rates, *self._moments))

        def chernoff(count: Tensor) -> Tensor:
            count = count[:, :, None]
            return (count * own + (rows - count) * other - 1 - rates.log() - count.log()) / rates

        return scarf.minimum(chernoff(first).maximum(chernoff(last)).amin(2))

    def _largest(self, part: slice, rows: int) -> Tensor:
        shares = torch.linspace(0, 1, _PIECES + 1, dtype=torch.float64, device=self._rates.device)
        firsts = torch.ones_like(self._rates[part, :1])
        lasts, bounds = rows * firsts, torch.inf * firsts
        for _ in range(_ROUNDS):
            worst = bounds.argmax(1, keepdim=True)
            low, high = firsts.gather(1, worst), lasts.gather(1, worst)
            cuts = (low * ((high + 1) / low) ** shares).round()
            first = cuts[:, :-1].minimum(high)
            last = (cuts[:, 1:] - 1).maximum(first)
            # A piece that holds no j of its own is spent already.
            found = self._bound(part, first, last, rows).masked_fill(cuts.diff() == 0, -torch.inf)
            bounds = torch.cat([bounds.scatter(1, worst, -torch.inf), found], 1)
            firsts, lasts = torch.cat([firsts, first], 1), torch.cat([lasts, last], 1)
        return bounds.amax(1)

    def at(self, num_samples: int) -> Tensor:
        """An upper bound on the least reserve, which any larger one replaces safely."""
        classes, count = self._rates.shape
        parts = chunks(classes, _PIECES * count, self._rates.device)
        largest = torch.cat([self._largest(part, num_samples + 1) for part in parts])
        return largest.clamp(min=0) * (1 + 1e-9)
