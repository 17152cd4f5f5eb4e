"""Values from the authors' implementation (commit 184a8f4), with the exact c(n)."""

import json
from pathlib import Path

import pytest
import torch

import torchcp_noise as tn
from torchcp_noise.devices.backend import has_float64

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference_cases.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_thresholds_and_corrections_match_the_reference(case, device):
    noise = tn.NoiseModel(case["matrix"])
    if case["name"].startswith("two_level"):
        # `simplified` uses the model's own ε, which a bare matrix does not carry.
        assert torch.allclose(noise.matrix, tn.NoiseModel.two_level(4, 0.2, 0.8).matrix)
        noise = tn.NoiseModel.two_level(4, 0.2, 0.8)
    dtype, tolerance = (torch.float64, 1e-7) if has_float64(device) else (torch.float32, 1e-6)
    probabilities = torch.tensor(case["probabilities"], dtype=dtype).to(device)
    scores = tn.APS()(probabilities, inputs="probabilities", uniform=case["u"])
    for method, expected in case["expected"].items():
        found = tn.calibrate(
            scores, case["noisy_labels"], noise, alpha=case["alpha"], method=method
        )
        assert found.threshold.device == found.correction.device == device
        assert found.threshold.tolist() == pytest.approx(expected["threshold"], abs=tolerance)
        if "correction" in expected:
            assert found.correction.item() == pytest.approx(expected["correction"], rel=1e-3)
        if "m" in expected:
            level = (1 - case["alpha"] + found.correction.item()) * len(scores)
            assert level == pytest.approx(expected["m"], abs=1e-3)
