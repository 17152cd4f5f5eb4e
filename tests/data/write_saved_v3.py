"""Wrote saved_v3.pt.gz, from a checkout of commit 3aca4c3. It must not be run on a later one."""

import gzip
import io
import pickle
import sys
import warnings
from pathlib import Path

import torch

import torchcp_noise as tn
from benchmarks.data import draw, random_noise, seeded, simulated_logits

NAMES = ["cat", "dog", "Éland", "sea lion"]
logits, clean = simulated_logits(400, 4, 0)
noise = random_noise(4, 0, 0.1)
noisy, groups = noise.corrupt(clean, seeded(1)), torch.arange(400) % 2


def raw(content):
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def saved(layer, outputs=logits, **options):
    case = {"pickle": raw(pickle.dumps(layer)), "state": dict(layer.state_dict())}
    return {**case, "sets": layer(outputs, **options), "threshold": layer.calibration.threshold}


def audited(audit):
    (layer := tn.ConformalLayer(audit, score="lac")).calibrate(logits)
    more = audit.extend(logits, budget=250, generator=seeded(4))
    case = {"audit": raw(audit.to_bytes()), "report": raw(pickle.dumps(audit.report(logits)))}
    whole = more.complete(clean)
    case |= {"more": raw(more.to_bytes()), "more_rows": more.rows}
    case["more_threshold"] = tn.ConformalLayer(whole, score="lac").calibrate(logits).threshold
    return {**case, **saved(layer)}


def tied():
    """The first of a tree's layers whose sets differed between a batch and single rows."""
    for seed in range(1000):
        generator = seeded(seed)
        leaves = (3 * torch.randn(4, 10, generator=generator, dtype=torch.float64)).softmax(1)
        places = torch.randint(4, (400,), generator=generator)
        options = {"inputs": "probabilities", "generator": generator}
        plan = tn.plan_audit(leaves[places], budget=300, learn=40, **options)
        audit = plan.complete(draw(leaves[places], generator))
        layer = tn.ConformalLayer(audit, score="defer", confidence=0.95, **options)
        layer.calibrate(leaves[places])
        alone = torch.cat([layer(row) for row in leaves.split(1)])
        if alone[places].sum() < layer(leaves[places]).sum():
            return {**saved(layer, leaves[places]), "leaves": leaves, "places": places}
    raise AssertionError


def waiting(**options):
    layer = tn.ConformalLayer(noise, score="lac", method="last_crossing", alpha=0.2, **options)
    layer.update(logits[:200], noisy[:200], groups=groups[:200])
    pickled = raw(pickle.dumps(layer))
    layer.update(logits[200:], noisy[200:], groups=groups[200:])
    return {"pickle": pickled, "threshold": layer.compute().threshold}


assert tn.__version__ == "0.3.0"
warnings.simplefilter("ignore")
audits = {}
for name, learn in (("planned", 0), ("learning", 20)):
    plan = tn.plan_audit(logits, noisy, budget=100, learn=learn, classes=NAMES, generator=seeded(2))
    audits[name] = audited(plan.complete(clean[plan.rows]))
sample = {"rows": torch.arange(0, 400, 4), "true_labels": clean[::4], "generator": seeded(3)}
audits["sampled"] = audited(tn.Audit.from_sample(logits, noisy, **sample))
audit, layers = plan.complete(clean), {}
for method in ("audit", "audit_by_class"):
    layer = tn.ConformalLayer(audit, score="lac", method=method, alpha=0.4, confidence=0.8)
    layer.calibrate(logits)
    layers[method] = saved(layer)
for method in ("descent", "descent_by_class", "label_conditional+", "asymptotic+"):
    (layer := tn.ConformalLayer(noise, score="margin", method=method)).calibrate(logits, noisy)
    layers[method] = saved(layer)
streams = {"rows": waiting(), "sketches": waiting(bins=64)}
data = {"logits": logits, "clean": clean, "noisy": noisy, "groups": groups, "tied": tied()}
torch.save({**data, "audits": audits, "layers": layers, "streams": streams}, file := io.BytesIO())
Path(sys.argv[1]).write_bytes(gzip.compress(file.getvalue()))
