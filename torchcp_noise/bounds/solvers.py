"""Two ways to minimize ``ratio · ‖β‖₁ + ‖Ω(β)‖₁``, the linear program behind δ_FS."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..devices.backend import CPU, chunks, cpu_by_default
from .bound import remainder, remainder_norm

# The smoothing of each stage of L-BFGS, relative to the objective.
_SMOOTHING = (3e-1, 6e-2, 1e-2, 2e-3, 4e-4)


@lru_cache(maxsize=8)
def _program(size: int) -> Any:
    import cvxpy as cp
    import numpy as np
    from cvxpylayers.torch import CvxpyLayer

    by_noisy, ratio = cp.Parameter((size, size)), cp.Parameter(nonneg=True)
    beta, norm = cp.Variable(size + 1), cp.Variable()
    shifts = np.ones((size, 1)) @ cp.reshape(beta[1:], (1, size), order="C")
    columns = cp.sum(cp.abs(by_noisy - beta[0] * np.eye(size) - shifts), axis=1)
    problem = cp.Problem(cp.Minimize(ratio * cp.norm1(beta) + norm), [columns <= norm])
    return CvxpyLayer(problem, parameters=[by_noisy, ratio], variables=[beta])


def solve_cvxpylayers(by_noisy: Tensor, ratio: float) -> Tensor:
    """The optimal β, differentiable in the ``[K, K]`` transpose of W."""
    options = {"solve_method": "Clarabel"}
    with cpu_by_default():
        (beta,) = _program(len(by_noisy))(
            by_noisy.to(CPU), torch.tensor(ratio, dtype=torch.float64), solver_args=options
        )
    result: Tensor = beta.to(by_noisy.device)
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
    medians = by_noisy.median(0).values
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
