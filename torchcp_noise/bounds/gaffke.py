"""Gaffke's test that bounded variables have a mean below zero. docs/certificate.md uses it.

    p(X; b) = P(b E₀ + Σ Xᵢ Eᵢ > 0), for independent unit exponentials E.

If the Xᵢ are independent, at most b, and have means of at least zero, then P(p <= δ) <= δ.

With M(s) = Π (1 − s x)⁻¹ over b and the X, p is the integral of M(s) / 2πis from −i∞ to i∞. Write
that integrand as exp φ(s). On the path of steepest descent from φ's real saddle, φ(s(v)) falls by
v²/2 and stays real, so nothing oscillates, and a few points of the path give p.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..devices import backend, workers

# The trapezoid rule's points in v. Its error is under 4·10⁻⁵ of p, which the margin covers.
_STEP, _POINTS, _MARGIN = 0.75, 8, 2e-4
_PATH_STEPS, _TOLERANCE = 5, 2e-5
_GRID, _WIDEST_LOG_ODDS = 6, 22.0
# The Gaussian approximation at the saddle is never this many times p.
_FAR = 1.3


def _derivatives(values: Tensor, counts: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """φ′ and φ″ at ``[m, points]`` real s, for ``[m, 1, terms]`` values and counts."""
    ratios = (values.reciprocal() - s[..., None]).reciprocal_()
    first = (ratios @ counts.mT)[..., 0] - 1 / s
    return first, (ratios.square_() @ counts.mT)[..., 0] + 1 / s**2


def _saddle(values: Tensor, counts: Tensor) -> Tensor:
    """``[m, 1]`` roots of φ′ in (0, 1), where it rises. The largest value must be one."""
    low, width = torch.full_like(values[:, :, 0], -_WIDEST_LOG_ODDS), 2 * _WIDEST_LOG_ODDS
    steps = torch.arange(1, _GRID, dtype=values.dtype, device=values.device)
    for _ in range(3):
        width /= _GRID
        slopes = _derivatives(values, counts, (low + width * steps).sigmoid())[0]
        low = low + width * (slopes < 0).sum(1, keepdim=True, dtype=low.dtype)
    s = (low + width / 2).sigmoid()
    for _ in range(3):
        s = s - torch.div(*_derivatives(values, counts, s))
    return s


def _exponent(values: Tensor, counts: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """φ, φ′ and φ″ at ``[m, points]`` complex s. Real arithmetic is several times faster."""

    def total(terms: Tensor) -> Tensor:
        return (terms @ counts.mT)[..., 0]

    # These are the parts of the conjugate of 1 − s x, and then of x / (1 − s x).
    real, imaginary = (s.real[..., None] * -values).add_(1), s.imag[..., None] * values
    squared = real.square().addcmul_(imaginary, imaginary)
    phi = torch.complex(total(squared.log()) / -2, total(imaginary.atan2(real))) - s.log()
    scale = torch.div(values, squared, out=squared)
    first = torch.complex(total(real.mul_(scale)), total(imaginary.mul_(scale))) - 1 / s
    crossed = 2 * total(real * imaginary)
    second = torch.complex(total(real.square_().addcmul_(imaginary, imaginary, value=-1)), crossed)
    return phi, first, second + 1 / (s * s)


def _nearer(s: Tensor, miss: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Newton's step, bent as it would be exact for a logarithm, and kept above the real axis."""
    bend = -second * miss / (first * first)
    bend = bend * (2 / bend.abs()).clamp(max=1)
    step = miss / first * (1 + bend / 2 + bend * bend / 6)
    return s + step * (0.8 * s.imag / (-step.imag).clamp(min=1e-300)).clamp(max=1)


