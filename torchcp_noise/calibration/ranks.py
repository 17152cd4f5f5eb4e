"""Whose rows count, when the processes of ``torch.distributed`` calibrate together."""

import math
from typing import NamedTuple

import torch

from ..devices import distributed
from ..inputs.groups import union
from ..inputs.names import Names, Naming


class Shard(NamedTuple):
    """What a rank tells the others of its rows. The totals ignore the order of the rows."""

    size: int
    dtype: torch.dtype
    naming: Naming
    groups: Names | None
    label_total: float
    output_total: float

    def repeats(self, other: "Shard") -> bool:
        same = self[:5] == other[:5]
        return same and math.isclose(self.output_total, other.output_total, rel_tol=1e-7)


def compare_shards(own: Shard) -> tuple[list[int], Shard]:
    """How many rows of each rank count, and a shard that describes them all."""
    shards = distributed.gather_objects(own)
    # Ranks that all read the same unsharded data must not multiply n.
    sizes = [
        0 if any(map(shard.repeats, shards[:index])) else shard.size
        for index, shard in enumerate(shards)
    ]
    filled = [shard for shard in shards if shard.size] or [own]
    if len({shard.dtype for shard in filled}) > 1:
        raise ValueError("Some ranks hold float64 outputs and others do not. Use one dtype.")
    if len({(shard.naming, shard.groups is None) for shard in filled}) > 1:
        raise ValueError("The ranks differ in their outputs' column names, or in having `groups`.")
    groups = filled[0].groups and union(shard.groups or () for shard in filled)
    return sizes, filled[0]._replace(size=sum(sizes), groups=groups)
