"""Calibration as part of a Lightning run."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import RunningStage

from ..devices import distributed
from ..devices.backend import CPU, lasting_tensors
from ..inputs import batches
from ..inputs.arguments import choice, whole
from ..inputs.warnings import warn
from ..layer import ConformalLayer
from .loaders import find_loader, other_use, sharded


class ConformalCallback(Callback):
    """Calibrates a ``ConformalLayer`` on the module's ``forward`` during ``Trainer.fit``.

    A threshold belongs to the weights it was found with. So the layer's calibration is dropped when
    training moves on, and made again for any checkpoint that would otherwise lack one.

    It logs ``conformal/threshold``, ``conformal/set_size`` and ``conformal/coverage``. The last two
    are estimated on the calibration rows.

    Args:
        layer: the layer to calibrate. It need not be a submodule of the model.
        loader: held-out data with noisy labels: a loader, or a name. ``"calibration"`` means the
            ``calibration_dataloader()`` of the data module or the module, or else that key in a
            dict of validation loaders. ``"val"`` is the validation loader.
        when: ``"fit_end"``, or ``"validation"`` to calibrate before each validation pass.
        seed: seeds the draws of each calibration, so that a resumed run ends as it would have.
        name: the prefix of the logged values. Each callback in a Trainer needs its own.
    """

    def __init__(
        self,
        layer: ConformalLayer,
        loader: str | Iterable[Any] = "calibration",
        *,
        when: str = "fit_end",
        seed: int = 0,
        name: str = "conformal",
    ) -> None:
        if not isinstance(layer, ConformalLayer):
            raise ValueError(f"`layer` must be a ConformalLayer, but is a {type(layer).__name__}.")
        if isinstance(loader, Iterator):
            raise ValueError("`loader` is read more than once. Pass a DataLoader, not an iterator.")
        self.layer, self.loader = layer, loader
        self.when = choice(when, "`when`", ("fit_end", "validation"))
        self.seed = whole(seed, "seed", 0)
        self.name = name
        self._summary: dict[str, float] = {}

    @property
    def state_key(self) -> str:
        return "ConformalCallback" + ("" if self.name == "conformal" else f"[{self.name}]")

    def state_dict(self) -> dict[str, Any]:
        return dict(self.layer.state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.layer.load_state_dict(state_dict)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
        if any(map(_averages_weights, callbacks[callbacks.index(self) :])):
            raise ValueError(
                "Weight averaging would swap the weights after they were calibrated. List its "
                "callback before ConformalCallback."
            )
        # Looking the loader up now makes a wrong name fail before training, and not after.
        use = other_use(find_loader(self.loader, trainer, pl_module), self.name, trainer)
        if use and trainer.is_global_zero:
            warn(
                f"The calibration data {use}. Data used for training, early stopping or model "
                "selection voids the coverage guarantee. Hold out a separate calibration split."
            )

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self.layer.calibration = None

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.when == "validation" and not trainer.sanity_checking:
            self._calibrate(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.when == "validation" and not trainer.sanity_checking:
            pl_module.log_dict(self._summary, sync_dist=True)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Always afresh: weight averaging may have swapped the weights since the last batch.
        self._calibrate(trainer, pl_module)
        trainer.callback_metrics.update({k: torch.tensor(v) for k, v in self._summary.items()})
        for logger in trainer.loggers:
            logger.log_metrics(self._summary, step=trainer.global_step)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.interrupted:
            return  # The other ranks may be gone.
        # Under weight averaging, the checkpoint's weights are not the ones in the module.
        averaging = any(map(_averages_weights, trainer.callbacks))  # type: ignore[attr-defined]
        if self.layer.calibration is None and not averaging:
            self._calibrate(trainer, pl_module)
        # Lightning has already collected the states, so bring them up to date.
        checkpoint["callbacks"][self.state_key] = self.state_dict()
        for name, module in pl_module.named_modules(remove_duplicate=False):
            if module is self.layer:
                checkpoint["state_dict"].update(self.layer.state_dict(prefix=f"{name}."))

    def _calibrate(self, trainer: Trainer, pl_module: LightningModule) -> None:
        shared = trainer.world_size > 1
        loader = sharded(find_loader(self.loader, trainer, pl_module), shared)
        distributed.unwrap_ddp(trainer.strategy.model, shared)
        generator = torch.Generator(CPU).manual_seed(self.seed)
        # Iterating a loader draws from the global generator, which would change the training run.
        with _validating(trainer), batches.evaluating(pl_module), torch.random.fork_rng(devices=[]):
            outputs = _outputs(trainer, pl_module, loader)
            result, data = self.layer.fit_batches(outputs, loader, generator, shared)
        with lasting_tensors():
            threshold = result.threshold.to(data.label_counts.device)
            coverage, size = data.summary(threshold)
        self._summary = {
            f"{self.name}/threshold": float(threshold.mean()),
            f"{self.name}/set_size": float(size),
            f"{self.name}/coverage": float(coverage),
        }


def _outputs(trainer: Trainer, module: LightningModule, loader: Any) -> Iterator[batches.Batch]:
    """The module's outputs, with the precision and transfer hooks of a validation pass."""
    for batch in loader:
        batch = module._on_before_batch_transfer(batch)
        inputs, labels = batches.split_batch(trainer.strategy.batch_to_device(batch))
        # The inputs alone, since a cast to half precision would corrupt float labels.
        inputs = trainer.precision_plugin.convert_input(inputs)
        with trainer.precision_plugin.val_step_context():
            (output,) = batches.run_model(module, [(inputs, labels)])
        yield output


@contextmanager
def _validating(trainer: Trainer) -> Iterator[None]:
    """Hooks that augment only while ``trainer.training`` must not augment these rows."""
    stage, trainer.state.stage = trainer.state.stage, RunningStage.VALIDATING
    try:
        yield
    finally:
        trainer.state.stage = stage


def _averages_weights(callback: Callback) -> bool:
    # By name, since older releases of Lightning lack the class.
    return any(base.__name__ == "WeightAveraging" for base in type(callback).__mro__)
