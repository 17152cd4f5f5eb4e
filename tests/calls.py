"""One small problem in many forms, and the everyday calls on it with their usual arguments."""

import pandas as pd
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcp_noise as tn
from tests.helpers import noisy_problem, random_noise, seeded

LOGITS, NOISY, CLEAN, NOISE = noisy_problem(900, noise=random_noise(4, 3, 0.1))
P, WORDS, ROWS = LOGITS.softmax(1), ["low", "mid", "high", "top"], torch.arange(900)
NAMED, T, SITES = [WORDS[y] for y in NOISY], NOISE.matrix, ROWS % 2
BINARY = tn.NoiseModel.randomized_response(2, 0.01)
ONE, YES = P[:, 0], (CLEAN == 0).long()
GAPPY = NOISY.masked_fill(ROWS % 9 == 0, -100)
NULLABLE = pd.Series(NOISY.numpy(), dtype="Int64").mask(GAPPY.numpy() < 0)
# Four annotators of four classes, who all agree.
IDS, TAGS = NOISY[:, None].repeat(1, 4), torch.bernoulli(LOGITS.sigmoid(), generator=seeded(0))
RESULT = [[{"label": x, "score": y} for x, y in zip(WORDS, row, strict=True)] for row in P.tolist()]
TWICE = ["low", "mid", "mid", "top"]
MERGED = [[{**x, "label": y} for x, y in zip(row, TWICE, strict=True)] for row in RESULT]
FEATURES = pd.DataFrame(LOGITS.numpy()).add_prefix("x")
PROBABILITIES = {"inputs": "probabilities"}


def layer(noise=NOISE, **options):
    method = None if isinstance(noise, tn.Audit) else "last_crossing"
    return tn.ConformalLayer(noise, **{"score": "lac", "method": method, **options})


def calibrated(outputs=LOGITS, labels=NOISY, groups=None, **options):
    (found := layer(**options)).calibrate(outputs, labels, groups=groups)
    return found


def cut(*arguments, **options):
    return calibrated(*arguments, **options).calibration.threshold


def fit(batches, model=None, **options):
    return layer().fit(model or nn.Identity(), batches, progress=False, **options).threshold


def plan(outputs=LOGITS, labels=NOISY, **options):
    return tn.plan_audit(outputs, labels, **{"budget": 300, "generator": seeded(0), **options})


def audit(**options):
    return plan(**options).complete(CLEAN)


AUDIT = audit()


def audit_cut(source=None, outputs=LOGITS, labels=None, **options):
    return cut(outputs, labels, noise=source or AUDIT, **options)


def audit_fit(**options):
    loader = DataLoader(TensorDataset(LOGITS), 100, **options)
    return layer(AUDIT).fit(nn.Identity(), loader, progress=False).threshold


def answered(answers):
    return audit_cut(plan().complete(answers))
