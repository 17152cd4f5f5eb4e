"""Thresholds, comparisons, any metric, F1 and drift."""

import json
import math
import pickle
import re

import pytest
import torch
from sklearn.metrics import f1_score

import torchcp_noise as tn
from benchmarks.data import seeded, simulated_logits
from tests.audit.cases import CLEAN, LOGITS, NAMES, WEAK, audit, calibrated, plan
from torchcp_noise.sampling.cuts import lowest_passing

ALL_LOGITS, ALL_CLEAN = simulated_logits(40_000, 4, 3)
(SURENESS, TOP), AUDIT = LOGITS.softmax(1).max(1), audit(budget=500, classes=NAMES)
ALL_SURENESS, ALL_TOP = ALL_LOGITS.softmax(1).max(1)


def drawn(seed, clean=ALL_CLEAN, where=None, count=4000, budget=400):
    """Fresh rows and their audit. The weak labels copy the model."""
    rows = torch.randint(40_000, (count,), generator=seeded(seed))
    where = None if where is None else where[rows]
    return rows, plan(seed, ALL_LOGITS[rows], ALL_TOP[rows], budget=budget, where=where).complete(
        clean[rows]
    )


def test_a_cut_that_passes_hands_its_level_on_and_one_that_fails_hands_on_nothing():
    # The starts are at 60, 120 and 240 checks, with a third of 0.05 each.
    expected = [10, 60, 90, 120, 200, 240, 300]
    for p_values, last in (
        ([0, 0.016, 0.016, 0.033, 0.033, 0.049, 0.051], 5),
        ([0, 0.016, 0.017, 0.017, 0, 0.017, 0], 1),
        ([0, 1, 0, 1, 0, 0.016, 0.016], 6),
        ([0, 1, 0, 1, 0, 1, 0], None),
    ):
        assert lowest_passing(expected, p_values.__getitem__, 0.1, 0.05) == last


@pytest.mark.filterwarnings("ignore::torchcp_noise.SmallSampleWarning")
@pytest.mark.parametrize("hidden", [False, True], ids=["plain", "errors among the surest"])
def test_the_error_among_the_rows_kept_holds(hidden):
    spoilt = hidden & (ALL_SURENESS > 0.97) & (torch.arange(40_000) % 3 == 0)
    clean, errors, shares = torch.where(spoilt, (ALL_TOP + 1) % 4, ALL_CLEAN), [], []
    for seed in range(30):
        rows, checked = drawn(seed, clean)
        found = checked.threshold(ALL_SURENESS[rows], ALL_TOP[rows], error=0.2)
        errors.append(float((clean != ALL_TOP)[found.cut <= ALL_SURENESS].float().mean()))
        shares.append(found.share)
        assert found.share == pytest.approx(float((ALL_SURENESS[rows] >= found.cut).float().mean()))
    assert sum(error > 0.2 for error in errors) <= 4
    assert hidden or sum(shares) / 30 > 0.3


def test_following_the_advice_of_a_threshold_certifies_a_cut():
    rows, checked = drawn(0, budget=150)
    with pytest.warns(tn.SmallSampleWarning, match="On fresh rows") as caught:
        first = checked.threshold(ALL_SURENESS[rows], ALL_TOP[rows], error=0.1)
    least, budget = re.search(
        r"scores >= ([\d.]+)` and `budget=(\d+)", str(caught[0].message)
    ).groups()
    inside = float(least) <= ALL_SURENESS
    rows, checked = drawn(1, where=inside, count=20_000, budget=int(budget))
    second = checked.threshold(ALL_SURENESS[rows], ALL_TOP[rows], error=0.1)
    assert (first.cut, first.share) == (math.inf, 0)
    assert second.share > 0.5
    assert (ALL_CLEAN != ALL_TOP)[second.cut <= ALL_SURENESS].float().mean() < 0.1


def test_one_label_for_all_rows_gives_a_cut_for_that_classs_precision(device):
    chances = LOGITS.softmax(1)[:, 1]
    checked = audit(
        outputs=LOGITS.to(device), classes=NAMES, where=(chances > 0.5).to(device), budget=300
    )
    found = checked.threshold(chances.to(device), "dog", error=0.25)
    assert 0.75 < (CLEAN[chances >= found.cut] == 1).float().mean() < 0.9
    assert pickle.loads(pickle.dumps(found)) == checked.threshold(chances, 1, error=0.25)


