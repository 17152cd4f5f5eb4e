"""How wide the intervals are, beside those from as many uniform checks."""

from contextlib import suppress
from pathlib import Path

import torch
from sklearn.metrics import f1_score
from torch import Tensor

from .. import common, data
from .population import PROBABILITIES, Run, clopper_pearson

GAP = 0.07


def _measured(low: float, high: float, truth: float) -> dict[str, float]:
    return {"width": float(high - low), "held": float(low <= truth <= high)}


def report(folder: Path, name: str, budget: int, seed: int) -> dict[str, dict[str, float]]:
    drawn = Run.of(folder, name, seed)
    tops, clean = drawn.whole.probabilities.argmax(1), drawn.whole.clean
    accuracy, own = float((tops == clean).float().mean()), drawn.outputs.argmax(1)
    with common.quiet():
        found = drawn.audit(budget).report(drawn.outputs, **PROBABILITIES)
    right, checked = own == drawn.clean, own[:budget]
    by_class = (right[:budget][checked == k] for k in range(len(found.precision)))
    uniform = [clopper_pearson(int(x.sum()), len(x)) for x in by_class]
    results = {
        "accuracy": _measured(*found.accuracy[1:], accuracy),
        "uniform": _measured(*clopper_pearson(int(right[:budget].sum()), budget), accuracy),
        "macro-F1": _measured(*found.macro_f1[1:], f1_score(clean, tops, average="macro")),
        "precision": {"width": sum(x.high - x.low for x in found.precision.values())},
        "uniform precision": {"width": sum(high - low for low, high in uniform)},
    }
    with suppress(ImportError):
        from ppi_py import ppi_mean_ci

        guessed = (own == drawn.weak).double().numpy()
        ends = ppi_mean_ci(
            right[:budget].double().numpy(), guessed[:budget], guessed[budget:], 0.05
        )
        results["ppi_py"] = _measured(ends[0].item(), ends[1].item(), accuracy)
    return results


def _worse(probabilities: Tensor, clean: Tensor) -> Tensor:
    """The model with just enough noise in its logits to lose ``GAP`` of accuracy."""
    noise = torch.randn(probabilities.shape, generator=data.seeded(0))
    accuracy = (probabilities.argmax(1) == clean).float().mean()
    blurred = ((probabilities + 1e-6).log() + step / 20 * noise for step in range(1, 400))
    return next(
        x for x in blurred if (x.argmax(1) == clean).float().mean() <= accuracy - GAP
    ).softmax(1)


def compare(folder: Path, name: str, budget: int, seed: int) -> dict[str, dict[str, float]]:
    drawn = Run.of(folder, name, seed)
    second, clean = drawn.whole.probabilities, drawn.whole.clean
    first = _worse(second, clean)
    gains = (second.argmax(1) == clean).double() - (first.argmax(1) == clean).double()
    models, own = (first[drawn.rows], drawn.outputs), gains[drawn.rows][:budget]
    differ = models[0].argmax(1) != models[1].argmax(1)
    ends = {
        "planned where they differ": drawn.audit(budget, where=differ).compare(
            *models, **PROBABILITIES
        )[1:],
        "a plain plan": drawn.audit(budget).compare(*models, **PROBABILITIES)[1:],
        "checks alone, paired t": [own.mean() + z * own.std() / budget**0.5 for z in (-1.96, 1.96)],
    }
    return {
        way: {**_measured(*x, gains.mean()), "found": float(x[0] > 0)} for way, x in ends.items()
    }
