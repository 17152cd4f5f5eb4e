"""What the package needs from Lightning and can only reach through private names."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer


def pending_validation_loaders(trainer: Trainer) -> Any:
    """The validation loaders that the trainer was given but has not set up yet, or None."""
    given = trainer.fit_loop.epoch_loop.val_loop._data_source
    return given.dataloader() if given.instance is not None and given.is_defined() else None


def before_transfer(module: LightningModule, batch: Any, index: int = 0) -> Any:
    """The batch after ``on_before_batch_transfer`` of the data module, or else of the module."""
    return module._on_before_batch_transfer(batch, dataloader_idx=index)
