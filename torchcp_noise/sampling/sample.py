"""Which rows count, which of them were picked for a check, and with what chance."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..bounds.ragged import tally
from ..devices import backend
from ..devices.backend import CPU

# A row's chance of a pick is at least this share of the mean chance B / n, where B is the budget
# for the n rows that count. So no weight exceeds n / (B · this).
LEAST_CHANCE = 3 / 4

# Each field's name in a saved file, where the first five have stood since version 2.
_SAVED_AS = {"picks": "rows", "weights": "weights", "counted": "counted", "tie_keys": "ranks"}
_SAVED_AS |= {"chances": "pick_chances", "scope": "scope", "clusters": "clusters"}


def corrected(guess: Tensor, checked: Tensor, weights: Tensor) -> Tensor:
    """A guess plus a weighted correction. Its mean over the draw of a pick is the checked value.

    The weight is one over the chance of a pick for a row that was picked, and zero otherwise.
    """
    return guess + weights * (checked - guess)


def split_weights(weights: Tensor) -> Tensor:
    """``[n, 2]`` factors of the guess and of the checked value in ``corrected``."""
    return torch.stack([1 - weights, weights], 1)


def shares_in_clusters(clusters: Tensor, weights: Tensor, count: int) -> Tensor:
    """For each row, one over the checks of its cluster. ``count`` exceeds every cluster's index."""
    return 1 / tally(clusters, count, weights)[clusters].clamp(min=1)


@dataclass(frozen=True, eq=False)
class Sample:
    """A draw of m rows to check, out of N. It is fixed before any row is checked.

    Some rows are *set aside*: they do not count in any result, so they may be used to tune how the
    others are weighed, and their checks to learn from.

    Attributes:
        counted: ``[N]`` mask of the rows that count.
        picks: ``[m]`` ascending rows to check.
        weights: ``[m]`` values of one over the chance of a pick, and zero for a row set aside.
        max_weight: the largest weight that any row could have had.
        level_offset: a uniform draw that randomizes the level. The proof of coverage needs it.
        tie_keys: ``[N]`` random keys that order rows whose scores are equal.
        chances: ``[N]`` chances of a pick, had the row counted. Files before version 4 lack them.
        budget: the checks that were asked for, less those to learn from. Older files lack it too.
        scope: ``[N]`` mask of the rows that the sample was drawn from, or None for all.
        clusters: ``[N]`` index of each row's cluster, or None if the rows are independent. With
            clusters, each pick has the weight one, and the rows that were not picked say nothing.
    """

    counted: Tensor
    picks: Tensor
    weights: Tensor
    max_weight: float
    level_offset: float
    tie_keys: Tensor
    chances: Tensor | None = None
    budget: float | None = None
    scope: Tensor | None = None
    clusters: Tensor | None = None

    @property
    def total(self) -> int:
        """N."""
        return len(self.counted)

    @cached_property
    def rows(self) -> list[int]:
        """The picks, read from the device once."""
        return self.picks.tolist()

    @property
    def learn(self) -> int:
        """How many of the picks were set aside to learn from."""
        return int((self.weights == 0).sum())

    def of_all_rows(self, values: Tensor, fill: float) -> Tensor:
        """``[N]`` values from those of the ``[m]`` picks, on the device of ``values``."""
        spread = values.new_full((self.total, *values.shape[1:]), fill)
        return spread.index_put_((self.picks.to(values.device),), values)

    def budget_for(self, max_weight: float) -> int:
        """A budget with which no weight would exceed this one."""
        return self.learn + math.ceil(int(self.counted.sum()) / (LEAST_CHANCE * max_weight))

    def extended(self, budget: int, generator: torch.Generator | None) -> Self:
        """With further picks, so that the whole has the law of one draw with the larger budget."""
        assert self.chances is not None
        assert self.budget is not None
        factor = (budget - self.learn) / self.budget
        if factor < 1 - 1e-9:
            raise ValueError(
                f"`budget` is the new total, so it must be at least the "
                f"{math.ceil(self.budget - 1e-6) + self.learn:,} that this audit had. It is "
                f"{budget:,}."
            )
        factor, picks = max(factor, 1), self.picks.to(CPU)
        chances, counted = self.chances.to(CPU), self.counted.to(CPU)
        raised, max_weight = (factor * chances).clamp(max=1), max(1.0, self.max_weight / factor)
        # The offset keeps these draws apart from an earlier round's, even under the same seed.
        draws = backend.uniform(self.total, backend.spawn(generator, budget), CPU, torch.float64)
        picked = (draws * (1 - chances) < raised - chances) | (raised == 1)
        picked = (picked & counted).index_fill_(0, picks, True)
        # Every pick gets the new weight, the old ones too.
        weights = (1 / raised).index_put_((picks,), (self.weights.to(CPU) / factor).clamp(min=1))
        weights = weights.clamp(max=max_weight) * counted
        return replace(
            self,
            picks=picked.nonzero()[:, 0].to(self.picks.device),
            weights=weights[picked].to(self.weights.device),
            max_weight=max_weight,
            chances=raised.to(self.counted.device),
            budget=factor * self.budget,
        )

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor | None]]:
        """Its part of a file's JSON header, and its arrays."""
        header = {"ceiling": self.max_weight, "draw": self.level_offset, "budget": self.budget}
        return header, {key: getattr(self, name) for name, key in _SAVED_AS.items()}

    @classmethod
    def loaded(cls, header: dict[str, Any], arrays: dict[str, Tensor]) -> Self:
        """From what ``saved`` returned. Raises ValueError if the parts do not fit together."""
        tensors: dict[str, Any] = {
            name: arrays[key] for name, key in _SAVED_AS.items() if key in arrays
        }
        numbers: dict[str, Any] = {"max_weight": header["ceiling"], "level_offset": header["draw"]}
        sample = cls(**numbers, budget=header.get("budget"), **tensors)
        picks, weights = tensors.pop("picks"), tensors.pop("weights")
        if not (
            all(len(values) == sample.total for values in tensors.values())
            and picks.shape == weights.shape
            and ((picks >= 0) & (picks < sample.total) & (weights <= sample.max_weight)).all()
            and (picks.diff() > 0).all()
            and 0 <= sample.level_offset < 1
        ):
            raise ValueError("its parts do not fit together")
        return sample
