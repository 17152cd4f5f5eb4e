"""One run of `audit.learn` and its baselines on one set, and the tables of many runs."""

import warnings
from functools import partial
from pathlib import Path

import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

import torchcp_noise as tn

from .. import common, data
from .sets import BUDGET, LEARN, load

ALONE, LINEAR = "checks alone", "checks alone, half to train a linear model"
PLAIN, OWN, CORRECTED = "audit", f"audit, learn={LEARN}", "audit.learn with features"
WEAK, MODEL, RELABELLED = "weak labels", "the model's top class", "corrected labels"
# The linear baseline is reported at whichever of these gave it the smallest sets on the test rows.
_INVERSE_PENALTIES = (3, 10, 30, 100, 300)
Record = dict[str, dict[str, float]]


def _linear_model(features: Tensor, labels: Tensor, taught: Tensor, size: int, c: float) -> Tensor:
    """Probabilities of all the rows, by a logistic regression on the ``taught`` ones."""
    centred = (features - features[taught].mean(0)).double()
    centred /= centred[taught].square().sum(1).mean().sqrt()
    model = LogisticRegression(C=c, max_iter=1000).fit(centred[taught], labels[taught])
    probabilities = torch.zeros(len(features), size, dtype=torch.float64)
    probabilities[:, model.classes_] = torch.from_numpy(model.predict_proba(centred))
    return probabilities


def run(folder: Path, name: str, seed: int) -> Record:
    whole = load(folder, name)
    (outputs, features, clean, noisy, _), size = whole, whole.outputs.shape[1]
    audited, test = whole.split(data.seeded(seed))

    def standard(probabilities: Tensor, rows: Tensor) -> dict[str, float]:
        noiseless = tn.NoiseModel.randomized_response(size, 0)
        layer = tn.ConformalLayer(noiseless, score="lac", method="standard", inputs="probabilities")
        layer.calibrate(probabilities[rows], clean[rows])
        return common.measure(layer(probabilities[test]), clean[test])

    def with_audit(audit: tn.Audit, values: Tensor, inputs: str) -> dict[str, float]:
        layer = tn.ConformalLayer(audit, score="lac", inputs=inputs)
        with common.quiet():
            layer.calibrate(values[audited])
        return common.measure(layer(values[test]), clean[test])

    record = {ALONE: standard(outputs, audited[:BUDGET])}
    for c in _INVERSE_PENALTIES:
        taught = _linear_model(features, clean, audited[:LEARN], size, c)
        record[f"{LINEAR}, {c}"] = standard(taught, audited[LEARN:BUDGET])
    record[PLAIN] = with_audit(whole.audit(audited, seed, learn=0), outputs, "probabilities")
    audit = whole.audit(audited, seed)
    record[OWN] = with_audit(audit, outputs, "probabilities")
    with warnings.catch_warnings(record=True, action="always") as caught:
        correction = audit.learn(
            outputs[audited], features=features[audited], inputs="probabilities"
        )
    record[CORRECTED] = with_audit(audit, correction(outputs, features=features), "logits")
    record[CORRECTED]["warned"] = bool(caught)
    relabelled = correction(outputs, features=features, labels=noisy).argmax(1)
    for arm, labels in {WEAK: noisy, MODEL: outputs.argmax(1), RELABELLED: relabelled}.items():
        record[arm] = {"right": float((labels == clean)[test].double().mean())}
    return record


def report(results: dict[str, list[Record]]) -> str:
    sizes, labels = [], []
    for name, runs in results.items():
        linear = [f"{LINEAR}, {c}" for c in _INVERSE_PENALTIES]
        best = min(linear, key=partial(common.mean_of, runs, key="size"))
        cells = [common.cell(runs, arm) for arm in (ALONE, best, PLAIN, OWN, CORRECTED)]
        sizes.append([name, *cells, f"{common.mean_of(runs, CORRECTED, 'warned'):.0%}"])
        right = (common.mean_of(runs, arm, "right") for arm in (WEAK, MODEL, RELABELLED))
        labels.append([name, *(f"{share:.3f}" for share in right)])
    header = ["coverage, size", ALONE, LINEAR, PLAIN, OWN, CORRECTED, "learn warned"]
    shares = ["share right", WEAK, MODEL, RELABELLED]
    return common.table(header, sizes) + "\n" + common.table(shares, labels)
