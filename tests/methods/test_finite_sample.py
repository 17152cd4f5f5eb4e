import pytest
import torch

import torchcp_noise as tn
from tests import literal
from tests.helpers import noisy_problem, random_noise, seeded
from torchcp_noise.bounds.bound import expected_gap
from torchcp_noise.methods.paper import finite_sample


def test_the_constant_is_exact():
    assert [expected_gap(n) for n in (1, 5, 1000)] == pytest.approx([0.5, 0.25104, 0.0196516], 1e-5)
    assert expected_gap(400) == pytest.approx(literal.c(400), rel=1e-12)
    draws = torch.rand(40_000, 20, generator=seeded(0)).sort().values
    simulated = (torch.arange(1, 21) / 20 - draws).amax(1).mean()
    assert simulated.item() == pytest.approx(expected_gap(20), abs=0.002)  # four standard errors


@pytest.mark.parametrize(
    ("solver", "classes"),
    [
        ("cvxpylayers", 2),
        ("cvxpylayers", 12),
        ("torch", 2),
        ("torch", 6),
        ("torch", 25),
        ("torch", 45),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_solvers_come_within_half_a_percent_of_the_optimum_from_above(solver, classes, seed):
    noise = random_noise(classes, seed)
    optimum = literal.delta_finite_sample(noise.inverse.numpy(), 500)
    found = tn.FiniteSample(solver=solver).correction(noise, 500).item()
    assert optimum * (1 - 1e-7) <= found <= optimum * 1.005


@pytest.mark.parametrize("classes", [2, 7])
def test_the_closed_form_is_the_optimum_under_randomized_response(classes):
    noise = tn.NoiseModel.randomized_response(classes, 0.3)
    optimum = literal.delta_finite_sample(noise.inverse.numpy(), 100)
    assert tn.FiniteSample().correction(noise, 100).item() == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize(("classes", "seed"), [(3, 0), (3, 1), (4, 2), (5, 3)])
def test_the_correction_is_differentiable_in_the_matrix(classes, seed):
    matrix = (random_noise(classes, seed).matrix * 0.95 + 0.05 / classes).requires_grad_()

    def correction(matrix):
        return tn.FiniteSample().correction(tn.NoiseModel(matrix), 200)

    assert torch.autograd.gradcheck(correction, matrix, eps=1e-4, atol=1e-3, rtol=1e-2)


def test_the_gradient_reaches_a_calibration():
    logits, noisy, _, noise = noisy_problem(noise=random_noise(4, 0))
    matrix = noise.matrix.requires_grad_()
    found = tn.calibrate(-logits, noisy, tn.NoiseModel(matrix), alpha=0.3, method="finite_sample")
    found.correction.backward()
    assert matrix.grad.abs().max() > 0.01


def test_a_failed_solver_leaves_the_simplified_bound(monkeypatch):
    noise = random_noise(4, 0)
    monkeypatch.setattr(finite_sample, "solve_torch", lambda *_: torch.full((5,), torch.nan))
    expected = literal.delta_simplified(noise.inverse.numpy(), 300, noise.epsilon)
    assert tn.FiniteSample(solver="torch").correction(noise, 300).item() == pytest.approx(expected)


@pytest.mark.parametrize("loyalty", [0, 0.5, 1])
@pytest.mark.parametrize("epsilon", [0.1, 0.3])
def test_the_gradient_is_right_where_the_remainder_vanishes(epsilon, loyalty):
    identity = torch.eye(4, dtype=torch.float64)
    slope = (tn.NoiseModel.two_level(4, 0.5, loyalty).matrix - identity) / 0.5

    def correction(value):
        return tn.FiniteSample().correction(tn.NoiseModel(identity + value * slope), 1000)

    value = torch.tensor(epsilon, dtype=torch.float64, requires_grad=True)
    correction(value).backward()
    expected = (correction(epsilon + 1e-3) - correction(epsilon - 1e-3)).item() / 2e-3
    assert value.grad.item() == pytest.approx(expected, rel=1e-3)
    if (epsilon, loyalty) == (0.1, 0):
        assert value.grad.item() == pytest.approx(0.0485, abs=1e-4)


def test_a_first_solve_under_inference_mode_spoils_no_later_one():
    noise = random_noise(7, 0)
    with torch.inference_mode():
        expected = tn.FiniteSample().correction(noise, 300).item()
    matrix = noise.matrix.requires_grad_()
    found = tn.FiniteSample().correction(tn.NoiseModel(matrix), 300)
    found.backward()
    assert found.item() == pytest.approx(expected)
    assert matrix.grad.abs().max() > 0.01
