"""Labels in every form, checking by hand, and the layer as a module."""

import pickle
import weakref

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcp_noise as tn
from tests.layer import test_shipping as shipping
from torchcp_noise import multilabel
from torchcp_noise.multilabel.checked import Checked

from .cases import LISTS, LOGITS, NAMES, TRUE, WEAK, calibrated, plan

pytestmark = shipping.pytestmark
PLAN = plan(classes=NAMES)
ROWS, AUDIT = PLAN.rows.tolist(), PLAN.complete(TRUE)
FRAME = pd.DataFrame(TRUE.numpy(), columns=NAMES)
OF_ALL = {
    "floats": TRUE.double().numpy(),
    "nested": TRUE.int().tolist(),
    "names": LISTS,
    "sets": list(map(set, LISTS)),
    "indices": [row.nonzero()[:, 0].tolist() for row in TRUE],
    "text": ["|".join(row) or "no tags" for row in LISTS],
    "series": pd.Series(LISTS),
    "polars": pl.Series(LISTS),
    "frame in another order": FRAME[NAMES[::-1]],
    "nullable frame": FRAME.astype("Int64"),
    "sparse": scipy.sparse.csr_matrix(TRUE.numpy()),
}
OF_ROWS = {
    "in order": TRUE[ROWS],
    "mapping": {row: LISTS[row] for row in reversed(ROWS)},
    "mapping to tensors": {str(row): TRUE[row] for row in ROWS},
    "by index": FRAME.iloc[ROWS[::-1]],
}


