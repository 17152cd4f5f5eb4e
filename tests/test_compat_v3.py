"""What 3aca4c3 saved. Never rewrite the fixture."""

import gzip
import io
import pickle
from pathlib import Path

import pytest
import torch

import torchcp_noise as tn
from tests.helpers import seeded

_PACKED = (Path(__file__).parent / "data" / "saved_v3.pt.gz").read_bytes()
FIXTURE = torch.load(io.BytesIO(gzip.decompress(_PACKED)), weights_only=True)
LOGITS, CLEAN, NOISY = FIXTURE["logits"], FIXTURE["clean"], FIXTURE["noisy"]
LAYERS = FIXTURE["layers"] | FIXTURE["audits"]
each_audit = pytest.mark.parametrize("case", FIXTURE["audits"].values(), ids=FIXTURE["audits"])


def unpickled(raw):
    return pickle.loads(raw.numpy().tobytes())


def loaded(kind, raw, folder):
    (folder / "saved.npz").write_bytes(raw.numpy().tobytes())
    return kind.load(folder / "saved.npz")


def both_forms(case):
    return tn.ConformalLayer.from_state_dict(case["state"]), unpickled(case["pickle"])


@pytest.mark.parametrize("case", LAYERS.values(), ids=LAYERS)
def test_a_layer_opens_from_its_state_and_its_pickle(case):
    for layer in both_forms(case):
        assert layer.calibration.threshold.equal(case["threshold"])
        assert layer(LOGITS).equal(case["sets"])


@each_audit
def test_an_audit_calibrates_and_extends_as_it_did(case, tmp_path):
    def threshold(audit):
        return tn.ConformalLayer(audit, score="lac").calibrate(LOGITS).threshold

    audit = loaded(tn.Audit, case["audit"], tmp_path)
    assert threshold(audit).isclose(case["threshold"])
    fresh = audit.extend(LOGITS, budget=250, generator=seeded(4))
    for more in (fresh, loaded(tn.AuditPlan, case["more"], tmp_path)):
        assert more.rows.equal(case["more_rows"])
        assert threshold(more.complete(CLEAN)).isclose(case["more_threshold"])


@each_audit
def test_a_report_opens_and_prints(case):
    report = unpickled(case["report"])
    assert report.accuracy.low < (LOGITS.argmax(1) == CLEAN).double().mean() < report.accuracy.high
    assert f"{report.recall[0].value:.3f}" in repr(report)


@pytest.mark.parametrize("case", FIXTURE["streams"].values(), ids=FIXTURE["streams"])
def test_waiting_batches_are_kept(case):
    layer = unpickled(case["pickle"])
    layer.update(LOGITS[200:], NOISY[200:], groups=FIXTURE["groups"][200:])
    assert layer.compute().threshold.equal(case["threshold"])


def test_a_tie_that_came_apart_between_batches_now_holds():
    case = FIXTURE["tied"]
    for layer in both_forms(case):
        alone = torch.cat([layer(row) for row in case["leaves"].split(1)])
        assert alone[case["places"]].equal(case["sets"])
