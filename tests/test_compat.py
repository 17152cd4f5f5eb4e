"""What 88d4a7e pickled, and where it defined its names. Never rewrite the fixture."""

import gzip
import importlib
import io
import pickle
import pickletools
from pathlib import Path

import pytest
import torch

import torchcp_noise as tn
from tests.helpers import seeded

_PACKED = (Path(__file__).parent / "data" / "pickles_v1.pt.gz").read_bytes()
FIXTURE = torch.load(io.BytesIO(gzip.decompress(_PACKED)), weights_only=True)
LOGITS, NOISY = FIXTURE["logits"], FIXTURE["noisy"]
UNIFORM = tn.NoiseModel.randomized_response(4, 0.1)

pytestmark = pytest.mark.filterwarnings("ignore:The saved layer")


def released(raw):
    return torch.load(io.BytesIO(raw.numpy().tobytes()), weights_only=False)


def pickled_again(raw):
    return pickle.loads(pickle.dumps(released(raw)))


each_age = pytest.mark.parametrize("load", [released, pickled_again])


@each_age
@pytest.mark.parametrize("name", FIXTURE["layers"])
def test_a_pickled_layer_gives_the_same_sets_and_keeps_its_batches(name, load):
    case = FIXTURE["layers"][name]
    model = load(case["pickle"])
    assert (model[1].calibration is None) == ("sets" not in case)
    if "sets" in case:
        assert model(LOGITS).equal(case["sets"])
    if "p_values" in case:
        assert model[1].p_values(LOGITS).equal(case["p_values"])
    if name == "alpha set afterwards":
        assert model[1].alpha == model[1].calibration.alpha == 0.2
        model[1].alpha = 0.3
    model[1].update(LOGITS[100:], NOISY[100:])
    found = model[1].compute()
    assert found.num_samples == case["num_samples"]
    assert found.threshold.equal(case["threshold"])


@each_age
def test_pickled_methods_noise_models_scores_and_calibrations_open(load):
    def threshold(noise, method):
        options = {"alpha": 0.2, "method": method, "generator": seeded(0)}
        return tn.calibrate(-LOGITS, NOISY, noise, **options).threshold

    uses = {
        "methods": lambda method: threshold(UNIFORM, method),
        "noises": lambda noise: threshold(noise, "simplified"),
        "scores": lambda score: score(LOGITS, uniform=[0.5] * 150),
        "calibrations": lambda calibration: calibration.threshold,
    }
    for kind, use in uses.items():
        for raw, text, expected in FIXTURE[kind]:
            assert repr(load(raw)) == text
            assert torch.allclose(use(load(raw)), expected, rtol=0, atol=1e-6)


def test_a_pickled_callback_metric_and_contamination_layer_open():
    raw, threshold = FIXTURE["callback"]
    assert released(raw).layer.calibration.threshold == threshold
    raw, value = FIXTURE["metric"]
    metric = released(raw)
    metric.update(LOGITS > 0, NOISY)
    assert metric.compute() == pytest.approx(value)
    assert released(FIXTURE["contamination"]).noise_model().epsilon == pytest.approx(0.2)


def test_new_pickles_name_the_package_and_none_of_its_files():
    objects = [released(case["pickle"]) for case in FIXTURE["layers"].values()]
    objects += [released(raw) for kind in ("methods", "scores") for raw, _, _ in FIXTURE[kind]]
    operations = pickletools.genops(pickle.dumps(objects, protocol=2))
    modules = {argument.split()[0] for code, argument, _ in operations if code.name == "GLOBAL"}
    assert {name for name in modules if name.startswith("torchcp")} == {"torchcp_noise"}


def test_a_pickle_of_a_later_format_is_refused():
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        tn.LAC().__setstate__({"format_version": 99})


@pytest.mark.parametrize(
    "path",
    [
        "_warnings.NoiseMismatchWarning",
        "calibration.asymptotic.Asymptotic",
        "calibration.core.Calibration",
        "calibration.core.calibrate",
        "calibration.finite_sample.FiniteSample",
        "calibration.planning.required_samples",
        "features.extract_features",
        "layer.ConformalLayer",
        "noise.contamination.SoftmaxContamination",
        "noise.model.NoiseModel",
        "noise.pairs.check_confidence_dependence",
        "scores.APS",
    ],
)
def test_a_public_name_imports_from_the_module_that_defined_it(path):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(f"torchcp_noise.{module}"), name) is getattr(tn, name)


@pytest.mark.parametrize("name", FIXTURE["layers"])
def test_a_state_of_version_one_opens_alone_and_is_saved_again_in_todays_version(name):
    case = FIXTURE["layers"][name]
    assert case["state"]["format_version"] == 1
    score = torch.neg if name == "callable" else None
    layer = tn.ConformalLayer.from_state_dict(case["state"], score)
    assert layer.state_dict()["format_version"] == 4
    again = tn.ConformalLayer.from_state_dict(layer.state_dict(), score)
    assert repr(again) == repr(layer)
    if "sets" in case:
        again.generator = released(case["pickle"])[1].generator
        assert again(LOGITS).equal(case["sets"])
        assert again.alpha == again.calibration.alpha
