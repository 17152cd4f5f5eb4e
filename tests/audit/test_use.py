"""An audit in a layer: the order of its rows, its refusals, saving and shipping."""

import copy
import dataclasses
import io
import os
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcp_noise as tn
from tests.audit.cases import CLEAN, LOGITS, NAMES, WEAK, audit, calibrated, plan, threshold
from tests.helpers import seeded

AUDIT = audit()
SHUFFLED = torch.randperm(2000, generator=seeded(5))
SWAPPED = torch.arange(2000).index_put((torch.tensor([3, 900]),), torch.tensor([900, 3]))
LATER = {
    "nudged": LOGITS + torch.randn(2000, 4, generator=seeded(6)),
    "rounded": LOGITS.bfloat16(),
    "tempered": LOGITS / 3,
    "independent": 3 * torch.randn(2000, 4, generator=seeded(7)) + 4 * torch.eye(4)[CLEAN],
    "ignorant": 0.05 * torch.randn(2000, 4, generator=seeded(8)),
    "constant": torch.tensor([9.0, 0, 0, 0]).repeat(2000, 1),
}


@pytest.mark.parametrize("name", LATER)
@pytest.mark.parametrize("labels", [WEAK, None], ids=["weak", "none"])
@pytest.mark.filterwarnings("ignore:.*first column in every row")
def test_a_later_model_on_the_same_rows_is_never_refused(name, labels):
    for seed in range(5):
        assert threshold(audit(seed, labels=labels), LATER[name]).isfinite()
    assert threshold(audit(outputs=LATER[name], labels=labels)).isfinite()


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (LOGITS[SHUFFLED], "plan's, but in another order"),
        (LOGITS[SWAPPED], "plan's, but in another order"),
        (LOGITS.roll(1, 0), "another order"),
        (LATER["rounded"][SHUFFLED], "another order"),
        (LATER["independent"][SHUFFLED], "no better than chance"),
        (LOGITS[:-1], "planned on 2,000 rows, but got 1,999"),
        (LOGITS[AUDIT.rows], "checked or not"),
    ],
)
def test_other_rows_are_refused(outputs, message):
    with pytest.raises(ValueError, match=message):
        calibrated(AUDIT, outputs)


def test_labels_that_come_along_show_a_later_models_rows_out_of_order():
    order = torch.cat([torch.arange(1900), torch.arange(1900, 2000).flip(0)])
    with pytest.raises(ValueError, match="labels are the plan's"):
        tn.ConformalLayer(AUDIT).calibrate(LATER["nudged"][order], WEAK[order])


@pytest.mark.parametrize(
    "dataset",
    [
        LOGITS,
        TensorDataset(LOGITS),
        TensorDataset(LOGITS, WEAK),
        TensorDataset(LOGITS, CLEAN - 1),
        [{"x": x} for x in LOGITS],
    ],
    ids=["bare", "alone", "weak", "other", "dict"],
)
def test_a_loader_with_any_labels_or_none_gives_the_one_shot_threshold(dataset):
    layer = tn.ConformalLayer(AUDIT, generator=seeded(1))
    found = layer.fit(nn.Identity(), DataLoader(dataset, 300), progress=False)
    assert (found.threshold, found.method, found.num_samples) == (threshold(), "audit", 1800)
    with pytest.raises(ValueError, match="shuffle=False"):
        layer.fit(nn.Identity(), DataLoader(dataset, 300, shuffle=True))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tn.ConformalLayer(AUDIT, method="standard"), "Leave `method` out"),
        (lambda: tn.ConformalLayer(AUDIT, method="audit_by_class"), "needs `confidence`"),
        (lambda: tn.ConformalLayer(AUDIT, bins=1024), "bins"),
        (lambda: tn.ConformalLayer(plan()), "plan.complete"),
        (lambda: tn.ConformalLayer(audit(classes=NAMES), classes=list("abcd")), "planned with"),
        (lambda: tn.ConformalLayer(tn.NoiseModel(torch.eye(4)), method="audit"), "plan_audit"),
        (lambda: plan().complete(CLEAN[1:]), "1,999 labels for"),
        (lambda: plan(learn=200), "part of the budget"),
        (lambda: plan(budget=0), "`budget`"),
        (lambda: plan(outputs=LOGITS.view(50, 4, 40), labels=None), "multilabel.plan_audit"),
        (lambda: AUDIT.coverage(LOGITS[:9] > 0), "all the rows"),
        (lambda: AUDIT.coverage(LOGITS), "boolean"),
        (lambda: tn.Audit.from_sample(LOGITS, rows=[1, 1], true_labels=[0, 0]), "repeats"),
        (lambda: tn.Audit.from_sample(LOGITS, rows=[-1], true_labels=[0]), "from 0 to 1999"),
    ],
)
def test_what_an_audit_cannot_serve_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_answers_out_of_order_get_a_warning():
    planned = plan()
    with pytest.warns(UserWarning, match="no better than chance"):
        planned.complete(CLEAN[planned.rows].flip(0))
    with pytest.warns(UserWarning, match="different orders.*by position"):
        found = planned.complete(pd.Series(CLEAN.numpy(), range(1999, -1, -1)))
    assert found.answers.equal(AUDIT.answers)


