"""pandas, polars and Arrow give the same result, and no frame is misread in silence."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcp_noise as tn
from tests.helpers import noisy_problem, quiet, random_noise, seeded
from torchcp_noise.inputs.labels import LabelReader
from torchcp_noise.lightning import estimate, estimate_noise
from torchcp_noise.lightning.datasets import JointDataset

pl, pa, parquet = map(pytest.importorskip, ("polars", "pyarrow", "pyarrow.parquet"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOGITS, NOISY, CLEAN, NOISE = noisy_problem(1200, noise=random_noise(4, 3, 0.2))
WORDS, ORDER = ["low", "mid", "high", "top"], [3, 2, 0, 1]
NAMED = np.array(WORDS)[NOISY].tolist()
FRAMES = {
    "pandas": pd.DataFrame,
    "pandas on Arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "Arrow": pa.table,
    "Arrow batch": pa.RecordBatch.from_pydict,
}
COLUMNS = {
    "pandas": pd.Series,
    "pandas categorical": pd.Categorical,
    "pandas array": pd.array,
    "polars": pl.Series,
    "Arrow": pa.array,
    "Arrow chunks": lambda values: pa.chunked_array([pa.array(values)]),
    "Arrow dictionary": lambda values: pa.array(values).dictionary_encode(),
}
each_frame = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
each_column = pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)


def by_name(values, names=WORDS, order=ORDER):
    return {str(names[place]): np.asarray(values)[:, place].copy() for place in order}


def layer(noise=NOISE, **options):
    # A threshold for each class shows any mix-up of columns.
    defaults = {"score": "lac", "method": "descent_by_class", "alpha": 0.2, "generator": seeded(0)}
    return tn.ConformalLayer(noise, **{**defaults, **options})


EXPECTED = layer()
THRESHOLD = EXPECTED.calibrate(LOGITS, NOISY).threshold


@given(
    st.sampled_from(list(FRAMES.values())),
    st.sampled_from(list(COLUMNS.values())),
    st.permutations(range(4)),
    st.permutations(range(4)),
    st.sampled_from([WORDS, [7, 3, 5, 1], [0, 1, 2, 3]]),
    st.sampled_from(["names", "one-hot", "votes"]),
)
def test_the_same_data_give_the_same_threshold_in_every_container(
    frame, column, first, second, classes, form
):
    one_hot, groups = frame(by_name(np.eye(4)[NOISY], classes, second)), ["a", "b", "a"] * 400
    names = column([classes[label] for label in NOISY])
    labels = {"names": names, "one-hot": one_hot, "votes": tn.Votes(one_hot)}[form]
    # T's rows follow its columns, unless their count from zero names the classes.
    rows = classes if classes == [0, 1, 2, 3] else list(second)
    noise = tn.NoiseModel(frame(by_name(NOISE.matrix[rows], classes, second)))
    plain, framed = layer(), layer(noise, classes=classes)
    outputs = frame(by_name(LOGITS, classes, first))
    with quiet():
        expected = plain.calibrate(LOGITS, NOISY, groups=groups).threshold
        assert framed.calibrate(outputs, labels, groups=column(groups)).threshold.equal(expected)
    assert framed(outputs, column(groups)).equal(plain(LOGITS, groups))


@each_frame
def test_headings_that_are_the_class_numbers_need_no_classes(frame):
    found = layer()
    found.calibrate(frame(by_name(LOGITS, range(4))), NOISY)
    assert found(frame(by_name(LOGITS, range(4), range(4)))).equal(EXPECTED(LOGITS))


def test_columns_without_names_go_by_position():
    for outputs in (pl.DataFrame(LOGITS.numpy()), pd.DataFrame(LOGITS.numpy(), columns=[*"aabb"])):
        assert layer(classes=WORDS).calibrate(outputs, NAMED).threshold.equal(THRESHOLD)
    with pytest.raises(ValueError, match="collect"):
        layer().calibrate(pl.DataFrame(LOGITS.numpy()).lazy(), NOISY)


@pytest.mark.parametrize("headings", [pd.RangeIndex(1, -1, -1), pd.Index(np.array([1, 0]))])
def test_headings_count_by_their_values_and_not_by_their_type(headings):
    logits, noisy, _, noise = noisy_problem(600, 2)
    outputs = pd.DataFrame(logits.flip(1).numpy(), columns=headings)
    found = layer(noise, classes=[0, 1]).calibrate(outputs, noisy)
    assert found.threshold.equal(layer(noise).calibrate(logits, noisy).threshold)


@pytest.mark.parametrize("headings", [pd.RangeIndex(4), pd.Index(np.arange(4))])
def test_headings_that_may_be_places_or_classes_get_a_warning_whose_remedies_work(headings):
    classes = [1, 0, 2, 3]
    labels, outputs = np.array(classes)[NOISY], pd.DataFrame(LOGITS.numpy(), columns=headings)
    with pytest.warns(UserWarning, match="count from zero.*by position"):
        assert layer(classes=classes).calibrate(outputs, labels).threshold.equal(THRESHOLD)
    numbered = pd.DataFrame(LOGITS[:, classes].numpy(), columns=headings)
    for settled in (outputs.to_numpy(), numbered[classes]):
        assert layer(classes=classes).calibrate(settled, labels).threshold.equal(THRESHOLD)
    noise = tn.NoiseModel(
        pd.DataFrame(NOISE.matrix[classes][:, classes].numpy(), headings, headings)
    )
    with pytest.warns(UserWarning, match="count from zero.*by name"):
        assert layer(noise, classes=classes).calibrate(LOGITS, labels).threshold.equal(THRESHOLD)


def test_a_transition_frame_may_name_its_rows_in_a_column():
    table = pl.DataFrame({"noisy": WORDS, **by_name(NOISE.matrix)})
    assert tn.NoiseModel(table).matrix.equal(NOISE.matrix)
    assert tn.NoiseModel(table).classes == tuple(WORDS)


def test_nulls_in_a_parquet_categorical_are_gaps(tmp_path):
    labels = [None if row % 5 == 0 else name for row, name in enumerate(NAMED)]
    pd.DataFrame({"label": pd.Categorical(labels)}).to_parquet(path := tmp_path / "labels.parquet")
    for column in (parquet.read_table(path)["label"], pl.read_parquet(path)["label"]):
        weak = tn.plan_audit(LOGITS, column, budget=50, classes=WORDS).design.weak
        assert weak.equal(NOISY.index_fill(0, torch.arange(0, 1200, 5), -100))
        with pytest.raises(ValueError, match=r"Row 0 .* no label"):
            layer(classes=WORDS).calibrate(LOGITS, column)


@each_column
def test_gaps_among_numbers_are_gaps(column):
    weak = tn.plan_audit(LOGITS[:3], column([2, None, 1]), budget=2).design.weak
    assert weak.tolist() == [2, -100, 1]


@each_frame
def test_a_column_of_rows_is_outputs(frame):
    outputs = frame({"logits": LOGITS.tolist()})
    assert layer().calibrate(outputs["logits"], NOISY).threshold.float().allclose(THRESHOLD)


@each_frame
def test_features_and_labels_of_an_estimate_line_up_by_name(frame):
    one_hot = np.eye(4)[NOISY]
    noisy = (
        frame(by_name(LOGITS, order=range(4))),
        tn.Votes(frame(by_name(one_hot, order=range(4)))),
    )

    def halves(clean_features):
        pool = JointDataset(noisy, (clean_features, frame(by_name(one_hot))), LabelReader(4))
        return [part.chunk(2) for part in pool.joined]

    assert all(first.equal(second) for first, second in halves(frame(by_name(LOGITS))))
    with pytest.warns(UserWarning, match="only partly: 'mid' .* 'medium'"):
        renamed = halves(frame(by_name(LOGITS, ["low", "medium", "high", "top"])))
    assert all(first.equal(second) for first, second in renamed)


def test_an_estimate_from_frames_is_that_from_tensors(monkeypatch):
    monkeypatch.setattr(estimate, "_MAX_EPOCHS", 3)
    options = {"num_classes": 4, "backbone": "linear", "progress": False}
    noisy = pl.DataFrame(by_name(LOGITS, order=range(4)))
    noisy = noisy, pl.DataFrame(by_name(np.eye(4)[NOISY], order=range(4)))
    clean = (
        pl.DataFrame(by_name(LOGITS[:200])),
        tn.Votes(pd.DataFrame(by_name(np.eye(4)[CLEAN[:200]]))),
    )
    with quiet():
        expected = estimate_noise(
            noisy=(LOGITS, NOISY), clean=(LOGITS[:200], CLEAN[:200]), **options
        )
        found = estimate_noise(noisy=noisy, clean=clean, **options)
    assert found.matrix.equal(expected.matrix)
    assert found.classes == tuple(WORDS)


@pytest.mark.parametrize("classes", [WORDS, None])
@pytest.mark.parametrize("chosen", [[1, 3, 1], [0, 1, 2], [2, 2, 2]])
def test_a_crosstab_may_lack_the_classes_that_nobody_chose(classes, chosen):
    labels = np.array([(classes or range(4))[label] for label in chosen])
    votes = tn.Votes(pd.crosstab(np.arange(3), labels))
    weak = tn.plan_audit(LOGITS[:3], votes[:], budget=2, classes=classes).design.weak
    assert weak.equal(torch.eye(4)[chosen])
    if len(set(chosen)) > 1:
        assert LabelReader.checked(4, classes).read(pd.get_dummies(labels)).tolist() == chosen


@pytest.mark.parametrize("container", [list, pd.Series, pl.Series, pa.array])
def test_lists_of_votes_may_differ_in_length_and_hold_blanks(container):
    expected = torch.tensor([[0.0, 0, 0, 0], [2, 0, 0, 1], [0, 1, 0, 0], [0, 0, 0, 0]])
    named = container([[], ["low", "top", "low"], ["", "mid"], None])
    assert tn.Votes.from_annotators(named, classes=WORDS).counts.equal(expected)
    numbered = container([[], [0, 3, 0], [-1, 1], None])
    assert tn.Votes.from_annotators(numbered, 4, ignore_index=-1).counts.equal(expected)
    assert tn.Votes.from_annotators([[1, ""]], 4).counts.tolist() == [[0, 1, 0, 0]]


HASHES = np.array([2**63 + 1, 2**63 + 2, 5], np.uint64)[np.arange(1200) % 3]
GROUPS = {
    "cut": pd.cut(np.arange(1200) % 3, 3),
    "cut series": pd.cut(pd.Series(np.arange(1200) % 3), 3),
    "hashes": HASHES,
    "polars hashes": pl.Series(HASHES),
    "hashes of either sign": [-5 if value == 5 else value for value in HASHES.tolist()],
}


@pytest.mark.parametrize("groups", GROUPS.values(), ids=GROUPS)
def test_intervals_and_hashes_are_groups(groups):
    plain, found = layer(method="last_crossing"), layer(method="last_crossing")
    plain.calibrate(LOGITS, NOISY, groups=np.arange(1200) % 3)
    found.calibrate(LOGITS, NOISY, groups=groups)
    found = tn.ConformalLayer.from_state_dict(found.state_dict())
    assert found(LOGITS, groups).equal(plain(LOGITS, np.arange(1200) % 3))


@each_frame
def test_a_worksheet_takes_a_frame_of_columns(frame, tmp_path):
    plan = tn.plan_audit(LOGITS[:3], budget=9)
    plan.write_worksheet(tmp_path / "a.csv", frame({"text": ["a", None, "c"], "id": [7, 8, 9]}))
    lines = (tmp_path / "a.csv").read_text("utf-8-sig").split()
    assert [line.rpartition(",")[0] for line in lines] == [
        "row,text,id,label",
        "0,a,7,",
        "1,,8,",
        "2,c,9,",
    ]


@pytest.mark.parametrize("word", ["None", "NA"])
def test_a_class_that_pandas_reads_as_a_gap_is_named(word):
    classes = [*WORDS[:3], word]
    text = "\n".join(["label", *(classes[label] for label in NOISY)])
    broken = pd.read_csv(io.StringIO(text))["label"]
    with pytest.raises(ValueError, match="keep_default_na=False"):
        layer(classes=classes).calibrate(LOGITS, broken)
    for call in (
        lambda: tn.plan_audit(LOGITS, broken, budget=50, classes=classes),
        lambda: tn.Votes.from_annotators(broken.to_frame(), classes=classes),
        lambda: layer(classes=classes, method="standard").calibrate(LOGITS, broken.fillna("-100")),
    ):
        with pytest.warns(UserWarning, match="keep_default_na=False"):
            call()
    mended = pd.read_csv(io.StringIO(text), keep_default_na=False)["label"]
    assert layer(classes=classes).calibrate(LOGITS, mended).threshold.equal(THRESHOLD)


def test_one_file_knows_the_libraries_and_none_is_loaded_without_a_frame():
    knowing = re.compile(
        r"""["'](pandas|polars|pyarrow)["']|import (narwhals|pandas|polars)|\.iloc"""
    )
    files = Path(tn.__file__).parent.rglob("*.py")
    assert [path.name for path in files if knowing.search(path.read_text("utf-8"))] == ["frames.py"]
    code = (
        "import sys, torchcp_noise as tn; tn.plan_audit([[0., 1], [1, 0]], [0, None], budget=1);"
        "print({'narwhals', 'pandas', 'polars', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
