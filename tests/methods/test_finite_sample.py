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
