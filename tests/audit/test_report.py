"""The report's intervals: exact where they can be checked, and honest where checks are few."""

import dataclasses
import math
import pickle

import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy.stats import binomtest

import torchcp_noise as tn
from benchmarks.data import simulated_logits
from tests.audit.cases import CLEAN, LOGITS, NAMES, WEAK, audit, plan
from tests.helpers import seeded
from torchcp_noise.bounds.gaffke import p_value
from torchcp_noise.noise.posterior import posteriors
from torchcp_noise.plots import plot_report

TOP, EVERY = LOGITS.argmax(1), torch.ones(2000, dtype=torch.bool)
REPORT = audit(classes=NAMES).report(LOGITS)


def pairs(report, where=EVERY, clean=CLEAN):
    """Each estimate, with the events whose mean it is."""
    yield report.accuracy, (clean == TOP)[where]
    yield report.label_accuracy, (clean == WEAK)[where & (WEAK >= 0)]
    for k in range(4):
        yield report.precision[k], clean[where & (k == TOP)] == k
        yield report.recall[k], TOP[where & (clean == k)] == k
        yield report.share[k], clean[where] == k


@pytest.mark.parametrize("where", [EVERY, LOGITS.amax(1) > 4], ids=["all", "sure"])
def test_with_every_row_checked_the_intervals_are_clopper_and_pearsons(where, device):
    logits = LOGITS.to(device)
    checked = tn.Audit.from_sample(logits, WEAK, rows=range(2000), true_labels=CLEAN)
    for (value, low, high), events in pairs(checked.report(logits, where=where), where):
        exact = binomtest(int(events.sum()), len(events)).proportion_ci()
        assert value == pytest.approx(events.double().mean().item())
        assert 0 <= exact.low - low < 5e-4
        assert 0 <= high - exact.high < 5e-4


def literal_high(values_at, bound_at):
    thetas = torch.arange(500).double() / 500
    values = values_at(thetas[:, None])
    distinct, counts = values.unique(dim=1, return_counts=True)
    kept = p_value(distinct, counts.double().expand_as(distinct), bound_at(thetas)) > 0.025
    return thetas[kept].max().item()


@pytest.mark.filterwarnings("ignore:.*unanswered")
def test_the_ends_are_those_of_a_scan_of_the_formulas():
    y = CLEAN.masked_fill(torch.arange(2000) % 15 == 0, -100)
    checked = plan().complete(y)
    design, report, most = checked.design, checked.report(LOGITS), checked.design.sample.max_weight
    q = (32 * posteriors(LOGITS.softmax(1), WEAK, design.noise.channel)).round().double() / 32
    w = torch.zeros(2000).double().index_put((design.sample.picks,), design.sample.weights)
    rows = design.sample.counted

    chances = design.sample.chances[~rows]

    def trust(share):
        expected = 1800 * (chances * share).mean()
        return (expected - 30).clamp(min=0) / (expected + 120)

    def mean(f, m):
        usual, f = (m[~rows] @ chances) / chances.sum(), f.double().masked_fill(y < 0, 1)

        def values_at(theta):
            up = 1 - (1 - m) * (1 - theta) / (1 - usual)
            scaled = torch.where(theta < usual, m * theta / usual, up)
            scaled = theta + trust(1) * (scaled - theta)
            return (scaled + w * (f - scaled) - theta)[:, rows]

        return literal_high(values_at, lambda t: most * (1 - t) + (most - 1) * trust(1) * t)

    def recall(c):
        own = trust(q[~rows, 2])
        a = own * (1 - w) * q[:, 2] + w * torch.where(y < 0, c, y == 2)
        return literal_high(
            lambda theta: (a * (c.double() - theta))[:, rows],
            lambda theta: (most * (1 - theta)).maximum(own * (most - 1) * theta),
        )

    m = q.gather(1, TOP[:, None])[:, 0]
    expected = 1 - mean(y != TOP, 1 - m), mean(y == TOP, m), 1 - recall(TOP != 2), recall(TOP == 2)
    assert (*report.accuracy[1:], *report.recall[2][1:]) == pytest.approx(expected, abs=0.004)


