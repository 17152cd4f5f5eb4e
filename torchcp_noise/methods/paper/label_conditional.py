"""Label-conditional coverage under noise (Sesia, Wang and Tong, 2025): a threshold per class."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...bounds.bound import expected_gap
from ...devices.backend import CPU, chunks
from ...evidence.signed_cdf import SignedCDF
from ...evidence.walk import slack
from ...inputs.names import named
from ..method import ClassWiseMethod, Problem, Solution
from .adaptive import Optimistic


def _expected_gaps(counts: Tensor) -> Tensor:
    """c(n_k) for each class, and +inf where the count is zero."""
    distinct, which = counts.to(CPU).long().unique(return_inverse=True)
    gaps = [expected_gap(count) if count else math.inf for count in distinct.tolist()]
    return torch.tensor(gaps, dtype=torch.float64, device=CPU)[which].to(counts.device)


def _least(scores: Tensor, reached: Tensor) -> Tensor:
    return scores.masked_fill(~reached, torch.inf).amin(1)


@dataclass(frozen=True, kw_only=True)
class LabelConditional(
    Optimistic[SignedCDF], ClassWiseMethod[SignedCDF], pickled_as="label_conditional"
):
    """Calibrates each class on its own column of scores. See docs/methods.md for the formulas."""

    family = "label_conditional"

    def solve(self, problem: Problem[SignedCDF]) -> Solution:
        data, alpha = problem.data, problem.alpha_by_class(problem.data.label_counts)[:, None]
        size, counts, held = data.channel.num_classes, data.label_counts, data.matrix.all_rows()
        clean_counts = data.channel.unmix(counts)
        usable = (counts > 0) & (clean_counts > slack(data.num_samples))
        # A label that never occurs has no weight in any class's estimate.
        fewest = float(counts.masked_fill(counts == 0, math.inf).min())
        union = 1 / math.sqrt(fewest) + math.sqrt(math.log(2 * size * fewest) / 2)
        factor = 2 / math.sqrt(fewest) * min(size * math.sqrt(math.pi / 2), union)
        correction, threshold = _expected_gaps(counts), held.scores.new_empty(size)
        classes = torch.arange(size, device=counts.device)[:, None]
        for part in chunks(size, data.num_samples, counts.device):
            scores, order = held.scores[:, part].T.contiguous().sort(dim=1)
            labels = held.columns[order]
            own = labels == classes[part]
            weights = data.channel.entries(classes[part], labels) / clean_counts[part, None]
            correction[part] += factor * weights.abs().masked_fill(own, 0).sum(1)
            level = 1 - alpha[part] + correction[part, None]
            # Tied scores count together, so read each total at the end of its run.
            ends = torch.searchsorted(scores, scores, right=True) - 1
            reached = (weights.cumsum(1).gather(1, ends) >= level) & (level <= 1)
            if self.optimistic:
                slots = counts[part, None] + 1
                reached |= (slots - own.cumsum(1)) / slots <= alpha[part]
            threshold[part] = _least(scores, reached & own)
        threshold = threshold.masked_fill(~usable, torch.inf)
        correction = correction.masked_fill(~usable, torch.inf)
        return Solution(threshold, correction, self._shortfall(problem, threshold, correction))

    def _shortfall(
        self, problem: Problem[SignedCDF], threshold: Tensor, correction: Tensor
    ) -> str | None:
        missing = threshold.isposinf().nonzero()[:, 0]
        if len(missing) == 0:
            return None
        counts, alpha = problem.data.label_counts[missing], problem.least_alpha(missing.tolist())
        scaled = 1.1 * counts * (correction[missing] / alpha) ** 2
        needed = 1 / alpha if self.optimistic else float(scaled.nan_to_num(0, 0).max())
        needed = max(needed, 1 / alpha, 2 * float(counts.min()))
        listed = named(missing.tolist(), problem.classes)
        return (
            f"No threshold reaches {1 - alpha:.4g} coverage for {len(missing)} of {len(threshold)} "
            f"classes ({listed}), so they are in every set. They have too few rows, or no more "
            f"than noise alone would give them. About {math.ceil(needed):,} rows of each class "
            "would do, or a marginal method."
        )
