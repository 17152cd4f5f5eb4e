import copy
import math
import pickle
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torchcp_noise as tn
from tests.helpers import METHODS, QUICK, noisy_problem, quiet, seeded

LOGITS, NOISY, CLEAN, NOISE = noisy_problem()


def layer(**options):
    return tn.ConformalLayer(NOISE, **{"method": QUICK, "generator": seeded(0), **options})


def loader(size=128):
    return DataLoader(TensorDataset(LOGITS, NOISY), size)


def test_three_lines_give_smaller_sets_that_cover_the_true_label(device):
    logits, noisy, clean, noise = noisy_problem(12_000, noise=tn.NoiseModel.two_level(10, 0.2, 0.8))
    logits, sizes = logits.to(device), {}
    for method in ("standard", QUICK):
        conformal = tn.ConformalLayer(noise, method=method)
        conformal.calibrate(logits[:4000], noisy[:4000])
        sets = nn.Sequential(nn.Identity(), conformal)(logits[4000:])
        assert (sets.dtype, sets.shape, sets.device) == (torch.bool, (8000, 10), device)
        sizes[method] = sets.sum().item()
    assert 0.89 < sets.cpu()[torch.arange(8000), clean[4000:]].float().mean() < 0.93
    assert sizes[QUICK] < 0.6 * sizes["standard"]


@pytest.mark.parametrize("method", METHODS)
def test_batches_a_loader_and_the_core_all_equal_one_shot_calibration(method, device):
    method = QUICK if method.startswith("asymptotic") else method
    logits, options = LOGITS.to(device), {"method": method, "alpha": 0.3}
    expected = layer(**options).calibrate(logits, NOISY)
    streamed = layer(**options)
    for part, labels in zip(logits.split(77), NOISY.split(77), strict=True):
        streamed.update(part, labels)
    generator = seeded(0)
    scores = tn.APS()(logits, generator=generator)
    for found in (
        streamed.compute(),
        layer(**options).fit(lambda x: x.to(device), loader(), progress=False),
        tn.calibrate(scores, NOISY, NOISE, generator=generator, **options),
    ):
        assert found.threshold.equal(expected.threshold)
        assert found.num_samples == 600
    assert streamed.calibration.threshold.equal(expected.threshold)


@pytest.mark.parametrize("bins", [None, 1024])
def test_compute_keeps_the_batches_and_reset_keeps_the_calibration(bins):
    conformal, buffer = layer(bins=bins, score="lac", method="standard"), LOGITS.clone()
    conformal.update(buffer, NOISY)
    buffer.zero_()
    first = conformal.compute()
    assert first.threshold == conformal.calibrate(LOGITS, NOISY).threshold
    conformal.update(LOGITS[:50], NOISY[:50])
    assert conformal.compute().num_samples == 650
    conformal.reset()
    assert conformal.calibration.num_samples == 650
    with pytest.raises(ValueError, match=r"empty.*`update` before `compute`"):
        conformal.compute()


def test_batches_taken_in_under_another_noise_model_are_not_reused():
    conformal = layer(bins=1024)
    conformal.update(LOGITS, NOISY)
    conformal.noise = tn.NoiseModel.randomized_response(4, 0.05)
    with pytest.raises(RuntimeError, match="Call `reset`"):
        conformal.compute()


def test_use_before_calibration_names_the_missing_step():
    for call in (layer(), layer().p_values):
        with pytest.raises(RuntimeError, match=r"not calibrated.*`calibrate"):
            call(LOGITS)


def test_a_failed_call_leaves_the_earlier_calibration_and_batches():
    conformal = layer()
    conformal.update(LOGITS, NOISY)
    before, broken = conformal.compute(), LOGITS.clone()
    broken[300, 1] = math.nan
    for call in (conformal.calibrate, conformal.update):
        with pytest.raises(ValueError, match="row 300"):
            call(broken, NOISY)
    with pytest.raises(ValueError, match=r"example 256.*row 44"):
        conformal.fit(nn.Identity(), DataLoader(TensorDataset(broken, NOISY), 128))
    with pytest.raises(tn.SmallSampleWarning):
        conformal.calibrate(LOGITS[:3], NOISY[:3])
    assert conformal.calibration is before
    assert conformal.compute().num_samples == 600


class Wrapped(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.wrap = wrap

    def forward(self, x):
        return self.wrap(x)


class Masked(nn.Module):
    def forward(self, input_ids, attention_mask=None):
        return SimpleNamespace(logits=input_ids * attention_mask)


@pytest.mark.parametrize(
    ("model", "form"),
    [
        (nn.Identity(), lambda x, y: (x, y, "extra")),
        (nn.Identity(), lambda x, y: [x.numpy(), y.tolist()]),
        (nn.Identity(), lambda x, y: {"pixel_values": x, "labels": y, "id": y}),
        (nn.Identity(), lambda x, y: {"anything": x, "label": y}),
        (Masked(), lambda x, y: {"input_ids": x / 2, "attention_mask": 2, "labels": y, "id": y}),
        (Masked(), lambda x, y: ({"input_ids": x / 2, "attention_mask": 2}, y)),
        (Wrapped(lambda x: (x, x + 1)), lambda x, y: (x, y)),
        (Wrapped(lambda x: (x.sum(), x)), lambda x, y: (x, y)),
        (Wrapped(lambda x: {"hidden": -x, "logits": x}), lambda x, y: (x, y)),
        (Wrapped(lambda x: {"aux": -x, "out": x}), lambda x, y: (x, y)),
    ],
)
def test_fit_takes_common_batches_and_model_outputs(model, form):
    found = layer().fit(model, (form(*batch) for batch in loader()), progress=False)
    assert found.threshold == layer().calibrate(LOGITS, NOISY).threshold


@pytest.mark.parametrize("fails", [False, True])
def test_fit_runs_in_eval_mode_and_restores_each_submodule(fails):
    model = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(), nn.Sequential(nn.Dropout()))
    model[2].eval()
    before = [module.training for module in model.modules()]
    if fails:
        with pytest.raises(ValueError, match="no labels"):
            layer().fit(model, [(LOGITS, NOISY), LOGITS])
    else:
        assert layer().fit(model, loader()).num_samples == 600
    assert [module.training for module in model.modules()] == before
    assert model[0].num_batches_tracked == 0


