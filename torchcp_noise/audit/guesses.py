"""Each row's guess at its true label, and its doubt. Any would be valid: these are steady."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..devices import backend, sorting, workers
from ..inputs.arrays import working_dtype
from ..noise.channel import Channel
from ..noise.posterior import likelihoods
from ..probabilities import Top, as_probabilities

WORKING_EPSILON = 0.2
# The weak labels overrule the model's top class only past this posterior.
_SURE = 0.75


class Guesses(NamedTuple):
    """``[n]`` guesses, the posterior of each row's likeliest class, and the model's own top."""

    classes: Tensor
    sureness: Tensor
    top: Top

    def doubts(self) -> Tensor:
        """``[n]`` rough standard deviations of whether the guess is right, on the CPU."""
        return (1 - self.sureness.to(backend.CPU).double()).clamp(min=0).sqrt()


def guess(values: Tensor, inputs: str, weak: Tensor, channel: Channel) -> Guesses:
    """From ``[n, K]`` outputs, their weak labels and the working T."""
    device, dtype = backend.wide_device(values.device), working_dtype(values)
    weak, channel = weak.to(device), channel.to(device)
    classes, tops = (weak.new_empty(len(weak), dtype=torch.int64) for _ in range(2))
    sureness, chances = (weak.new_empty(len(weak), dtype=dtype) for _ in range(2))

    def work(part: slice) -> None:
        rows = as_probabilities(values[part].to(device, dtype), inputs)
        tops[part], chances[part] = Top.of(rows)
        posterior = likelihoods(channel, weak[part], dtype).mul_(rows)
        best = sorting.top_class(posterior)
        # Where the labels rule out all that the model allows, the model stands.
        share = posterior.gather(1, best[:, None])[:, 0] / posterior.sum(1)
        classes[part] = torch.where(share > _SURE, best, tops[part])
        sureness[part] = torch.where(share.isnan(), chances[part], share)

    workers.fill(work, workers.chunks_of(values), values)
    return Guesses(classes, sureness, Top(tops, chances))
