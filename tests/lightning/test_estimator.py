import copy
import dataclasses
import random
import signal
from itertools import pairwise

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcp_noise as tn
from benchmarks import estimation
from tests.helpers import seeded
from tests.lightning.models import estimation_data, trainer
from torchcp_noise import plots
from torchcp_noise.lightning import NoiseEstimator, estimate, estimate_noise
from torchcp_noise.noise.held_out import History

NOISE = tn.NoiseModel.randomized_response(4, 0.2)
SMALL = estimation_data(NOISE, rows=600)
LAYERS = [tn.RandomizedResponseContamination, tn.SoftmaxContamination, tn.LogDetContamination]


def estimator(make=tn.SoftmaxContamination, **options):
    torch.manual_seed(0)
    return NoiseEstimator(nn.Sequential(nn.BatchNorm1d(20), nn.Linear(20, 4)), make(4), **options)


@pytest.fixture
def _brief(monkeypatch):
    monkeypatch.setattr(estimate, "_MAX_EPOCHS", 3)


@pytest.mark.parametrize(
    ("generator", "epsilon"), [("logistic", 0.2), ("clusters", 0.2), ("logistic", 0)]
)
def test_the_default_fit_finds_epsilon_and_its_sets_cover(generator, epsilon):
    found = estimation.accuracy(generator, "randomized_response", epsilon, seed=0)
    assert abs(found["fit"]["residual"]) <= 0.03
    assert found["asymptotic+"]["coverage"] >= 0.89  # 10,000 test rows: three standard errors
    if epsilon:
        assert found["asymptotic+"]["size"] < found["standard"]["size"]
    if epsilon and generator == "logistic":
        assert found["clean labels"]["coverage"] < 0.895


def test_the_default_fit_finds_a_general_matrix():
    assert estimation.accuracy("logistic", "block", 0.2, seed=0)["fit"]["frobenius"] <= 0.1


def test_logdet_keeps_an_imbalanced_estimate_well_conditioned():
    assert estimation.bigearthnet(0.1, seed=0)[0] < 2


def test_the_loss_is_the_papers():
    module = estimator(tn.LogDetContamination).eval()
    (features, labels, is_clean), *_ = module.dataloader(**SMALL)
    clean = module.backbone(features).softmax(1).double()
    matrix = module.noise_model().matrix
    chances = torch.where(is_clean[:, None], clean, clean @ matrix.T)[torch.arange(256), labels]
    expected = -chances.log().mean() - 0.1 * matrix.logdet()
    assert 0 < is_clean.sum() < 60
    assert module.training_step((features, labels, is_clean), 0).item() == pytest.approx(
        expected.item(), 1e-5
    )


@pytest.mark.parametrize("update", ["em", "gradient"])
def test_each_phase_freezes_the_other_part_batch_norm_included(update, tmp_path):
    module, states = estimator(update=update), []

    def record(*_):
        states.append(copy.deepcopy(module.state_dict()))

    watcher = LambdaCallback(
        on_train_epoch_start=record, on_train_epoch_end=record, on_train_end=record
    )
    run = trainer(tmp_path, watcher)
    run.fit(module, module.dataloader(**SMALL))
    moved = [
        {key.split(".")[0] for key in before if not before[key].equal(after[key])}
        for before, after in pairwise(states)
    ]
    assert moved == [{"backbone"}, {"contamination"}] * 2
    assert run.callback_metrics["epsilon"].item() == pytest.approx(
        module.noise_model().epsilon, 1e-4
    )
    assert run.callback_metrics["loss"] > 0
    assert module.backbone.training
    assert module._noise_optimizer.defaults["weight_decay"] == 0


@pytest.mark.parametrize("make", LAYERS)
def test_a_resumed_run_ends_with_the_same_estimate(make, tmp_path):
    def run(folder, epochs, path=None):
        module = estimator(make, learning_rate=[0.05, 0.05, 0.01])
        fitted = trainer(tmp_path / folder, max_epochs=epochs)
        fitted.fit(module, module.dataloader(**SMALL, shuffle=False), ckpt_path=path)
        return module.noise_model().matrix, fitted.checkpoint_callback.best_model_path

    whole, (stopped, path) = run("whole", 4)[0], run("stopped", 2)
    assert run("resumed", 4, path)[0].equal(whole)
    assert not stopped.equal(whole)
    parts = estimator(make)
    loaded = NoiseEstimator.load_from_checkpoint(
        path, backbone=parts.backbone, contamination=parts.contamination
    )
    assert loaded.noise_model().matrix.equal(stopped)


def test_it_takes_the_trainers_own_options_and_lazy_datasets(tmp_path):
    module = estimator()
    loader = module.dataloader(noisy=TensorDataset(*SMALL["noisy"]), clean=SMALL["clean"])
    options = {"precision": "bf16-mixed", "gradient_clip_val": 1.0, "accumulate_grad_batches": 2}
    trainer(tmp_path, **options).fit(module, loader)
    assert module.noise_model().epsilon > 0.06
    with pytest.raises(ValueError, match=r"estimator\.dataloader"):
        trainer(tmp_path).fit(module, DataLoader(TensorDataset(*SMALL["noisy"]), 64))


