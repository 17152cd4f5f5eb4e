"""Whether each exact result holds, also when the weak labels, the model or the checkers mislead."""

import warnings
from pathlib import Path

import torch
from torch import Tensor

from .population import PROBABILITIES, Run

SCENARIOS = ("as it is", "labels copy the model", "errors among the surest", "hard rows unanswered")


def _f1(marked: Tensor, members: Tensor) -> Tensor:
    return 2 * (marked & members).sum() / (marked.sum() + members.sum())


def run(folder: Path, name: str, scenario: str, seed: int) -> dict[str, dict[str, float]]:
    drawn = Run.of(folder, name, seed)
    whole, size = drawn.whole, drawn.outputs.shape[1]
    (sureness, tops), every = whole.probabilities.max(1), torch.arange(len(whole.clean))
    if scenario != "as it is":
        whole = whole._replace(noisy=tops)
    if scenario == "errors among the surest":
        hidden = (sureness >= sureness.quantile(0.8)) & (every % 3 == 0)
        whole = whole._replace(clean=torch.where(hidden, (tops + 1) % size, whole.clean))
    if whole.noisy is None:
        whole = whole._replace(noisy=whole.votes.argmax(1))
    drawn = drawn._replace(whole=whole, weak=whole.noisy[drawn.rows])
    clean, rows, weak = whole.clean, drawn.rows, whole.noisy
    right = tops == clean
    skipped = ~right & (every % 4 == 0) & (scenario == "hard rows unanswered")
    second = whole.probabilities.topk(2).indices[:, 1].where(every % 5 == 0, tops)
    costs = (tops[:, None] - torch.arange(size)).abs().double()
    error = 0.7 * float((~right).float().mean())
    with warnings.catch_warnings(action="ignore"):
        audit = drawn.audit(300, clean.masked_fill(skipped, -100)[rows])
        found = audit.report(drawn.outputs, **PROBABILITIES)
        cut = audit.threshold(sureness[rows], tops[rows], error=error).cut
        estimate = audit.estimate(costs[rows], bounds=(0, size - 1))
        difference = audit.compare(tops[rows], second[rows])
    pairs = {
        "accuracy": [(found.accuracy, right)],
        "precision": [(found.precision[k], right[tops == k]) for k in tops.unique()],
        "recall": [(found.recall[k], right[clean == k]) for k in range(size)],
        "F1": [(found.f1[k], _f1(tops == k, clean == k)) for k in range(size)],
        "share": [(found.share[k], clean == k) for k in range(size)],
        "labels": [(found.label_recall[k], weak[clean == k] == k) for k in range(size)]
        + [(found.label_precision[k], clean[weak == k] == k) for k in weak[weak >= 0].unique()],
        "estimate": [(estimate, costs[every, clean])],
        "compare": [(difference, (second == clean).double() - right.double())],
    }
    held = {
        figure: sum(x.low <= float(truth.double().mean()) <= x.high for x, truth in own) / len(own)
        for figure, own in pairs.items()
    }
    held["threshold"] = float(not (~right)[sureness >= cut].float().mean() > error)
    return {"held": held}
