"""How the ranks agree: on whose rows count, and on the result."""

import math
from typing import NamedTuple

import torch

from ..devices import distributed
from ..devices.backend import CPU
from .fitted import Fitted


class Shard(NamedTuple):
    """What a rank tells the others of its rows. The totals ignore the order of the rows."""

    size: int
    dtype: torch.dtype
    label_total: float
    output_total: float

    def repeats(self, other: "Shard") -> bool:
        same = (self.size, self.label_total) == (other.size, other.label_total)
        return same and math.isclose(self.output_total, other.output_total, rel_tol=1e-7)


def compare_shards(own: Shard) -> tuple[list[int], torch.dtype]:
    """How many rows of each rank count, and the precision of them all."""
    shards = distributed.gather_objects(own)
    # Ranks that all read the same unsharded data must not multiply n.
    sizes = [
        0 if any(map(shard.repeats, shards[:index])) else shard.size
        for index, shard in enumerate(shards)
    ]
    dtypes = {shard.dtype for shard in shards if shard.size}
    if len(dtypes) > 1:
        raise ValueError("Some ranks hold float64 outputs and others do not. Use one dtype.")
    return sizes, next(iter(dtypes), own.dtype)


def from_first_rank(fitted: Fitted) -> Fitted:
    """Rank 0's result. Each rank has its own generator, so nothing else makes them agree."""
    return Fitted(fitted.settings, *distributed.object_from_first_rank(fitted.to(CPU)[1:]))
