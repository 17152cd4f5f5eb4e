"""The algebra of a transition matrix T and its inverse W, dense or in closed form.

A channel holds checked float64 numbers on one device. Score ``s[i, k]`` carries the signed weight
``W[k, noisy[i]]``, and the weights of a row sum to one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from ..devices.backend import CPU, chunks

# How far renormalizing the columns of a float32 matrix can part two equal entries.
_ROUNDING = 2.5e-7


@dataclass(frozen=True, eq=False)
class Dense:
    """Any invertible T.

    Attributes:
        by_clean: ``[K, K]`` transpose of T. Row l is the law of the noisy label given clean l.
        by_noisy: ``[K, K]`` transpose of W. Row l holds the weights of a row with noisy label l.
    """

    by_clean: Tensor
    by_noisy: Tensor
    # Whether all classes are alike. Then a row has two weights only, one for its label and one for
    # every other class, so that counting scores can take the place of weighing them.
    uniform: ClassVar[bool] = False

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Dense):
            return self is other
        return self.by_clean.equal(other.by_clean.to(self.by_clean.device))

    @property
    def num_classes(self) -> int:
        return len(self.by_clean)

    def to(self, device: torch.device) -> "Dense":
        if self.by_clean.device == device:
            return self
        return Dense(*torch.stack([self.by_clean, self.by_noisy]).to(device))

    def matrix(self, device: torch.device) -> Tensor:
        """A float64 copy of T. ``device`` is for a channel that holds no tensor."""
        return self.by_clean.T.contiguous()

    def total_weight(self, total: Tensor, labelled: Callable[[], Tensor]) -> Tensor:
        """The weight of some scores, from their total: a count if ``uniform``, else that weight.

        ``labelled`` counts those of them that are at their row's noisy label, if that is needed.
        """
        return total

    def signed_weights(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The positive and the negative weight in each bin of a ``Histogram``'s table."""
        return table[2], table[3]

    def weigh_columns(
        self, cells: Tensor, labels: Tensor, classes: slice, count: int
    ) -> tuple[Tensor, Tensor]:
        """``[count]`` positive and negative weight in the ``[n, c]`` cells of some classes."""
        weights = self.by_noisy[:, classes].contiguous().index_select(0, labels).flatten()
        cells = cells.flatten().long()
        net, positive = (
            weights.new_zeros(count).scatter_add_(0, cells, x)
            for x in (weights, weights.clamp(min=0))
        )
        return positive, net - positive

    def positive_places(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The rows and the classes of the scores that have a positive weight."""
        rows, classes = (self.weights(labels) > 0).nonzero(as_tuple=True)
        return rows, classes

    def log_likelihoods(self, votes: Tensor) -> Tensor:
        """``[n, K]`` log-chances of ``[n, K]`` counts of votes, up to a constant in each row."""
        return votes @ self.by_clean.clamp(min=1e-300).log().T

    def weights(self, labels: Tensor) -> Tensor:
        """``[n, K]`` weights of the rows with these ``[n]`` noisy labels."""
        return self.by_noisy.index_select(0, labels)

    def chances(self, labels: Tensor, dtype: torch.dtype) -> Tensor:
        """``[n, K]`` chances of these ``[n]`` noisy labels under each clean one."""
        return self.by_clean.T.index_select(0, labels).to(dtype)

    def entries(self, classes: Tensor, labels: Tensor) -> Tensor:
        """``W[classes, labels]``, broadcast."""
        return self.by_noisy[labels, classes]

    def unmix(self, counts: Tensor) -> Tensor:
        """``W @ counts``: the clean class counts that ``[K]`` noisy ones imply."""
        return counts @ self.by_noisy

    def expect(self, values: Tensor) -> Tensor:
        """Mean of ``values[..., noisy]`` given each clean label."""
        return values @ self.by_clean.T

    def distortion(self, like: Tensor) -> Tensor:
        """``[K]`` ℓ1 norms of the columns of W − I."""
        diagonal = self.by_noisy.diagonal()
        norms: Tensor = self.by_noisy.norm(p=1, dim=1)
        return norms - diagonal.abs() + (diagonal - 1).abs()

    @cached_property
    def most_labelled(self) -> Tensor:
        """``[K]`` largest shares of any set of rows that can be expected to get each label."""
        return self.by_clean.amax(0)

    @cached_property
    def spread(self) -> tuple[float, float]:
        """Bounds (v, b) on the variance and size of the error in one row's weighted count."""
        variances, bounds = [], []
        for part in chunks(self.num_classes, self.num_classes, self.by_noisy.device):
            # Entry [l, y] of both: noisy label l, clean label y.
            chance = self.by_clean[:, part].T
            gains, losses = self.by_noisy[part].clamp(min=0), self.by_noisy[part].clamp(max=0)
            reach = torch.maximum(
                gains.sum(1, keepdim=True) - gains, losses - losses.sum(1, keepdim=True)
            )
            variances.append((chance * reach**2).sum(0))
            bounds.append(reach.masked_fill(chance == 0, 0).max())
        both = torch.stack([torch.stack(variances).sum(0).max(), torch.stack(bounds).max()])
        variance, bound = both.tolist()
        return variance, bound

    @cached_property
    def mostly_keeps_labels(self) -> bool:
        """Whether each class's likeliest noisy label is its own."""
        return bool((self.by_clean.diagonal() >= self.by_clean.amax(1)).all())

    @cached_property
    def redraw_jump(self) -> float | None:
        """The largest entry of W if T is redraw noise (docs/descent.md), and otherwise None."""
        matrix = self.by_clean.T
        classes = torch.arange(self.num_classes, device=self.by_clean.device)
        flips = matrix.clone().fill_diagonal_(0)
        rates = flips.amax(1)
        # In redraw noise, a class that labels are redrawn to is reached from its whole block.
        reached = (matrix > 0) & (rates[:, None] > 0)
        block = torch.where(reached.any(0), reached.byte().argmax(0), classes)
        expected = (rates[:, None] * (block[:, None] == block)).fill_diagonal_(0)
        even = ((flips - expected).abs() <= _ROUNDING * expected).all()
        kept = (matrix.diagonal() > rates * (1 + _ROUNDING)).all()
        return float(self.by_noisy.max()) if even & kept else None

    def sample(self, labels: Tensor, draws: Tensor) -> Tensor:
        """Noisy labels for ``[n]`` clean ones, from float64 uniform draws."""
        size = self.num_classes
        running = self.by_clean.cumsum(1)
        # Shifting row l by l lays all the distribution functions along one sorted axis.
        shifts = torch.arange(size, dtype=torch.float64, device=labels.device)
        axis = (running / running[:, -1:] + shifts[:, None]).flatten()
        found = torch.searchsorted(axis, labels + draws, right=True)
        return (found - labels * size).clamp(0, size - 1)


@dataclass(frozen=True)
class RandomizedResponse:
    """Randomized response, ``T = (1 − ε) I + ε / K``. Nothing here is K × K."""

    num_classes: int
    epsilon: float
    uniform: ClassVar[bool] = True

    @property
    def off_diagonal(self) -> float:
        """The weight of a score at any class but the noisy label."""
        return -self.epsilon / (self.num_classes * (1 - self.epsilon))

    @property
    def diagonal(self) -> float:
        """The weight of the score at the noisy label."""
        return 1 - (self.num_classes - 1) * self.off_diagonal

    def matrix(self, device: torch.device) -> Tensor:
        shape, flipped = (self.num_classes,) * 2, self.epsilon / self.num_classes
        matrix = torch.full(shape, flipped, dtype=torch.float64, device=device)
        return matrix.fill_diagonal_(1 - self.epsilon + flipped)

    def total_weight(self, total: Tensor, labelled: Callable[[], Tensor]) -> Tensor:
        own = labelled().double()
        return self.diagonal * own + self.off_diagonal * (total - own)

    def signed_weights(self, table: Tensor) -> tuple[Tensor, Tensor]:
        return self.diagonal * table[1], self.off_diagonal * (table[0] - table[1])

    def weigh_columns(
        self, cells: Tensor, labels: Tensor, classes: slice, count: int
    ) -> tuple[Tensor, Tensor]:
        columns, table = labels - classes.start, cells.new_zeros(2, count)
        own = columns.clamp(0, cells.shape[1] - 1)
        table[0].index_add_(0, cells.flatten(), cells.new_ones(1).expand(cells.numel()))
        table[1].index_add_(
            0, cells.gather(1, own[:, None])[:, 0], (own == columns).to(cells.dtype)
        )
        return self.signed_weights(table.double())

    def positive_places(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        return torch.arange(len(labels), device=labels.device), labels

    def log_likelihoods(self, votes: Tensor) -> Tensor:
        flipped = max(self.epsilon / self.num_classes, 1e-300)
        return votes * votes.new_full((), 1 + (1 - self.epsilon) / flipped).log()

    def to(self, device: torch.device) -> "RandomizedResponse":
        return self

    def weights(self, labels: Tensor) -> Tensor:
        shape = (labels.shape[0], self.num_classes)
        weights = labels.new_full(shape, self.off_diagonal, dtype=torch.float64)
        return weights.scatter_(1, labels[:, None], self.diagonal)

    def chances(self, labels: Tensor, dtype: torch.dtype) -> Tensor:
        shape, flipped = (labels.shape[0], self.num_classes), self.epsilon / self.num_classes
        chances = labels.new_full(shape, flipped, dtype=dtype)
        return chances.scatter_(1, labels[:, None], 1 - self.epsilon + flipped)

    def entries(self, classes: Tensor, labels: Tensor) -> Tensor:
        same = classes == labels
        weights = torch.full_like(same, self.off_diagonal, dtype=torch.float64)
        return weights.masked_fill_(same, self.diagonal)

    def unmix(self, counts: Tensor) -> Tensor:
        return counts / (1 - self.epsilon) + self.off_diagonal * counts.sum()

    def expect(self, values: Tensor) -> Tensor:
        return (1 - self.epsilon) * values + self.epsilon * values.mean(-1, keepdim=True)

    def distortion(self, like: Tensor) -> Tensor:
        return torch.full_like(like, 2 * (self.diagonal - 1))

    @property
    def most_labelled(self) -> Tensor:
        kept = 1 - self.epsilon * (1 - 1 / self.num_classes)
        return torch.full((self.num_classes,), kept, dtype=torch.float64, device=CPU)

    @property
    def spread(self) -> tuple[float, float]:
        if self.epsilon == 0:
            return 0.0, 0.0
        flipped = self.epsilon * (1 - 1 / self.num_classes)
        return (1 - flipped) * (self.diagonal - 1) ** 2 + flipped * self.diagonal**2, self.diagonal

    @property
    def mostly_keeps_labels(self) -> bool:
        return True

    @property
    def redraw_jump(self) -> float:
        return self.diagonal

    def sample(self, labels: Tensor, draws: Tensor) -> Tensor:
        if self.epsilon == 0:
            return labels.clone()
        # Given that a draw is below ε, it is uniform there, and can pick the new label too.
        redrawn = (draws / self.epsilon).clamp(max=1) * self.num_classes
        redrawn = redrawn.long().clamp(max=self.num_classes - 1)
        return torch.where(draws < self.epsilon, redrawn, labels)


Channel = Dense | RandomizedResponse


def weighted_hits(channel: Channel, sets: Tensor, labels: Tensor) -> Tensor:
    """``[n]`` unbiased estimates of whether each of ``[n, K]`` sets holds the clean label."""
    hits = labels.new_empty(len(labels), dtype=torch.float64)
    for part in chunks(len(labels), channel.num_classes, labels.device):
        hits[part] = (channel.weights(labels[part]) * sets[part]).sum(1)
    return hits
