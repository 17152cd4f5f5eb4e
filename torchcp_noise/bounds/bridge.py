"""The expected supremum of the generalized Brownian bridge (Section 4, Appendix B.7)."""

import math

import torch
from torch import Tensor

from ..devices import backend, sorting
from ..noise.channel import Channel

# Up to this many classes, a row's K² pairs of scores cost less than its share of a matrix product.
_MAX_PAIRED_CLASSES = 32
# Samples per product, and the bands that the triangular factor is cut into to skip its zeros.
_BATCH, _BANDS = 2048, 6
# The control grid, how much coarser it must be to pay, and the samples on the full grid and on it.
_CONTROL_POINTS, _MIN_STRIDE = 50, 8
_FINE_SHARE, _COARSE_SHARE = 0.2, 2.0


def quantile_grid(labelled: Tensor, steps: int) -> Tensor:
    """``[steps]`` evenly spaced quantiles of ``[n]`` scores, ending at the largest."""
    index = torch.arange(1, steps + 1, device=labelled.device)
    return sorting.sort_values(labelled)[(index * len(labelled) - 1) // steps]


def uniform_grid(labelled: Tensor, steps: int) -> Tensor:
    """The paper's grid on (0, 1], widened to span the finite scores."""
    finite = labelled.nan_to_num(posinf=0, neginf=0)
    low, high = finite.min().clamp(max=0), finite.max().clamp(min=1)
    fractions = torch.arange(1, steps + 1, dtype=labelled.dtype, device=labelled.device) / steps
    return low.lerp(high, fractions)


def covariance(scores: Tensor, labels: Tensor, channel: Channel, grid: Tensor) -> Tensor:
    """``[N, N]`` plug-in covariance Ĝ of a row's weighted count at the grid's N points."""
    (rows, size), cells = scores.shape, len(grid) + 1
    first = torch.zeros(cells, dtype=torch.float64, device=scores.device)
    second = first.new_zeros(cells, cells)
    paired = size <= _MAX_PAIRED_CLASSES
    width = size * size if paired else max(size, cells) // 4
    # Moments of the increments between grid points, which are sparse. They are summed up last.
    for part in backend.chunks(rows, width, scores.device):
        cell = torch.searchsorted(grid, scores[part].contiguous())
        weights = channel.weights(labels[part])
        first.scatter_add_(0, cell.flatten(), weights.flatten())
        if paired:
            pairs = cell[:, :, None] * cells + cell[:, None, :]
            products = weights[:, :, None] * weights[:, None, :]
            second.view(-1).scatter_add_(0, pairs.flatten(), products.flatten())
        else:
            increments = first.new_zeros(len(cell), cells).scatter_add_(1, cell, weights)
            second += increments.T @ increments
    first /= rows
    centred = second / rows - first[:, None] * first
    return centred[:-1, :-1].cumsum(0).cumsum(1)


def _short(values: Tensor) -> Tensor:
    """Float32 with eight significant bits, which TF32 and bfloat16 products take unrounded.

    The rounding here is unbiased, and far smaller than a step of the bridge.
    """
    return values.bfloat16().float().contiguous()


def extremes(
    covariance: Tensor,
    samples: int,
    order: int,
    generator: torch.Generator | None,
    control: int = 0,
) -> Tensor:
    """Sample the Gaussian vector, and return the max and −min of each sample.

    Returns:
        ``[2, samples, order + 1]``, over nested grids from the coarsest to the full one. The grids
        share their samples, so that Monte Carlo error largely cancels when they are extrapolated.
        With ``control``, the grid of every so-manyth point comes before them.
    """
    points = len(covariance)
    # Ĝ is singular. A trace of independent noise makes it definite, and can only raise the maximum.
    jitter = 1e-9 * covariance.diagonal().max().clamp(min=1)
    factor, failed = torch.linalg.cholesky_ex(covariance + torch.diag(jitter.expand(points)))
    factor = _short(factor)
    band = -(-points // _BANDS)
    strides = [control] * bool(control) + [1 << level for level in range(order, -1, -1)]
    result = covariance.new_empty(2, samples, len(strides))
    for start in range(0, samples, _BATCH):
        batch = result[:, start : start + _BATCH]
        draws = _short(backend.normal((points, batch.shape[1]), generator, factor.device))
        paths = torch.empty_like(draws)
        for top in range(0, points, band):
            end = top + band
            # With `out`, autocast leaves the product alone.
            torch.mm(factor[top:end, :end], draws[:end], out=paths[top:end])
        for level, stride in enumerate(strides):
            batch[0, :, level] = paths[stride - 1 :: stride].amax(0)
            batch[1, :, level] = -paths[stride - 1 :: stride].amin(0)
    # The bridge is zero below every score. A failed factor gives NaN, for the caller to see.
    return result.clamp_(min=0).masked_fill_(failed != 0, torch.nan)


def expected_maxima(
    covariance: Tensor, samples: int, order: int, generator: torch.Generator | None
) -> Tensor:
    """``[order + 1]`` means of ``extremes``, at least as precise as from ``samples`` samples.

    Most of a maximum's variance shows on a very coarse grid, where samples are cheap. So the full
    grid is only asked for the difference from that one.
    """
    stride = len(covariance) // _CONTROL_POINTS
    if stride < _MIN_STRIDE or order > 1:
        return extremes(covariance, samples, order, generator).mean((0, 1))
    few = extremes(covariance, math.ceil(samples * _FINE_SHARE), order, generator, stride).mean(
        (0, 1)
    )
    coarse = covariance[stride - 1 :: stride, stride - 1 :: stride]
    many = extremes(coarse, math.ceil(samples * _COARSE_SHARE), 0, generator).mean()
    return few[1:] - few[0] + many


def richardson(estimates: Tensor) -> Tensor:
    """Extrapolate estimates on successively halved grids, whose error is a series in √h."""
    for step in range(1, len(estimates)):
        ratio = 2 ** (step / 2)
        estimates = (ratio * estimates[1:] - estimates[:-1]) / (ratio - 1)
    return estimates[0]