@pytest.mark.parametrize("name", OF_ALL | OF_ROWS)
def test_every_form_of_the_tags_reads_the_same(name):
    assert PLAN.complete((OF_ALL | OF_ROWS)[name]).answers.equal(TRUE[ROWS].to(torch.int8))
    if name in OF_ALL:
        assert plan(labels=OF_ALL[name], classes=NAMES).design.weak.equal(
            plan(labels=TRUE).design.weak
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plan(labels=2 * WEAK), "holds 2, but each label must be 0, 1"),
        (lambda: plan(labels=LOGITS.sigmoid()), "soft labels"),
        (lambda: plan(labels=WEAK[:, :4]), r"shape \[4\], and in the outputs \[5\]"),
        (lambda: plan(labels=WEAK[:, :4].int().tolist()), "4 zeros and ones"),
        (lambda: plan(labels=WEAK[1:]), "999 examples"),
        (lambda: plan(labels=LISTS), "classes="),
        (lambda: plan(inputs="probabilities"), "no probabilities"),
        (lambda: PLAN.complete({ROWS[0]: ["angre"]}), "nearest is 'anger'"),
        (lambda: calibrated(outputs=LOGITS[:, :4]), "shape"),
        (lambda: calibrated(outputs=LOGITS[ROWS]), "all of them"),
        (lambda: calibrated(outputs=LOGITS.flip(0)), "another order"),
        (lambda: calibrated(outputs=LOGITS.masked_fill(TRUE & (LOGITS < -3), torch.nan)), "NaN"),
        (lambda: calibrated(control="precision"), "needs a `confidence`"),
        (lambda: multilabel.RiskLayer(PLAN), "complete"),
        (lambda: tn.ConformalLayer(AUDIT), "RiskLayer"),
        (lambda: AUDIT.learn(LOGITS), "no `learn` checks"),
        (lambda: plan(0, LOGITS.view(500, 2, 5), None).write_page("a.html"), "annotation tool"),
    ],
)
def test_bad_input_gets_a_clear_error(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_outputs_of_the_other_kind_get_a_warning():
    for first, second in ((LOGITS, LOGITS.sigmoid()), (LOGITS.sigmoid(), LOGITS)):
        with pytest.warns(UserWarning, match="same kind"):
            calibrated(outputs=first)(second)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_in_a_worksheet_no_tags_is_an_answer_and_an_empty_cell_is_none(name, tmp_path):
    PLAN.write_worksheet(path := tmp_path / name)
    table = (pd.read_csv if name == "a.csv" else pd.read_excel)(path)
    table["label"] = ["", "Joy; fear", *(" | ".join(LISTS[row]) or "No tags" for row in ROWS[2:])]
    (table.to_csv if name == "a.csv" else table.to_excel)(path, index=False)
    with pytest.warns(UserWarning, match="1 of 200 checks are unanswered"):
        found = PLAN.read_worksheet(path).answers
    assert found[:2].tolist() == [[-100] * 5, [1, 0, 1, 0, 0]]
    assert found[2:].equal(AUDIT.answers[2:])


def test_plans_audits_and_layers_come_back_whole(tmp_path):
    PLAN.save(tmp_path / "plan"), AUDIT.save(tmp_path / "audit")
    assert multilabel.AuditPlan.load(tmp_path / "plan").complete(LISTS).answers.equal(AUDIT.answers)
    with pytest.raises(ValueError, match=r"multilabel\.Audit\.load"):
        tn.Audit.load(tmp_path / "audit")
    layer = calibrated(multilabel.Audit.load(tmp_path / "audit"))
    blank = multilabel.RiskLayer(AUDIT)
    torch.save(nn.Sequential(layer).half().state_dict(), tmp_path / "state")
    blank.load_state_dict(layer.state_dict())
    opened = multilabel.RiskLayer.from_state_dict(torch.load(tmp_path / "state", weights_only=True))
    for twin in (blank, opened, pickle.loads(pickle.dumps(layer))):
        assert twin(LOGITS).equal(layer(LOGITS))
        assert twin.calibrate(LOGITS).threshold == layer.calibration.threshold
    assert b"multilabel.layer" not in pickle.dumps(layer)
    with pytest.raises(ValueError, match="from_state_dict"):
        multilabel.RiskLayer(AUDIT, 0.2).load_state_dict(layer.state_dict())


@pytest.mark.parametrize("dynamo", shipping.EXPORTERS)
def test_it_compiles_and_exports_with_its_correction(dynamo, tmp_path):
    audit = plan(budget=300, learn=100).complete(TRUE)
    correction = audit.learn(LOGITS)
    model = nn.Sequential(correction, calibrated(audit, correction(LOGITS))).eval()
    assert torch.compile(model, fullgraph=True, backend="aot_eager")(LOGITS).equal(model(LOGITS))
    assert shipping.through_onnx(model, dynamo, tmp_path, LOGITS[:8])(LOGITS).equal(model(LOGITS))


def test_fit_streams_and_holds_on_to_no_batch():
    alive = []

    def model(inputs):
        assert sum(ref() is not None for ref in alive) <= 2
        alive.append(weakref.ref(array := np.array(inputs.numpy())))
        return torch.from_numpy(array)

    layer, rows = multilabel.RiskLayer(AUDIT), TensorDataset(LOGITS, WEAK)
    found = layer.fit(model, DataLoader(rows, 64), progress=False)
    assert found.threshold == calibrated().calibration.threshold
    with pytest.raises(ValueError, match="shuffle=False"):
        layer.fit(model, DataLoader(rows, 64, shuffle=True))


def test_the_examples_that_fit_keeps_share_one_allocation_and_lose_no_digit():
    def kept(batches):
        return Checked.of(AUDIT.design, AUDIT.answers, batches, copy=True).outputs

    found, wide = kept(LOGITS.split(64)), LOGITS.double() + 1e-12
    assert len({x.untyped_storage().data_ptr() for x in found}) == 1
    assert torch.stack(found).equal(LOGITS[AUDIT.design.kept])
    mixed = torch.stack(kept([LOGITS[:500], wide[500:]]))
    assert mixed.equal(torch.cat([LOGITS[:500].double(), wide[500:]])[AUDIT.design.kept])
