"""A real set as the population: runs draw rows from it with replacement, so the truth is known."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from scipy.stats import beta
from torch import Tensor

import torchcp_noise as tn

from .. import data, weak_sets

ROWS = 5_000
PROBABILITIES = {"inputs": "probabilities"}


class Run(NamedTuple):
    """The whole set, and ``ROWS`` rows of it with their weak labels."""

    whole: weak_sets.WeakSet
    rows: Tensor
    weak: Tensor
    generator: torch.Generator

    @classmethod
    def of(cls, folder: Path, name: str, seed: int) -> "Run":
        whole, generator = weak_sets.load(folder, name), data.seeded(seed)
        return cls(whole, *whole.draw(ROWS, generator), generator)

    @property
    def outputs(self) -> Tensor:
        return self.whole.probabilities[self.rows]

    @property
    def clean(self) -> Tensor:
        return self.whole.clean[self.rows]

    def audit(self, budget: int, answers: Tensor | None = None, **options: Any) -> tn.Audit:
        options |= {"budget": budget, "generator": self.generator, **PROBABILITIES}
        plan = tn.plan_audit(self.outputs, self.weak, **options)
        return plan.complete(self.clean if answers is None else answers)


def clopper_pearson(hits: int, trials: int, delta: float = 0.05) -> tuple[float, float]:
    """The exact two-sided interval of a uniform sample."""
    low = beta.ppf(delta / 2, hits, trials - hits + 1) if hits else 0.0
    return low, beta.isf(delta / 2, hits + 1, trials - hits) if hits < trials else 1.0
