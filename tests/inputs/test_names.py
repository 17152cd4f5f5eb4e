"""Class names, frames and votes give the very threshold of the integer form."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchcp_noise as tn
from tests.helpers import noisy_problem, quiet, random_noise, seeded
from torchcp_noise import metrics
from torchcp_noise.audit.guesses import guess

LOGITS, NOISY, CLEAN, NOISE = noisy_problem(1200, noise=random_noise(4, 3, 0.2))
WORDS, ORDER = ["low", "mid", "high", "top"], [3, 2, 0, 1]
NAMED = np.array(WORDS)[NOISY]
FRAME = pd.DataFrame(LOGITS.numpy(), columns=WORDS)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def layer(noise=NOISE, **options):
    # A threshold for each class shows any mix-up of columns.
    defaults = {"score": "lac", "method": "descent_by_class", "alpha": 0.2, "generator": seeded(0)}
    return tn.ConformalLayer(noise, **{**defaults, **options})


EXPECTED = layer()
THRESHOLD = EXPECTED.calibrate(LOGITS, NOISY).threshold
SETS = EXPECTED(LOGITS)
FORMS = {
    "strings": (WORDS, NAMED),
    "list": (np.array(WORDS), NAMED.tolist()),
    "series": (pd.Index(WORDS), pd.Series(NAMED)),
    "categorical": (WORDS, pd.Series(pd.Categorical(NAMED, ["top", "low", "high", "mid", "x"]))),
    "dummies": (WORDS, pd.get_dummies(NAMED)),
    "prefixed dummies": (WORDS, pd.get_dummies(pd.DataFrame({"label": NAMED}))),
    "indices": (WORDS, NOISY),
    "tens": (torch.tensor([30, 10, 20, 40]), torch.tensor([30.0, 10, 20, 40])[NOISY]),
    "shuffled indices": (ORDER, torch.tensor(ORDER)[NOISY]),
    "shuffled dummies": (ORDER, pd.get_dummies(np.array(ORDER)[NOISY])),
}


@pytest.mark.parametrize(("classes", "labels"), FORMS.values(), ids=FORMS)
def test_named_labels_at_every_entry_point(classes, labels):
    named = layer(classes=classes)
    named.update(LOGITS, labels)
    assert named.compute().threshold.equal(THRESHOLD)
    options = {"alpha": 0.2, "method": "descent_by_class", "classes": classes}
    assert tn.calibrate(tn.LAC()(LOGITS), labels, NOISE, **options).threshold.equal(THRESHOLD)
    assert metrics.Coverage(classes=classes)(SETS, labels) == metrics.Coverage()(SETS, NOISY)
    clean = np.asarray(classes)[CLEAN]
    paired = tn.NoiseModel.from_pairs(clean=clean, noisy=labels, classes=classes)
    assert paired.matrix.equal(
        tn.NoiseModel.from_pairs(clean=CLEAN, noisy=NOISY, num_classes=4).matrix
    )
    assert tn.ConformalLayer(paired).classes == named.classes
    plans = [
        tn.plan_audit(LOGITS, y, budget=99, classes=c, generator=seeded(0))
        for y, c in ((labels, classes), (NOISY, None))
    ]
    assert plans[0].complete(clean[plans[0].rows]).answers.equal(CLEAN[plans[1].rows])


def test_names_come_from_a_loader_and_travel_in_the_state():
    named = layer(classes=WORDS)
    named.fit(
        nn.Identity(),
        DataLoader([*zip(LOGITS, NAMED.tolist(), strict=True), (LOGITS[0], "-100")], 100),
        progress=False,
    )
    blank = layer()
    blank.load_state_dict(named.state_dict())
    for twin in (
        blank,
        tn.ConformalLayer.from_state_dict(named.state_dict()),
        pickle.loads(pickle.dumps(named)),
    ):
        assert twin.names(twin(LOGITS)) == [
            [w for w, held in zip(WORDS, row, strict=True) if held] for row in SETS
        ]
        assert "classes=['low', 'mid', 'high', 'top']" in repr(twin)
    assert EXPECTED.names([[1, 0, 0, 1], [0, 0, 0, 0]]) == [[0, 3], []]
    with pytest.raises(ValueError, match="saved with the classes 'low'"):
        layer(classes=sorted(WORDS)).load_state_dict(named.state_dict())


@pytest.mark.parametrize(
    ("options", "labels", "message"),
    [
        ({"classes": WORDS}, ["low", "mid", "hihg"], "Row 2 .*'hihg'.*nearest is 'high'"),
        ({"classes": [10, 20, 30, 40]}, [10, 21, 30], "Row 1 .* 21.*nearest is 20"),
        ({"classes": ["1", "2", "3", "4"]}, [1, 2, 3], "Row 0"),
        ({"classes": WORDS}, ["low", None, "top"], "Row 1 .* no label"),
        ({}, ["low", "mid", "top"], "`classes=`"),
        ({"classes": WORDS[:3]}, None, "3 names for 4 classes"),
        ({"classes": ["a", "b", "a", "c"]}, None, "'a' twice"),
        ({"classes": set(WORDS)}, None, "in the order"),
        ({}, torch.full((3, 4), 0.25), r"Votes\(shares\)"),
        ({}, torch.ones(3, 4), "multi-label.*RiskLayer"),
        ({}, [[0, 1], [2], [3]], "multi-label"),
        ({}, pd.Series([{0}, {2}, {3}]), "multi-label"),
    ],
)
def test_a_label_that_cannot_be_read_is_named(options, labels, message):
    with pytest.raises(ValueError, match=message):
        layer(**options).calibrate(LOGITS[:3], labels)


def test_minus_one_and_plus_one_get_the_real_remedy():
    logits, noisy, _, noise = noisy_problem(600, 2)
    with pytest.raises(ValueError, match=r"classes=\[-1, 1\]") as caught:
        layer(noise).calibrate(logits, 2 * noisy - 1)
    assert "-100" not in str(caught.value)
    found = layer(noise, classes=[-1, 1]).calibrate(logits, 2 * noisy - 1)
    assert found.threshold.equal(layer(noise).calibrate(logits, noisy).threshold)


def framed(names, rows, columns):
    return pd.DataFrame(NOISE.matrix.numpy(), list(names), list(names)).iloc[rows, columns]


@pytest.mark.parametrize("columns", [ORDER, [1, 0, 3, 2]])
def test_a_transition_frame_follows_its_names(columns):
    assert tn.NoiseModel(framed(range(4), ORDER, columns)).matrix.equal(NOISE.matrix)
    counts = 1000 * framed(range(4), ORDER, columns).T
    assert torch.allclose(tn.NoiseModel.from_confusion(counts).matrix, NOISE.matrix)
    worded = tn.NoiseModel(framed(WORDS, ORDER, columns))
    restored = tn.ConformalLayer.from_state_dict(layer(worded, classes=WORDS).state_dict())
    assert restored.calibrate(LOGITS, NAMED).threshold.equal(THRESHOLD)
    assert layer(worded).calibrate(FRAME, NOISY).threshold.equal(THRESHOLD)
    found = metrics.CleanCoverage(worded, classes=WORDS)(SETS, NAMED)
    assert found == pytest.approx(metrics.CleanCoverage(NOISE)(SETS, NOISY))
    with pytest.warns(UserWarning, match="nothing says"), quiet():
        layer(worded).calibrate(LOGITS, NOISY)


def test_frames_of_outputs_and_labels_follow_their_names():
    remembering = layer()
    remembering.update(FRAME[:500], pd.get_dummies(NAMED)[:500])
    remembering.update(FRAME.iloc[500:, ORDER], pd.get_dummies(NAMED)[500:])
    assert remembering.compute().threshold.equal(THRESHOLD)
    restored = tn.ConformalLayer.from_state_dict(remembering.state_dict())
    assert restored(FRAME.iloc[:, ORDER]).equal(SETS[:, ORDER])
    declared = layer(classes=WORDS)
    assert declared.calibrate(FRAME.iloc[:, ORDER], NAMED).threshold.equal(THRESHOLD)
    assert declared(FRAME.iloc[:, ORDER]).equal(SETS)
    numbered = layer()
    numbered.calibrate(pd.DataFrame(LOGITS.numpy()).iloc[:, ORDER], NOISY)
    assert numbered(pd.DataFrame(LOGITS.numpy())).equal(SETS)
    with pytest.warns(UserWarning, match="only partly"):
        declared(FRAME.set_axis(["mid", "low", "high", "other"], axis=1))


@pytest.mark.parametrize("index", [np.arange(1200), np.arange(1200).astype(str)])
def test_rows_match_by_position_with_a_warning_if_the_indexes_disagree(index):
    outputs, labels = FRAME.set_axis(index), pd.Series(NOISY.numpy(), index[::-1])
    calls = [
        lambda: tn.calibrate(-outputs, labels, NOISE, method="standard"),
        lambda: tn.plan_audit(outputs, labels, budget=50),
        lambda: tn.NoiseModel.from_pairs(
            clean=pd.Series(CLEAN.numpy(), index), noisy=labels, num_classes=4
        ),
        lambda: tn.check_confidence_dependence(outputs, clean=labels, noisy=NOISY),
        lambda: metrics.Coverage()(outputs > 0, labels),
        lambda: layer().update(outputs, NOISY, groups=labels),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="different orders"):
            call()
    with pytest.warns(UserWarning, match="matched by position"):
        assert layer().calibrate(outputs, labels).threshold.equal(THRESHOLD)


def test_a_table_of_annotators_becomes_counts():
    table = pd.DataFrame(
        {"a": ["low", None, "top"], "b": ["low", np.nan, "mid"], "c": [-100, pd.NA, "top"]}
    )
    expected = torch.tensor([[2.0, 0, 0, 0], [0, 0, 0, 0], [0, 1, 0, 2]])
    assert tn.Votes.from_annotators(table, classes=WORDS).counts.equal(expected)
    numbers = [[0, 0, np.nan], [np.nan, -100, np.nan], [3, 1, 3]]
    for form in (numbers, torch.tensor(numbers), pd.DataFrame(numbers).astype("Int64")):
        assert tn.Votes.from_annotators(form, 4).counts.equal(expected)
    for call, message in (
        (lambda: tn.Votes.from_annotators(numbers), "num_classes"),
        (lambda: tn.Votes(numbers), "from_annotators"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_noise_model_gets_one_vote_of_each_row():
    unanimous = tn.Votes(pd.get_dummies(NAMED) * 3)
    assert layer().calibrate(FRAME, unanimous).threshold.equal(THRESHOLD)
    votes = tn.Votes(torch.tensor([[3.0, 0, 1, 0], [0.3, 0, 0.1, 0], [0, 0, 0, 0]]).repeat(4000, 1))
    metric = metrics.ClassCoverage(4)
    metric.update(torch.ones(12_000, 4), votes)
    assert metric.rows.tolist() == pytest.approx([6000, 0, 2000, 0], rel=0.06)
    assert metric.rows.sum() == 8000


@pytest.mark.parametrize("noise", [NOISE, tn.NoiseModel.randomized_response(4, 0.2)])
def test_an_audit_takes_the_product_of_votes_and_the_mixture_of_shares(noise):
    weak, matrix = torch.tensor([[2.0, 1, 0, 0], [0.5, 0.5, 0, 0], [0, 0, 0, 0]]), noise.matrix
    likelihood = torch.stack([matrix[0] ** 2 * matrix[1], matrix[0] + matrix[1], torch.ones(4)])
    expected = (LOGITS[:3] + likelihood.log()).softmax(1).amax(1).float()
    assert torch.allclose(guess(LOGITS[:3], "logits", weak, noise.channel).sureness, expected)
