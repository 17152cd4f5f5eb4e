"""No setting is ever paired with a threshold that was made under another."""

import copy

import pytest
import torch

import torchcp_noise as tn
from tests.helpers import noisy_problem, seeded

LOGITS, NOISY, _, NOISE = noisy_problem()


def calibrated(**options):
    layer = tn.ConformalLayer(
        **{"noise": NOISE, "score": "lac", "method": "last_crossing", **options}
    )
    layer.calibrate(LOGITS, NOISY)
    return layer


CHANGES = {
    "alpha": 0.3,
    "score": tn.Margin(),
    "method": "standard",
    "confidence": 0.6,
    "inputs": "probabilities",
    "noise": tn.NoiseModel.randomized_response(4, 0.05),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_setting_leaves_the_layer_uncalibrated_until_it_is_restored(name):
    layer = calibrated()
    before, sets = getattr(layer, name), layer(LOGITS)
    setattr(layer, name, CHANGES[name])
    with pytest.warns(UserWarning, match="saved without its calibration"):
        restored = tn.ConformalLayer.from_state_dict(layer.state_dict())
    assert restored.calibration is layer.calibration is None
    assert "not calibrated" in repr(layer)
    for each in (layer, copy.deepcopy(layer)):
        with pytest.raises(RuntimeError, match=f"`{name}` changed"):
            each(LOGITS)
    setattr(layer, name, before)
    assert layer(LOGITS).equal(sets)
    if name != "inputs":
        setattr(layer, name, CHANGES[name])
        layer.calibrate(LOGITS, NOISY)
        assert layer(LOGITS).equal(calibrated(**{name: CHANGES[name]})(LOGITS))


def test_what_the_threshold_does_not_depend_on_may_change():
    layer = calibrated()
    before, p_values = layer.calibration, layer.p_values(LOGITS)
    layer.allow_empty, layer.dim, layer.generator, layer.ignore_index = False, -1, seeded(0), 255
    layer.noise, layer.score = tn.NoiseModel.randomized_response(4, 0.1), "lac"
    layer.method, layer.bins, layer.classes = "last_crossing", 99, list("abcd")
    assert layer.calibration is before
    layer.alpha = 0.5
    assert layer.p_values(LOGITS).equal(p_values)


def test_a_compiled_layer_notices_a_change():
    torch.compiler.reset()
    layer = calibrated()
    compiled = torch.compile(layer, backend="eager")
    compiled(LOGITS)
    layer.alpha = 0.01
    with pytest.raises(RuntimeError, match="`alpha` changed"):
        compiled(LOGITS)


def test_a_calibration_from_outside_brings_its_alpha_and_must_be_of_the_same_score():
    layer, other = calibrated(), calibrated(alpha=0.3, method="standard")
    with pytest.warns(UserWarning, match="alpha=0.3"):
        layer.calibration = other.calibration
    assert repr(layer) == repr(other)
    with pytest.raises(ValueError, match=r"APS.*LAC"):
        layer.calibration = calibrated(score="aps").calibration


def test_a_batch_is_read_with_the_settings_of_its_own_update():
    layer = calibrated()
    expected = layer.calibration.threshold
    layer.update(LOGITS[:300], NOISY[:300])
    layer.dim, layer.ignore_index = 0, 255
    layer.update(LOGITS[300:].T, NOISY[300:])
    layer.update(LOGITS[:4].T, [255] * 4)
    assert (layer.compute().threshold, layer.calibration.num_samples) == (expected, 600)
