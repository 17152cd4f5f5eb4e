import functools
import io
import json
from pathlib import Path

import pytest
import torch
from torch import nn

import torchcp_noise as tn
from tests.helpers import QUICK, noisy_problem, random_noise, seeded

LOGITS, NOISY, _, NOISE = noisy_problem(noise=random_noise(4, 0, 0.1))
PLACEHOLDER = tn.NoiseModel.randomized_response(4, 0.5)


def calibrated(noise=NOISE, dtype=torch.float32, **options):
    layer = tn.ConformalLayer(noise, **{"score": "lac", "method": "last_crossing", **options})
    layer.calibrate(LOGITS.to(dtype), NOISY)
    return layer


def through_a_file(module):
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": QUICK, "score": tn.RAPS(penalty=0.2)},
        {"method": "label_conditional+", "allow_empty": False},
        {"noise": tn.NoiseModel.randomized_response(4, 0.05), "bins": 999},
        {"noise": tn.NoiseModel.two_level(4, 0.05, 0.5), "dtype": torch.float64},
    ],
    ids=str,
)
def test_a_saved_state_loads_strictly_into_a_fresh_layer(options):
    saved = calibrated(**options)
    fresh = tn.ConformalLayer(PLACEHOLDER, score=saved.score)
    nn.Sequential(nn.Identity(), fresh).load_state_dict(
        through_a_file(nn.Sequential(nn.Identity(), saved))
    )
    saved.generator, fresh.generator = seeded(0), seeded(0)
    assert fresh(LOGITS).equal(saved(LOGITS))
    assert (repr(fresh), repr(fresh.calibration)) == (repr(saved), repr(saved.calibration))
    assert fresh.noise.matrix.equal(saved.noise.matrix)
    assert fresh.method == saved.method


def test_a_file_of_format_one_keeps_opening():
    """The fixture is a promise to users. Add files for new formats, and never rewrite this one."""
    fixture = torch.load(Path(__file__).parents[1] / "data" / "state_v1.pt", weights_only=True)
    assert len(fixture["cases"]) == 3
    for case in fixture["cases"]:
        layer = tn.ConformalLayer(PLACEHOLDER, score=case["score"], generator=seeded(0))
        layer.load_state_dict(case["state"])
        assert layer(fixture["logits"]).equal(case["sets"])
        assert layer.noise.matrix.equal(case["matrix"])
        assert layer.calibration.num_samples == 600
        if "p_values" in case:
            assert layer.p_values(fixture["logits"]).equal(case["p_values"])


def scaled(logits, factor):
    return -factor * logits


@pytest.mark.parametrize(
    ("saved", "fresh", "message"),
    [
        ({}, {"score": "aps"}, "score=.*LAC"),
        ({"score": tn.APS(randomized=False)}, {"score": "aps"}, "randomized"),
        (
            {"score": functools.partial(scaled, factor=1)},
            {"score": functools.partial(scaled, factor=2)},
            "factor",
        ),
        ({}, {"score": "lac", "inputs": "probabilities"}, "inputs="),
        ({}, {"score": "lac", "noise": random_noise(5, 0)}, "num_classes=4"),
    ],
)
def test_a_layer_that_would_misread_the_threshold_refuses_it(saved, fresh, message):
    layer = tn.ConformalLayer(**{"noise": NOISE, **fresh})
    with pytest.raises(ValueError, match=message):
        layer.load_state_dict(calibrated(**saved).state_dict())
    assert layer.calibration is None


@pytest.mark.parametrize(
    ("key", "damage", "message"),
    [
        ("format_version", lambda x: x + 1, "format version 5"),
        ("threshold", lambda x: x.half(), "cast to torch.float16"),
        ("threshold", lambda x: x.expand(3), "damaged"),
        ("settings", lambda x: x[:40], "damaged"),
        ("p_values", lambda x: x[1:], "damaged"),
    ],
)
def test_an_unknown_or_damaged_state_is_refused(key, damage, message):
    layer = calibrated()
    state, before = layer.state_dict(), layer.calibration
    with pytest.raises(ValueError, match=message):
        layer.load_state_dict({**state, key: damage(state[key])})
    assert layer.calibration is before


def test_missing_and_unexpected_keys_are_reported_as_torch_does():
    layer = calibrated()
    assert "threshold" in layer.load_state_dict({}, strict=False).missing_keys
    with pytest.raises(RuntimeError, match="Unexpected"):
        layer.load_state_dict({**layer.state_dict(), "other": torch.zeros(1)})


def test_an_uncalibrated_state_clears_the_calibration_and_another_alpha_is_announced():
    layer = calibrated()
    with pytest.warns(UserWarning, match="alpha=0.2"):
        layer.load_state_dict(tn.ConformalLayer(NOISE, score="lac", alpha=0.2).state_dict())
    assert (layer.calibration, layer.alpha) == (None, 0.2)


def test_settings_are_plain_json():
    settings = json.loads(bytes(calibrated(score="raps").state_dict()["settings"].tolist()))
    assert settings["score"]["settings"] == {"randomized": True, "penalty": 0.01, "free_ranks": 1}


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_casts_round_neither_the_threshold_nor_the_matrix(dtype):
    layer = calibrated()
    before = layer.state_dict()
    nn.Sequential(layer).half().to(dtype)
    assert all(value.equal(before[key]) for key, value in layer.state_dict().items())


def test_the_calibration_follows_the_layer_to_a_device_and_loads_onto_it(device):
    moved = calibrated(dtype=torch.float64).to(device)
    fresh = tn.ConformalLayer(NOISE, score="lac").to(device)
    fresh.load_state_dict(calibrated(dtype=torch.float64).state_dict())
    exact = calibrated(dtype=torch.float64).calibration.threshold.item()
    for layer in (moved, fresh):
        assert layer.calibration.threshold.device == device
        assert exact <= layer.calibration.threshold.item() <= exact + 1e-7
        assert layer.p_values(LOGITS.to(device)).device == device
    assert moved.cpu().calibration.threshold.device.type == "cpu"