def test_fit_shows_a_progress_bar(capsys):
    layer().fit(nn.Identity(), loader())
    assert "Calibrating" in capsys.readouterr().err


@pytest.mark.parametrize(("rank", "rows"), [(0, 86), (4, 86), (5, 85), (6, 85)])
def test_fit_drops_the_row_that_a_distributed_sampler_pads_in(rank, rows):
    dataset = TensorDataset(LOGITS, NOISY)
    padded = DataLoader(dataset, 32, sampler=DistributedSampler(dataset, 7, rank))
    assert layer().fit(nn.Identity(), padded).num_samples == rows


def test_a_callable_scores_logits_whatever_the_inputs():
    def score(logits):
        return 1 - logits.softmax(1)

    expected = layer(score="lac").calibrate(LOGITS, NOISY).threshold.item()
    for outputs, inputs in ((LOGITS, "logits"), (LOGITS.softmax(1), "probabilities")):
        found = layer(score=score, inputs=inputs).calibrate(outputs, NOISY)
        assert found.threshold.item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("score", "message"),
    [(lambda x: x[:, 0], "every class"), (torch.log, "NaN"), (tn.APS, "instance")],
)
def test_a_broken_callable_is_refused(score, message):
    with pytest.raises(ValueError, match=message):
        layer(score=score).calibrate(LOGITS, NOISY)


def test_allow_empty_false_adds_the_top_class_to_empty_sets_alone(device):
    logits = LOGITS.to(device)
    plain, filled = (layer(score="lac", alpha=0.5, allow_empty=flag) for flag in (True, False))
    for conformal in (plain, filled):
        conformal.calibrate(logits, NOISY)
    sets = plain(logits).cpu()
    empty = ~sets.any(1)
    assert empty.any()
    sets[empty, LOGITS[empty].argmax(1)] = True
    assert filled(logits).cpu().equal(sets)


def test_one_hot_probabilities_do_not_yield_every_label():
    conformal = layer(inputs="probabilities")
    conformal.calibrate(torch.eye(4)[CLEAN], NOISY)
    sets = conformal(torch.eye(4)[CLEAN])
    assert sets.sum(1).max() == 1
    assert sets.sum() > 0.88 * 600


def test_the_same_seed_gives_the_same_result_and_leaves_the_global_generator():
    state, results = torch.get_rng_state(), []
    for seed in (0, 0, 1):
        conformal = layer(generator=seeded(seed))
        conformal.calibrate(LOGITS, NOISY)
        results.append(conformal(LOGITS))
    assert results[0].equal(results[1])
    assert not results[0].equal(results[2])
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("score", ["lac", "margin", tn.APS(randomized=False)], ids=str)
@pytest.mark.parametrize("classes", [4, 301])
def test_a_rows_set_does_not_depend_on_its_batch(score, classes):
    logits, noisy, _, noise = noisy_problem(200, classes)
    conformal = tn.ConformalLayer(noise, score=score, method="standard", alpha=0.3)
    conformal.calibrate(logits, noisy)
    assert torch.cat([conformal(row[None]) for row in logits]).equal(conformal(logits))
    assert conformal(logits[:0]).shape == (0, classes)


def test_a_tie_with_the_threshold_survives_a_change_of_precision():
    conformal = layer(score="lac", inputs="probabilities", method="standard")
    row = [[0.3, 0.3, 0.3, 0.1]]
    conformal.calibrate(torch.tensor(row * 20), [0] * 20)
    assert conformal(row).tolist() == [[True, True, True, False]]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("bins", [None, 512])
def test_calibrating_under_inference_mode_breaks_no_copy_update_or_backward(clone, bins):
    with torch.inference_mode():
        conformal = tn.ConformalLayer(
            tn.NoiseModel.two_level(4, 0.1, 0.1), method=QUICK, bins=bins, generator=seeded(0)
        )
        conformal.update(LOGITS + 0, NOISY + 0)
        conformal.compute()
    twin = clone(conformal)
    assert twin(LOGITS).equal(conformal(LOGITS))
    weight = torch.ones((), requires_grad=True)
    (weight * conformal.calibration.threshold).backward()
    assert conformal(LOGITS * weight).dtype == torch.bool
    for each in (conformal, twin):
        each.update(LOGITS, NOISY)
        with quiet():
            assert each.compute().num_samples == 1200


def test_a_calibration_set_from_outside_does_not_keep_the_old_p_values():
    conformal = layer(method="standard")
    conformal.calibrate(LOGITS, NOISY)
    conformal.calibration = layer().calibrate(LOGITS[:300], NOISY[:300])
    with pytest.raises(ValueError, match="no p-values"):
        conformal.p_values(LOGITS)


def test_ignoring_a_real_class_warns():
    with pytest.warns(UserWarning, match="is one of the classes"):
        layer(ignore_index=0)
