"""Every remedy that an error offers is followed here, and must lead to the right result.

To add one, give the call that fails, words of its remedy, the call that follows the remedy, and
what that must return. By default, that is the threshold of the same data in its plainest form.
The checker's files are in tests/audit, the callback in tests/lightning, and ranks in tests/devices.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pytest
import torch
from torch import nn
from torch.nn.functional import one_hot, pad

import torchcp_noise as tn
from tests.calls import (
    AUDIT,
    BINARY,
    CLEAN,
    FEATURES,
    GAPPY,
    IDS,
    LOGITS,
    MERGED,
    NAMED,
    NOISE,
    NOISY,
    NULLABLE,
    ONE,
    PROBABILITIES,
    RESULT,
    ROWS,
    SITES,
    TAGS,
    TWICE,
    WORDS,
    YES,
    P,
    T,
    answered,
    audit,
    audit_cut,
    audit_fit,
    calibrated,
    cut,
    fit,
    layer,
    plan,
)
from tests.helpers import seeded


def streamed(*steps):
    found = layer()
    for step in steps:
        step(found)
    return found.compute().threshold


def update(rows=slice(None), **options):
    return lambda found: found.update(LOGITS[rows], NOISY[rows], **options)


def rescore(found):
    found.score = "margin"


def loaded(state, **options):
    (found := layer(**options)).load_state_dict(state)
    return found.calibration.threshold


def own_score(logits):
    return 1 - logits.softmax(1)


def corrected(learnt=FEATURES, given=FEATURES, source=None, **options):
    return (source or LEARNING).learn(LOGITS, features=learnt)(LOGITS, features=given, **options)


def head_input(model, **options):
    return tn.extract_features(model, [(LOGITS, NOISY)], progress=False, **options)[0]


LEARNING, STATE = audit(learn=15), calibrated().state_dict()
CALLABLE_STATE = calibrated(score=own_score).state_dict()
CHECKED = dict(zip(AUDIT.rows.tolist(), CLEAN[AUDIT.rows].tolist(), strict=True))
FIRST = next(iter(CHECKED))


class Case(NamedTuple):
    fails: Callable[[], Any]
    remedy: str
    follows: Callable[[], Any]
    gives: Callable[[], Any] = cut


def change(fails, remedy, follows, gives=cut, call=cut):
    """A case in which the remedy changes the arguments of one call."""
    return Case(partial(call, **fails), remedy, partial(call, **follows), gives)


def outputs(fails, remedy, follows=LOGITS, gives=cut, **options):
    return change({"outputs": fails, **options}, remedy, {"outputs": follows, **options}, gives)


def labels(fails, remedy, follows=NOISY, gives=cut, **options):
    return change({"labels": fails, **options}, remedy, {"labels": follows, **options}, gives)


def made(make, fails, remedy, follows, gives):
    """A case in which the remedy changes the one argument of ``make``."""
    return Case(partial(make, fails), remedy, partial(make, follows), gives)


def matrix(value):
    return tn.NoiseModel(value).matrix


without_gaps, by_site = partial(cut, labels=GAPPY), partial(cut, groups=SITES)
binary = {"labels": YES, "noise": BINARY, **PROBABILITIES}
tokens = {"outputs": LOGITS.view(300, 3, 4), "labels": NOISY.view(300, 3)}
broken = LOGITS.index_fill(0, ROWS[:1], torch.nan)
first_dropped = partial(cut, LOGITS[1:], NOISY[1:])

OUTPUTS = [
    change(PROBABILITIES, "pass inputs='logits'", {"inputs": "logits"}),
    outputs(P / 2, "dividing each row by its sum", P, **PROBABILITIES),
    change({"outputs": P / 2, **PROBABILITIES}, "logarithms as logits", {"outputs": (P / 2).log()}),
    outputs(100 * P, "percentages, by 100", 100 * P / 100, **PROBABILITIES),
    outputs(100 * ONE, "0 to 100 by 100", 100 * ONE / 100, partial(cut, ONE, **binary), **binary),
    outputs(LOGITS > 0, "logits or probabilities"),
    outputs(LOGITS.cfloat(), "Pass real ones"),
    outputs(list(LOGITS.split(400)), "torch.cat", torch.cat(LOGITS.split(400))),
    outputs(LOGITS.flatten(), "a column per class"),
    outputs({"a": LOGITS, "b": P}, "Name it 'logits'", {"logits": LOGITS, "b": P}),
    outputs(pl.DataFrame(LOGITS.numpy()).lazy(), "collect", pl.DataFrame(LOGITS.numpy())),
    outputs(np.ma.masked_greater(LOGITS.numpy(), 9), "Fill them", LOGITS.numpy()),
    Case(partial(cut, broken), "drop such rows", first_dropped, first_dropped),
    change(tokens, "class axis `dim`", {**tokens, "dim": -1}),
    change(
        {"outputs": RESULT, **PROBABILITIES},
        "as `classes=`",
        {"outputs": RESULT, "classes": WORDS, **PROBABILITIES},
    ),
    outputs(
        [row[:3] for row in RESULT],
        "top_k=model.config.num_labels",
        RESULT,
        classes=WORDS,
        **PROBABILITIES,
    ),
    Case(
        lambda: tn.LAC()(RESULT),
        "a layer with `classes=`",
        partial(cut, RESULT, classes=WORDS, **PROBABILITIES),
    ),
    change({"classes": TWICE}, "leave `classes` out", {}),
    Case(
        partial(plan, MERGED, None, classes=TWICE, **PROBABILITIES),
        "list(dict.fromkeys(names))",
        lambda: plan(MERGED, None, classes=list(dict.fromkeys(TWICE)), **PROBABILITIES).rows,
        lambda: plan(P @ torch.eye(3)[[0, 1, 1, 2]], None, **PROBABILITIES).rows,
    ),
]
LABELS = [
    labels(NOISY + 1, "subtract 1"),
    labels(NULLABLE, "labels.fillna(-100)", NULLABLE.fillna(-100), without_gaps),
    labels(
        NULLABLE.astype(float),
        "labels.fillna(-100)",
        NULLABLE.astype(float).fillna(-100),
        without_gaps,
    ),
    Case(
        partial(cut, labels=NULLABLE),
        "use `plan_audit`",
        lambda: plan(labels=NULLABLE).rows,
        lambda: plan(labels=GAPPY).rows,
    ),
    change(
        {"labels": GAPPY.clamp(min=-1)},
        "`ignore_index=-1`",
        {"labels": GAPPY.clamp(min=-1), "ignore_index": -1},
        without_gaps,
    ),
    change({"labels": NAMED}, "pass `classes=`", {"labels": NAMED, "classes": WORDS}),
    change(
        {"labels": 10 * NOISY},
        "pass `classes=[0, 10, 20, 30]`",
        {"labels": 10 * NOISY, "classes": [0, 10, 20, 30]},
    ),
    labels(["lwo", *NAMED[1:]], "The nearest is 'low'", NAMED, classes=WORDS),
    made(
        lambda x: cut(
            labels=tn.Votes.from_annotators(10 * IDS, classes=[0, 10, 20, 30], ignore_index=x)
        ),
        10,
        "Choose another",
        -1,
        cut,
    ),
    labels(0.5 * one_hot(NOISY), "`Votes(shares)`", tn.Votes(0.5 * one_hot(NOISY))),
    labels(IDS, "from_annotators(table, num_classes=4)", tn.Votes.from_annotators(IDS, 4)),
    labels(
        IDS[:, :3], "from_annotators(table, num_classes=4)", tn.Votes.from_annotators(IDS[:, :3], 4)
    ),
    labels(
        [[x] * 4 for x in NAMED],
        "from_annotators(table, classes=classes)",
        tn.Votes.from_annotators([[x] * 4 for x in NAMED], classes=WORDS),
        classes=WORDS,
    ),
    labels(3 * one_hot(NOISY), "`Votes(counts)`", tn.Votes(3 * one_hot(NOISY))),
    labels(
        [[y] * (1 + y) for y in NOISY.tolist()],
        "`Votes.from_annotators`",
        tn.Votes.from_annotators([[y] * (1 + y) for y in NOISY.tolist()], 4),
    ),
    Case(
        partial(cut, tokens["outputs"], [*tokens["labels"][:-1].tolist(), [0]], dim=-1),
        "Pad sequences of tokens with -100",
        partial(cut, tokens["outputs"], pad(NOISY[:-2], (0, 2), value=-100).view(300, 3), dim=-1),
        partial(cut, LOGITS[:-2], NOISY[:-2]),
    ),
    labels(
        one_hot(NOISY) * (GAPPY[:, None] >= 0),
        "-100 in every column",
        one_hot(NOISY).masked_fill(GAPPY[:, None] < 0, -100),
        without_gaps,
    ),
    Case(
        partial(plan, labels=TAGS),
        "`multilabel.plan_audit`",
        lambda: (
            tn.multilabel.plan_audit(LOGITS, TAGS, budget=800)
            .complete(TAGS)
            .report(LOGITS)
            .recall.value
        ),
        lambda: pytest.approx(
            float((((LOGITS > 0) * TAGS).sum(1) / TAGS.sum(1)).nanmean()), abs=0.03
        ),
    ),
    Case(
        lambda: tn.Votes(NOISY),
        "`Votes.from_annotators`",
        lambda: cut(labels=tn.Votes.from_annotators(NOISY[:, None], 4)),
    ),
    made(
        lambda x: cut(labels=tn.Votes(x)),
        one_hot(NOISY).float().where(one_hot(NOISY) > 0, np.nan),
        "without votes a 0",
        one_hot(NOISY),
        cut,
    ),
    change({"classes": WORDS[:3]}, "Give one for each", {"classes": WORDS}),
    change({"classes": set(WORDS)}, "`id2label`", {"classes": dict(enumerate(WORDS))}),
]
GROUPS = [
    change({"groups": ["a", *SITES[1:].tolist()]}, "Use one kind", {"groups": SITES}, by_site),
    change(
        {"groups": [None, 1] * 450}, "a group of their own", {"groups": ["?", "a"] * 450}, by_site
    ),
    change({"groups": SITES[:9]}, "for each row", {"groups": SITES}, by_site),
    made(
        lambda x: calibrated(groups=SITES)(LOGITS, x),
        None,
        "as `groups=`",
        SITES,
        lambda: tn.LAC()(LOGITS) <= by_site()[SITES, None],
    ),
    made(
        lambda x: streamed(update(ROWS[:400], groups=SITES[:400]), update(ROWS[400:], groups=x)),
        None,
        "Pass them with all",
        SITES[400:],
        by_site,
    ),
    made(
        lambda x: fit([(LOGITS, NOISY, SITES)], groups=x), SITES, "an index such as 2", 2, by_site
    ),
]
SETTINGS = [
    change({"alpha": 10}, "pass alpha=0.1", {"alpha": 0.1}),
    Case(
        partial(cut, alpha=[0.1, 0.2]),
        "`layer.p_values(outputs) > alpha`",
        lambda: calibrated().p_values(LOGITS) > 0.2,
        lambda: calibrated(alpha=0.2)(LOGITS),
    ),
    change({"score": "LAC"}, "Choose from 'aps', 'lac'", {"score": "lac"}),
    change({"score": tn.LAC}, "such as LAC()", {"score": tn.LAC()}),
    change({"score": lambda x: x[:, 0]}, "every class of every row", {"score": own_score}),
    change({"generator": 0}, "torch.Generator().manual_seed(seed)", {"generator": seeded(0)}),
    change({"noise": T}, "`NoiseModel(matrix)`", {"noise": tn.NoiseModel(T)}),
    change(
        {"method": "descent", "confidence": 0.9},
        "'last_crossing'",
        {"confidence": 0.9},
        lambda: (
            tn.calibrate(
                tn.LAC()(LOGITS), NOISY, NOISE, method="last_crossing", confidence=0.9
            ).threshold
        ),
    ),
    change(
        {"method": "descent_by_class", "bins": 1 << 22}, "use a marginal method", {"bins": 1 << 22}
    ),
    made(
        lambda x: calibrated(method=x).p_values(LOGITS) > 0.1,
        "simplified",
        "'last_crossing'",
        "last_crossing",
        lambda: calibrated()(LOGITS),
    ),
    made(
        lambda x: tn.required_samples(BINARY, method=x) > 0,
        "asymptotic",
        "Use 'descent'",
        "descent",
        lambda: True,
    ),
    made(
        lambda x: tn.required_samples(BINARY, margin=x) > 0,
        1e-12,
        "Allow a wider one",
        0.01,
        lambda: True,
    ),
    Case(
        lambda: layer()(LOGITS),
        "First call `calibrate",
        lambda: calibrated()(LOGITS),
        lambda: tn.LAC()(LOGITS) <= cut(),
    ),
    Case(
        partial(streamed, update(), rescore),
        "Call `reset` first",
        partial(streamed, update(), rescore, tn.ConformalLayer.reset, update()),
        partial(cut, score="margin"),
    ),
    Case(
        partial(loaded, STATE, score="aps"),
        "`from_state_dict`",
        lambda: tn.ConformalLayer.from_state_dict(STATE).calibration.threshold,
    ),
    Case(
        partial(loaded, calibrated(classes=WORDS).state_dict(), classes=WORDS[::-1]),
        "or none",
        partial(loaded, calibrated(classes=WORDS).state_dict()),
    ),
    made(
        lambda x: tn.ConformalLayer.from_state_dict(CALLABLE_STATE, x).calibration.threshold,
        None,
        "Pass it as `score=`",
        own_score,
        cut,
    ),
    made(
        lambda x: tn.metrics.Coverage()(x, CLEAN) > 0.85,
        LOGITS,
        "Pass `layer(outputs)`",
        calibrated()(LOGITS),
        lambda: True,
    ),
]
LOADERS = [
    made(fit, [LOGITS], "(inputs, labels, ...)", [(LOGITS, NOISY)], cut),
    made(
        fit,
        [{"x": LOGITS, "gold": NOISY}],
        "Name them 'labels'",
        [{"x": LOGITS, "labels": NOISY}],
        cut,
    ),
    made(
        fit,
        [{"a": LOGITS, "b": P, "y": NOISY}],
        "name the input 'inputs'",
        [{"inputs": LOGITS, "b": P, "y": NOISY}],
        cut,
    ),
    change(
        {"model": nn.Sequential(nn.ReLU())},
        "with `head=`",
        {"model": nn.Sequential(nn.ReLU()), "head": "0"},
        lambda: LOGITS,
        head_input,
    ),
]
NOISE_MODELS = [
    made(matrix, T.T, "Pass `matrix.T`", T, lambda: T),
    made(matrix, 100 * T, "Divide percentages by 100", 100 * T / 100, lambda: T),
    Case(
        partial(matrix, 500 * T.T),
        "`NoiseModel.from_confusion(counts)`",
        lambda: tn.NoiseModel.from_confusion(500 * T.T).matrix,
        lambda: T,
    ),
    made(
        lambda x: tn.NoiseModel.from_confusion([[9, 1], [0, x]]).matrix,
        0,
        "Put a 1 on its diagonal",
        1,
        lambda: torch.tensor([[0.9, 0], [0.1, 1]]),
    ),
    made(lambda x: tn.NoiseModel.block(x, 0.2, 2).epsilon, 5, "a multiple of 2", 6, lambda: 0.2),
    made(
        lambda x: tn.NoisyCrossEntropy(BINARY)(LOGITS[:, :2], x),
        YES.float(),
        "as integers",
        YES,
        lambda: tn.NoisyCrossEntropy(BINARY)(LOGITS[:, :2], one_hot(YES).float()),
    ),
]
AUDITS = [
    Case(
        partial(audit_cut, plan()), "`plan.complete(labels)`", partial(answered, CLEAN), audit_cut
    ),
    change({"method": "descent"}, "Leave `method` out", {}, audit_cut, audit_cut),
    change({"bins": 99}, "Pass bins=None", {"bins": None}, audit_cut, audit_cut),
    change({"outputs": LOGITS[AUDIT.rows]}, "Pass all of them", {}, audit_cut, audit_cut),
    change({"outputs": LOGITS.flip(0)}, "in that order", {}, audit_cut, audit_cut),
    change({"shuffle": True}, "Pass shuffle=False", {"shuffle": False}, audit_cut, audit_fit),
    Case(
        partial(audit_cut, audit(classes=WORDS), LOGITS.flip(1), classes=list("abcd")),
        "those names, in the order of this model's columns",
        partial(audit_cut, audit(classes=WORDS), LOGITS.flip(1), classes=WORDS[::-1]),
        audit_cut,
    ),
    made(answered, CLEAN[:99], "a mapping from row to label", CHECKED, audit_cut),
    made(
        answered,
        {**CHECKED, FIRST: [0, 1]},
        "Settle on one",
        {**CHECKED, FIRST: [CHECKED[FIRST]]},
        audit_cut,
    ),
    made(answered, dict(enumerate(CLEAN)), "a column of all the rows", CLEAN, audit_cut),
    made(lambda x: len(audit(learn=x).training_checks[0]), 300, "about a quarter", 75, lambda: 75),
    made(
        lambda x: len(plan(x, None, clusters=ROWS // 3).rows),
        tokens["outputs"].mT,
        "make each a row and name its example in `clusters=`",
        LOGITS,
        lambda: 270,
    ),
    made(
        lambda x: AUDIT.extend(LOGITS, budget=x).rows.numel(),
        100,
        "at least the 300",
        300,
        lambda: 0,
    ),
    made(
        lambda x: len(AUDIT.extend(x, budget=600).rows) > 200,
        LOGITS / 2,
        "Pass those",
        LOGITS,
        lambda: True,
    ),
    made(
        lambda x: AUDIT.coverage(x).value,
        (P > 0.1)[AUDIT.rows],
        "Predict on all the rows",
        P > 0.1,
        lambda: pytest.approx(float((P > 0.1)[ROWS, CLEAN].float().mean()), abs=0.03),
    ),
    made(
        lambda x: (
            plan(ONE, YES, **PROBABILITIES).complete(YES).report(ONE, inputs=x).accuracy.value
        ),
        "logits",
        "Pass inputs='probabilities'",
        "probabilities",
        lambda: pytest.approx(float(((ONE > 0.5) == YES).float().mean()), abs=0.03),
    ),
]
CORRECTIONS = [
    change({"source": AUDIT}, "`plan_audit(..., budget=300, learn=150)`", {}, corrected, corrected),
    change(
        {"learnt": FEATURES[::-1]},
        "with `.loc`",
        {"learnt": FEATURES[::-1].loc[FEATURES.index]},
        corrected,
        corrected,
    ),
    change({"given": None}, "as `features=`", {}, corrected, corrected),
    change(
        {"given": FEATURES.add_suffix("!")},
        "an array in their order",
        {"given": LOGITS},
        corrected,
        corrected,
    ),
    change(
        {"given": broken}, "Fill such entries", {"given": broken.nan_to_num()}, corrected, corrected
    ),
    change(
        {"learnt": None}, "Leave them out", {"learnt": None, "given": None}, corrected, corrected
    ),
]
CASES = OUTPUTS + LABELS + GROUPS + SETTINGS + LOADERS + NOISE_MODELS + AUDITS + CORRECTIONS


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.remedy)
def test_following_the_remedy_gives_the_right_result(case):
    with pytest.raises((ValueError, RuntimeError), match=re.escape(case.remedy)):
        case.fails()
    found, expected = case.follows(), case.gives()
    if isinstance(expected, torch.Tensor):
        torch.testing.assert_close(found.double(), expected.double(), atol=1e-4, rtol=0)
    else:
        assert found == expected


@pytest.mark.parametrize("scores", [100 * P, 100 * ONE, 10 * ONE], ids=["rows", "one", "tenths"])
def test_scores_on_another_scale_are_not_told_that_they_are_logits(scores):
    with pytest.raises(ValueError, match="Divide") as caught:
        plan(scores, None, **PROBABILITIES)
    assert "logits" not in str(caught.value)