@pytest.mark.usefixtures("_brief")
@pytest.mark.filterwarnings("ignore:The estimate of epsilon")
def test_one_call_is_seeded_quiet_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    backbone = nn.Linear(20, 4)
    weight = backbone.weight.clone()
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first, other = (estimate_noise(**SMALL, num_classes=4, seed=seed) for seed in (0, 1))
    forms = {"noisy": TensorDataset(*SMALL["noisy"]), "clean": [x.numpy() for x in SMALL["clean"]]}
    with torch.inference_mode(), torch.device("meta"):
        again = estimate_noise(**forms, num_classes=4)
    estimate_noise(**forms, num_classes=4, backbone=backbone)
    assert first.matrix.equal(again.matrix)
    assert not first.matrix.equal(other.matrix)
    assert backbone.weight.equal(weight)
    assert torch.get_rng_state().equal(states[0])
    assert (np.random.get_state()[1] == states[1]).all()
    assert random.getstate() == states[2]
    assert not list(tmp_path.iterdir())
    printed = capfd.readouterr().err
    assert "Estimating noise" in printed
    assert "GPU" not in printed


@pytest.mark.parametrize(("backbone", "widths"), [("mlp", [16, 8, 4]), ("linear", [4])])
def test_the_papers_recipe_has_the_papers_settings(backbone, widths, monkeypatch):
    seen = []
    train = estimate.train

    def watch(*arguments):
        # The paper's fit is only looked at, and the held-out check that follows is cut short.
        if seen:
            arguments[0].rates = [0.05]
            train(*arguments)
        seen.extend(arguments)

    monkeypatch.setattr(estimate, "train", watch)
    start = estimate_noise(**SMALL, num_classes=4, recipe="paper", backbone=backbone)
    module, loader = seen[:2]
    assert [m.out_features for m in module.backbone if isinstance(m, nn.Linear)] == widths
    assert (module.rates, module.uses_em) == ([5e-2] * 100 + [1e-3] * 100, False)
    assert (loader.batch_size, start.epsilon) == (128, pytest.approx(1e-6, 1e-3))


@pytest.mark.usefixtures("_brief")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"clean": (torch.zeros(0, 20), [])}, "`clean` is empty"),
        ({"clean": (torch.zeros(4, 19), [0, 1, 2, 3])}, "same model"),
        ({"clean": (torch.full((4, 20), torch.nan), [0, 1, 2, 3])}, "NaN"),
        ({"noisy": (SMALL["noisy"][0], SMALL["noisy"][1] + 1)}, "1-based"),
        ({"noisy": SMALL["noisy"][0]}, "pair or a map-style dataset"),
        ({"backbone": nn.Linear(20, 5)}, "backbone's last layer"),
        ({"logdet": 0.1, "family": "randomized_response"}, "family='general'"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        estimate_noise(**{**SMALL, **change}, num_classes=4, progress=False)


def wide(seed, rows=2500):
    """Ten informative directions spread over 300 features, with no noise and easy clean rows."""
    generator = seeded(seed)
    hidden = torch.randn(rows, 10, generator=generator)
    chances = (hidden @ torch.randn(10, 8, generator=generator) * 0.7).softmax(1)
    labels = torch.multinomial(chances, 1, generator=generator)[:, 0]
    features = hidden @ torch.randn(10, 300, generator=generator) + torch.randn(
        rows, 300, generator=generator
    )
    easy, hard = chances.amax(1).argsort(descending=True).tensor_split([250])
    return {"noisy": (features[hard], labels[hard]), "clean": (features[easy], labels[easy])}


def test_the_default_invents_no_noise_on_wide_features_and_shows_its_evidence():
    noise = estimate_noise(**wide(0), classes=list("abcdefgh"), progress=False)
    assert noise.epsilon < 0.03
    assert noise.history.backbones[noise.history.chosen] == "linear, 10 axes"
    losses, rates = plots.plot_estimate(noise, axes=Figure().subplots(1, 2))
    assert len(losses.lines) == 2 * len(noise.history.backbones) + 1
    assert [line.get_label() for line in rates.lines[:8]] == list("abcdefgh")


def test_a_backbone_that_memorizes_gets_a_warning_that_points_to_the_audit(monkeypatch):
    monkeypatch.setattr(estimate, "_MAX_EPOCHS", 15)
    sources = wide(0)
    with pytest.warns(tn.NoiseMismatchWarning, match="overconfident.*plan_audit"):
        estimate_noise(**sources, num_classes=8, backbone=nn.Linear(300, 8), progress=False)


def test_an_estimate_that_moves_between_folds_is_doubted():
    steady = History((), torch.zeros(0), torch.zeros(0), 0, 0, 1.0, (0.2, 0.22, 0.18, 0.2))
    assert steady.doubts(0.2) == []
    assert (
        "between folds"
        in dataclasses.replace(steady, by_fold=(0.05, 0.4, 0.1, 0.25)).doubts(0.2)[0]
    )


def test_ctrl_c_is_a_keyboard_interrupt_and_can_be_pressed_again():
    class Interrupted(nn.Linear):
        def forward(self, _):
            raise KeyboardInterrupt

    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        estimate_noise(**SMALL, num_classes=4, backbone=Interrupted(20, 4), progress=False)
    assert signal.getsignal(signal.SIGINT) is before
