"""The paper's finite-sample bound on the ideal correction (Section 3).

Its β is held as ``[β₀, β₁/K, ..., β_K/K]``. Every β gives a valid bound.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from ..devices.backend import CPU, chunks


@lru_cache(maxsize=1 << 14)
def expected_gap(num_samples: int) -> float:
    """c(n) = E sup (i/n − U₍ᵢ₎), exactly: Ramanujan's Q(n) over 2n."""
    # Term j is below exp(-j(j - 1)/2n), so the rest are lost to rounding.
    terms = min(num_samples, math.ceil(10 * math.sqrt(num_samples)))
    factors = 1 - torch.arange(terms, dtype=torch.float64, device=CPU) / num_samples
    return float(factors.cumprod(0).sum()) / (2 * num_samples)


def remainder_weight(num_classes: int, num_samples: int) -> float:
    """The coefficient of ‖Ω‖₁. The paper's two programs differ in this alone: take the smaller."""
    massart = math.sqrt(2 * math.log(2 * num_classes * num_samples + 2))
    root = math.sqrt(math.log(num_classes + 2))
    return 2 * min(massart, 24 * (root + 1 / root)) / math.sqrt(num_samples)


def remainder(by_noisy: Tensor, beta: Tensor, part: slice) -> Tensor:
    """Some columns of Ω = W − W̄(β), as rows, from the ``[K, K]`` transpose of W."""
    block = by_noisy[part] - beta[1:]
    block.diagonal(part.start).sub_(beta[0])
    return block


def remainder_norm(by_noisy: Tensor, beta: Tensor) -> Tensor:
    """‖Ω‖₁, the largest absolute column sum."""
    parts = chunks(len(by_noisy), len(by_noisy), by_noisy.device)
    return torch.cat([remainder(by_noisy, beta, part).abs().sum(1) for part in parts]).max()


def bound_at(by_noisy: Tensor, beta: Tensor, num_samples: int) -> Tensor:
    """The bound at this β."""
    weight = remainder_weight(len(by_noisy), num_samples)
    return expected_gap(num_samples) * beta.abs().sum() + weight * remainder_norm(by_noisy, beta)


def uniform_bound(epsilon: float, num_samples: int) -> float:
    """The least bound under randomized response, where Ω can be made to vanish."""
    return expected_gap(num_samples) * (1 + epsilon) / (1 - epsilon)


def uniform_beta(by_noisy: Tensor, epsilon: float) -> Tensor:
    """The β that is best for randomized response with this ε."""
    # A T far from the identity can have ε >= 1, where the formula has a pole.
    epsilon = min(epsilon, 0.999)
    beta = by_noisy.new_full((len(by_noisy) + 1,), -epsilon / (len(by_noisy) * (1 - epsilon)))
    beta[:1].fill_(1 / (1 - epsilon))
    return beta
