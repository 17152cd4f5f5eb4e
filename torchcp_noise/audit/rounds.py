"""A second round of checks for an audit."""

from dataclasses import replace

import torch
from torch import Tensor

from ..devices.backend import CPU
from ..sampling import drawing
from ..sampling.sample import LEAST_CHANCE, Sample
from .design import Design
from .guesses import Guesses, guess
from .order import same_outputs

# Doubt is a square root, so a sure row's rounding shows this much in its weight.
_CLOSE = 5e-3


def _with_chances(sample: Sample, guesses: Guesses) -> Sample | None:
    """A sample from a file before version 4, with the chances and the budget that it lacks.

    Such a file does not say how it was drawn, so both ways are tried against its weights.
    """
    counted, weights, most = sample.counted.to(CPU), sample.weights.to(CPU), sample.max_weight
    picks = sample.picks.to(CPU)[weights > 0]
    weights = weights[weights > 0]
    size = int(counted.sum())
    if sample.total - size == drawing.set_aside(sample.total, sample.learn):
        chances = (drawing.relative_chances(guesses.doubts(), counted) / most).clamp(max=1)
        if ((chances[picks] * weights - 1).abs() < _CLOSE).all():
            return replace(sample, chances=chances, budget=size / (LEAST_CHANCE * most))
    if sample.total - size == sample.learn and ((weights / most - 1).abs() < 1e-9).all():
        chances = torch.full_like(counted, 1 / most, dtype=torch.float64)
        return replace(sample, chances=chances, budget=size / most)
    return None


def extended(
    design: Design, values: Tensor, inputs: str, budget: int, generator: torch.Generator | None
) -> Design:
    """The design with further picks, for ``budget`` checks in all."""
    if design.sample.clusters is not None:
        raise ValueError(
            "An audit of clusters cannot be extended: more rows from the same clusters would not "
            "be independent of the first. Plan again on other clusters, with a larger budget."
        )
    if design.sample.max_weight == 1:
        return design  # Every row that counts is picked already.
    guesses = guess(values, inputs, design.weak, design.noise.channel)
    sample = (
        _with_chances(design.sample, guesses) if design.sample.chances is None else design.sample
    )
    if sample is None or not same_outputs(design, guesses.top):
        raise ValueError(
            "These are not the outputs that the plan was made from, which set each row's chance "
            "of a pick. Pass those, in their order and with the same `inputs`, and extend before "
            "you merge classes. A later model can still be calibrated with the extended audit."
        )
    return replace(design, sample=sample.extended(budget, generator))
