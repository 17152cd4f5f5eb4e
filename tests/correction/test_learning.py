"""What `audit.learn` fits, what it reads, and what it refuses."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from torch.nn.functional import cross_entropy, one_hot
from torch.utils._python_dispatch import TorchDispatchMode

import torchcp_noise as tn
from benchmarks.common import measure
from benchmarks.data import seeded, simulated_logits
from torchcp_noise.correction.selection import fit_best

from . import cases
from .cases import CLEAN, FEATURES, LOGITS, NAMES, NEW, ROWS, SEEN, WEAK


def sets_after(audit, logits):
    layer = tn.ConformalLayer(audit, score="lac")
    layer.calibrate(logits[SEEN])
    return layer(logits[NEW])


def test_features_shrink_the_sets_and_they_still_cover():
    results = []
    for seed in range(8):
        audit = cases.audit(seed)
        corrected = audit.learn(LOGITS[SEEN], features=FEATURES[SEEN])(LOGITS, features=FEATURES)
        found = (measure(sets_after(audit, x), CLEAN[NEW]) for x in (corrected, LOGITS))
        results.append([value for each in found for value in each.values()])
    coverage, size, _, size_without = torch.tensor(results).mean(0)
    assert coverage == pytest.approx(0.9, abs=0.025)  # three standard errors
    assert size < 0.75 * size_without


def test_corrected_labels_beat_the_weak_ones_and_the_correction_without_them():
    correction = cases.correction()
    with_labels, without = (
        correction(LOGITS, features=FEATURES, labels=x).argmax(1) for x in (WEAK, None)
    )
    right = [(x == CLEAN)[NEW].double().mean() for x in (with_labels, without, WEAK)]
    assert right[0] > max(right[1:]) + 0.02  # three standard errors


@pytest.mark.parametrize(("checks", "size"), [(60, 4), (12, 40)])
def test_the_fit_minimizes_its_objective(checks, size):
    logits, labels = simulated_logits(checks, size, 0)
    start, features = logits.double().softmax(1), torch.randn(checks, 30).double() / 5
    model = fit_best(start, [start, features], labels, [(2.0, 4.0)])
    maps = [torch.linalg.multi_dot(x) if len(x) > 1 else x[0] for x in model.maps]
    unknowns = [x.clone().requires_grad_() for x in (model.scale[0], model.bias, *maps)]
    scale, bias, first, second = unknowns
    fitted = scale * (start + 1e-6).log() + bias + start @ first + features @ second
    squares = [(scale - 1) ** 2, bias**2, (first / 2) ** 2, (second / 4) ** 2]
    (cross_entropy(fitted, labels, reduction="sum") + sum(x.sum() for x in squares) / 2).backward()
    assert max(x.grad.abs().max() for x in unknowns) < 5e-3
    assert torch.allclose(model.logits(start, [start, features]), fitted)


@pytest.mark.filterwarnings("ignore:.*checks are unanswered")
def test_only_the_answered_learn_checks_take_part():
    plan = tn.plan_audit(LOGITS[SEEN], WEAK[SEEN], budget=300, learn=150, generator=seeded(0))
    answers = CLEAN[SEEN].masked_fill(torch.arange(ROWS) % 10 == 0, -100)
    audit = plan.complete(answers)
    rows, labels = audit.training_checks
    assert 120 < len(rows) < 150
    assert labels.equal(CLEAN[rows])
    assert not audit.design.sample.counted[rows].any()
    # Other answers, outputs and features everywhere else must change nothing.
    others = torch.ones(ROWS, dtype=torch.bool).index_fill(0, rows, False)
    changed = plan.complete(torch.where(others & (answers >= 0), LOGITS[SEEN].argmax(1), answers))
    outputs = torch.where(others[:, None], 2 * LOGITS[SEEN], LOGITS[SEEN])
    first = audit.learn(LOGITS[SEEN], features=FEATURES[SEEN])
    second = changed.learn(outputs, features=FEATURES[SEEN].masked_fill(others[:, None], torch.nan))
    assert first.state_dict()["coefficients"].equal(second.state_dict()["coefficients"])


def test_no_other_rows_of_the_features_are_read():
    class Watched:
        shape, read = (ROWS, cases.WIDTH), []

        def __getitem__(self, rows):
            self.read.extend(rows.tolist())
            return FEATURES.numpy()[rows]

    audit = cases.audit()
    audit.learn(LOGITS[SEEN], features=Watched())
    assert Watched.read == audit.training_checks[0].tolist()


def memory_map(values, folder):
    np.save(folder / "features.npy", values.numpy())
    return np.load(folder / "features.npy", mmap_mode="r")


FORMS = {
    "memory map": memory_map,
    "lists": lambda x, _: x.tolist(),
    "pandas": lambda x, _: pd.DataFrame(x.numpy()),
    "polars": lambda x, _: pl.DataFrame(x.numpy()),
    "a column of vectors": lambda x, _: pd.Series(list(x.numpy())),
    "scipy": lambda x, _: scipy.sparse.coo_matrix(x.numpy()),
    "sparse tensor": lambda x, _: x.to_sparse(),
    "other units": lambda x, _: 1e4 * x.double() + 1e6,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_features_in_any_form_give_the_same_logits(form, tmp_path):
    features = form(FEATURES[SEEN], tmp_path)
    found = cases.audit().learn(LOGITS[SEEN], features=features)(LOGITS[SEEN], features=features)
    expected = cases.correction()(LOGITS[SEEN], features=FEATURES[SEEN])
    assert torch.allclose(found, expected, atol=1e-2)


def test_frames_line_up_by_their_headings():
    outputs = pd.DataFrame(LOGITS[SEEN].softmax(1).numpy(), columns=NAMES)
    features = pd.DataFrame(FEATURES[SEEN].numpy()).add_prefix("x")
    weak = [None if y < 0 else NAMES[y] for y in WEAK[SEEN]]
    audit = cases.audit(outputs=outputs, labels=weak, classes=NAMES, inputs="probabilities")
    learnt = audit.learn(outputs, features=features, inputs="probabilities")
    correction = tn.Correction.from_state_dict(learnt.state_dict())
    expected = correction(outputs.to_numpy(), features=FEATURES[SEEN], labels=WEAK[SEEN])
    found = correction(outputs.iloc[:, ::-1], features=features.iloc[:, ::-1], labels=weak)
    assert found.equal(expected)
    with pytest.raises(ValueError, match="lacks the columns 'x3'"):
        correction(outputs, features=features.rename(columns={"x3": "id"}))


def test_one_vote_is_a_label_and_no_vote_is_none():
    votes = tn.Votes(one_hot(WEAK.clamp(min=0)) * (WEAK[:, None] >= 0))
    by_votes = cases.audit(labels=votes[SEEN]).learn(LOGITS[SEEN], features=FEATURES[SEEN])
    expected = cases.correction()(LOGITS, features=FEATURES, labels=WEAK)
    assert torch.allclose(by_votes(LOGITS, features=FEATURES, labels=votes), expected, atol=1e-2)


def test_one_logit_gives_two_columns():
    logit, clean = LOGITS[SEEN, 0], (CLEAN[SEEN] == 0).long()
    plan = tn.plan_audit(logit, budget=200, learn=100, generator=seeded(0))
    found = plan.complete(clean).learn(logit, features=FEATURES[SEEN])
    right = found(LOGITS[NEW, 0], features=FEATURES[NEW]).argmax(1) == (CLEAN[NEW] == 0)
    assert right.double().mean() > ((LOGITS[NEW, 0] > 0) == (CLEAN[NEW] == 0)).double().mean() + 0.1


@pytest.mark.parametrize("learn", [1, 2, 19])
def test_under_twenty_checks_leave_the_features_out(learn):
    correction = cases.audit(learn=learn).learn(LOGITS[SEEN], features=FEATURES[SEEN])
    assert correction(LOGITS, features=FEATURES).equal(correction(LOGITS, features=-FEATURES))


def test_many_classes_need_no_square_matrix_and_unseen_ones_stay_in_sets():
    size, (logits, clean) = 700, simulated_logits(1200, 700, 0, scale=8)
    features = torch.randn(size, 8)[clean]
    plan = tn.plan_audit(logits[:600], clean[:600], budget=240, learn=40, generator=seeded(0))
    audit, shapes = plan.complete(clean[:600]), set()

    class Shapes(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            shapes.add(tuple(getattr(result := func(*args, **kwargs or {}), "shape", ())))
            return result

    with Shapes():
        correction = audit.learn(logits[:600], features=features[:600])
        corrected = correction(logits, features=features)
    assert (1200, size) in shapes
    assert not [shape for shape in shapes if shape.count(size) > 1]
    layer = tn.ConformalLayer(audit, score="lac")
    layer.calibrate(corrected[:600])
    unseen = ~torch.isin(clean[600:], audit.training_checks[1])
    assert measure(layer(corrected[600:])[unseen], clean[600:][unseen])["coverage"] > 0.83


def broken(row):
    return FEATURES[SEEN].index_fill(0, torch.as_tensor(row), torch.nan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": FEATURES[:100]}, r"shape \[100, 16\], but the outputs have 3,000 rows"),
        ({"features": FEATURES[SEEN, 0]}, r"Pass \[n, d\] features"),
        ({"features": broken(range(ROWS))}, r"Row \d+ of `features` holds NaN"),
        ({"outputs": LOGITS[SEEN].flip(0)}, "in another order"),
        ({"outputs": LOGITS}, "planned on 3,000 rows"),
        ({"features": pd.DataFrame(FEATURES[SEEN].numpy())[::-1]}, "in another order"),
    ],
)
def test_learn_refuses_rows_that_are_not_the_plans(options, message):
    with pytest.raises(ValueError, match=message):
        cases.audit().learn(**{"outputs": LOGITS[SEEN], "features": FEATURES[SEEN], **options})


@pytest.mark.parametrize("features", [FEATURES[SEEN].flip(0), torch.ones(ROWS, 3) / 3])
def test_features_that_say_nothing_of_the_rows_get_a_warning(features):
    with pytest.warns(UserWarning, match="in another order"):
        correction = cases.audit().learn(LOGITS[SEEN], features=features)
    assert correction(LOGITS[SEEN], features=features).abs().max() < 30


@pytest.mark.filterwarnings("ignore:.*checks are unanswered")
def test_learn_needs_answered_learn_checks():
    assert cases.audit(learn=0).training_checks[0].shape == (0,)
    with pytest.raises(ValueError, match="no `learn` checks"):
        cases.audit(learn=0).learn(LOGITS[SEEN])
    with pytest.raises(ValueError, match="None of the plan's 10"):
        tn.plan_audit(LOGITS, budget=50, learn=10).complete({}).learn(LOGITS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": None}, "learnt with 16 features"),
        ({"features": FEATURES[SEEN, :5]}, "has 5 columns"),
        ({"features": FEATURES[:7]}, "one row for each"),
        ({"features": broken([7])}, "Row 7 of `features` holds NaN"),
        ({"outputs": LOGITS[SEEN, :3]}, "4 classes are expected"),
        ({"outputs": LOGITS[SEEN, :, None]}, "a row per example"),
        ({"labels": WEAK[:7]}, "Mismatched shapes"),
    ],
)
def test_a_correction_refuses_what_it_was_not_learnt_with(options, message):
    with pytest.raises(ValueError, match=message):
        cases.correction()(**{"outputs": LOGITS[SEEN], "features": FEATURES[SEEN], **options})


def test_a_correction_without_features_or_weak_labels_takes_neither():
    correction = cases.audit(labels=None).learn(LOGITS[SEEN])
    assert cross_entropy(correction(LOGITS), CLEAN) < cross_entropy(LOGITS, CLEAN)
    with pytest.raises(ValueError, match="without features"):
        correction(LOGITS, features=FEATURES)
    with pytest.raises(ValueError, match="no weak labels"):
        correction(LOGITS, labels=WEAK)
