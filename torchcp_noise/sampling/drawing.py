"""The ways to draw a ``Sample``. Each draws on the CPU, so a seed gives one plan on any device."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..devices import backend
from ..devices.backend import CPU
from .sample import LEAST_CHANCE, Sample

_MAX_ASIDE = 500


def _uniform(count: int, generator: torch.Generator) -> Tensor:
    return backend.uniform(count, generator, CPU, torch.float64)


def _shuffled(count: int, generator: torch.Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device=CPU)


def _sample(
    checked: Tensor, counted: Tensor, weights: Tensor, max_weight: float, random: torch.Generator
) -> Sample:
    """From ``[N]`` masks and weights."""
    picks, tie_keys = checked.nonzero()[:, 0], _shuffled(len(checked), random)
    return Sample(counted, picks, weights[picks], max_weight, float(_uniform(1, random)), tie_keys)


def _check_learn(learn: int, budget: int, total: int) -> None:
    if learn >= min(budget, total):
        raise ValueError(
            f"learn={learn} leaves nothing to calibrate on, with budget={budget} and {total:,} "
            "rows. It is part of the budget: try about a quarter of it."
        )


def set_aside(total: int, learn: int) -> int:
    """How many rows ``by_doubt`` sets aside."""
    return max(min(total // 10, _MAX_ASIDE), learn)


def relative_chances(doubts: Tensor, counted: Tensor) -> Tensor:
    """``[N]`` chances of a pick, over the least that any row can have, before the cap at one."""
    usual = (doubts * ~counted).sum() / (~counted).sum().clamp(min=1)
    floor = LEAST_CHANCE / (1 - LEAST_CHANCE)
    return (floor + torch.where(usual > 0, doubts / usual, 1)) / floor


def by_doubt(doubts: Tensor, budget: int, learn: int, generator: torch.Generator | None) -> Sample:
    """Pick about ``budget`` rows, each by its own draw, and the doubtful ones more often.

    ``doubts`` are ``[N]`` float64 numbers from zero up. Their scale does not matter.
    """
    total, random = len(doubts), backend.spawn(generator)
    _check_learn(learn, budget, total)
    aside = set_aside(total, learn)
    size, budget, order = total - aside, budget - learn, _shuffled(total, random)
    counted = order >= aside
    chances = (LEAST_CHANCE * budget / size * relative_chances(doubts, counted)).clamp(max=1)
    picked = (_uniform(total, random) < chances) & counted
    max_weight = max(1.0, size / (LEAST_CHANCE * budget))
    weights = (picked / chances).clamp(max=max_weight)
    sample = _sample(picked | (order < learn), counted, weights, max_weight, random)
    return replace(sample, chances=chances, budget=budget)


def within(scope: Tensor, sample: Sample) -> Sample:
    """A sample of the rows in an ``[N]`` mask, as one of all N rows."""

    def spread(values: Tensor, fill: float) -> Tensor:
        return values.new_full(scope.shape, fill).masked_scatter_(scope, values)

    assert sample.chances is not None
    return replace(
        sample,
        counted=spread(sample.counted, False),
        picks=scope.nonzero()[sample.picks, 0],
        tie_keys=spread(sample.tie_keys, len(scope)),
        chances=spread(sample.chances, 0),
        scope=scope,
    )


def from_checked(rows: Tensor, total: int, learn: int, generator: torch.Generator | None) -> Sample:
    """Thin a uniform sample of fixed size into independent picks, as the proofs need."""
    random = backend.spawn(generator)
    if learn >= len(rows):
        raise ValueError(
            f"learn={learn} leaves none of the {len(rows)} checked rows to calibrate on."
        )
    size, spare = total - learn, len(rows) - learn
    chance = 1.0 if spare == size else max(spare - 2 * math.sqrt(spare), spare / 2) / size
    count = int((_uniform(size, random) < chance).sum())
    # The checked rows in a random order, and then the others: the picks are the first `count`.
    keys = _uniform(total, random)
    keys[rows] -= 1
    order = keys.argsort().argsort()
    counted, checked = order >= learn, order < learn + count
    sample = _sample(checked, counted, (checked & counted).double() / chance, 1 / chance, random)
    return replace(sample, chances=torch.full_like(keys, chance), budget=size * chance)


def by_cluster(
    clusters: Tensor, budget: int, learn: int, generator: torch.Generator | None
) -> Sample:
    """Draw clusters uniformly, and as many rows from each. ``clusters`` number them from zero.

    Budget that small clusters leave unspent is not shared out, since that would make the clusters
    depend on each other. With a cluster for each row, this is a uniform sample of fixed size.
    """
    total, random, sizes = len(clusters), backend.spawn(generator), clusters.bincount()
    _check_learn(learn, budget, total)
    order = _shuffled(len(sizes), random)
    for_learning = int((sizes[order].cumsum(0) < learn).sum()) + bool(learn)
    aside = max(len(sizes) // 10, for_learning)
    if (count := len(sizes) - aside) == 0:
        raise ValueError(
            f"learn={learn} takes the rows of all {len(sizes):,} clusters, and leaves none to "
            "calibrate on. Lower it, or plan on more clusters."
        )
    budget, places = budget - learn, order.argsort()[clusters]
    drawn, per_cluster = min(count, budget), max(1, budget // count)
    # Each row's place within its own cluster, in a random order.
    by_cluster = (clusters + _uniform(total, random) / 2).argsort()
    within_cluster = by_cluster.argsort() - (sizes.cumsum(0) - sizes)[clusters]
    counted = places >= aside
    picked = counted & (places < aside + drawn) & (within_cluster < per_cluster)
    taught = (_uniform(total, random) + counted).argsort()[:learn]
    sample = _sample(picked.index_fill(0, taught, True), counted, picked.double(), 1.0, random)
    chances = drawn / count * (per_cluster / sizes[clusters].double()).clamp(max=1)
    return replace(sample, chances=chances, budget=budget, clusters=clusters)


def placed_on(sample: Sample, device: torch.device) -> Sample:
    """The sample with its picks on the device, and the rest there too if that has float64."""
    tensors = {name: value for name, value in vars(sample).items() if isinstance(value, Tensor)}
    placed: dict[str, Any] = dict(
        zip(tensors, backend.moved(backend.wide_device(device), *tensors.values()), strict=True)
    )
    return replace(sample, **{**placed, "picks": placed["picks"].to(device)})
