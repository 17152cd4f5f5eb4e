"""Classes in another order, sets of other rows, and classes that the checks cannot serve."""

import re
import warnings

import pytest
import torch

import torchcp_noise as tn
from benchmarks.data import draw, pair_flips, seeded, simulated_logits
from torchcp_noise.bounds.confusion import warn_if_reordered
from torchcp_noise.evidence.agreement import count_pairs, pair_codes

from .cases import CLEAN, LOGITS, NAMES, WEAK, audit, calibrated, plan

_COMMON = 4 * torch.randn(4000, 9, generator=seeded(0)) + 7 * torch.eye(9)[0]
_TRUE = draw(_COMMON.softmax(1), seeded(1))
ORDERS = {"eight": [0, 3, 4, 5, 6, 7, 8, 1, 2], "two": [0, 1, 2, 3, 4, 5, 6, 8, 7]}
NOISELESS = tn.NoiseModel.randomized_response(9, 0)
BUDGET_PER_SHARE = 72  # as docs/questions.md says


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
def test_labels_that_number_the_rarer_classes_otherwise_get_a_warning(order):
    labels, names = torch.tensor(order)[_TRUE], list("abcdefghi")
    options = {"budget": 1500 if order[1] == 1 else 200, "classes": names, "generator": seeded(0)}
    calls = [
        lambda: tn.plan_audit(_COMMON, labels, **options),
        lambda: tn.plan_audit(_COMMON, **options).complete(labels),
        lambda: tn.ConformalLayer(NOISELESS, classes=names).calibrate(_COMMON, labels),
        lambda: tn.ConformalLayer(NOISELESS, classes=names, bins=99).calibrate(_COMMON, labels),
        lambda: tn.calibrate(tn.LAC()(_COMMON), labels, NOISELESS, classes=names),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match=f"another order.*'i' → '{names[order[8]]}'"):
            call()
    # The remedy.
    fixed = tn.ConformalLayer(NOISELESS, score="lac", method="standard", classes=order)
    assert fixed.calibrate(_COMMON, labels).threshold < 0.9


def test_two_of_many_classes_that_were_swapped_are_found():
    logits, labels = simulated_logits(20_000, 300, 0, scale=10)
    layer = tn.ConformalLayer(tn.NoiseModel.randomized_response(300, 0), score="lac")
    with pytest.warns(UserWarning, match="7 → 250, 250 → 7"):
        layer.calibrate(logits, torch.where(labels == 7, 250, labels.masked_fill(labels == 250, 7)))


def test_no_alarm_where_every_order_is_about_as_good():
    """Classes come in pairs that the model cannot tell apart, which is the hardest case."""
    generator = seeded(0)
    for _ in range(1500):
        tops, flips = (torch.randint(high, (120,), generator=generator) for high in (6, 2))
        assert not warn_if_reordered(count_pairs(pair_codes(tops, tops ^ flips, 6)), 6, None, "")


def test_a_noise_model_that_mostly_flips_labels_explains_their_order():
    noise = pair_flips(4, 0.9)
    layer = tn.ConformalLayer(noise, method="descent")
    with warnings.catch_warnings(record=True, action="always") as caught:
        layer.calibrate(LOGITS, noise.corrupt(CLEAN))
    assert not [found for found in caught if "→" in str(found.message)]


@pytest.mark.parametrize("method", ["audit", "audit_by_class"])
@pytest.mark.parametrize("votes", [False, True])
def test_a_later_models_columns_are_lined_up_by_name(method, votes):
    options = {"labels": tn.Votes(LOGITS.softmax(1)) if votes else WEAK, "budget": 900, "learn": 40}
    source = audit(classes=NAMES, noise=tn.NoiseModel.block(4, 0.2, 2), **options)
    order, options = [2, 0, 3, 1], {"score": "lac", "method": method, "confidence": 0.8}
    moved, names = LOGITS[:, order], [NAMES[k] for k in order]
    expected = calibrated(source, **options)(LOGITS)[:, order]
    layer = calibrated(source, moved, classes=names, **options)
    restored = tn.ConformalLayer.from_state_dict(layer.state_dict())
    restored.calibrate(moved)
    for found in (layer, restored):
        assert (found(moved) != expected).sum() <= 4  # Rows at a threshold may round either way.
    assert layer.names(layer(moved[:1]))[0][0] == names[int(expected[0].byte().argmax())]
    first, second = source.report(LOGITS), source.report(moved, classes=names)
    assert second.accuracy == pytest.approx(first.accuracy, abs=1e-3)
    assert second.recall["dog"] == pytest.approx(first.recall["dog"], abs=1e-3)
    assert source.coverage(moved > 0, classes=names) == source.coverage(LOGITS > 0)
    with pytest.warns(UserWarning, match="another order.*'Éland'"):
        source.report(moved)


