"""Thresholds with a confidence: against a literal walk, and on laws where a misreading fails."""

import math
import pickle
import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader

import torchcp_noise as tn
from tests.audit.cases import (
    CLEAN,
    LOGITS,
    NAMES,
    WEAK,
    audit,
    calibrated,
    one_in_ten,
    plan,
    threshold,
)
from tests.helpers import METHODS, noisy_problem, quiet, seeded
from torchcp_noise.bounds.gaffke import p_value
from torchcp_noise.scores import SCORES

BY_CLASS = {"method": "audit_by_class", "confidence": 0.9}
RULES = pytest.mark.parametrize("rule", [{"confidence": 0.9}, BY_CLASS], ids=["all", "by class"])


def literal_walk(points, values_at, bound, delta):
    """Tests every score in turn."""
    points = points[points.isfinite()].unique().flip(0)
    values = values_at(points[:, None])
    failed = p_value(values, torch.ones_like(values), torch.full_like(points, bound)) > delta
    return math.inf if failed[0] else points[~failed.cummax(0).values][-1].item()


@given(st.integers(0, 10_000), st.sampled_from([0.3, 0.6]), *[st.booleans()] * 3)
@pytest.mark.filterwarnings("ignore:.*unanswered")
def test_it_is_the_literal_walk_with_groups_ties_and_gaps(seed, alpha, tied, grouped, by_class):
    generator, logits = seeded(seed), (LOGITS[:140, :3] / 3).double()
    logits, clean = logits.round() if tied else logits, CLEAN[:140] % 3
    planned = plan(seed, logits, WEAK[:140].clamp(max=2), budget=60)
    design, groups = planned.design, torch.randint(2, (140,), generator=generator) * grouped
    y = clean.masked_fill(torch.rand(140, generator=generator) < 0.03 * (seed % 2), -100)
    options = {"score": "lac", "alpha": alpha, "confidence": 0.7}
    with quiet():
        options["method"] = "audit_by_class" if by_class else None
        found = threshold(planned.complete(y), logits, groups if grouped else None, **options)
    weights = torch.zeros(140).double().index_put((design.sample.picks,), design.sample.weights)
    for group, own in enumerate(found.view(1 + grouped, -1).tolist()):
        rows = design.sample.counted & (groups == group)
        columns = tn.LAC()(logits), weights, design.guesses, y
        assert own == literal(
            *(x[rows] for x in columns), design.sample.max_weight, alpha, by_class
        )


def literal(s, w, g, y, ceiling, alpha, by_class):
    guessed = s.gather(1, g[:, None])[:, 0]
    true = s.gather(1, y.clamp(min=0)[:, None])[:, 0].masked_fill(y < 0, math.inf)
    if not by_class:
        points = torch.cat([guessed, true[w > 0]])
        values_at = lambda t: (1 - w) * (guessed > t) + w * (true > t) - alpha  # noqa: E731
        return [literal_walk(points, values_at, ceiling - alpha, 0.3)]
    bound, found = max(ceiling * (1 - alpha), (ceiling - 1) * alpha), []
    for k, column in enumerate(s.T):

        def values_at(t, k=k, column=column):
            excess = (column > t).double() - alpha
            gap = ((1 - w) * (g == k) * excess + w * (1 - alpha)).clamp(max=bound)
            return torch.where(y < 0, gap, ((1 - w) * (g == k) + w * (y == k)) * excess)

        points = column[((g == k) & (w != 1)) | ((y == k) & (w > 0))]
        found.append(literal_walk(points, values_at, bound, 0.3))
    return found


def hostile_coverages(guessed, runs, skipped=0.0, **options):
    """Every true label is class 1, with a uniform score, so a threshold is its own coverage."""
    generator, outputs, results = seeded(0), torch.tensor([[0.0, -0.5]]).repeat(2000, 1), []
    base = plan(0, outputs, None).design
    for _ in range(runs):
        true = torch.rand(2000, generator=generator)
        scores = torch.stack([true if guessed is None else torch.full_like(true, guessed), true], 1)
        rows = (torch.rand(2000, generator=generator) < 0.1).nonzero()[:, 0]
        design = one_in_ten(base, rows)
        checked = tn.Audit(design, torch.where(true[rows] > 1 - skipped, -100, 1))
        with quiet():
            found = threshold(checked, outputs, score=lambda _, s=scores: s, **options)
        results.append(found.flatten()[-1].clamp(0, 1))
    return torch.stack(results)


@pytest.mark.parametrize(
    ("guessed", "mean", "under"), [(-1.0, 0.930, 0.07), (0.95, 0.941, 0.08), (None, 0.915, 0.01)]
)
def test_hostile_guesses_give_the_stated_coverage(guessed, mean, under):
    found = hostile_coverages(guessed, 200, confidence=0.9)
    # Both tolerances are about three standard errors.
    assert found.mean() == pytest.approx(mean, abs=0.006)
    assert (found < 0.9).float().mean() == pytest.approx(under, abs=3 * math.sqrt(under / 200))


