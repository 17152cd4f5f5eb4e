import pickle

import pytest
import torch
from torch import nn

import torchcp_noise as tn
from benchmarks.data import draw, pair_flips, random_noise, seeded

NOISES = [tn.NoiseModel.randomized_response(4, 0.3), random_noise(4, 1, 0.5), pair_flips(4, 0.3)]
each_noise = pytest.mark.parametrize("noise", NOISES, ids=["uniform", "dense", "zeros"])


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("shape", [(4,), (9, 4), (9, 4, 3, 2)])
@each_noise
def test_it_is_the_cross_entropy_of_the_mixed_probabilities(noise, shape, reduction):
    logits, axis = 3 * torch.randn(shape, dtype=torch.float64), min(1, len(shape) - 1)
    mixed = (logits.softmax(axis).movedim(axis, -1) @ noise.matrix.T).movedim(-1, axis).log()
    ours = tn.NoisyCrossEntropy(noise, ignore_index=2, reduction=reduction)
    labels, shares = torch.rand(shape).argmax(axis), torch.randn(shape).double().softmax(axis)
    expected = nn.functional.cross_entropy(mixed, labels, ignore_index=2, reduction=reduction)
    torch.testing.assert_close(ours(logits, labels), expected, equal_nan=True)
    expected = nn.functional.cross_entropy(mixed, shares, reduction=reduction)
    torch.testing.assert_close(ours(logits, shares), expected)


def test_without_noise_it_is_the_plain_cross_entropy():
    logits, labels = 300 * torch.randn(20, 4), torch.randint(4, (20,))
    loss = tn.NoisyCrossEntropy(tn.NoiseModel.randomized_response(4, 0))
    torch.testing.assert_close(loss(logits, labels), nn.CrossEntropyLoss()(logits, labels))


@each_noise
def test_its_minimum_is_at_the_clean_probabilities(noise):
    truth = torch.tensor([0.7, 0.15, 0.1, 0.05])
    noisy = noise.corrupt(draw(truth.expand(40_000, 4), seeded(0)), seeded(1))
    logits, loss = torch.zeros(4, requires_grad=True), tn.NoisyCrossEntropy(noise)
    shares, optimizer = noisy.bincount() / len(noisy), torch.optim.Adam([logits], 0.1)
    for _ in range(200):
        optimizer.zero_grad()
        loss(logits, shares).backward()
        optimizer.step()
    assert torch.allclose(logits.softmax(0), truth, atol=0.015)  # four standard errors
    assert not torch.allclose(shares, truth, atol=0.03)


@each_noise
def test_extreme_logits_half_precision_and_compiling_give_finite_gradients(noise):
    loss = pickle.loads(pickle.dumps(tn.NoisyCrossEntropy(noise))).half()
    logits = torch.tensor([[6e4, 0, -torch.inf, -6e4]] * 4, dtype=torch.half, requires_grad=True)
    with torch.autocast("cpu"):
        found = loss(logits, torch.arange(4))
    found.backward()
    assert found.dtype == torch.float32
    assert found.isfinite() & logits.grad.isfinite().all()
    assert (
        torch.compile(loss, fullgraph=True, backend="aot_eager")(logits, torch.arange(4)) == found
    )
    assert not loss.state_dict()


@each_noise
def test_it_follows_the_device(noise, device):
    logits, labels, loss = torch.randn(9, 4), torch.randint(4, (9,)), tn.NoisyCrossEntropy(noise)
    expected = pytest.approx(float(loss(logits, labels)), rel=1e-5)
    assert float(loss(logits.to(device), labels.to(device))) == expected
    assert float(loss.to(device)(logits.to(device), labels.to(device))) == expected


def test_wrong_arguments_are_refused():
    loss = tn.NoisyCrossEntropy(NOISES[0])
    with pytest.raises(ValueError, match="classes on axis 1"):
        loss(torch.randn(9, 7, 4), torch.zeros(9, 7).long())
    with pytest.raises(ValueError, match="class indices as integers"):
        loss(torch.randn(4, 4), torch.zeros(4))
    with pytest.raises(ValueError, match="must be a NoiseModel"):
        tn.NoisyCrossEntropy(torch.eye(4))
