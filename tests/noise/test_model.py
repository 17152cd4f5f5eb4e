import math

import numpy as np
import pytest
import torch

import torchcp_noise as tn
from tests import literal
from tests.helpers import quiet, random_noise, seeded

Noise = tn.NoiseModel
MODELS = [Noise.randomized_response(4, 0.3), Noise.block(4, 0.3, 2), random_noise(4, 0)]


@pytest.mark.parametrize(
    ("noise", "column"),
    [
        (Noise.randomized_response(4, 0.2), [0.85, 0.05, 0.05, 0.05]),
        (Noise.block(4, 0.2, 2), [0.9, 0.1, 0, 0]),
        (Noise.two_level(4, 0.2, 0.8), [0.89, 0.09, 0.01, 0.01]),
        (Noise.label_privacy(4, math.log(7)), [0.7, 0.1, 0.1, 0.1]),
        (Noise.label_privacy(4, 1e4), [1, 0, 0, 0]),
        (Noise.from_confusion([[8, 2], [30, 70]]), [0.8, 0.2]),
        (Noise([[0.89, 0.2], [0.1, 0.81]]), [0.89 / 0.99, 0.1 / 0.99]),
    ],
)
def test_constructors_give_their_matrix_and_its_inverse(noise, column):
    assert noise.matrix[:, 0].tolist() == pytest.approx(column)
    assert noise.matrix.sum(0).tolist() == pytest.approx([1] * len(column), abs=1e-12)
    assert np.allclose(noise.inverse @ noise.matrix, np.eye(noise.num_classes), atol=1e-12)
    assert noise.channel.spread == pytest.approx(literal.spread(noise.matrix.numpy()))


def test_epsilon_is_the_models_own_or_comes_from_the_mean_diagonal():
    noise = Noise.block(4, 0.2, 2)
    assert (noise.epsilon, Noise(noise.matrix).epsilon) == (0.2, pytest.approx(0.1 * 4 / 3))


@pytest.mark.parametrize("noise", MODELS)
def test_corrupt_draws_from_the_columns(noise, device):
    clean = (torch.arange(80_000) % 4).view(200, 400)
    noisy = noise.corrupt(clean.to(device), seeded(0))
    assert (noisy.shape, noisy.device) == (clean.shape, device)
    shares = (noisy.cpu() * 4 + clean).flatten().bincount(minlength=16).view(4, 4) / 20_000
    assert (shares - noise.matrix).abs().max() < 0.013  # four standard errors
    assert not shares[noise.matrix == 0].any()
    assert noise.corrupt([-100] * 50).tolist() == [-100] * 50


def test_a_model_shares_no_memory_with_its_caller():
    matrix = random_noise(3, 0).matrix
    noise = Noise(matrix)
    for exposed in (matrix, noise.matrix, noise.inverse):
        exposed.zero_()
    assert noise.matrix.equal(random_noise(3, 0).matrix)
    assert noise.inverse.equal(random_noise(3, 0).inverse)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.9, 0.1], [0.3, 0.7]], r"transposed.*`matrix.T`"),
        ([[90, 30], [10, 70]], "Divide percentages by 100.*from_confusion"),
        ([[0.6, 0.2, 0.4], [0.3, 0.5, 0.4], [0.1, 0.3, 0.2]], "singular or badly conditioned"),
        ([[0.5001, 0.5], [0.4999, 0.5]], "badly conditioned"),
        ([[0.5, 0.5], [0.5, 0.5]], "singular"),
        ([[1.1, 0], [-0.1, 1]], r"Entry \[1, 0\].*negative"),
        ([[math.nan, 0], [0, 1]], "NaN"),
        ([[1, 0, 0], [0, 1, 1]], "square"),
        ([[1.0]], "at least 2"),
        (torch.zeros(1).expand(10_001, 10_001), "limited to 10,000"),
    ],
)
def test_a_bad_matrix_gets_its_cause_and_remedy(matrix, message):
    with pytest.raises(ValueError, match=message):
        Noise(matrix)


def test_a_nearly_symmetric_matrix_that_may_be_transposed_warns():
    with pytest.warns(UserWarning, match="transposed"):
        Noise([[0.9, 0.1], [0.115, 0.885]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Noise.randomized_response(4, 20), "not a percentage"),
        (lambda: Noise.randomized_response(4, 1), "epsilon"),
        (lambda: Noise.randomized_response(1, 0.1), "num_classes"),
        (lambda: Noise.block(5, 0.1, 2), "multiple of 2"),
        (lambda: Noise.two_level(10_002, 0.1, 0.5), "limited to 10,000"),
        (lambda: Noise.randomized_response(10**5, 0.1).matrix, "limited to 10,000"),
        (lambda: Noise.label_privacy(3, 0), "privacy_budget"),
        (lambda: Noise.from_confusion([[3, 1], [0, 0]]), "Row 1"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("method", ["asymptotic+", "finite_sample", "last_crossing", "clarkson"])
def test_randomized_response_calibrates_without_a_matrix(method):
    # A K × K matrix of this size would take 320 GB.
    noise, logits = Noise.randomized_response(200_000, 0.1), torch.randn(12, 200_000)
    layer = tn.ConformalLayer(noise, alpha=0.5, score="lac", method=method)
    with quiet():
        layer.calibrate(logits, noise.corrupt(logits.argmax(1)))
    layer.load_state_dict(layer.state_dict())
    assert 0 < layer(logits).sum() < logits.numel()
