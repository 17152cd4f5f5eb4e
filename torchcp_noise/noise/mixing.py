"""From log-probabilities of the clean label to those of the noisy one, with gradients."""

import torch
from torch import Tensor

from ..devices.backend import has_float64


def at_least_float32(values: Tensor) -> Tensor:
    """The values, widened if they are in half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def mix_uniformly(log_probabilities: Tensor, log_kept: Tensor, log_redrawn: Tensor) -> Tensor:
    """Under randomized response: ``log_kept`` is log(1 − ε), and ``log_redrawn`` is log(ε / K)."""
    return torch.logaddexp(log_probabilities + log_kept, log_redrawn)


def mix_by_matrix(log_probabilities: Tensor, log_matrix: Tensor) -> Tensor:
    """Under any T, from ``[..., K]`` log-probabilities and the ``[K, K]`` logarithm of T."""
    # A product of shifted exponentials needs [n, K] memory, where logsumexp needs [n, K, K].
    # In float64 it holds log-probabilities down to about -700.
    dtype, wide = log_probabilities.dtype, mixing_dtype(log_probabilities)
    log_matrix, clean = log_matrix.to(wide), log_probabilities.to(wide)
    by_row = log_matrix.detach().amax(1)
    by_example = clean.detach().amax(-1, keepdim=True)
    mixed = (clean - by_example).exp() @ (log_matrix.T - by_row).exp()
    return (mixed.clamp(min=torch.finfo(wide).tiny).log() + by_row + by_example).to(dtype)


def mixing_dtype(log_probabilities: Tensor) -> torch.dtype:
    """The precision that ``mix_by_matrix`` works in."""
    return torch.float64 if has_float64(log_probabilities.device) else log_probabilities.dtype
