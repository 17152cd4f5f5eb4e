import dataclasses
import math
import re

import pytest
import torch

import torchcp_noise as tn
from tests.helpers import METHODS, noisy_problem, seeded
from torchcp_noise.methods.table import METHODS as REGISTERED

CLEAN = tn.NoiseModel.randomized_response(2, 0)


def distinct(rows):
    scores = torch.stack([torch.arange(1.0, rows + 1), torch.full((rows,), 1e9)], 1)
    return scores[torch.randperm(rows)], torch.zeros(rows, dtype=torch.long)


def test_the_tests_know_every_method():
    assert set(METHODS) == set(REGISTERED)


@pytest.mark.parametrize("method", ["standard", "last_crossing", "asymptotic+", "clarkson"])
def test_nineteen_scores_give_the_eighteenth(method):
    assert tn.calibrate(*distinct(19), CLEAN, method=method).threshold == 18


@pytest.mark.parametrize(("rows", "alpha", "rank"), [(9, 0.1, 9), (99, 0.43, 57), (999, 0.07, 930)])
def test_ranks_are_not_off_by_one_through_rounding(rows, alpha, rank):
    assert tn.calibrate(*distinct(rows), CLEAN, alpha=alpha, method="standard").threshold == rank


@pytest.mark.parametrize("method", METHODS)
def test_eight_rows_give_every_label_and_a_size_that_would_do(method):
    logits, noisy, _, noise = noisy_problem(20_000, 2)
    with pytest.warns(tn.SmallSampleWarning, match="rows") as caught:
        found = tn.calibrate(-logits[:8], noisy[:8], noise, method=method)
    assert found.threshold.isposinf().all()
    if not method.startswith(("label", "asymptotic", "descent_by")) or method == "asymptotic+":
        rows = int(re.search(r"About ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
        assert tn.calibrate(-logits[:rows], noisy[:rows], noise, method=method).threshold < math.inf


def test_a_level_above_one_is_not_reached_by_overshoot():
    noise = tn.NoiseModel.randomized_response(2, 0.5)
    # Twelve unflipped rows put F̂₀ at 1.5, above their level of 0.9 + 0.51.
    with pytest.warns(tn.SmallSampleWarning):
        assert tn.calibrate(*distinct(12), noise, method="finite_sample").threshold == math.inf


def test_an_absent_class_is_always_included_by_the_label_conditional_method():
    logits, _, clean, _ = noisy_problem(3000)
    with pytest.warns(tn.SmallSampleWarning, match=r"1 of 4 classes \(3\)"):
        found = tn.calibrate(
            -logits, clean % 3, tn.NoiseModel(torch.eye(4)), method="label_conditional"
        )
    assert found.threshold.isinf().tolist() == [False, False, False, True]


def test_more_than_two_to_the_twenty_fourth_scores_are_counted_exactly():
    rows = (1 << 24) + 3
    scores = torch.full((rows, 2), 2.0, dtype=torch.float32)
    rank = math.ceil((rows + 1) * 0.9)
    scores[: rank - 1, 0], scores[rank - 1, 0] = 0.25, 0.5
    labels = torch.zeros(rows, dtype=torch.uint8)
    for method in ("standard", "last_crossing"):
        assert tn.calibrate(scores, labels, CLEAN, method=method).threshold == 0.5


def test_infinite_scores_are_ordinary_scores():
    logits, noisy, _, noise = noisy_problem()
    scores = -logits.masked_fill(logits < -5, -math.inf).masked_fill(logits > 6, math.inf)
    for method in ("asymptotic", "last_crossing"):
        found, expected = (
            tn.calibrate(values, noisy, noise, method=method, generator=seeded(0)).threshold
            for values in (scores, scores.clamp(-99, 99))
        )
        assert found == expected


def test_a_calibration_is_frozen_and_readable():
    found = tn.calibrate(*distinct(19), CLEAN, method="standard")
    assert repr(found) == (
        "Calibration(method='standard', alpha=0.1, num_samples=19, threshold=18, "
        "correction=0.0473684)"
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.alpha = 0.2
