import math

import pytest
import torch
from torch.nn.functional import nll_loss

import torchcp_noise as tn
from tests.helpers import noisy_problem

LAYERS = [tn.SoftmaxContamination, tn.RandomizedResponseContamination, tn.LogDetContamination]


@pytest.mark.parametrize("make", LAYERS)
def test_the_output_is_the_log_of_the_mixture(make, device):
    layer, clean = make(4, epsilon=0.3), torch.randn(5, 7, 4).log_softmax(-1)
    with torch.no_grad():
        next(layer.parameters()).add_(0.3 * torch.randn(next(layer.parameters()).shape))
    expected = clean.exp() @ layer.noise_model().matrix.T.float()
    assert torch.allclose(layer.to(device)(clean.to(device)).exp().cpu(), expected, atol=1e-6)


@pytest.mark.parametrize("make", LAYERS)
def test_extreme_inputs_stay_finite_in_value_and_gradient(make):
    layer = make(3, epsilon=1e-60)
    clean = torch.tensor([[0, -500, -math.inf]], requires_grad=True)
    noisy = layer(clean)
    noisy.sum().backward()
    assert noisy[0].tolist() == pytest.approx([0, *[math.log(1e-60 / 3)] * 2], abs=1e-3)
    assert all(x.grad.isfinite().all() for x in (clean, *layer.parameters()))


@pytest.mark.parametrize("make", LAYERS[:2])
@pytest.mark.parametrize("em", [False, True])
def test_a_plain_loop_recovers_the_noise_behind_a_true_backbone(make, em):
    logits, noisy, _, noise = noisy_problem(
        20_000, noise=tn.NoiseModel.randomized_response(4, 0.25)
    )
    layer, clean, losses = make(4), logits.log_softmax(1), []
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(80):
        optimizer.zero_grad()
        losses.append(nll_loss(layer(clean), noisy) + layer.penalty())
        if em:
            layer.maximize(layer.expected_counts(clean, noisy))
        else:
            losses[-1].backward()
            optimizer.step()
    assert (layer.noise_model().matrix - noise.matrix).abs().max() < 0.025
    assert not em or torch.stack(losses).diff().max() < 1e-5


def test_the_penalty_is_minus_gamma_log_det():
    layer = tn.LogDetContamination(3, 0.5, epsilon=0.2)
    assert layer.penalty().item() == pytest.approx(-0.5 * 2 * math.log(0.8), rel=1e-5)
    with pytest.raises(ValueError, match="no closed-form"):
        layer.maximize(torch.eye(3))


@pytest.mark.parametrize("make", LAYERS)
def test_a_badly_conditioned_estimate_is_an_error_that_suggests_logdet(make):
    with pytest.raises(ValueError, match=r"badly conditioned.*logdet="):
        make(4, epsilon=0.99).noise_model()
