"""The share of rows that a certified cut keeps."""

import math
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.stats import binom
from torch import Tensor

from .population import Run

BUDGET = 500
# The set, the error, and the share of the surest rows that the plan is made on.
CASES = [
    ("cifar10h", 0.05, 1),
    ("semeval_mixtral", 0.3, 1),
    ("agnews_crowd", 0.1, 1),
    ("cifar10n_crowd", 0.1, 1),
    ("cifar10n_crowd", 0.1, 0.37),
]


def _bonferroni(scores: Tensor, wrong: Tensor, candidates: Tensor, error: float) -> float:
    kept = scores >= candidates[:, None]
    passed = binom.cdf((kept & wrong).sum(1), kept.sum(1), error) <= 0.05 / len(candidates)
    return float(candidates[passed].min()) if passed.any() else math.inf


def _mapie(scores: Tensor, wrong: Tensor, candidates: Tensor, error: float) -> float:
    from mapie.risk_control import BinaryClassificationController

    controller = BinaryClassificationController(
        lambda x: np.stack([1 - x, x], 1), "precision", 1 - error, 0.95,
        list_predict_params=candidates.numpy(),
    )  # fmt: skip
    valid = controller.calibrate(scores.numpy(), (~wrong).long().numpy()).valid_predict_params
    return float(np.min(valid, initial=math.inf))


def run(
    folder: Path, name: str, error: float, aim: float, seed: int
) -> dict[str, dict[str, float]]:
    drawn = Run.of(folder, name, seed)
    all_scores, all_tops = drawn.whole.probabilities.max(1)
    all_wrong, least = all_tops != drawn.whole.clean, all_scores.quantile(1 - aim)
    scores, tops = drawn.outputs.max(1)
    inside = scores >= least
    # The rows are in a random order, so the first ones are a uniform sample.
    checked = scores[inside][:BUDGET], (tops != drawn.clean)[inside][:BUDGET]
    candidates = scores[inside].quantile(scores.new_tensor(range(100)) / 100).unique()
    with warnings.catch_warnings(action="ignore"):
        audit = drawn.audit(BUDGET, where=None if aim == 1 else inside)
        cuts = {"ours": audit.threshold(scores, tops, error=error).cut}
        cuts["checks alone"] = _bonferroni(*checked, candidates, error)
        with suppress(ImportError):
            cuts["MAPIE"] = _mapie(*checked, candidates, error)
    kept = {way: all_scores >= cut for way, cut in cuts.items()}
    return {
        way: {
            "share": float(x.float().mean()),
            "failed": float(all_wrong[x].float().mean() > error),
        }
        for way, x in kept.items()
    }
