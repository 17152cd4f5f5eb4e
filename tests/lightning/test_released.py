"""Checkpoints that a release wrote. Add files for new formats, and never rewrite these."""

from pathlib import Path

import pytest
from torch import nn

import torchcp_noise as tn
from tests.lightning.models import NOISE, Classifier, estimation_data, trainer
from torchcp_noise.lightning import ConformalCallback, NoiseEstimator

DATA = Path(__file__).parents[1] / "data"


def test_a_callbacks_checkpoint_keeps_opening(tmp_path):
    callback = ConformalCallback(tn.ConformalLayer(NOISE))
    trainer(tmp_path, callback).validate(Classifier(), ckpt_path=DATA / "callback_v1.ckpt")
    assert callback.layer.calibration.num_samples == 501
    assert callback.layer.calibration.threshold.item() == pytest.approx(0.8694493)


@pytest.mark.parametrize(
    ("name", "make", "epsilon"),
    [
        ("uniform", tn.RandomizedResponseContamination, 0.057384491),
        ("logdet", tn.LogDetContamination, 0.047097442),
    ],
)
def test_an_estimators_checkpoint_keeps_opening_and_resumes(name, make, epsilon, tmp_path):
    path = DATA / f"estimator_{name}_v1.ckpt"
    module = NoiseEstimator.load_from_checkpoint(
        path, backbone=nn.Linear(20, 4), contamination=make(4)
    )
    assert module.noise_model().epsilon == pytest.approx(epsilon)
    run = trainer(tmp_path, max_epochs=3)
    run.fit(module, module.dataloader(**estimation_data(NOISE, rows=600)), ckpt_path=path)
    assert run.global_step == 9