@RULES
@pytest.mark.filterwarnings("ignore:.*unanswered")
def test_it_holds_when_the_hardest_fifth_goes_unanswered(rule):
    found = hostile_coverages(-1.0, 100, skipped=0.2, alpha=0.4, **rule)
    assert (found < 0.6).float().mean() < 0.1 + 0.09  # three standard errors
    assert found.median() < 0.8


@pytest.mark.parametrize("confidence", [0.6, 0.95, 0.999])
def test_with_every_row_checked_it_is_the_exact_binomial_rule(confidence):
    checked = tn.Audit.from_sample(LOGITS, WEAK, rows=range(2000), true_labels=CLEAN)
    options = {"method": "standard", "confidence": confidence}
    for method, groups in (("audit", None), ("audit_by_class", CLEAN)):
        exact = tn.calibrate(
            tn.LAC()(LOGITS), CLEAN, tn.NoiseModel(torch.eye(4)), groups=groups, **options
        )
        found = threshold(checked, score="lac", method=method, confidence=confidence)
        assert found.equal(exact.threshold)


@RULES
@pytest.mark.parametrize("score", [*SCORES, torch.neg])
def test_every_score_works_with_learning_and_groups_on_any_device(rule, score, device):
    logits, groups = LOGITS.to(device), torch.arange(2000) % 2
    options = {"score": score, "alpha": 0.2, **rule}
    checked = audit(outputs=logits, budget=900, learn=40)
    layer = calibrated(checked, logits, groups.to(device), **options)
    expected = threshold(audit(budget=900, learn=40), groups=groups, **options)
    assert torch.allclose(layer.calibration.threshold.cpu(), expected, atol=1e-4)
    hits = layer(logits, groups.to(device)).cpu()[torch.arange(2000), CLEAN]
    assert 0.8 < hits.float().mean() < 0.95


@RULES
def test_it_fits_saves_and_exports_and_has_no_p_values(rule):
    layer = calibrated(audit(budget=800, learn=40), score="defer", generator=None, **rule)
    found, dynamic = layer.calibration.threshold, ({0: torch.export.Dim("batch")},)
    assert layer.fit(nn.Identity(), DataLoader(LOGITS, 300), progress=False).threshold.equal(found)
    for twin in (
        tn.ConformalLayer.from_state_dict(layer.state_dict()),
        pickle.loads(pickle.dumps(layer)),
        torch.export.export(layer, (LOGITS[:8],), dynamic_shapes=dynamic).module(),
    ):
        assert twin(LOGITS).equal(layer(LOGITS))
    with pytest.raises(ValueError, match="without `confidence`"):
        layer.p_values(LOGITS)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"confidence": 0.95, "alpha": 0.02}, "too few checks"),
        ({"confidence": 0.95, "groups": ["few"] * 200 + ["many"] * 1800}, r"groups .*\('few'\)"),
        (BY_CLASS, r"4 of 4 classes \('cat', 'dog'"),
    ],
)
def test_too_few_checks_give_every_label_and_a_budget_that_would_do(options, named):
    with pytest.warns(tn.SmallSampleWarning, match=named) as caught:
        assert threshold(audit(budget=60, classes=NAMES), **options).isinf().any()
    assert len(caught) == 1
    budget = int(re.search(r"budget of ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
    assert budget < 700
    for seed in range(8):
        assert threshold(audit(seed, budget=budget), **options).isfinite().all()


def test_a_class_with_too_few_rows_is_told_so():
    with pytest.warns(tn.SmallSampleWarning, match="at least 2,302 checked rows of each"):
        assert calibrated(alpha=0.001, **BY_CLASS)(LOGITS).all()


@pytest.mark.parametrize("method", [x for x in METHODS if "label_c" not in x and "class" not in x])
def test_deferring_gives_the_top_class_or_every_class_and_covers(method):
    logits, noisy, clean, noise = noisy_problem(8000)
    layer = tn.ConformalLayer(noise, score="defer", method=method)
    layer.calibrate(logits[:4000], noisy[:4000])
    sets = layer(logits[4000:])
    assert set(sets.sum(1).tolist()) == {1, 4}
    assert sets.gather(1, logits[4000:].argmax(1, keepdim=True)).all()
    assert 0.885 < sets.gather(1, clean[4000:, None]).float().mean() < 0.96


def test_deferring_names_one_top_class_and_keeps_sure_rows_apart():
    scores = tn.Defer()(torch.tensor([[0.0, 1, 1], [30, 0, 0], [40, 0, 0], [0, -math.inf, -999]]))
    assert (scores == scores.min()).sum(1).tolist() == [1] * 4
    assert scores[1:3, 1].tolist() == pytest.approx([30 - math.log(2), 40 - math.log(2)])
    assert scores.isfinite().all()
