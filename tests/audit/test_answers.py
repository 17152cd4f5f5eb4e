"""Answers in every form, and files that hold people's work."""

import json
import re
import stat
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchcp_noise as tn
from tests.audit.cases import CLEAN, LOGITS, NAMES, WEAK, audit, plan
from tests.helpers import seeded

PLAN = plan(classes=NAMES)
ROWS, ANSWERS = PLAN.rows.tolist(), CLEAN[PLAN.rows]
WORDS = [NAMES[label] for label in CLEAN]
MIXED = [ROWS[i] for i in torch.randperm(len(ROWS), generator=seeded(0))]
SPARSE = [word if row in ROWS else None for row, word in enumerate(WORDS)]
FORMS = {
    "dict": {row: WORDS[row] for row in MIXED},
    "keys from JSON": json.loads(json.dumps({row: [WORDS[row]] for row in MIXED})),
    "tensor keys": dict(zip(PLAN.rows, ANSWERS, strict=True)),
    "series": pd.Series(WORDS)[MIXED],
    "series that repeats": pd.Series(WORDS)[MIXED + MIXED[:9]],
    "series in order": pd.Series([WORDS[row] for row in ROWS]),
    "series with another index": pd.Series(WORDS, range(2000, 0, -1)).iloc[ROWS],
    **{
        f"series with an index of {kind}": pd.Series(
            [WORDS[row] for row in MIXED], pd.Index(MIXED).astype(kind)
        )
        for kind in ("object", "str", "float64", "Int64", "category")
    },
    "all the rows, shuffled": pd.Series(WORDS).sample(frac=1, random_state=0),
    "frame of one column": pd.DataFrame({"label": WORDS}).iloc[MIXED],
    "one-hot frame": pd.get_dummies(pd.Series(WORDS)).iloc[MIXED],
    "votes of all": tn.Votes(3 * torch.eye(4)[CLEAN] + torch.eye(4)[1]),
    "votes by index": tn.Votes.from_annotators(
        pd.DataFrame({"a": WORDS}).iloc[MIXED], classes=NAMES
    ),
    "lists in order": [[WORDS[row]] for row in ROWS],
    "tensor of all": CLEAN,
    "one-hot of all": torch.eye(4)[CLEAN],
    **{f"{kind.__module__} with gaps": kind(SPARSE) for kind in (list, pd.Series, pl.Series)},
    "arrow with gaps": pa.array(SPARSE),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_the_answers_gives_the_same_audit(name):
    assert PLAN.complete(FORMS[name]).answers.equal(ANSWERS)


def test_a_series_may_be_keyed_by_the_index_of_the_planned_frame():
    ids = [f"id{row}" for row in range(2000)]
    planned = plan(outputs=pd.DataFrame(LOGITS.numpy(), ids))
    assert planned.complete(pd.Series(CLEAN.numpy(), ids).iloc[MIXED]).answers.equal(ANSWERS)


def test_a_column_in_its_first_order_fits_a_plan_on_the_shuffled_frame():
    frame = pd.DataFrame(LOGITS.numpy()).sample(frac=1, random_state=0)
    planned, expected = plan(outputs=frame, labels=None), CLEAN[frame.index.tolist()]
    assert planned.complete(pd.Series(CLEAN.numpy())).answers.equal(expected[planned.rows])
    with pytest.warns(UserWarning, match="matched by position"):
        assert planned.complete(pd.Series(expected.numpy())).answers.equal(expected[planned.rows])


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_missing_row_or_an_empty_list_is_no_answer(kind):
    given = {row: [WORDS[row]] for row in ROWS[1:]} | {ROWS[1]: [], ROWS[2]: None}
    with pytest.warns(UserWarning, match="3 of .* unanswered"):
        found = PLAN.complete(kind(given)).answers
    assert found.tolist() == [-100] * 3 + ANSWERS[3:].tolist()


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        ({**FORMS["dict"], 0: "cat"}, r"1 of the answers .* not among .* \(0\)"),
        (pd.Series(WORDS)[[0, *MIXED[1:]]], "not among"),
        ({"id7": "cat"}, "'id7'.* tool's own id"),
        ({ROWS[0]: ["cat", "dog"]}, f"Row {ROWS[0]} has several answers"),
    ],
)
def test_answers_that_fit_no_row_are_refused(answers, message):
    with pytest.raises(ValueError, match=message):
        PLAN.complete(answers)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("names", [NAMES, ["1", "2", "3", "4"]])
def test_a_frames_column_names_are_answers_and_so_are_their_places(kind, names, tmp_path):
    planned = plan(outputs=kind(dict(zip(names, LOGITS.T.numpy(), strict=True))))
    for labels in ([names[label] for label in ANSWERS], ANSWERS.tolist()):
        assert planned.complete(labels).answers.equal(ANSWERS)
        pd.DataFrame({"row": ROWS, "label": labels}).to_csv(tmp_path / "a.csv")
        assert planned.read_worksheet(tmp_path / "a.csv").answers.equal(ANSWERS)


def test_answers_that_could_be_names_or_places_get_a_warning():
    planned = plan(outputs=pd.DataFrame(LOGITS.numpy(), columns=[1, 2, 3, 4]))
    places = ANSWERS.clamp(max=2)
    with pytest.warns(UserWarning, match="taken as names"):
        assert planned.complete(places + 1).answers.equal(places)