@pytest.mark.filterwarnings("ignore:.*unanswered")
@pytest.mark.parametrize("skipping", [False, True])
def test_the_intervals_hold_though_the_model_and_the_labels_share_a_mistake(skipping):
    # Half of the rows that both take for class 0 are of class 1, and checkers may skip those.
    hidden = (TOP == 0) & (torch.arange(2000) % 2 == 0)
    clean, held = CLEAN.masked_fill(hidden, 1), []
    for seed in range(20):
        report = plan(seed).complete(clean.masked_fill(hidden & skipping, -100)).report(LOGITS)
        held.append(
            [low <= x.double().mean() <= high for (_, low, high), x in pairs(report, clean=clean)]
        )
        assert report.accuracy.high - report.accuracy.low < 0.2 + 0.15 * skipping
    # At 95%, five misses of twenty have a chance of 0.3%.
    assert torch.tensor(held).sum(0).min() >= 16


def test_coverage_takes_a_mask_and_a_sample_sets_rows_aside():
    rows, sure = torch.randperm(2000, generator=seeded(0))[:300], LOGITS.amax(1) > 4
    checked = tn.Audit.from_sample(LOGITS, rows=rows, true_labels=CLEAN, generator=seeded(0))
    _, low, high = checked.coverage(torch.eye(4)[TOP], where=pd.Series(sure))
    assert low < (CLEAN == TOP)[sure].double().mean() < high
    assert checked.coverage(torch.eye(4)[TOP], where=~sure).value < low
    assert checked.report(LOGITS).rows == 1960
    assert checked.report(LOGITS).label_accuracy is None
    value, *ends = checked.report(LOGITS, where=~EVERY).accuracy
    assert math.isnan(value)
    assert ends == [0, 1]


def test_votes_are_as_accurate_as_one_drawn_from_them():
    votes = tn.Votes(3 * torch.eye(4)[CLEAN] + torch.eye(4)[(CLEAN + 1) % 4])
    assert audit(labels=votes).report(LOGITS).label_accuracy.value == pytest.approx(0.75, abs=0.01)


def test_it_prints_and_plots_by_name_and_is_frozen():
    assert REPORT.recall["dog"] == REPORT.recall[1] == REPORT.recall[torch.tensor(1)]
    lines = str(REPORT).splitlines()
    assert lines[0].split() == ["precision", "recall", "share"]
    assert lines[3].split()[:2] == ["dog", f"{REPORT.precision[1].value:.3f}"]
    assert "95% confidence alone, and not all at once" in lines[-1]
    marked = audit(classes=["<b>", *NAMES[1:]]).report(LOGITS)._repr_html_()
    assert "<th>&lt;b&gt;</th>" in marked
    ticks = plot_report(REPORT, ax=Figure().subplots()).get_yticklabels()
    assert [tick.get_text() for tick in ticks][:5] == [*NAMES, "accuracy"]
    assert pickle.loads(pickle.dumps(REPORT)) == REPORT
    with pytest.raises(dataclasses.FrozenInstanceError):
        REPORT.accuracy = None
    with pytest.raises(KeyError, match="none of the classes"):
        REPORT.share["cow"]


def test_a_thousand_classes_print_a_short_table():
    logits, clean = simulated_logits(1500, 1000, 0, scale=8)
    with pytest.warns(tn.SmallSampleWarning, match="classes have under 3 checks.*macro-F1"):
        report = tn.plan_audit(logits, budget=60).complete(clean).report(logits)
    assert len(report.recall) == 1000
    assert len(str(report).splitlines()) < 30
    assert "980 rarer classes" in str(report)


@pytest.mark.parametrize(
    ("outputs", "options", "message"),
    [
        (LOGITS.flip(0), {}, "another order"),
        (LOGITS[1:], {}, "planned on 2,000"),
        (LOGITS, {"where": CLEAN}, "True or False"),
        (LOGITS, {"confidence": 95}, "confidence"),
    ],
)
def test_other_rows_and_faulty_options_are_refused(outputs, options, message):
    with pytest.raises(ValueError, match=message):
        audit().report(outputs, **options)
