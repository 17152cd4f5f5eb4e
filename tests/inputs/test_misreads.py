"""Inputs that look like others: each is read rightly, or gets a warning or an error."""

import io
import warnings

import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from torch.nn.functional import one_hot

import torchcp_noise as tn
from tests.calls import (
    BINARY,
    CLEAN,
    GAPPY,
    IDS,
    LOGITS,
    MERGED,
    NAMED,
    NOISY,
    ONE,
    PROBABILITIES,
    WORDS,
    YES,
    P,
    T,
    calibrated,
    cut,
    plan,
)


@pytest.mark.parametrize(
    "outputs",
    [LOGITS.sigmoid(), P.round(decimals=1), 100 * P],
    ids=["sigmoid", "rounded", "percent"],
)
def test_outputs_that_are_no_logits_get_a_warning(outputs):
    for call in (cut, plan, calibrated()):
        with pytest.warns(UserWarning, match="inputs='logits', but the outputs look like"):
            call(outputs)


def test_one_column_of_percentages_gets_a_warning_and_positive_logits_get_none():
    with pytest.warns(UserWarning, match="divide them by 100"):
        cut(100 * ONE, YES, noise=BINARY)
    assert cut(LOGITS + 20).isclose(cut(), atol=1e-5)


@pytest.mark.parametrize(("size", "decimals"), [(10, 2), (10, 1), (300, 3)])
def test_probabilities_may_be_as_far_off_as_rounding_explains(size, decimals):
    rounded = (2.5 * torch.randn(4000, size)).softmax(1).round(decimals=decimals)
    assert (rounded.sum(1) - 1).abs().max() > 0.03 or decimals > 1
    rounded[0] = torch.tensor([0.104] * 9 + [0.064] + [0] * (size - 10)).round(decimals=decimals)
    assert tn.LAC()(rounded, **PROBABILITIES).shape == rounded.shape
    with pytest.raises(ValueError, match="sums to"):
        tn.LAC()((2 * rounded).clamp(max=1), **PROBABILITIES)


def masked(labels, dtype=np.uint8):
    return np.ma.array(labels.clamp(min=0).numpy().astype(dtype), mask=labels.numpy() < 0)


MASKED = {
    "array": masked(GAPPY),
    "floats": masked(GAPPY, np.float32),
    "scalars": list(masked(GAPPY)),
    "one-hot": masked(one_hot(NOISY).masked_fill(GAPPY[:, None] < 0, -1), bool),
    "names": np.ma.array(NAMED, mask=GAPPY.numpy() < 0),
}


@pytest.mark.parametrize("labels", MASKED.values(), ids=MASKED)
@pytest.mark.filterwarnings("ignore:.*checks are unanswered")
def test_a_masked_entry_is_a_gap_in_labels_and_answers(labels):
    assert cut(labels=labels, classes=WORDS, ignore_index=-7) == cut(labels=GAPPY)
    planned = plan(labels=labels, classes=WORDS)
    assert planned.design.weak.equal(GAPPY)
    assert planned.complete(labels).answers.equal(GAPPY[planned.rows])
    coverage = [tn.metrics.Coverage(classes=WORDS)(P > 0.2, x) for x in (labels, GAPPY)]
    assert coverage[0] == coverage[1]


@pytest.mark.filterwarnings("ignore:.*checks are unanswered")
def test_masks_survive_in_tiles_votes_and_mappings():
    tiles, outputs = list(masked(GAPPY).reshape(9, 10, 10)), LOGITS.view(9, 10, 10, 4)
    for labels in (tiles, [list(tile) for tile in tiles]):
        assert cut(outputs, labels, dim=-1) == cut(labels=GAPPY)
    assert (
        BINARY.corrupt(list(masked(GAPPY.clamp(max=1)).reshape(9, 100))).flatten()[::9].max()
        == -100
    )
    votes = tn.Votes.from_annotators(list(masked(GAPPY)[:, None]), 4)
    assert votes.counts.sum(1).equal((GAPPY >= 0).float())
    planned = plan()
    answers = {row: masked(GAPPY)[row] for row in planned.rows.tolist()}
    assert planned.complete(answers).answers.equal(GAPPY[planned.rows])
    with pytest.raises(ValueError, match="masked entries"):
        cut(list(np.ma.masked_greater(LOGITS.numpy(), 9)))


SHUFFLED = pd.DataFrame(LOGITS.numpy(), np.random.default_rng(0).permutation(900), WORDS)
INDEXED = {
    "arrow": pa.Table.from_pandas,
    "arrow, named": lambda x: pa.Table.from_pandas(x.rename_axis("ticket")),
    "arrow, two levels": lambda x: pa.Table.from_pandas(x.set_index([x.index, x.index % 7])),
    "polars from arrow": lambda x: pl.from_arrow(pa.Table.from_pandas(x)),
    "narwhals": lambda x: narwhals.from_native(x.reset_index()),
    "narwhals, arrow": lambda x: narwhals.from_native(pa.Table.from_pandas(x)),
    "with_row_index": lambda x: pl.from_pandas(x).with_row_index(),
    "reset_index": lambda x: x.reset_index(),
    "pandas from csv": lambda x: pd.read_csv(io.StringIO(x.to_csv())),
    "polars from csv": lambda x: pl.read_csv(io.StringIO(x.to_csv())),
}


