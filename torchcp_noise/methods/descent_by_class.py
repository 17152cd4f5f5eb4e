"""Coverage within each true class, for any T. docs/descent.md has the proof."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ..bounds.reserves import Reserves
from ..devices import backend, workers
from ..evidence.columns import Rows, stops
from ..evidence.signed_cdf import SignedCDF
from ..evidence.walk import random_tie_keys, slack
from ..inputs.names import named
from ..noise.model import NoiseModel
from .method import ClassWiseMethod, Problem, Solution

# Columns are walked together, in chunks this many times the usual size.
_CHUNK_SCALE = 3


@lru_cache(maxsize=2)
def _reserves(noise: NoiseModel) -> Reserves:
    with backend.lasting_tensors():
        return Reserves(noise.channel)


@dataclass(frozen=True, kw_only=True)
class DescentByClass(ClassWiseMethod[SignedCDF], pickled_as="descent_by_class"):
    """Walks down each class's column of scores, at the level α(N + lo − s) − hi."""

    family = "descent_by_class"

    def levels(self, problem: Problem[SignedCDF], counts: Tensor) -> Tensor:
        """``[K]`` levels, from the estimates N of each class's rows."""
        reserves, size = _reserves(problem.noise), problem.data.num_samples
        parts = reserves.lowest, reserves.highest, reserves.at(size), torch.add(*reserves.variances)
        lowest, highest, reserve, variance = torch.stack(parts).to(counts.device)
        # A class that noise never touches is counted exactly, and must get the standard rank.
        rounding = torch.where(variance == 0, 1.0, -1.0).double() * slack(size)
        levels: Tensor = (
            problem.alpha_by_class(counts) * (counts + lowest - reserve) - highest + rounding
        )
        return levels

    def solve(self, problem: Problem[SignedCDF]) -> Solution:
        data = problem.data
        (scores, labels), counts = data.matrix.all_rows(), data.channel.unmix(data.label_counts)
        levels, threshold = self.levels(problem, counts), scores.new_empty(len(counts))
        by_key = random_tie_keys(data.num_samples, problem.generator, scores.device)
        rows = Rows(labels, by_key.argsort(), data.channel)

        def walk(part: slice) -> None:
            threshold[part] = stops(scores, rows, part, levels[part])

        parts = backend.chunks(len(counts), data.num_samples, scores.device, _CHUNK_SCALE)
        workers.fill(walk, parts, scores)
        rare = levels < 0
        correction = (problem.alpha_by_class(counts) - levels / counts).masked_fill(rare, torch.inf)
        return Solution(
            threshold.masked_fill(rare, torch.inf),
            correction,
            self._shortfall(problem, counts, levels),
        )

    def _shortfall(self, problem: Problem[SignedCDF], counts: Tensor, levels: Tensor) -> str | None:
        rare = (levels < 0).nonzero()[:, 0]
        if len(rare) == 0:
            return None
        alpha = problem.least_alpha(rare.tolist())
        # N at which the level is zero, and two standard deviations of N to spare.
        needed = float((counts - levels / problem.alpha_by_class(counts))[rare].max())
        own, other = (
            float(v.expand(len(counts))[rare.to(v.device)].max())
            for v in _reserves(problem.noise).variances
        )
        needed += 2 * math.sqrt(needed * own + problem.data.num_samples * other)
        return (
            f"{len(rare)} of {len(counts)} classes ({named(rare.tolist(), problem.classes)}) are "
            f"too rare for {1 - alpha:.4g} coverage within them, so they are in every set. "
            f"About {math.ceil(needed):,} rows of each, among these {problem.data.num_samples:,}, "
            "would do, or a marginal method."
        )
