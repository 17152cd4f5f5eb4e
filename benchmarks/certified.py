"""The arms of ``weak_labels`` that promise something of the one audit in hand."""

import warnings
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import torch
from matplotlib.figure import Figure
from scipy.stats import binomtest
from torch import Tensor

import torchcp_noise as tn

from . import common, data
from .weak_sets import load

CONFIDENCE, BUDGETS = 0.95, (100, 200, 500, 1_000, 2_000)
# With a fifth of the checks unanswered, a smaller alpha could only give every label.
ALPHA, ALPHA_DEFERRING, ALPHA_WITH_GAPS = 0.1, 0.03, 0.4
_RULES = {
    "on average": {"confidence": None},
    "with a confidence": {},
    "by class": {"method": "audit_by_class"},
}
Record = dict[str, dict[str, float]]


@lru_cache(maxsize=2)
def _score_range(folder: Path, name: str, score: Callable[..., Tensor]) -> tuple[Tensor, Tensor]:
    """The whole set's lowest and highest scores, between which a draw places each."""
    probabilities = load(folder, name).probabilities
    draws = (torch.full((len(probabilities),), u) for u in (1.0, 0.0))
    return tuple(score(probabilities, inputs="probabilities", uniform=u) for u in draws)


class Study:
    """One draw of rows from a set. The whole set is the population, so true values are known."""

    def __init__(self, folder: Path, name: str, size: int, seed: int) -> None:
        self.source, self.whole, self.generator = (
            (folder, name),
            load(folder, name),
            data.seeded(seed),
        )
        rows, self.noisy = self.whole.draw(size, self.generator)
        self.outputs, self.clean = self.whole.probabilities[rows], self.whole.clean[rows]

    def audit(self, budget: int, copying: bool = False, skipping: bool = False) -> tn.Audit:
        """With weak labels that are ``copying`` the model, or checkers ``skipping`` hard rows."""
        weak = self.outputs.argmax(1) if copying else self.noisy
        plan = tn.plan_audit(
            self.outputs, weak, budget=budget, inputs="probabilities", generator=self.generator
        )
        answers = self.clean[plan.rows]
        hardest = self.outputs[plan.rows, answers].argsort()[: skipping * len(answers) // 5]
        return plan.complete(answers.index_fill(0, hardest, -100))

    def judge(self, threshold: Tensor, score: object, alpha: float) -> dict[str, float]:
        """The sets on the whole set, averaged exactly over the score's draws."""
        (low, high), clean = _score_range(*self.source, score), self.whole.clean
        inside = ((threshold - low) / (high - low)).nan_to_num(1).clamp(0, 1)
        hits = inside.gather(1, clean[:, None])[:, 0]
        by_class = clean.bincount(hits) / clean.bincount()
        return {
            "size": inside.sum(1).mean().item(),
            "accepted": (inside.sum(1) == 1).double().mean().item(),
            "under": hits.mean().item() < 1 - alpha,
            **{f"under {k}": rate < 1 - alpha for k, rate in enumerate(by_class.tolist())},
        }

    def certified(
        self, audit: tn.Audit, score: object = None, alpha: float = ALPHA, **options: object
    ) -> dict[str, float]:
        score, options = score or tn.APS(), {"confidence": CONFIDENCE, **options}
        layer = tn.ConformalLayer(
            audit,
            alpha=alpha,
            score=score,
            inputs="probabilities",
            generator=self.generator,
            **options,
        )
        return self.judge(layer.calibrate(self.outputs).threshold, score, alpha)

    def alone(
        self, checks: int, score: object = None, alpha: float = ALPHA, by_class: bool = False
    ) -> dict[str, float]:
        """The exact binomial rule on uniformly checked rows."""
        score, labels, size = score or tn.APS(), self.clean[:checks], self.outputs.shape[1]
        scores = score(self.outputs[:checks], inputs="probabilities", generator=self.generator)
        found = tn.calibrate(
            scores, labels, tn.NoiseModel.randomized_response(size, 0), alpha=alpha,
            method="standard", confidence=CONFIDENCE, groups=labels if by_class else None,
        )  # fmt: skip
        threshold = found.threshold
        if by_class:
            threshold = threshold.new_full((size,), torch.inf)
            threshold[list(found.groups)] = found.threshold
        return self.judge(threshold, score, alpha)

    def against_accuracy(self, low: float, high: float) -> dict[str, float]:
        true = (self.whole.probabilities.argmax(1) == self.whole.clean).double().mean().item()
        return {"held": low <= true <= high, "width": high - low}

    def reported(self, audit: tn.Audit) -> dict[str, float]:
        """The accuracy's interval, and whether each class's three held."""
        report = audit.report(self.outputs, inputs="probabilities", confidence=CONFIDENCE)
        tops, clean = self.whole.probabilities.argmax(1), self.whole.clean
        result = self.against_accuracy(*report.accuracy[1:])
        for k in range(self.outputs.shape[1]):
            events = clean[tops == k] == k, tops[clean == k] == k, clean == k
            for title, event in zip(("precision", "recall", "share"), events, strict=True):
                (_, low, high), true = getattr(report, title)[k], event.double().mean().item()
                result[f"missed {title} {k}"] = true < low or true > high
        return result

    def peers(self, checks: int) -> Record:
        """Intervals for the accuracy from uniformly checked rows."""
        tops = self.outputs.argmax(1)
        right = (tops == self.clean)[:checks].double().numpy()
        exact = binomtest(int(right.sum()), len(right)).proportion_ci(CONFIDENCE)
        found = {"Clopper–Pearson, alone": self.against_accuracy(*exact)}
        try:
            from ppi_py import ppi_mean_ci
        except ImportError:
            return found
        agreeing = (tops == self.noisy).double().numpy()
        ends = ppi_mean_ci(right, agreeing[:checks], agreeing[checks:], alpha=1 - CONFIDENCE)
        return {**found, "PPI++": self.against_accuracy(*(end.item() for end in ends))}


def run(folder: Path, name: str, size: int, budget: int, seed: int) -> Record:
    """Deferring gets twice the budget, and classes five times."""
    study, by_class = Study(folder, name, size, seed), {"method": "audit_by_class"}
    deferring = {"score": tn.Defer(), "alpha": ALPHA_DEFERRING}
    with warnings.catch_warnings(action="ignore"):
        small = study.audit(budget)
        record = {
            "confidence": study.certified(small),
            "confidence, alone": study.alone(budget),
            "by class": study.certified(study.audit(5 * budget), **by_class),
            "by class, alone": study.alone(5 * budget, by_class=True),
            "defer": study.certified(study.audit(2 * budget), **deferring),
            "defer, alone": study.alone(2 * budget, **deferring),
            "report": study.reported(small),
            **study.peers(budget),
        }
        for title, alpha in (("skipping", ALPHA_WITH_GAPS), ("copying", ALPHA)):
            small, large = (study.audit(n, **{title: True}) for n in (budget, 5 * budget))
            record[f"confidence, {title}"] = study.certified(small, alpha=alpha)
            record[f"by class, {title}"] = study.certified(large, alpha=alpha, **by_class)
            record[f"report, {title}"] = study.reported(small)
    return record


def by_budget(folder: Path, name: str, size: int, seed: int) -> Record:
    study, record = Study(folder, name, size, seed), {}
    with warnings.catch_warnings(action="ignore"):
        for budget in BUDGETS:
            audit = study.audit(budget)
            found = {name: study.certified(audit, **arm)["size"] for name, arm in _RULES.items()}
            record[f"{budget:,}"] = {**found, "width": study.reported(audit)["width"]}
    return record


def _worst(runs: list[Record], arm: str, prefix: str) -> float:
    return max(common.mean_of(runs, arm, key) for key in runs[0][arm] if key.startswith(prefix))


def _cell(runs: list[Record], arm: str) -> str:
    def mean(key: str) -> float:
        return common.mean_of(runs, arm, key)

    if "held" in runs[0][arm]:
        others = f" ({1 - _worst(runs, arm, 'missed'):.0%})" if arm.startswith("report") else ""
        return f"{mean('held'):.0%}{others}, {mean('width'):.3f}"
    under = _worst(runs, arm, "under ") if arm.startswith("by class") else mean("under")
    return f"{under:.1%}, {mean('accepted' if arm.startswith('defer') else 'size'):.2f}"


def report(results: dict[str, list[Record]]) -> str:
    first, tables = next(iter(results.values()))[0], []
    for title, intervals in (("runs under, size", False), ("held (worst by class), width", True)):
        arms = [arm for arm in first if ("held" in first[arm]) == intervals]
        rows = [[arm, *(_cell(runs, arm) for runs in results.values())] for arm in arms]
        tables.append(common.table([title, *results], rows))
    return "\n".join(tables)


def budget_report(results: dict[str, list[Record]]) -> str:
    def cell(runs: list[Record], budget: str) -> str:
        *sizes, width = (common.mean_of(runs, budget, key) for key in (*_RULES, "width"))
        return " / ".join(f"{size:.2f}" for size in sizes) + f", {width:.3f}"

    budgets = next(iter(results.values()))[0]
    rows = [[budget, *(cell(runs, budget) for runs in results.values())] for budget in budgets]
    return common.table(["budget: average / confidence / by class, width", *results], rows)


def budget_plot(results: dict[str, list[Record]], path: Path) -> None:
    """A panel of set sizes for each set, and one of the widths of the accuracy's interval."""
    figure = Figure((11, 2.8 * (rows := len(results) // 4 + 1)), layout="constrained")
    panels = list(figure.subplots(rows, 4).flat)
    for (name, runs), axes in zip(results.items(), panels, strict=False):
        for key in (*_RULES, "width"):
            means = [common.mean_of(runs, f"{budget:,}", key) for budget in BUDGETS]
            own, label = (panels[len(results)], name) if key == "width" else (axes, key)
            own.plot(BUDGETS, means, marker="o", markersize=3, label=label)
        axes.set(title=name, ylabel="mean set size")
    panels[len(results)].set(title="interval for accuracy", ylabel="width")
    for axes in panels[: len(results) + 1]:
        axes.set(xscale="log", xlabel="checks", ylim=(0, None))
        axes.set_xticks(BUDGETS, map(str, BUDGETS))
        axes.minorticks_off()
    for axes in panels[len(results) + 1 :]:
        axes.remove()
    panels[0].legend(fontsize=8), panels[len(results)].legend(fontsize=7)
    figure.savefig(path, dpi=90)
