"""How much of a T's noise the model's surest rows bear out. docs/estimation.md has the reasoning.

Among rows that were chosen by their outputs alone, the share labelled l is at most T[l, l]. So the
share that is labelled otherwise, among the rows most surely of class l, bounds that class's noise.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..devices import backend, sorting
from ..inputs.arguments import choice, integer
from ..inputs.arrays import IGNORE_INDEX, working_dtype
from ..inputs.labels import LabelReader, read_labels
from ..inputs.names import Names, Naming
from ..inputs.outputs import INPUTS, check_outputs, read_outputs, unwrap
from ..inputs.votes import VoteDraws
from ..probabilities import Top, as_probabilities, lowest_two, mass_of_others
from .channel import Channel, RandomizedResponse

# The surest rows are this share of those whose top class it is, and enough for a steady count.
_SHARE, _ENOUGH = 0.15, 20


class Doubts(NamedTuple):
    """Each row's ``[n]`` top class, and a number that is lower the surer the model is of it."""

    classes: Tensor
    values: Tensor


def doubts_of(values: Tensor, inputs: str) -> Doubts:
    """From ``[n, K]`` outputs, or from scores if ``inputs`` is ``"scores"``.

    Of outputs it takes the mass of the other classes, which tells saturated rows apart.
    """
    if inputs == "scores":
        classes, sureness = lowest_two(values)
        return Doubts(classes, -sureness)
    tops, doubts = [], []
    for part in backend.chunks(len(values), values.shape[1], values.device):
        probabilities = as_probabilities(values[part].to(working_dtype(values)), inputs)
        tops.append(Top.of(probabilities).classes)
        doubts.append(mass_of_others(probabilities, tops[-1][:, None])[:, 0])
    return Doubts(torch.cat(tops), torch.cat(doubts))


def read_rows(
    outputs: Any, labels: Any, size: int, classes: Names | None, inputs: str, ignore_index: int
) -> tuple[Doubts, Tensor, Naming]:
    """The doubts and labels of a user's labelled rows, and the names of their columns."""
    outputs = unwrap(outputs)
    rows = read_outputs(outputs, size, 1, choice(inputs, "inputs", INPUTS))
    naming = Naming.of(classes, outputs)
    reader = LabelReader(size, naming, integer(ignore_index, "ignore_index", -(1 << 63)))
    # The draw among a row's votes is seeded, so that the same rows give the same cap.
    draws = VoteDraws(torch.Generator(backend.CPU).manual_seed(0))
    noisy = read_labels(rows, outputs, labels, reader, draws)
    values, kept = rows.following(outputs, naming).values, noisy != IGNORE_INDEX
    check_outputs(values, inputs, kept)
    if not kept.any():
        raise ValueError("No row has a label. Pass held-out outputs and their noisy labels.")
    return doubts_of(values[kept], inputs), noisy[kept], naming


def _totals(classes: Tensor, values: Tensor, size: int) -> Tensor:
    return values.new_zeros(size, dtype=torch.float64).index_add_(0, classes, values.double())


def _surest(classes: Tensor, doubt: Tensor, size: int) -> Tensor:
    """The ``[n]`` mask of each class's surest rows. Rows that tie are all in it, or all out."""
    counts = _totals(classes, torch.ones_like(doubt), size)
    # Past its surer half, a rare class's rows would show the model's errors as noise.
    taken = (counts * _SHARE).clamp(min=_ENOUGH).minimum(counts / 2).ceil()
    order = sorting.stable_order(doubt)
    order = order[sorting.stable_order(classes[order])]
    last = (counts.cumsum(0) - counts + taken - 1).long().clamp(min=0)
    return doubt <= doubt[order[last]][classes]


def borne_out(channel: Channel, doubts: Doubts, labels: Tensor) -> Tensor:
    """``[K]`` shares of each class's noise to keep, or one share under randomized response."""
    device, size = backend.wide_device(doubts.values.device), channel.num_classes
    classes, doubt = (part.to(device) for part in doubts)
    wrong = labels.to(device) != classes
    if isinstance(channel, RandomizedResponse):
        # All classes have the same noise, so the surest rows of any class show it.
        surest = _surest(torch.zeros_like(classes), doubt, 1)
        return _ratio(wrong[surest].double().mean(), channel.epsilon * (1 - 1 / size))
    surest = _surest(classes, doubt, size)
    rows, errors = _totals(classes, surest, size), _totals(classes, surest & wrong, size)
    rates = 1 - channel.to(device).by_clean.diagonal()
    # A class with too few rows takes the missing ones from the other such classes.
    missing = (_ENOUGH - rows).clamp(min=0)
    scarce = (missing > 0) & (rates > 0)
    pooled = _ratio((errors * scarce).sum(), (rows * rates * scarce).sum())
    return _ratio(errors + missing * rates * pooled, (rows + missing) * rates)


def _ratio(seen: Tensor, expected: Tensor | float) -> Tensor:
    """At most one, which it also is where nothing was expected."""
    return (seen / expected).nan_to_num(1).clamp(max=1)
