"""Rows that come in clusters, such as a patient's."""

import pandas as pd
import pytest
import torch

import torchcp_noise as tn
from benchmarks import parts
from tests.audit.cases import CLEAN, LOGITS, audit, calibrated, plan, threshold

IDS = torch.arange(2000) // 10


@pytest.mark.parametrize(
    "ids",
    [[f"p{x}" for x in IDS.tolist()], pd.Series(7.0 - IDS.numpy()), pd.DataFrame({"id": IDS})],
)
def test_any_kind_of_id_gives_the_same_plan(ids):
    assert plan(clusters=ids).rows.equal(plan(clusters=IDS).rows)


def test_each_cluster_gets_as_many_checks_and_the_rest_is_unspent():
    for budget, each, clusters in ((100, 1, 100), (500, 2, 180), (9000, 10, 180)):
        counts = IDS[plan(clusters=IDS, budget=budget).rows].bincount()
        assert counts[counts > 0].tolist() == [each] * clusters
    sample = plan(clusters=IDS, budget=500, learn=250).design.sample
    assert sample.learn == 250
    assert not torch.isin(IDS[sample.counted], IDS[~sample.counted]).any()


def test_the_threshold_is_that_of_risk_control_over_clusters(device):
    checked = audit(outputs=LOGITS.to(device), clusters=IDS, budget=540)
    rows = checked.rows.cpu()
    scores = tn.LAC()(LOGITS)[rows, CLEAN[rows]]
    misses = (scores > scores[:, None]).sum(1) / 3
    found = threshold(checked, LOGITS.to(device), score="lac")
    assert float(found) == pytest.approx(
        float(scores[misses + 1 <= 0.1 * 181 + 1e-6].min()), abs=1e-6
    )


def test_intervals_and_confidences_hold_for_patients_only_with_clusters():
    runs = [parts.patients(seed) for seed in range(40)]
    rates = {
        way: [sum(run[way][key] for run in runs) for key in ("missed", "under")] for way in runs[0]
    }
    # At 5%, six of forty have a chance of 1.4%.
    assert max(rates["clusters="]) <= 5
    assert rates["rows taken as independent"][0] >= 10


def test_classes_groups_learning_and_the_questions_work_with_clusters():
    checked = audit(clusters=IDS, budget=1600, learn=100)
    sureness, tops = LOGITS.softmax(1).max(1)
    hits = calibrated(checked, method="audit_by_class", confidence=0.8, alpha=0.2)(LOGITS)[
        range(2000), CLEAN
    ]
    # Over seeds, a class's coverage is about 0.815, with a standard deviation of up to 0.017.
    assert all(0.76 < hits[k == CLEAN].float().mean() < 0.95 for k in range(4))
    unsure = sureness < 0.7
    hits = calibrated(checked, groups=unsure, score="lac")(LOGITS, unsure)[range(2000), CLEAN]
    assert all(0.86 < hits[unsure == x].float().mean() < 0.96 for x in (True, False))
    assert checked.learn(LOGITS)(LOGITS).shape == LOGITS.shape
    right, report = (tops == CLEAN).float(), checked.report(LOGITS)
    for (_, low, high), truth in (
        (report.accuracy, right.mean()),
        (report.recall[1], right[CLEAN == 1].mean()),
        (checked.estimate(torch.eye(4)[tops], where=unsure), right[unsure].mean()),
        (checked.compare(tops, CLEAN), 1 - right.mean()),
    ):
        assert low < truth < high < low + 0.25
    cut = checked.threshold(sureness, tops, error=0.25).cut
    assert 0.75 < right[sureness >= cut].mean() < 0.87
    assert "clusters" in str(report)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plan(clusters=[None, *IDS[1:].tolist()]), "Row 0 of `clusters` has no id"),
        (lambda: plan(clusters=IDS[1:]), "one id for each"),
        (lambda: plan(clusters=IDS, where=IDS > 3), "not both"),
        (lambda: audit(clusters=IDS).extend(LOGITS, budget=900), "cannot be extended"),
        (lambda: audit(clusters=IDS).drift(LOGITS), "cluster"),
        (
            lambda: tn.Audit.from_sample(LOGITS, rows=[1], true_labels=[1], clusters=IDS),
            "independent",
        ),
    ],
)
def test_what_clusters_rule_out_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_few_clusters_give_every_label_and_say_how_many_would_do():
    with pytest.warns(tn.SmallSampleWarning, match="takes at least 29.*more clusters"):
        assert calibrated(audit(clusters=IDS // 10), confidence=0.95)(LOGITS).all()
