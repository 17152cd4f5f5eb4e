import torch

from tests.helpers import seeded
from torchcp_noise import multilabel

NAMES = ["joy", "anger", "fear", "love, mostly", "pride"]
ALL_LOGITS = 2.5 * torch.randn(20_000, 5, generator=seeded(0)) - 2
ALL_TRUE = torch.rand(20_000, 5, generator=seeded(1)) < ALL_LOGITS.sigmoid()
LOGITS, TRUE = ALL_LOGITS[:1000], ALL_TRUE[:1000]
# The weak tags are the model's sure ones, so they lack just what it finds hard.
WEAK = LOGITS > 1
LISTS = [[name for name, x in zip(NAMES, row, strict=True) if x] for row in TRUE.tolist()]


def plan(seed=0, outputs=LOGITS, labels=WEAK, **options):
    return multilabel.plan_audit(
        outputs, labels, **{"budget": 200, "generator": seeded(seed), **options}
    )


def calibrated(audit=None, outputs=LOGITS, **options):
    (layer := multilabel.RiskLayer(audit or plan().complete(TRUE), **options)).calibrate(outputs)
    return layer


def risk(chosen, true, of="recall"):
    """The mean share of true tags that an example misses, or of returned ones that is false."""
    chosen, true = chosen.flatten(1), true.flatten(1)
    return float(
        (1 - (chosen & true).sum(1) / (true if of == "recall" else chosen).sum(1)).nanmean()
    )
