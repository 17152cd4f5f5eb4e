"""Two ways to minimize ``ratio · ‖β‖₁ + ‖Ω(β)‖₁``, the linear program behind δ_FS."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..devices.backend import CPU, chunks, cpu_by_default, lasting_tensors
from .bound import remainder, remainder_norm

# The smoothing of each stage of L-BFGS, relative to the objective.
_SMOOTHING = (3e-1, 6e-2, 1e-2, 2e-3, 4e-4)


@lru_cache(maxsize=16)
def _program(size: int, dual: bool) -> Any:
    import cvxpy as cp
    import numpy as np
    from cvxpylayers.torch import CvxpyLayer

    by_noisy, ratio = cp.Parameter((size, size)), cp.Parameter(nonneg=True)
    if dual:
        unknown, shares = cp.Variable((size, size)), cp.Variable((size, 1))
        limits = [cp.abs(unknown) <= shares @ np.ones((1, size)), cp.sum(shares) <= 1]
        limits += [cp.abs(cp.trace(unknown)) <= ratio, cp.abs(cp.sum(unknown, axis=0)) <= ratio]
        problem = cp.Problem(cp.Minimize(-cp.sum(cp.multiply(by_noisy, unknown))), limits)
    else:
        unknown, norm = cp.Variable(size + 1), cp.Variable()
        shifts = np.ones((size, 1)) @ cp.reshape(unknown[1:], (1, size), order="C")
        columns = cp.sum(cp.abs(by_noisy - unknown[0] * np.eye(size) - shifts), axis=1)
        problem = cp.Problem(cp.Minimize(ratio * cp.norm1(unknown) + norm), [columns <= norm])
    return CvxpyLayer(problem, parameters=[by_noisy, ratio], variables=[unknown])


def solve_cvxpylayers(by_noisy: Tensor, ratio: float, dual: bool = False) -> Tensor:
    """The optimal β for the ``[K, K]`` transpose of W, or the ``[K, K]`` solution of the dual.

    The dual's solution is the slope of the optimum in that matrix. It is right even where Ω has
    zeros, as it does at randomized response, and differentiating through β is not.
    """
    # The layer is cached, and must hold no tensor that was made under inference_mode.
    with cpu_by_default(), lasting_tensors():
        given = by_noisy.detach().to(CPU, copy=True), torch.tensor(ratio, dtype=torch.float64)
        (found,) = _program(len(by_noisy), dual)(*given, solver_args={"solve_method": "Clarabel"})
    result: Tensor = found.to(by_noisy.device)
    return result


def _smoothed(by_noisy: Tensor, beta: Tensor, ratio: float, scale: float) -> tuple[Tensor, Tensor]:
    """The objective with |x| and max rounded off by about ``scale``, and its gradient."""
    size = len(by_noisy)
    width, temperature = scale / size, scale / (2 * math.log(size))
    totals, slopes = [], []
    for part in chunks(size, size, by_noisy.device):
        block = remainder(by_noisy, beta, part)
        lengths = block.square().add_(width**2).sqrt_()
        columns = lengths.sum(1) / temperature
        shares = columns.softmax(0)
        signs = block.div_(lengths)
        totals.append(columns.logsumexp(0))
        slopes.append(torch.cat([(shares @ signs.diagonal(part.start))[None], shares @ signs]))
    total, lengths = torch.stack(totals), (beta.square() + width**2).sqrt()
    value = ratio * lengths.sum() + temperature * total.logsumexp(0)
    return value, ratio * beta / lengths - total.softmax(0) @ torch.stack(slopes)


def solve_torch(by_noisy: Tensor, ratio: float) -> Tensor:
    """A nearly optimal β, by L-BFGS on ever less smoothed objectives, from the row medians."""
    by_noisy = by_noisy.detach()
    size = len(by_noisy)
    # Under deterministic algorithms, CUDA refuses `median` along an axis.
    medians = by_noisy.sort(0).values[(size - 1) // 2]
    best = torch.cat([(by_noisy.diagonal() - medians).median()[None], medians])

    def objective(beta: Tensor) -> float:
        return float(ratio * beta.abs().sum() + remainder_norm(by_noisy, beta))

    least = objective(best)
    iterations = max(5, min(60, 60 * 1_000_000 // size**2))
    for smoothing in _SMOOTHING:
        beta = _descend(by_noisy, best, ratio, smoothing * least, iterations)
        value = objective(beta)
        if value < least:
            best, least = beta, value
    return best


def _descend(
    by_noisy: Tensor, start: Tensor, ratio: float, scale: float, iterations: int
) -> Tensor:
    # In units of the smoothing, L-BFGS's first step and its tolerances have the right size.
    unit = scale / len(by_noisy)
    offset = torch.zeros_like(start)
    optimizer = torch.optim.LBFGS(
        [offset], max_iter=iterations, history_size=10, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        value, gradient = _smoothed(by_noisy, start + unit * offset, ratio, scale)
        offset.grad = gradient
        return value / unit

    optimizer.step(closure)
    return start + unit * offset