@pytest.mark.parametrize("aimed", [False, True])
def test_two_models_are_compared_on_all_rows(aimed):
    worse = ALL_LOGITS + 1.5 * torch.randn(40_000, 4, generator=seeded(9))
    differ = worse.argmax(1) != ALL_TOP
    gap = float(
        (ALL_TOP == ALL_CLEAN).float().mean() - (worse.argmax(1) == ALL_CLEAN).float().mean()
    )
    found = []
    for seed in range(20):
        rows, checked = drawn(seed, where=differ if aimed else None)
        found.append(checked.compare(worse[rows], ALL_LOGITS[rows]))
    assert sum(low <= gap <= high for _, low, high in found) >= 18
    assert max(high - low for _, low, high in found) < (0.08 if aimed else 0.14)
    assert checked.compare(ALL_TOP[rows], ALL_TOP[rows]).value == 0


def test_a_table_is_estimated_on_its_own_scale(device):
    costs = 10 * (TOP[:, None] - torch.arange(4)).abs().float() - 5
    value, low, high = AUDIT.estimate(costs.to(device), bounds=(-5, 25))
    assert low < costs[range(2000), CLEAN].mean() < high < low + 2.2
    assert value == pytest.approx(30 * AUDIT.estimate((costs + 5) / 30).value - 5)


def test_f1_and_the_labellers_figures_hold():
    reports = [audit(seed, budget=300).report(LOGITS) for seed in range(20)]
    scores = f1_score(CLEAN, TOP, average=None)
    truths = {
        "f1": scores[2],
        "label_precision": (CLEAN[WEAK == 2] == 2).float().mean(),
        "label_recall": (WEAK[CLEAN == 2] == 2).float().mean(),
    }
    for name, truth in truths.items():
        found = [getattr(report, name)[2] for report in reports]
        assert sum(low <= truth <= high < low + 0.35 for _, low, high in found) >= 18
    assert (
        sum(
            low <= scores.mean() <= high < low + 0.14
            for _, low, high in (x.macro_f1 for x in reports)
        )
        >= 17
    )
    assert "approximate" in repr(reports[0].macro_f1)
    assert (
        json.loads(json.dumps(reports[0].to_dict()))["accuracy"]["low"] == reports[0].accuracy.low
    )
    assert audit(labels=None).report(LOGITS).label_recall is None


@pytest.mark.parametrize(
    "source", [AUDIT, tn.NoiseModel.randomized_response(4, 0)], ids=["audit", "T"]
)
def test_each_class_may_have_its_own_alpha(source):
    options = (
        {"method": "audit_by_class", "confidence": 0.8}
        if source is AUDIT
        else {"method": "descent_by_class"}
    )

    def thresholds(alpha):
        layer = tn.ConformalLayer(source, alpha=alpha, score="lac", classes=NAMES, **options)
        layer.calibrate(LOGITS, CLEAN)
        return tn.ConformalLayer.from_state_dict(layer.state_dict()).calibration.threshold

    expected = torch.where(torch.arange(4) == 1, thresholds(0.05), thresholds(0.3))
    assert thresholds({**dict.fromkeys(reversed(NAMES), 0.3), "dog": 0.05}).equal(expected)
    assert thresholds([0.3, 0.05, 0.3, 0.3]).equal(expected)
    with pytest.raises(ValueError, match="alpha"):
        thresholds({"dog": 0.05})


def test_drift_is_quiet_on_like_rows_and_sees_a_shift():
    p_values = []
    for seed in range(40):
        rows = torch.randint(40_000, (2, 1000), generator=seeded(seed))
        checked = plan(seed, ALL_LOGITS[rows[0]], None).complete(ALL_CLEAN[rows[0]])
        p_values.append(checked.drift(ALL_LOGITS[rows[1]]))
    assert sum(p < 0.05 for p in p_values) <= 5
    assert checked.drift(ALL_LOGITS[rows[1]] + 2 * torch.eye(4)[0]) < 1e-3
    assert checked.drift(0.7 * ALL_LOGITS[rows[1]]) < 1e-3


def test_a_plan_on_the_models_mistakes_raises_no_alarm():
    checked = audit(where=TOP != CLEAN)
    assert checked.report(1.1 * LOGITS).accuracy.high < 0.05


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AUDIT.estimate(2 * torch.eye(4)[TOP]), "outside the bounds"),
        (lambda: AUDIT.estimate(torch.eye(4)[TOP], where=TOP[1:] > 0), "each of all 2,000 rows"),
        (lambda: audit(where=TOP > 0).report(LOGITS, where=TOP < 2), "outside the mask"),
        (lambda: audit(where=TOP > 0).compare(TOP, CLEAN), "outside the plan's"),
        (lambda: calibrated(audit(where=TOP > 0)), "where"),
        (lambda: AUDIT.threshold(LOGITS, TOP, error=0.1), "one number for each"),
    ],
)
def test_a_question_that_the_checks_cannot_answer_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
