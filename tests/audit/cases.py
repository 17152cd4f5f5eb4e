from dataclasses import replace

import torch

import torchcp_noise as tn
from benchmarks.data import seeded, simulated_logits

LOGITS, CLEAN = simulated_logits(2000, 4, 0)
# The weak labels copy the model, so they share all its mistakes.
WEAK = LOGITS.argmax(1).masked_fill(torch.arange(2000) % 7 == 0, -100)
NAMES = ["cat", "dog", "Éland", "sea lion"]


def plan(seed=0, outputs=LOGITS, labels=WEAK, **options):
    return tn.plan_audit(outputs, labels, **{"budget": 200, "generator": seeded(seed), **options})


def audit(seed=0, **options):
    planned = plan(seed, **options)
    return planned.complete(CLEAN[planned.rows.cpu()])


def calibrated(source=None, outputs=LOGITS, groups=None, **options):
    layer = tn.ConformalLayer(source or audit(), **{"generator": seeded(1), **options})
    layer.calibrate(outputs, groups=groups)
    return layer


def threshold(*arguments, **options):
    return calibrated(*arguments, **options).calibration.threshold


def one_in_ten(design, rows, **changes):
    """The design with these picks, as if every row counted and had a chance of a tenth."""
    changes |= {
        "picks": rows,
        "weights": torch.full((len(rows),), 10.0).double(),
        "max_weight": 10.0,
    }
    counted = torch.ones_like(design.sample.counted)
    return replace(design, sample=replace(design.sample, counted=counted, **changes))
