"""The walk down the scores that the descent rules and the audit share (docs/descent.md).

The walk adds up L̂, the estimated number of true labels that it has passed. What is left of the n
rows, n − L̂, is G just below the event. So a walk is read as a staircase of G.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import backend, sorting, workers
from ..noise.channel import Channel

# Scores that are sorted together when they are counted, unless the points are more still.
_COUNTED_CHUNK = 1 << 19


def slack(num_samples: Any) -> Any:
    """How far a float64 sum of weights may fall short of a level and still count as reaching it.

    G often equals an integer level exactly. Without this, the order of the rows would decide.
    """
    return 1e-7 + 1e-12 * num_samples


def margin(num_samples: int) -> float:
    """The room that pruning keeps. It is far more than rounding needs: a spare bin costs time."""
    return 1e3 * float(slack(num_samples))


def by_group(values: Sequence[float], groups: Tensor | None, like: Tensor) -> Tensor:
    """Each entry's float64 value, from one for each group. Without groups there is one value."""
    if groups is None:
        return backend.scalar(values[0], like, torch.float64)
    return torch.tensor(values, dtype=torch.float64, device=backend.CPU).to(like.device)[groups]


def rows_before(sizes: Sequence[int], groups: Tensor | None, like: Tensor) -> Tensor:
    """For each entry, how many rows the groups before its own have."""
    return by_group([0, *accumulate(sizes[:-1])], groups, like)


class Staircase(NamedTuple):
    """M(s), the least value of G from just below s onwards.

    For s in ``(points[j − 1], points[j]]`` it is ``levels[j]``, and past the last point it is n.
    With ``groups``, the staircases of the groups follow one another.
    """

    points: Tensor
    levels: Tensor
    groups: Tensor | None = None

    @classmethod
    def from_limits(
        cls,
        points: Tensor,
        limits: Tensor,
        sizes: Sequence[int],
        groups: Tensor | None = None,
        floored: bool = True,
    ) -> "Staircase":
        """From ascending points and G just below each. Points that change nothing are dropped."""
        size = by_group(sizes, groups, limits)
        levels = (limits + slack(size)).clamp(min=0).minimum(size)
        levels = levels.floor() if floored else levels
        # Each group is lifted above those before it, so that one running minimum serves all.
        lifted = levels + rows_before(sizes, groups, limits)
        later = pad(lifted[1:], (0, 1), value=torch.inf).flip(0).cummin(0).values.flip(0)
        index = ((lifted < later) & (levels < size)).nonzero()[:, 0]
        return cls(points[index], levels[index], None if groups is None else groups[index])

    @classmethod
    def joined(cls, parts: Sequence["Staircase"]) -> "Staircase":
        """From the staircase of each group."""
        points, levels = torch.cat([p.points for p in parts]), torch.cat([p.levels for p in parts])
        groups = [torch.full_like(p.levels, i, dtype=torch.int64) for i, p in enumerate(parts)]
        return cls(points, levels, torch.cat(groups))

    @classmethod
    def combined(cls, parts: Sequence["Staircase"], size: int, floored: bool = True) -> "Staircase":
        """From those of some of the points each. What changed nothing in a part never does."""
        if len(parts) == 1:
            return parts[0]
        points, levels = torch.cat([p.points for p in parts]), torch.cat([p.levels for p in parts])
        order, limits = sorting.stable_order(points), levels - (0 if floored else slack(size))
        return cls.from_limits(points[order], limits[order], [size], floored=floored)

    def thresholds(self, wanted: Sequence[float]) -> Tensor:
        """The last point that is below its group's level: 0-dim, or one for each group."""
        short = self.levels < by_group(wanted, self.groups, self.levels)
        points = self.points.masked_fill(~short, -torch.inf)
        if self.groups is None:
            return pad(points, (1, 0), value=-torch.inf).max()
        return points.new_full((len(wanted),), -torch.inf).scatter_reduce_(
            0, self.groups, points, "amax"
        )


def random_tie_keys(size: int, generator: torch.Generator | None, device: torch.device) -> Tensor:
    """``[size]`` distinct keys that order equal scores."""
    return torch.randperm(size, generator=backend.spawn(generator), device=backend.CPU).to(device)


class Order(NamedTuple):
    """Orders scores together with an integer tag of their row, as one int64 key.

    Attributes:
        tags: ``[n]`` groups, which count before the score, or tie_keys, which break its ties.
        tag_first: whether the tags are groups.
        reference: ascending scores. A float64 score compares exactly with these alone.
    """

    tags: Tensor
    tag_first: bool
    reference: Tensor

    def keys(self, scores: Tensor, rows: Tensor | slice) -> Tensor:
        """The keys of ``[m]`` or ``[m, K]`` scores of these rows."""
        tags = self.tags[rows] if scores.ndim == 1 else self.tags[rows, None]
        if scores.dtype == torch.float32:
            codes = sorting.ordinals(scores).long()
        else:
            scores = scores.contiguous()
            codes = torch.searchsorted(self.reference, scores)
            codes += torch.searchsorted(self.reference, scores, right=True)
        if self.tag_first:
            return codes.add_((tags << 32) + (1 << 31))
        return codes.bitwise_left_shift_(32).bitwise_or_(tags)


def weight_up_to(
    scores: Tensor,
    labels: Tensor,
    channel: Channel,
    points: Tensor,
    sides: Sequence[bool],
    order: Order | None = None,
) -> Tensor:
    """``[sides, points]`` values of G just below ascending points or, for True, at them.

    With an ``order``, the points are its keys.
    """

    def keys(values: Tensor, part: slice) -> Tensor:
        return values if order is None else order.keys(values, part)

    def counted(part: slice) -> Tensor:
        return sorting.count_up_to(keys(scores[part], part), points, sides)

    def weighed(part: slice) -> Tensor:
        entries, weights = keys(scores[part], part), channel.weights(labels[part])
        return torch.stack([sorting.sum_up_to(entries, weights, points, side) for side in sides])

    scale = max(_COUNTED_CHUNK, 2 * len(points)) // (1 << 18)
    parts = backend.chunks(len(scores), scores.shape[1], scores.device, scale)
    total = points.new_zeros((len(sides), len(points)), dtype=torch.float64)
    for found in workers.each_chunk(counted if channel.uniform else weighed, parts, scores):
        total += found

    def labelled() -> Tensor:
        own = keys(scores.gather(1, labels[:, None])[:, 0], slice(None))
        return sorting.count_up_to(own, points, sides)

    return channel.total_weight(total, labelled)