@pytest.mark.parametrize("indexed", INDEXED.values(), ids=INDEXED)
def test_a_column_that_holds_the_index_is_no_class(indexed):
    assert plan(indexed(SHUFFLED)).classes == tuple(WORDS)
    layer = calibrated(indexed(SHUFFLED))
    assert layer.calibration.threshold.float().isclose(cut())
    assert layer(indexed(SHUFFLED[:1])).equal(calibrated()(LOGITS[:1]))
    votes = pd.DataFrame(one_hot(NOISY).numpy(), SHUFFLED.index, WORDS)
    assert cut(labels=tn.Votes(indexed(votes)), classes=WORDS) == cut()


@pytest.mark.parametrize("name", ["arrow", "pandas from csv", "polars from csv"])
def test_such_a_column_names_the_rows_of_a_matrix(name):
    frame = pd.DataFrame(T.numpy(), WORDS, WORDS).iloc[::-1]
    assert cut(noise=tn.NoiseModel(INDEXED[name](frame)), classes=WORDS) == cut()


def test_a_class_may_be_called_index_or_null():
    names = ["index", "null", "level_0", "x"]
    votes = pd.DataFrame(one_hot(NOISY).numpy(), columns=names).iloc[:, ::-1]
    for labels in (votes, tn.Votes(votes)):
        assert cut(pd.DataFrame(LOGITS.numpy(), columns=names), labels) == cut()


DUMMIES = {
    "polars": lambda x: pl.DataFrame({"y": x}).to_dummies(),
    "pandas": lambda x: pd.get_dummies(pd.Series(x), dummy_na=True),
    "pandas, prefixed": lambda x: pd.get_dummies(pd.DataFrame({"y": x}), dummy_na=True),
}


@pytest.mark.parametrize("dummies", DUMMIES.values(), ids=DUMMIES)
@pytest.mark.parametrize("absent", [None, 3])
def test_the_dummies_of_missing_labels_are_gaps(dummies, absent):
    labels = GAPPY if absent is None else GAPPY.masked_fill(absent == GAPPY, -100)
    frame = dummies([None if y < 0 else WORDS[y] for y in labels])
    assert plan(labels=frame, classes=WORDS).design.weak.equal(labels)
    votes = plan(labels=tn.Votes(frame), classes=WORDS).design.weak
    assert votes.equal(one_hot(NOISY) * (labels[:, None] >= 0).float())


def test_a_pipelines_repeated_label_keeps_all_its_mass():
    names, merged = ["low", "mid", "top"], P.double() @ torch.eye(3).double()[[0, 1, 1, 2]]
    options = {"noise": tn.NoiseModel.randomized_response(3, 0), "classes": names, **PROBABILITIES}
    labels = torch.tensor([0, 1, 1, 2])[CLEAN]
    layer = calibrated(MERGED, labels, **options)
    assert layer.calibration.threshold.isclose(cut(merged, labels, **options))
    assert layer(MERGED[0]).equal(layer(merged[:1]))


@pytest.mark.parametrize("sparse", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_a_sparse_matrix_is_read_as_the_dense_one(sparse):
    dummies = sparse(one_hot(NOISY).numpy())
    for labels in (dummies, tn.Votes(dummies)):
        assert cut(sparse(P.numpy()), labels, **PROBABILITIES) == cut(P, **PROBABILITIES)
    planned = plan(sparse(P.numpy()), dummies, **PROBABILITIES)
    assert planned.complete(dummies).answers.equal(NOISY[planned.rows])
    assert tn.NoiseModel(sparse(T.numpy())).matrix.allclose(T)


def test_class_ids_that_were_passed_as_counts_get_a_warning():
    with pytest.warns(UserWarning, match="from_annotators"):
        tn.Votes(IDS)


@pytest.mark.parametrize("form", [None, "numpy", "torch", "pandas", "arrow"])
def test_hugging_faces_columns_and_class_names_are_accepted(form):
    with warnings.catch_warnings(action="ignore"):
        datasets = pytest.importorskip("datasets", minversion="3")
    feature, ragged = datasets.ClassLabel(names=WORDS), [[y] * y for y in NOISY.tolist()]
    table = datasets.Dataset.from_dict({"votes": ragged, "label": NOISY, "logits": LOGITS})
    table = table.with_format(form)
    assert cut(table["logits"], table["label"], classes=feature).float().isclose(cut())
    by_id = dict(reversed(list(enumerate(WORDS))))
    as_json, by_name = {str(k): x for k, x in by_id.items()}, {x: k for k, x in by_id.items()}
    for classes in (feature, datasets.Sequence(feature), by_id, as_json, by_name):
        votes = tn.Votes.from_annotators(table["votes"], classes=classes)
        assert votes.classes == tuple(WORDS)
        assert votes.counts.equal(one_hot(NOISY).float() * NOISY[:, None])
    assert plan().complete(table["label"]).answers.equal(NOISY[plan().rows])
