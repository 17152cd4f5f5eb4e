import numpy as np
import pytest
import torch

import torchcp_noise as tn
from tests.helpers import noisy_problem, quiet, random_noise, seeded

from_pairs = tn.NoiseModel.from_pairs
PAIRS = {"clean": [0, 0, 0, 0, 1, 1, 1, -100], "noisy": [0, 0, 0, 1, 1, 1, 1, 0]}


@pytest.mark.parametrize(
    ("laplace", "expected"),
    [
        (None, [[4 / 5, 0], [1 / 5, 1]]),
        (0, [[3 / 4, 0], [1 / 4, 1]]),
        (1, [[4 / 6, 1 / 5], [2 / 6, 4 / 5]]),
    ],
)
def test_smoothing_is_one_diagonal_count_or_the_papers(laplace, expected):
    assert np.allclose(from_pairs(**PAIRS, num_classes=2, laplace=laplace).matrix, expected)
    uniform = from_pairs(**PAIRS, num_classes=2, laplace=laplace, family="randomized_response")
    assert uniform.epsilon == pytest.approx(2 * (1 - np.trace(expected) / 2))


def test_many_pairs_recover_the_matrix(device):
    _, noisy, clean, noise = noisy_problem(40_000, noise=random_noise(4, 0))
    found = from_pairs(clean=clean.to(device), noisy=noisy, num_classes=4)
    assert (found.matrix.cpu() - noise.matrix).abs().max() < 0.015


@pytest.mark.parametrize("laplace", [None, 0, 1])
def test_a_class_never_verified_is_noiseless_with_a_warning(laplace):
    with pytest.warns(tn.SmallSampleWarning, match=r"never verified \(2\)"):
        assert from_pairs(**PAIRS, num_classes=3, laplace=laplace).matrix[:, 2].tolist() == [
            0,
            0,
            1,
        ]


def test_a_class_seen_once_and_mislabelled_is_singular_only_without_smoothing():
    pairs = {"clean": [0, 0, 0, 1], "noisy": [0, 0, 0, 0], "num_classes": 2}
    assert from_pairs(**pairs).matrix[:, 1].tolist() == [0.5, 0.5]
    for family in ("general", "randomized_response"):
        with pytest.raises(ValueError, match=r"singular.*logdet="):
            from_pairs(**pairs, laplace=0, family=family)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noisy": [0]}, "Mismatched"),
        ({"family": "block"}, "'general'"),
        ({"clean": [], "noisy": []}, "empty"),
    ],
)
def test_bad_pairs_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        from_pairs(**{**PAIRS, **change}, num_classes=2)


def test_errors_on_unsure_rows_are_reported(device):
    logits, noisy, clean, _ = noisy_problem(2000, noise=tn.NoiseModel.randomized_response(4, 0.2))
    noisy = torch.where(logits.softmax(1).amax(1) > 0.9, clean, noisy)
    with pytest.warns(tn.NoiseMismatchWarning, match="depend on the model's confidence"):
        found = tn.check_confidence_dependence(logits.to(device), clean=clean, noisy=noisy)
    assert found.error_rates[0] > 0.1
    assert found.error_rates[3] == 0


def test_a_class_that_is_both_hard_and_noisy_is_no_alarm():
    noise, p_values = tn.NoiseModel([[0.98, 0.3], [0.02, 0.7]]), []
    for seed in range(200):
        clean = torch.arange(400) % 2
        logits = torch.randn(400, 2, generator=seeded(seed)) * (5 - 4 * clean[:, None])
        noisy = noise.corrupt(clean, seeded(seed + 999))
        with quiet():
            p_values.append(
                tn.check_confidence_dependence(logits, clean=clean, noisy=noisy).p_value
            )
    assert (torch.tensor(p_values) < 0.2).float().mean().item() == pytest.approx(0.2, abs=0.085)