@pytest.mark.parametrize("cut", [0.5, 0.1, 0.01])
def test_the_sets_of_other_rows_are_refused(cut):
    others = simulated_logits(2000, 4, 1)[0].softmax(1)
    with pytest.raises(ValueError, match="of other rows"):
        audit().coverage(others > cut)
    with pytest.raises(ValueError, match="of other rows"):
        tn.plots.plot_audit(-others, audit())


def test_sets_that_ignore_the_rows_or_avoid_the_model_are_still_measured():
    everything, source = torch.ones(2000, 4, dtype=torch.bool), audit()
    for sets in (everything, ~everything, everything.cumsum(1) < 3, LOGITS.softmax(1) < 0.1):
        _, low, high = source.coverage(sets, 0.999)
        assert low <= sets.gather(1, CLEAN[:, None]).double().mean() <= high


def test_one_column_of_probabilities_may_be_reported_on_as_logits():
    chances, clean = LOGITS.softmax(1)[:, 0].double(), (CLEAN == 0).long()
    source = plan(outputs=chances, labels=None, inputs="probabilities").complete(clean)
    expected = source.report(chances, inputs="probabilities").accuracy
    assert source.report(chances.logit()).accuracy == pytest.approx(expected, abs=1e-3)


def rare_positives(seed, rows=20_000):
    generator = seeded(seed)
    logit = 1.3 * torch.randn(rows, generator=generator) - 4.7
    return logit, torch.bernoulli(logit.sigmoid(), generator=generator).long(), generator


def test_a_class_that_the_sets_mostly_miss_is_named():
    warned = 0
    for seed in range(20):
        logit, clean, generator = rare_positives(seed, 5000)
        planned = tn.plan_audit(
            logit, clean, budget=200, classes=["no", "yes"], generator=generator
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            tn.ConformalLayer(planned.complete(clean), score="lac").calibrate(logit)
        warned += any(
            re.search("miss the class 'yes'.*audit_by_class", str(x.message)) for x in caught
        )
    assert warned >= 16  # A few audits check under three positives.


def test_the_budget_that_a_rare_class_is_told_would_do():
    logit, clean, generator = rare_positives(0)
    source = tn.plan_audit(logit, clean, budget=300, generator=generator).complete(clean)
    options = {"score": "lac", "method": "audit_by_class", "confidence": 0.95}
    with pytest.warns(tn.SmallSampleWarning, match="A budget of") as caught:
        tn.ConformalLayer(source, **options).calibrate(logit)
    budget = int(re.search(r"budget of ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
    assert budget == pytest.approx(BUDGET_PER_SHARE / float(clean.float().mean()), rel=0.2)
    more = source.extend(logit, budget=budget, generator=generator).complete(clean)
    assert tn.ConformalLayer(more, **options).calibrate(logit).threshold.isfinite().all()


@pytest.mark.parametrize("method", ["audit", "audit_by_class"])
def test_gaps_are_named_as_the_cause_when_the_budget_would_do(method):
    planned = plan(budget=900)
    options = {"method": method, "confidence": 0.95}
    with pytest.warns(UserWarning, match="no answer|unanswered") as caught:
        calibrated(
            planned.complete(CLEAN.masked_fill(torch.arange(2000) % 5 == 0, -100)), **options
        )
    (short,) = [str(x.message) for x in caught if x.category is tn.SmallSampleWarning]
    assert "budget" not in short
    assert short.endswith("Answer them.")
    assert calibrated(planned.complete(CLEAN), **options).calibration.threshold.isfinite().all()
