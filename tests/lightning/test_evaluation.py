"""The callback in `validate` and `test`, whose weights and loaders are not those of `fit`."""

import lightning
import pytest
import torch
from lightning.pytorch import callbacks
from torch.utils.data import DataLoader

from tests.helpers import seeded
from tests.lightning.models import CALIBRATION, TRAIN, VALIDATION, Classifier, trainer
from tests.lightning.test_callback import Served, by_hand, layer
from torchcp_noise.lightning import ConformalCallback

OTHER = DataLoader(TRAIN, 100)


def earliest(folder, **options):
    return callbacks.ModelCheckpoint(folder, monitor="val_loss", mode="max", **options)


@pytest.mark.skipif(not hasattr(callbacks, "WeightAveraging"), reason="this Lightning lacks it")
@pytest.mark.filterwarnings("ignore:The layer is calibrated for the averaged weights")
@pytest.mark.parametrize("stage", ["validate", "test"])
@pytest.mark.parametrize("when", ["fit_end", "validation"])
@pytest.mark.parametrize("weights_only", [False, True])
def test_under_weight_averaging_a_step_has_its_own_weights_threshold(
    stage, when, weights_only, tmp_path
):
    conformal, seen = layer(), []

    class Watched(Classifier):
        def test_step(self, batch, index):
            seen.append((conformal.calibration.threshold, by_hand(self)))

        def validation_step(self, batch, index):
            (super().validation_step if self.trainer.state.fn == "fit" else self.test_step)(
                batch, index
            )

    model, saver = Watched(), earliest(tmp_path, save_weights_only=weights_only)
    run = trainer(
        tmp_path, callbacks.WeightAveraging(), ConformalCallback(conformal, when=when), saver
    )
    run.fit(model)
    for _ in range(2):
        getattr(run, stage)(model, DataLoader(VALIDATION, 200), ckpt_path="best", verbose=False)
    assert len(seen) == 2
    assert all(found == expected for found, expected in seen)


@pytest.mark.filterwarnings("ignore:The calibration data is also validation data")
@pytest.mark.parametrize("when", ["fit_end", "validation"])
@pytest.mark.parametrize("same_trainer", [True, False])
def test_val_never_means_the_data_that_validate_was_given(when, same_trainer, tmp_path):
    model, callback = Classifier(), ConformalCallback(layer(), "val", when=when)
    run = trainer(tmp_path, callback, saver := earliest(tmp_path, save_weights_only=True))
    run.fit(model)
    run = run if same_trainer else trainer(tmp_path, callback)
    run.validate(model, OTHER, ckpt_path=saver.best_model_path, verbose=False)
    expected = layer(generator=seeded(0)).fit(model, DataLoader(VALIDATION, 100))
    assert callback.layer.calibration.threshold == expected.threshold


def test_parameters_that_start_on_the_meta_device_are_no_obstacle(tmp_path):
    class Deferred(Served):
        def __init__(self):
            with torch.device("meta"):
                super().__init__()

        def configure_model(self):
            self.network = Classifier().network

    callback = ConformalCallback(layer())
    (run := trainer(tmp_path, callback)).fit(model := Served())
    expected, path = by_hand(model), run.checkpoint_callback.best_model_path
    for fresh in (ConformalCallback(layer()), callback):
        trainer(tmp_path, fresh).test(Deferred(), OTHER, ckpt_path=path, verbose=False)
        assert fresh.layer.calibration.threshold == expected


class ForFitAlone(lightning.LightningDataModule):
    def setup(self, stage):
        if stage == "fit":
            self.held_out = CALIBRATION

    def train_dataloader(self):
        return OTHER

    def val_dataloader(self):
        return DataLoader(VALIDATION, 100)

    test_dataloader = val_dataloader

    def calibration_dataloader(self):
        return DataLoader(self.held_out, 64)


def test_a_loader_that_is_built_for_fit_alone_is_remembered_or_asked_for(tmp_path):
    model, callback = Served(), ConformalCallback(layer())
    saver = earliest(tmp_path, save_weights_only=True)
    trainer(tmp_path, callback, saver).fit(model, ForFitAlone())
    options = {"ckpt_path": saver.best_model_path, "verbose": False}
    trainer(tmp_path, callback).test(model, ForFitAlone(), **options)
    assert callback.layer.calibration.threshold == by_hand(model)
    with pytest.warns(UserWarning, match="may be that of the earlier.*for every stage"):
        trainer(tmp_path, ConformalCallback(callback.layer)).test(
            Served(), ForFitAlone(), **options
        )
    remedied = ConformalCallback(callback.layer, DataLoader(CALIBRATION, 64))
    trainer(tmp_path, remedied).test(Served(), ForFitAlone(), **options)
    assert remedied.layer.calibration.threshold == by_hand(model)
