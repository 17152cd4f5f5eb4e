"""Time, memory, host waits and kernel launches of the calls that build on an audit."""

import warnings
from collections.abc import Callable
from functools import partial

import torch

import torchcp_noise as tn

from . import common, data, memory
from .simulated_device import DEVICE, simulated_device

NAMES = (
    "learn",
    "correction",
    "report",
    "threshold",
    "compare",
    "estimate",
    "drift",
    "clusters",
    "RiskLayer.calibrate",
    "RiskLayer",
)
_FEATURES = 64


def prepared(
    name: str, rows: int, classes: int, device: torch.device, budget: int = 500
) -> Callable[[], object]:
    """The call, on a plan that is already complete."""
    warnings.simplefilter("ignore")
    logits, clean = data.simulated_logits(rows, classes, 0)
    weak = tn.NoiseModel.randomized_response(classes, 0.2).corrupt(clean, data.seeded(1))
    tags, features = torch.eye(classes, dtype=torch.bool)[clean], torch.randn(rows, _FEATURES)
    logits, clean, weak, features = (x.to(device) for x in (logits, clean, weak, features))
    options = {"budget": budget, "generator": data.seeded(2)}
    if name.startswith("RiskLayer"):
        layer = tn.multilabel.RiskLayer(tn.multilabel.plan_audit(logits, **options).complete(tags))
        layer.calibrate(logits)
        return partial(layer if name == "RiskLayer" else layer.calibrate, logits)
    options |= {"learn": 150} if name in ("learn", "correction") else {}
    options |= {"clusters": torch.arange(rows) // 50} if name == "clusters" else {}
    audit = tn.plan_audit(logits, weak, **options).complete(clean)
    makers = {
        "learn": lambda: partial(audit.learn, logits, features=features),
        "correction": lambda: partial(
            audit.learn(logits, features=features), logits, features=features
        ),
        "report": lambda: partial(audit.report, logits),
        "threshold": lambda: partial(audit.threshold, *logits.softmax(1).max(1), error=0.3),
        "compare": lambda: partial(
            audit.compare, logits, logits + features[:, :1] * logits.roll(1, 1) / 4
        ),
        "estimate": lambda: partial(audit.estimate, logits > 3),
        "drift": lambda: partial(audit.drift, logits),
        "clusters": lambda: partial(tn.ConformalLayer(audit, confidence=0.95).calibrate, logits),
    }
    return makers[name]()


def measured(
    name: str, rows: int, classes: int, device: torch.device, repeats: int, budget: int = 500
) -> str:
    """Seconds and peak memory. That needs a fresh process."""
    call, peak = prepared(name, rows, classes, device, budget), memory.watch(device)
    return f"{common.timed(call, repeats, device):.3f} s, {peak():,.0f} MB"


def counted(name: str) -> str:
    with simulated_device() as simulation:
        return simulation.cost_of(prepared(name, 10_000, 10, DEVICE))


def table(rows: int, device: torch.device, repeats: int) -> str:
    sizes = rows, 10 * rows
    found = [
        [
            name,
            *(memory.isolated(measured, name, n, 100, device, repeats) for n in sizes),
            counted(name),
        ]
        for name in NAMES
    ]
    wide = memory.isolated(measured, "report", rows // 10, 10_000, device, repeats, 2_000)
    header = ["500 checks", *(f"{n:,} × 100" for n in sizes), "waits, launches at 10,000 × 10"]
    return (
        common.table(header, found) + f"\nreport, {rows // 10:,} × 10,000, 2,000 checks: {wide}\n"
    )