def _along_path(
    values: Tensor, counts: Tensor, saddle: Tensor, spread: Tensor, peak: Tensor
) -> Tensor:
    """``[m, 1]`` values of p, or NaN where the path was not found. ``peak`` is φ at the saddle."""
    v = _STEP * torch.arange(1, _POINTS + 1, dtype=values.dtype, device=values.device)
    s, wanted = torch.complex(saddle.expand(-1, _POINTS), spread * v), peak - v * v / 2
    found, rows = torch.full_like(peak, math.nan), torch.arange(len(peak), device=peak.device)
    for _ in range(_PATH_STEPS):
        phi, first, second = _exponent(values[rows], counts[rows], s)
        miss = wanted[rows] - phi
        # ds/dv is −v / φ′.
        terms = (-v * v / 2).exp() * -v / first
        integral = spread[rows] / 2 + terms.imag.sum(1, keepdim=True)
        trusted = (terms.abs() * miss.abs()).sum(1, keepdim=True) < _TOLERANCE * integral
        found[rows] = integral.where(trusted, math.nan)
        # The rows that are not yet on the path take another step towards it.
        left = (~trusted).nonzero()[:, 0]
        if len(left) == 0:
            break
        rows, s = rows[left], _nearer(*(x[left] for x in (s, miss, first, second)))
    return peak.exp() * found * (_STEP / math.pi) * (1 + _MARGIN)


class _AtSaddle(NamedTuple):
    """Tests with b among their ``[m, 1, terms]`` values, and what φ's saddle says of each.

    Attributes:
        saddle, spread: ``[m, 1]`` places of the saddle, and values of 1 / √φ″ there.
        log_chernoff: the logarithm of Chernoff's bound on p, which holds at any s.
    """

    values: Tensor
    counts: Tensor
    saddle: Tensor
    spread: Tensor
    log_chernoff: Tensor

    @classmethod
    def of(cls, values: Tensor, counts: Tensor, bound: Tensor) -> Self:
        values = torch.cat([bound[:, None], values.masked_fill(counts == 0, 0)], 1)[:, None]
        counts = torch.cat([torch.ones_like(bound[:, None]), counts], 1)[:, None]
        values = values / values.amax(2, keepdim=True)
        saddle = _saddle(values, counts)
        spread = _derivatives(values, counts, saddle)[1].rsqrt()
        log_chernoff = -(counts * (-saddle[..., None] * values).log1p()).sum(2)
        return cls(values, counts, saddle, spread, log_chernoff)

    def rough_log_p(self) -> Tensor:
        return self.log_chernoff + (self.spread / self.saddle / math.sqrt(2 * math.pi)).log()

    def p(self, near: float | None) -> Tensor:
        # Chernoff's bound stands wherever nothing closer is found.
        found, peak = self.log_chernoff.exp(), self.log_chernoff - self.saddle.log()
        rows: Tensor | slice = slice(None)
        if near is not None:
            rows = ((found > near) & (self.rough_log_p().exp() < _FAR * near)).nonzero()[:, 0]
        if len(peak[rows]):
            known = self.values, self.counts, self.saddle, self.spread, peak
            closer = _along_path(*(x[rows] for x in known))
            found[rows] = closer.where(~closer.isnan(), found[rows])
        return found[:, 0].nan_to_num(1).clamp(max=1)


def rough_log_p(values: Tensor, counts: Tensor, bound: Tensor) -> Tensor:
    """``[m]`` approximations of log p, which may guide a search but prove nothing.

    They cost a fifth as much as ``p_value``, whose arguments they take. Near 0.025, p is up to a
    third off.
    """
    return _AtSaddle.of(values, counts, bound).rough_log_p()[:, 0]


def p_value(values: Tensor, counts: Tensor, bound: Tensor, near: float | None = None) -> Tensor:
    """``[m]`` values of p, each about 0.02% too high. A NaN in the input gives one.

    Args:
        values: ``[m, terms]`` float64 values that the X take.
        counts: ``[m, terms]`` numbers of X that take each, which may be zero.
        bound: ``[m]`` positive values of b.
        near: the only level that p will be compared with. Far from it, a cheap upper bound serves.
    """

    def work(part: slice) -> Tensor:
        return _AtSaddle.of(values[part], counts[part], bound[part]).p(near)

    parts = backend.chunks(len(values), _POINTS * (values.shape[1] + 1), values.device)
    return torch.cat([bound[:0], *workers.each_chunk(work, parts, values)])
