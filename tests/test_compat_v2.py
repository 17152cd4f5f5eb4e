"""What c8c9b0d saved. Never rewrite the fixture."""

import gzip
import io
import pickle
from pathlib import Path

import pytest
import torch

import torchcp_noise as tn

_PACKED = (Path(__file__).parent / "data" / "saved_v2.pt.gz").read_bytes()
FIXTURE = torch.load(io.BytesIO(gzip.decompress(_PACKED)), weights_only=True)
LOGITS, CLEAN, NOISY = FIXTURE["logits"], FIXTURE["clean"], FIXTURE["noisy"]
each_audit = pytest.mark.parametrize("case", FIXTURE["audits"].values(), ids=FIXTURE["audits"])


def written(raw, path):
    path.write_bytes(raw.numpy().tobytes())
    return path


@pytest.mark.parametrize("case", FIXTURE["streams"].values(), ids=FIXTURE["streams"])
def test_waiting_batches_are_kept(case):
    layer = pickle.loads(pickle.dumps(pickle.loads(case["pickle"].numpy().tobytes())))
    groups = FIXTURE["groups"][200:] if case["grouped"] else None
    layer.update(LOGITS[200:], NOISY[200:], groups=groups)
    assert layer.compute().threshold.equal(case["threshold"])
    found = layer.waiting.evidence(None, shared=False)
    tally = found.pooled.agreement().tally(found.left_out, found.left_out[0])
    assert (tally.kept.sum(), tally.left_out.sum()) == (377, 23)
    assert tally.hits == (
        (LOGITS.argmax(1) == NOISY).sum() - (LOGITS.argmax(1) == NOISY)[:200:9].sum()
    )


@each_audit
def test_an_audit_opens_as_a_file_a_state_and_a_pickle(case, tmp_path):
    fresh = tn.ConformalLayer(
        tn.Audit.load(written(case["audit"], tmp_path / "a.npz")), score="lac"
    )
    fresh.calibrate(LOGITS)
    restored = tn.ConformalLayer.from_state_dict(case["state"])
    for layer in (fresh, restored, pickle.loads(case["pickle"].numpy().tobytes())):
        assert layer(LOGITS).equal(case["sets"])
        assert layer.noise.to_bytes() == fresh.noise.to_bytes()


@pytest.mark.parametrize("name", ["planned", "learning"])
def test_a_plan_reads_its_sheet(name, tmp_path):
    case = FIXTURE["audits"][name]
    plan = tn.AuditPlan.load(written(case["plan"], tmp_path / "plan.npz"))
    sheet = written(case["sheet"], tmp_path / "sheet.csv")
    header, *lines = sheet.read_text("utf-8").splitlines()
    filled = [line + plan.classes[CLEAN[row]] for line, row in zip(lines, plan.rows, strict=True)]
    sheet.write_text("\n".join([header, *filled]), "utf-8")
    assert plan.read_worksheet(sheet).answers.equal(CLEAN[plan.rows])


@each_audit
@pytest.mark.filterwarnings("ignore:.*unanswered")
def test_an_audit_takes_a_second_round_and_gives_a_report(case, tmp_path):
    first = tn.Audit.load(path := written(case["audit"], tmp_path / "a.npz"))
    first.save(path)  # It is the same audit, so no copy is kept.
    whole = first.extend(LOGITS, budget=2 * len(first.rows)).complete(CLEAN)
    assert set(first.rows.tolist()) < set(whole.rows.tolist())
    _, low, high = whole.report(LOGITS).accuracy
    assert low < (LOGITS.argmax(1) == CLEAN).double().mean() < high


def test_a_pickled_interval_opens():
    raw = b"ctorchcp_noise.audit.interval\nEstimate\n(F0.9\nF0.8\nF1.0\ntR."
    assert pickle.loads(raw).low == 0.8