def test_label_studios_export_is_read_by_its_controls_name(tmp_path):
    table = {"annotation_id": 7, "id": range(len(ROWS)), "row": MIXED, "lead_time": 1.5}
    pd.DataFrame({**table, "topic": [WORDS[r] for r in MIXED]}).to_csv(tmp_path / "e", index=False)
    assert PLAN.read_worksheet(tmp_path / "e", label="topic").answers.equal(ANSWERS)
    with pytest.raises(ValueError, match="pass `label='topic'`"):
        PLAN.read_worksheet(tmp_path / "e")


@pytest.mark.parametrize("tool", ["Label Studio, with", "doccano", "Argilla"])
def test_the_docs_recipe_reads_a_tools_export(tool, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "checking.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    # The first row is left open, as each tool shows that.
    tasks = [{"id": i, "row": row, "text": "a"} for i, row in enumerate(MIXED)]
    done = [(task, WORDS[task["row"]]) for task in tasks if task["row"] != ROWS[0]]
    skipped = tasks[MIXED.index(ROWS[0])]
    pd.DataFrame([{**task, "topic": x} for task, x in done]).to_csv("export.csv", index=False)
    lines = [{**task, "label": [x]} for task, x in done] + [{**skipped, "label": []}]
    Path("admin.jsonl").write_text("\n".join(map(json.dumps, lines)))
    statuses = {"topic.responses.status": ["submitted", "draft", "discarded"]}
    records = [{**task, "topic.responses": [x, "cat", "dog"], **statuses} for task, x in done] + [
        skipped
    ]
    names = {
        "plan": PLAN,
        "pd": pd,
        "dataset": mock.Mock(**{"records.to_list.return_value": records}),
    }
    with pytest.warns(UserWarning, match="1 of .* unanswered"):
        found = eval(re.search(rf"\| {tool}.* \| `(.*)` \|", page)[1], names)
    assert found.answers.tolist() == [-100, *ANSWERS[1:].tolist()]


def test_rerunning_a_script_keeps_the_plan_that_the_filled_sheet_needs(tmp_path):
    (sheets := tmp_path / "sheets").mkdir()
    PLAN.save(tmp_path / "plan.npz")
    PLAN.save(tmp_path / "plan.npz")
    assert len(list(tmp_path.glob("*.npz"))) == 1
    pd.DataFrame({"row": ROWS, "label": [WORDS[row] for row in ROWS]}).to_csv(sheets / "done.csv")
    for seed in (1, 2):
        with pytest.warns(UserWarning, match="kept as .*plan.replaced-"):
            plan(seed, classes=NAMES).save(tmp_path / "plan.npz")
    latest = tn.AuditPlan.load(tmp_path / "plan.npz")
    for read in (
        lambda p: p.read_worksheet(sheets / "done.csv"),
        lambda p: p.complete(FORMS["dict"]),
    ):
        with pytest.raises(ValueError, match="The rows fit") as caught:
            read(latest)
        kept = str(caught.value).split("The rows fit ")[1].split(", which")[0]
        assert read(tn.AuditPlan.load(kept)).answers.equal(ANSWERS)


def test_a_read_only_audit_is_kept_and_both_files_keep_its_mode(tmp_path):
    audit().save(path := tmp_path / "audit.npz")
    path.chmod(0o440)
    with pytest.warns(UserWarning, match="kept as"):
        plan().save(path)
    (kept,) = tmp_path.glob("audit.replaced-*.npz")
    assert tn.Audit.load(kept).answers.equal(ANSWERS)
    assert {stat.S_IMODE(file.stat().st_mode) for file in (kept, path)} == {0o440}


def sampled(rows, labels=WEAK):
    return tn.Audit.from_sample(LOGITS, labels, rows=rows, true_labels=CLEAN, generator=seeded(0))


NOISY = tn.NoiseModel.randomized_response(4, 0.2).corrupt(CLEAN, seeded(1))
TOP = LOGITS.softmax(1).max(1)


@pytest.mark.parametrize(
    ("eligible", "labels", "finding"),
    [
        (TOP.indices == NOISY, NOISY, "weak label that is the model's top class"),
        (TOP.indices != NOISY, NOISY, "weak label that is the model's top class"),
        (WEAK >= 0, WEAK, "weak label"),
        (TOP.values > 0.6, None, "top probability"),
        (TOP.indices != 2, None, "top class 2"),
        (TOP.indices == NOISY, tn.Votes(torch.eye(4)[NOISY]), "model's top class"),
    ],
)
def test_rows_that_were_not_drawn_at_random_get_a_warning(eligible, labels, finding):
    with pytest.warns(UserWarning, match=f"not look like a uniform .*{finding}"):
        sampled(eligible.nonzero()[:200, 0], labels)


@pytest.mark.filterwarnings("ignore:.*unanswered")
def test_uniform_samples_get_no_warning():
    # A warning is an error here. At one in a thousand, a quarter of all seeds would see one.
    generator = np.random.default_rng(0)
    for size in np.tile([5, 30, 200, 1000, 1990], 60):
        assert len(sampled(generator.permutation(2000)[:size], NOISY).rows) <= 2000
