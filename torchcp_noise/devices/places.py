"""Where a probability stands in its row: for all classes by a sort, or for one without."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import backend


def _spread(ascending: Tensor, before: Tensor, through: Tensor) -> tuple[Tensor, Tensor]:
    """Give each run of equal values its first ``before`` and its last ``through``."""
    # No cummax, which ONNX lacks, and MPS before torch 2.8. Each run writes its two ends to its
    # own column, and every other entry writes to column 0.
    changes = (ascending[:, 1:] != ascending[:, :-1]).long()
    starts, ends = pad(changes, (1, 0), value=1), pad(changes, (0, 1), value=1)
    run, blank = starts.cumsum(1), pad(torch.zeros_like(before), (1, 0))
    return (
        blank.scatter(1, run * starts, before).gather(1, run),
        blank.scatter(1, run * ends, through).gather(1, run),
    )


def _around_ties(ascending: Tensor, running: Tensor) -> tuple[Tensor, Tensor]:
    """A running total just before, and at the end of, each entry's run of equal values."""
    before = pad(running[:, :-1], (1, 0))
    if not backend.on_host(ascending):
        return _spread(ascending, before, running)
    rows = (ascending.diff(dim=1).amin(1) == 0).nonzero()[:, 0]
    before[rows], running[rows] = _spread(ascending[rows], before[rows], running[rows])
    return before, running


@dataclass(frozen=True)
class Sorted:
    """The places of all entries of ``[n, K]`` ascending probabilities."""

    ascending: Tensor

    def masses(self) -> tuple[Tensor, Tensor]:
        """The mass of the less probable classes, and of those no more probable."""
        return _around_ties(self.ascending, self.ascending.cumsum(1))

    def ranks(self) -> tuple[Tensor, Tensor]:
        """How many classes are more probable, and how many at least as probable."""
        less, at_most = _around_ties(self.ascending, torch.ones_like(self.ascending).cumsum(1))
        return self.ascending.shape[1] - at_most, self.ascending.shape[1] - less

    def top(self) -> Tensor:
        """``[n, 1]`` largest probabilities."""
        return self.ascending[:, -1:]


class Single:
    """The place of one of ``[n, 1]`` classes in each row of ``[n, K]`` probabilities."""

    def __init__(self, probabilities: Tensor, classes: Tensor) -> None:
        self._all, self._own = probabilities, probabilities.gather(1, classes)
        # One for a less probable class, and minus one for a more probable. Masks are slower.
        signs = (self._own - probabilities).sign_()
        self._less = signs.clamp(min=0)
        self._count_less = self._less.sum(1, keepdim=True)
        self._count_more = self._count_less - signs.sum(1, keepdim=True)

    def masses(self) -> tuple[Tensor, Tensor]:
        """As ``Sorted``'s, and never above them, though the sums run in another order."""
        values, size = self._all, self._all.shape[1]
        wide = torch.float64 if backend.has_float64(values.device) else values.dtype
        below = (values * self._less).sum(1, keepdim=True, dtype=wide)
        through = below + self._own.to(wide) * (size - self._count_less - self._count_more)
        # A CPU's running sum is in float64, term by term. An accelerator's is a tree.
        error = size * torch.finfo(torch.float64).eps
        if values.device.type != "cpu":
            error += (4 + math.log2(size)) * torch.finfo(values.dtype).eps
        return (below * (1 - error)).to(values.dtype), (through * (1 - error)).to(values.dtype)

    def ranks(self) -> tuple[Tensor, Tensor]:
        return self._count_more, self._all.shape[1] - self._count_less

    def top(self) -> Tensor:
        return self._all.amax(1, keepdim=True)


Place = Sorted | Single
