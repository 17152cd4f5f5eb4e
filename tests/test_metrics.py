import math

import pytest
import torch
from torchmetrics import MetricCollection

import torchcp_noise as tn
from tests.helpers import noisy_problem, random_noise
from torchcp_noise import metrics

SETS = torch.tensor([[1, 0, 0], [1, 1, 0], [0, 0, 0], [1, 1, 1], [0, 1, 0], [1, 1, 1]]).bool()
LABELS = torch.tensor([0, 1, 1, 0, 0, -100])


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (metrics.Coverage, 3 / 5),
        (metrics.SetSize, 7 / 5),
        (metrics.SingletonRate, 2 / 5),
        (metrics.EmptyRate, 1 / 5),
        (lambda: metrics.ClassCoverage(3), [2 / 3, 1 / 2, math.nan]),
        (lambda: metrics.SizeStratifiedCoverage([0, 1]), [0, 1 / 2, 1]),
        (lambda: metrics.CleanCoverage(tn.NoiseModel(torch.eye(3))), 3 / 5),
    ],
)
def test_metrics_accumulate_over_batches_and_survive_casts(make, expected, device):
    metric = make().to(device).half()
    metric.update(SETS[:2].to(device), LABELS[:2])
    metric(SETS[2:].to(device), LABELS[2:])
    assert metric.compute().tolist() == pytest.approx(expected, nan_ok=True)


def test_segmentation_sets_and_optional_labels():
    assert metrics.SetSize()(SETS.T[None]).item() == pytest.approx(10 / 6)
    assert metrics.Coverage(dim=-1)(SETS[None], LABELS[None]).item() == pytest.approx(3 / 5)


@pytest.mark.parametrize("noise", [tn.NoiseModel.randomized_response(4, 0.3), random_noise(4, 0)])
def test_clean_coverage_is_unbiased_and_its_standard_error_is_its_spread(noise):
    logits, noisy, clean, _ = noisy_problem(200_000, noise=noise)
    sets, results = logits.softmax(1) > 0.2, []
    for part, labels in zip(sets.split(500), noisy.split(500), strict=True):
        metric = metrics.CleanCoverage(noise)
        metric.update(part, labels)
        results.append((metric.compute(), metric.standard_error()))
    estimates, errors = torch.tensor(results).T
    truth = metrics.Coverage()(sets, clean)
    assert abs(estimates.mean() - truth) < 4 * errors.mean() / 20
    assert estimates.std().item() == pytest.approx(errors.mean().item(), rel=0.15)
    assert metrics.Coverage()(sets, noisy) < truth - 0.03


def test_logits_in_place_of_sets_and_missing_labels_are_refused():
    with pytest.raises(ValueError, match="must be boolean"):
        metrics.Coverage().update(torch.randn(6, 3), LABELS)
    with pytest.raises(ValueError, match="needs labels"):
        metrics.Coverage().update(SETS)


def test_a_collection_keeps_apart_metrics_that_agree_on_the_first_batch():
    def make():
        noisy = {f"{e:.0%}": tn.NoiseModel.randomized_response(3, e) for e in (0.1, 0.3)}
        clean = {name: metrics.CleanCoverage(noise) for name, noise in noisy.items()}
        return {"coverage": metrics.Coverage(), "size": metrics.SetSize(), **clean}

    together, apart = MetricCollection(make()), make()
    for metric in (together, *apart.values()):
        metric.update(SETS[2:3], LABELS[2:3])
        metric.update(SETS, LABELS)
    assert together.compute() == {name: metric.compute() for name, metric in apart.items()}
