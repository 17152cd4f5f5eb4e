"""From checked outputs to probabilities, and to each row's top class."""

from typing import NamedTuple

import torch
from torch import Tensor

from .devices import backend, sorting, workers
from .inputs.arrays import working_dtype


def as_probabilities(values: Tensor, inputs: str) -> Tensor:
    """The probabilities of ``[n, K]`` outputs. If they are that already, the same tensor."""
    return values.softmax(1) if inputs == "logits" else values


class Top(NamedTuple):
    """Each row's ``[n]`` top class, and its probability."""

    classes: Tensor
    chances: Tensor

    @classmethod
    def of(cls, probabilities: Tensor) -> "Top":
        """From ``[n, K]`` probabilities. Of several that tie, the first is the top one."""
        classes = sorting.top_class(probabilities)
        return cls(classes, probabilities.gather(1, classes[:, None])[:, 0])


def top_of(values: Tensor, inputs: str) -> Top:
    """The ``Top`` of ``[n, K]`` outputs, found a chunk at a time."""
    dtype = working_dtype(values)
    classes = values.new_empty(len(values), dtype=torch.int64)
    chances = values.new_empty(len(values), dtype=dtype)

    def work(part: slice) -> None:
        classes[part], chances[part] = Top.of(as_probabilities(values[part].to(dtype), inputs))

    workers.fill(work, workers.chunks_of(values), values)
    return Top(classes, chances)


def mass_of_others(probabilities: Tensor, classes: Tensor) -> Tensor:
    """``[n, 1]`` sums over all but ``[n, 1]`` classes. On sure rows, 1 − p would cancel to zero."""
    others, device = probabilities.scatter(1, classes, 0), probabilities.device
    # An accelerator's order of summation depends on the batch. In float64, that does not show.
    wide = device.type != "cpu" and backend.has_float64(device)
    return others.sum(1, keepdim=True, dtype=torch.float64 if wide else None).to(others.dtype)


def lowest_two(scores: Tensor) -> tuple[Tensor, Tensor]:
    """From ``[n, K]`` scores alone, each row's top class and a sign of how sure the model is.

    The top class has the lowest score, and the next lowest score rises with the sureness.
    """
    classes = sorting.top_class(-scores)
    return classes, scores.scatter(1, classes[:, None], torch.inf).amin(1)
