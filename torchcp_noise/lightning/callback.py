"""Calibration as part of a Lightning run."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from ..devices import distributed
from ..devices.backend import CPU, lasting_tensors, wide_device
from ..inputs.arguments import choice, integer
from ..inputs.loaders import batches
from ..inputs.loaders.samplers import sampling_fault
from ..inputs.warnings import warn
from ..layer import ConformalLayer
from . import runs
from .loaders import MissingLoaderError, find_loader, is_among, other_use, sharded


class ConformalCallback(Callback):
    """Calibrates a ``ConformalLayer`` on the module's ``forward`` during ``Trainer.fit``.

    A threshold belongs to the weights it was found with. So the layer's calibration is dropped when
    training moves on, and made again for any checkpoint that would otherwise lack one, and when
    ``test``, ``validate`` or ``predict`` starts on other weights.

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
        groups: where a batch holds its rows' groups: a key, an index, or a function of it.

    Examples:
        >>> import lightning
        >>> rows = torch.utils.data.TensorDataset(embeddings, weak_labels)
        >>> held_out = torch.utils.data.DataLoader(rows, batch_size=256)
        >>> callback = tn.lightning.ConformalCallback(tn.ConformalLayer(audit), held_out)
        >>> trainer = lightning.Trainer(callbacks=[callback], logger=False)
    """

    groups: batches.GroupPlace = None
    _pairing: runs.Pairing | None = None

    def __init__(
        self,
        layer: ConformalLayer,
        loader: str | Iterable[Any] = "calibration",
        *,
        when: Literal["fit_end", "validation"] = "fit_end",
        seed: int = 0,
        name: str = "conformal",
        groups: batches.GroupPlace = None,
    ) -> None:
        if not isinstance(layer, ConformalLayer):
            raise ValueError(f"`layer` must be a ConformalLayer, but is a {type(layer).__name__}.")
        if isinstance(loader, Iterator):
            raise ValueError("`loader` is read more than once. Pass a DataLoader, not an iterator.")
        self.layer, self.loader = layer, loader
        self.when = choice(when, "`when`", ("fit_end", "validation"))
        self.seed = integer(seed, "seed", 0)
        self.name, self.groups = name, batches.check_group_place(groups)
        self._summary: dict[str, float] = {}

    @property
    def state_key(self) -> str:
        return "ConformalCallback" + ("" if self.name == "conformal" else f"[{self.name}]")

    def state_dict(self) -> dict[str, Any]:
        return dict(self.layer.state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.layer.load_state_dict(state_dict)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            runs.check_run(trainer, self)
        runs.let_swaps_go_first(trainer, self)
        if stage != "fit" and (self._pairing is None or not self._pairing.has(self.layer)):
            # This comes before a checkpoint is loaded. The user may have calibrated for either.
            self._pairing = runs.Pairing.of(self.layer, pl_module, sure=False)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._follow_weights(trainer, pl_module)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._follow_weights(trainer, pl_module)

    def _follow_weights(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Leave no threshold on other weights than its own."""
        if (pairing := self._pairing) is None:
            return
        if self.layer.calibration is not None and not pairing.has(self.layer):
            # The checkpoint brought its own calibration along. Under weight averaging it holds two
            # sets of weights, and the module may now have either.
            self._pairing = runs.Pairing.of(self.layer, pl_module)
            if not runs.has_averaging(trainer):
                return
            pairing = pairing._replace(sure=False)
        elif pairing.threshold is None or (pairing.has(self.layer) and pairing.fits(pl_module)):
            return
        try:
            self._calibrate(trainer, pl_module)
        except MissingLoaderError as error:
            if self.layer.calibration is not None:
                self.layer.calibration = None if pairing.sure else self.layer.calibration
                fate = "was dropped" if pairing.sure else "may be that of the earlier ones"
                warn(
                    f"The run starts on other weights, and the layer's calibration {fate}. "
                    f"{error} Or call `layer.fit` on these weights."
                )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Looking the loader up now makes a wrong name fail before training, and not after.
        loader = find_loader(self.loader, self, trainer, pl_module)
        self.layer.settings.source.check_loader(used := sharded(loader, None))
        if (fault := sampling_fault(loader)) and not sampling_fault(used):
            warn(f"The calibration loader's {fault}, so the callback reads each row once instead.")
        use = other_use(loader, self.name, trainer)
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
        # Weight averaging swaps the weights in this very hook, so an earlier one would be too soon.
        fitting, wanted = trainer.state.fn == "fit", self.when == "validation"
        if wanted and not trainer.sanity_checking:
            try:
                return self._calibrate(trainer, pl_module)
            except MissingLoaderError as error:
                if fitting or self.layer.calibration is None:
                    raise
                warn(f"The layer was not calibrated for this validation pass. {error}")
        if not fitting:
            self._follow_weights(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pairing = self._pairing
        own = trainer.state.fn != "fit" and pairing is not None and pairing.has(self.layer)
        if pairing and own and runs.has_averaging(trainer) and not pairing.fits(pl_module):
            warn(
                "The layer is calibrated for the averaged weights, which Lightning has now swapped "
                "out of the module again. To predict by hand, load those with "
                "`load_from_checkpoint`, or call `layer.fit` on the present ones."
            )

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.when == "validation" and not trainer.sanity_checking:
            pl_module.log_dict(self._summary, sync_dist=True)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Always afresh: weight averaging may have swapped the weights since the last batch.
        self._calibrate(trainer, pl_module)
        trainer.callback_metrics.update({k: torch.tensor(v) for k, v in self._summary.items()})
        for logger in trainer.loggers:
            logger.log_metrics(self._summary, step=trainer.global_step)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._pairing and self._pairing.has(self.layer) and not self._pairing.fits(pl_module):
            self.layer.calibration = None
            warn(
                "The weights changed after the last calibration, which was therefore dropped. Swap "
                "them in a callback that comes before ConformalCallback, or call `layer.fit` now."
            )

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.interrupted or runs.in_signal_handler():
            return  # The other ranks may be gone, or elsewhere.
        names = [n for n, m in pl_module.named_modules(remove_duplicate=False) if m is self.layer]
        parent = trainer.world_size > 1 and not distributed.active()
        if parent and not names:
            self.layer.calibration = None  # Spawned processes trained, and calibrated their copies.
        # Under weight averaging, the checkpoint's weights are not the ones in the module.
        if self.layer.calibration is None and not runs.has_averaging(trainer):
            try:
                self._calibrate(trainer, pl_module)
            except MissingLoaderError:
                # The parent of spawned processes never learns of the data that `fit` was given.
                if not parent:
                    raise
                warn(
                    "The calibration stayed in the spawned processes, so this checkpoint has none. "
                    "Make the layer a submodule, or pass the loader itself to ConformalCallback."
                )
        # Lightning has already collected the states, so bring them up to date.
        checkpoint["callbacks"][self.state_key] = self.state_dict()
        for name in names:
            checkpoint["state_dict"].update(self.layer.state_dict(prefix=f"{name}."))

    def _calibrate(self, trainer: Trainer, pl_module: LightningModule) -> None:
        shared = trainer.world_size > 1 and distributed.active()
        source = find_loader(self.loader, self, trainer, pl_module)
        if trainer.state.fn == "validate" and is_among(source, trainer.val_dataloaders):
            warn(
                "The calibration data is also the data that this run evaluates, so the coverage "
                "measured on it says nothing. Hold out a separate calibration split."
            )
        # Ranks that hold parts of one model must see the same batches.
        loader = sharded(source, trainer.distributed_sampler_kwargs if shared else None)
        distributed.unwrap_ddp(trainer.strategy.model, shared)
        generator = torch.Generator(CPU).manual_seed(self.seed)
        labelled = self.layer.settings.source.needs_labels
        # Iterating a loader draws from the global generator, which would change the training run.
        with (
            runs.validating(trainer),
            batches.evaluating(pl_module),
            torch.random.fork_rng(devices=[]),
        ):
            outputs = runs.outputs(trainer, pl_module, source, loader, self.groups, labelled)
            result, data = self.layer.fit_batches(outputs, loader, generator, shared)
        with lasting_tensors():
            self._pairing = runs.Pairing.of(self.layer, pl_module)
            threshold = result.threshold.to(wide_device(result.threshold.device))
            coverage, size = data.summary(threshold)
        self._summary = {
            f"{self.name}/threshold": float(threshold.mean()),
            f"{self.name}/set_size": float(size),
            f"{self.name}/coverage": float(coverage),
        }
