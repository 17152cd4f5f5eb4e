"""A simulated task whose model learnt a labeller's bias, and features that can undo it."""

from functools import cache

import torch

import torchcp_noise as tn
from benchmarks.data import draw, seeded

ROWS, SIZE, WIDTH = 3000, 4, 16
NAMES = ["cat", "dog", "Éland", "sea lion"]

_generator = seeded(0)
FEATURES = torch.randn(2 * ROWS, WIDTH, generator=_generator)
_TRUE, _BIAS = (torch.randn(WIDTH, SIZE, generator=_generator) for _ in range(2))
NETWORK = torch.nn.Linear(WIDTH, SIZE, bias=False).requires_grad_(False)
NETWORK.weight.copy_((0.5 * _TRUE + 0.5 * _BIAS).T)
CLEAN, LOGITS = draw((FEATURES @ _TRUE).softmax(1), _generator), NETWORK(FEATURES)
# The labeller knows the truth half of the time, copies the model otherwise, and skips some rows.
WEAK = torch.where(torch.rand(2 * ROWS, generator=_generator) < 0.5, CLEAN, LOGITS.argmax(1))
WEAK[::9] = -100
SEEN, NEW = slice(0, ROWS), slice(ROWS, None)


def audit(seed=0, outputs=LOGITS[SEEN], labels=WEAK[SEEN], **options):
    options = {"budget": 300, "learn": 150, "generator": seeded(seed), **options}
    plan = tn.plan_audit(outputs, labels, **options)
    return plan.complete(CLEAN[plan.rows.cpu()])


@cache
def _state():
    return audit().learn(LOGITS[SEEN], features=FEATURES[SEEN]).state_dict()


def correction():
    return tn.Correction.from_state_dict(_state())
