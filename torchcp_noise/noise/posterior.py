"""What a row's weak labels say of its true class, under a transition matrix T."""

import torch
from torch import Tensor

from .channel import Channel


def likelihoods(channel: Channel, weak: Tensor, dtype: torch.dtype) -> Tensor:
    """``[n, K]`` chances of ``[n]`` labels or ``[n, K]`` votes, up to a factor in each row."""
    if weak.ndim == 1:
        # No chance exceeds one, so a floor of one makes the likelihood of a missing label flat.
        return channel.chances(weak.clamp(min=0), dtype).clamp_(min=(weak[:, None] < 0).to(dtype))
    votes = weak.double()
    logs = channel.log_likelihoods(votes)
    counted = (weak == weak.round()).all(1, keepdim=True)
    return torch.where(counted, logs.softmax(1), channel.expect(votes)).to(dtype)


def posteriors(probabilities: Tensor, weak: Tensor, channel: Channel) -> Tensor:
    """``[n, K]`` chances q of each true class, given the model's probabilities and the weak labels.

    Where the labels rule out every class that the model allows, the model's probabilities stand.
    """
    joint = likelihoods(channel, weak, probabilities.dtype) * probabilities
    total = joint.sum(1, keepdim=True)
    return torch.where(total > 0, joint / total, probabilities)
