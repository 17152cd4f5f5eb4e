import math

import pytest
import torch

import torchcp_noise as tn
from benchmarks.data import simulated_logits
from tests.helpers import noisy_problem, quiet, random_noise, seeded
from torchcp_noise.bounds import bridge

CLEAN = tn.NoiseModel.randomized_response(5, 0)


def scaled_correction(scores, labels, noise, method="asymptotic"):
    found = tn.calibrate(scores, labels, noise, method=method, generator=seeded(0))
    return found.correction.item() * math.sqrt(len(labels))


@pytest.mark.parametrize(("rows", "scale"), [(300, 3), (3000, 3), (3000, 12), (30_000, 3)])
def test_without_noise_the_supremum_is_the_brownian_bridges(rows, scale):
    logits, labels = simulated_logits(rows, 5, 0, scale)
    found = scaled_correction(tn.LAC()(logits), labels, CLEAN)
    assert found == pytest.approx(math.sqrt(math.pi / 8), rel=0.03)


def test_the_uniform_grid_understates_saturated_scores():
    logits, labels = simulated_logits(3000, 5, 0, 30)
    method = tn.Asymptotic(grid="uniform", samples=2000)
    assert 0.3 < scaled_correction(tn.LAC()(logits), labels, CLEAN, method) < 0.56


@pytest.mark.parametrize("noise", [tn.NoiseModel.two_level(4, 0.4, 0.8), random_noise(4, 1, 0.45)])
def test_with_noise_it_is_within_a_tenth_of_the_simulated_ideal(noise):
    rows, runs = 1000, 600
    logits, noisy, clean, _ = noisy_problem(rows * runs, noise=noise)
    scores = tn.APS()(logits, generator=seeded(2))
    truth = scores.gather(1, clean[:, None]).flatten().sort().values
    points, order = scores.view(runs, -1).sort(1)
    estimate = noise.inverse.T[noisy].view(runs, -1).gather(1, order).cumsum(1) / rows
    ideal = (estimate - torch.searchsorted(truth, points) / len(truth)).amax(1).mean().item()
    found = scaled_correction(scores[:rows], noisy[:rows], noise)
    assert found == pytest.approx(ideal * math.sqrt(rows), rel=0.1)


@pytest.mark.parametrize("order", range(5))
def test_richardson_cancels_as_many_powers_of_the_root_as_its_order(order):
    roots = (0.5 ** torch.arange(order + 1, dtype=torch.float64)).sqrt()
    estimates = 7 + sum((power * roots**power for power in range(1, order + 1)), 0 * roots)
    assert bridge.richardson(estimates).item() == pytest.approx(7)


@pytest.mark.parametrize("rows", [1, 8])
def test_a_sample_with_no_variance_still_needs_the_standard_number_of_rows(rows):
    scores = torch.tensor([[0.0, 1, 1, 1, 1]] * rows)
    with quiet():
        noise = tn.NoiseModel.randomized_response(5, 0.3)
        assert tn.calibrate(scores, [0] * rows, noise, method="asymptotic").threshold == math.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 1}, "steps"),
        ({"steps": 4096, "order": 2}, "limit is 8,192"),
        ({"samples": 10**7}, "1,000,000"),
        ({"order": -1}, "order"),
        ({"grid": "log"}, "'quantile', 'uniform'"),
    ],
)
def test_options_past_the_limits_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        tn.Asymptotic(**options)


@pytest.mark.parametrize(("points", "order"), [(400, 1), (470, 1), (451, 0)])
def test_the_control_grid_keeps_the_mean_and_adds_no_error(points, order):
    times = torch.arange(1, points + 1, dtype=torch.float64) / points
    covariance, generator = times.minimum(times[:, None]) - 0.5 * times * times[:, None], seeded(0)
    plain = bridge.extremes(covariance, 40_000, order, generator).mean(0)
    plain = bridge.richardson(plain.T)
    found = torch.stack(
        [
            bridge.richardson(bridge.expected_maxima(covariance, 400, order, generator))
            for _ in range(150)
        ]
    )
    assert found.mean() == pytest.approx(plain.mean().item(), abs=0.004)  # three standard errors
    assert found.std() < 1.1 * plain.std() / 400**0.5


@pytest.mark.parametrize(("score", "epsilon"), [(tn.APS(), 0.5), (tn.LAC(), 0.2), (tn.LAC(), 0.5)])
def test_rounding_in_the_covariance_of_saturated_scores_does_not_spoil_delta(score, epsilon):
    logits, clean = simulated_logits(10_000, 20, 0, 20)
    noise = tn.NoiseModel.randomized_response(20, epsilon)
    scores, noisy = score(logits, generator=seeded(0)), noise.corrupt(clean, seeded(1))
    # √n δ hardly depends on n, and a tenth of the rows round too little to matter.
    expected = scaled_correction(scores[:1000], noisy[:1000], noise)
    assert scaled_correction(scores, noisy, noise) == pytest.approx(expected, rel=0.1)
