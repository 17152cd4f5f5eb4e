import math
import pickle

import pytest
import torch

import torchcp_noise as tn
from tests.helpers import METHODS, QUICK, noisy_problem, quiet, random_noise, seeded
from torchcp_noise.evidence.histogram import bin_of, upper_edges
from torchcp_noise.evidence.sketch import Sketch

MARGINAL = [name for name in METHODS if not name.startswith(("label", "asymptotic", "descent"))]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bins", [16, 1000, 65536])
def test_edges_are_the_last_number_of_each_bin(dtype, bins):
    edges, index = upper_edges(bins, dtype), torch.arange(bins)
    assert edges[-1] == math.inf
    assert (bin_of(edges, bins) <= index).all()
    assert (bin_of(edges.nextafter(edges[-1]), bins) > index)[:-1].all()


def test_bins_rise_with_the_score_and_resolve_both_ends_and_beyond():
    sizes = torch.logspace(-45, 38, 50_000)
    scores = (
        torch.cat([sizes, -sizes, 1 - sizes, 1 + sizes, torch.tensor([0.0, -0.0])]).sort().values
    )
    assert (bin_of(scores, 65536).diff() >= 0).all()
    apart = [
        -101,
        -100,
        -1e-9,
        0,
        1e-10,
        1.1e-10,
        0.5,
        0.502,
        1 - 2e-7,
        1 - 1e-7,
        1,
        1.001,
        500,
        505,
    ]
    assert (bin_of(torch.tensor(apart), 65536).diff() > 0).all()


@pytest.mark.parametrize("method", MARGINAL)
@pytest.mark.parametrize("noise", [None, random_noise(4, 0, 0.1)], ids=["uniform", "dense"])
def test_the_sketch_is_the_exact_method_on_scores_rounded_up(method, noise, device):
    logits, noisy, _, noise = noisy_problem(2000, noise=noise)
    layer = tn.ConformalLayer(noise, score="lac", method=method, bins=5000)
    for part, labels in zip(logits.to(device).split(700), noisy.split(700), strict=True):
        layer.update(part, labels)
    rounded = upper_edges(5000, torch.float32)[bin_of(tn.LAC()(logits), 5000)]
    expected = tn.calibrate(rounded, noisy, noise, method=method).threshold
    assert layer.compute().threshold.item() == expected.item()


@pytest.mark.parametrize("score", ["aps", "lac", "raps", "margin"])
def test_sets_are_within_half_a_percent_of_the_exact_size(score):
    logits, noisy, _, noise = noisy_problem(4000, 10)
    sizes = []
    for bins in (None, 65536):
        layer = tn.ConformalLayer(noise, score=score, method=QUICK, bins=bins, generator=seeded(0))
        layer.calibrate(logits, noisy)
        layer.generator = seeded(1)
        sizes.append(layer(logits).sum().item())
    assert sizes[1] == pytest.approx(sizes[0], rel=0.005)


def test_its_size_does_not_grow_with_the_stream():
    logits, noisy, _, noise = noisy_problem(5000)
    layer, sizes = tn.ConformalLayer(noise, bins=256), set()
    for _ in range(5):
        layer.update(logits, noisy)
        sizes.add(len(pickle.dumps(layer)) // 1000)
    with quiet():
        assert layer.compute().num_samples == 25_000
    assert max(sizes) - min(sizes) <= 1


def test_the_row_sample_is_uniform_over_the_stream():
    noise = tn.NoiseModel.randomized_response(2, 0.1)
    sketch = Sketch(16, noise.channel, torch.float32, torch.device("cpu"), sampled=True)
    for batch in range(10):
        sketch.add(
            torch.full((8000, 2), float(batch)), torch.full((8000,), batch % 2), seeded(batch)
        )
    scores, labels = sketch.sample(None)
    assert labels.equal(scores[:, 0].long() % 2)
    assert (scores[:, 0].long().bincount() - 1000).abs().max() < 120  # four standard errors


def test_the_label_conditional_method_refuses_bins():
    with pytest.raises(ValueError, match="cannot use `bins`"):
        tn.ConformalLayer(random_noise(3, 0), method="label_conditional", bins=1024)