@pytest.mark.parametrize("confidence", [None, 0.9])
def test_bare_scores_calibrate_like_the_layer(confidence):
    layer = tn.ConformalLayer(AUDIT, score="lac", confidence=confidence)
    found = tn.calibrate(tn.LAC()(LOGITS), None, AUDIT, confidence=confidence)
    assert found.threshold == layer.calibrate(LOGITS).threshold


def test_a_plan_is_immutable_and_keeps_no_view_of_its_inputs():
    weak = WEAK.clone()
    planned = plan(labels=weak)
    weak.zero_(), planned.rows.zero_()
    assert planned.rows.equal(AUDIT.rows)
    assert planned.design.weak.equal(WEAK)
    with pytest.raises(dataclasses.FrozenInstanceError):
        planned.rows = None


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"learn": 40, "classes": NAMES, "noise": tn.NoiseModel.block(4, 0.2, 2)},
        {"labels": tn.Votes(LOGITS.softmax(1))},
    ],
)
def test_plans_audits_and_layers_survive_every_way_of_saving(options, tmp_path):
    plan(**options).save(tmp_path / "plan")
    planned = tn.AuditPlan.load(str(tmp_path / "plan"))
    planned.complete(CLEAN[planned.rows]).save(tmp_path / "audit")
    layer = calibrated(tn.Audit.load(tmp_path / "audit"), score="lac", allow_empty=False)
    assert layer.calibration.threshold == threshold(audit(**options), score="lac")
    file = io.BytesIO()
    torch.save(nn.Sequential(nn.Linear(2, 2), layer).state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for twin in (
        tn.ConformalLayer.from_state_dict(state),
        copy.deepcopy(layer),
        pickle.loads(pickle.dumps(layer)),
    ):
        assert repr(twin) == repr(layer)
        assert twin(LOGITS).equal(layer(LOGITS))
        assert twin.p_values(LOGITS).equal(layer.p_values(LOGITS))
        assert twin.calibrate(LOGITS).threshold == layer.calibration.threshold


def test_a_foreign_damaged_or_later_file_is_refused(tmp_path):
    whole, later = AUDIT.to_bytes(), io.BytesIO()
    np.savez(later, header=np.frombuffer(b'{"format_version": 5}', np.uint8))
    files = {
        "damaged": [pickle.dumps(AUDIT), whole[:-200], whole[:9000] + b"xx" + whole[9002:], b""],
        "format version 5": [later.getvalue()],
        "AuditPlan.load": [plan().to_bytes()],
    }
    for message, contents in files.items():
        for content in contents:
            (tmp_path / "file").write_bytes(content)
            with pytest.raises(ValueError, match=message):
                tn.Audit.load(tmp_path / "file")


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    plan().save(tmp_path / "plan")

    def full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        plan(1).save(tmp_path / "plan")
    assert tn.AuditPlan.load(tmp_path / "plan").rows.equal(AUDIT.rows)
    assert os.listdir(tmp_path) == ["plan"]


@pytest.mark.parametrize("learn", [0, 40])
def test_it_compiles_and_exports(learn):
    torch.compiler.reset()
    layer = calibrated(audit(learn=learn), score=tn.APS(randomized=False), generator=None)
    dynamic, fresh = ({0: torch.export.Dim("batch")},), 3 * torch.randn(300, 4)
    program = torch.export.export(layer, (fresh[:8],), dynamic_shapes=dynamic).module()
    assert program(fresh).equal(layer(fresh))
    assert torch.compile(layer, fullgraph=True, backend="aot_eager")(fresh).equal(layer(fresh))


def test_it_ignores_the_default_device_and_inference_mode():
    expected = calibrated(audit(learn=40))
    with torch.device("meta"), torch.inference_mode():
        found = calibrated(audit(learn=40))
        estimate = found.noise.coverage(LOGITS > 0)
        tn.Audit.from_sample(LOGITS, rows=SHUFFLED[:99], true_labels=CLEAN[SHUFFLED[:99]])
    assert found(LOGITS).equal(expected(LOGITS))
    assert estimate == expected.noise.coverage(LOGITS > 0)
