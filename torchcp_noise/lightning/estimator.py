"""The alternating estimator of T from unpaired clean and noisy labels (Section 6.2)."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import nll_loss
from torch.utils.data import DataLoader

from ..devices import distributed
from ..inputs.arguments import choice, integer, number
from ..inputs.arrays import IGNORE_INDEX, working_dtype
from ..inputs.labels import LabelReader
from ..inputs.loaders.batches import call_model, evaluating
from ..inputs.outputs import unwrap
from ..inputs.types import Classes
from ..noise.contamination import Contamination
from ..noise.model import NoiseModel
from .datasets import JointDataset
from .lightning_private import before_transfer

_EM_STEPS = 3


def scheduled(network: nn.Module, rates: Sequence[float], weight_decay: float) -> Any:
    """AdamW with a rate for each epoch, of which the last holds, as Lightning takes it."""
    optimizer = torch.optim.AdamW(
        network.parameters(), rates[0], weight_decay=weight_decay, foreach=True
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda epoch: rates[min(epoch, len(rates) - 1)] / rates[0]
    )
    return {"optimizer": optimizer, "lr_scheduler": schedule}


class NoiseEstimator(LightningModule):
    """Fits a backbone for the clean label, followed by a contamination layer T(Φ).

    Each epoch first trains the backbone on clean and noisy rows with Φ frozen. It then updates Φ on
    the noisy rows with the backbone frozen and in eval mode. Batches are
    ``(inputs, labels, is_clean)``, as ``dataloader`` makes them. It logs ``loss`` and ``epsilon``.

    Args:
        backbone: maps inputs to ``[n, K]`` logits of the clean label.
        contamination: the contamination layer.
        learning_rate: AdamW's rate, or one rate for each epoch, of which the last then holds.
        weight_decay: on the backbone. Φ never has any, since it would pull T towards more noise.
        update: how Φ moves. ``"em"`` is the closed form, ``"gradient"`` is one pass of Adam steps,
            and ``"auto"`` is the closed form where the layer has one.

    Examples:
        >>> contamination = tn.RandomizedResponseContamination(4)
        >>> estimator = tn.lightning.NoiseEstimator(torch.nn.Linear(16, 4), contamination)
        >>> estimator(embeddings).shape
        torch.Size([3000, 4])
    """

    def __init__(
        self,
        backbone: nn.Module,
        contamination: Contamination,
        *,
        learning_rate: float | Sequence[float] = 1e-2,
        weight_decay: float = 1e-2,
        update: Literal["auto", "em", "gradient"] = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(contamination, Contamination):
            raise ValueError(
                "`contamination` must be a contamination layer, such as "
                f"SoftmaxContamination(num_classes), but is a {type(contamination).__name__}."
            )
        rates = learning_rate if isinstance(learning_rate, Sequence) else [learning_rate]
        self.rates = [number(rate, "learning_rate", 0, math.inf, "()") for rate in rates or [0]]
        self.weight_decay = number(weight_decay, "weight_decay", 0, math.inf, "[)")
        if choice(update, "update", ("auto", "em", "gradient")) == "em" and (
            not contamination.has_em_update
        ):
            raise ValueError("This contamination layer has no EM update. Use update='gradient'.")
        self.uses_em = update != "gradient" and contamination.has_em_update
        self.backbone, self.contamination = backbone, contamination
        self._losses: list[Tensor] = []
        self._noise_optimizer = torch.optim.Adam(contamination.parameters(), weight_decay=0)
        self.save_hyperparameters(
            {"learning_rate": self.rates, "weight_decay": self.weight_decay, "update": update}
        )

    def dataloader(
        self,
        *,
        noisy: Any,
        clean: Any,
        batch_size: int = 256,
        classes: Classes | None = None,
        **options: Any,
    ) -> DataLoader[Any]:
        """A shuffled loader over both sources: ``(features, labels)`` pairs, or datasets.

        ``classes`` holds the values that labels take. Other options go to ``DataLoader``.
        """
        dataset = JointDataset(
            noisy, clean, LabelReader.checked(self.contamination.num_classes, classes)
        )
        options = {"shuffle": "sampler" not in options, **options}
        size = integer(batch_size, "batch_size", 1)
        return dataset.loader(size, **options)

    def noise_model(self) -> NoiseModel:
        """The current estimate. One that is singular or badly conditioned is an error."""
        return self.contamination.noise_model()

    def forward(self, inputs: Any) -> Tensor:
        """``[n, K]`` log-probabilities of the clean label."""
        logits: Tensor = unwrap(call_model(self.backbone, inputs))
        return logits.to(working_dtype(logits)).log_softmax(-1)

    def setup(self, stage: str) -> None:
        # Frozen before DDP wraps the module, which would otherwise wait for Φ's gradient.
        self.contamination.requires_grad_(False)

    def teardown(self, stage: str) -> None:
        self.contamination.requires_grad_(True)

    def configure_optimizers(self) -> Any:
        return scheduled(self.backbone, self.rates, self.weight_decay)

    def _rate(self, epoch: int) -> float:
        return self.rates[min(epoch, len(self.rates) - 1)]

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, labels, is_clean = _unpack(batch)
        clean = self(inputs)
        mixed = torch.where(is_clean[:, None], clean, self.contamination(clean))
        counted = (labels != IGNORE_INDEX).sum().clamp(min=1)
        loss = nll_loss(mixed, labels, reduction="sum") / counted + self.contamination.penalty()
        # Logged once an epoch: on a small backbone, logging costs as much as the step.
        self._losses.append(loss.detach())
        return loss

    def on_train_epoch_end(self) -> None:
        outputs, labels, is_clean = self._frozen_pass()
        noisy = ~is_clean & (labels != IGNORE_INDEX)
        share = float(noisy.sum() / (labels != IGNORE_INDEX).sum())
        outputs, labels = outputs[noisy], labels[noisy]
        if len(labels) == 0:
            raise ValueError("The epoch had no noisy rows, so there is nothing to estimate T from.")
        if self.uses_em:
            for _ in range(_EM_STEPS):
                self.contamination.maximize(self.contamination.expected_counts(outputs, labels))
        else:
            self._descend(outputs, labels, share)
        if self.trainer.world_size > 1:
            for weight in self.contamination.parameters():
                weight.copy_(distributed.from_first_rank(weight))
        if self._losses:
            self.log("loss", torch.stack(self._losses).mean(), prog_bar=True, sync_dist=True)
            self._losses.clear()
        self.log("epsilon", self.contamination.current_epsilon(), prog_bar=True, sync_dist=True)

    def _frozen_pass(self) -> list[Tensor]:
        """Log-probabilities, labels and the clean flag of the epoch's rows, from all ranks."""
        trainer, parts = self.trainer, []
        limit = None if math.isinf(trainer.num_training_batches) else trainer.num_training_batches
        with evaluating(self.backbone):
            for batch in islice(trainer.train_dataloader, limit):  # type: ignore[arg-type]
                batch = before_transfer(self, batch)
                inputs, labels, is_clean = _unpack(trainer.strategy.batch_to_device(batch))
                with trainer.precision_plugin.train_step_context():
                    outputs = self(trainer.precision_plugin.convert_input(inputs))
                parts.append((outputs, labels, is_clean.byte()))
        joined = [torch.cat(column) for column in zip(*parts, strict=True)]
        if trainer.world_size > 1:
            sizes = distributed.gather_objects(len(joined[0]))
            joined = [distributed.gather_rows(column, sizes) for column in joined]
        return [*joined[:2], joined[2].bool()]

    def _descend(self, outputs: Tensor, labels: Tensor, share: float) -> None:
        """One pass of Adam steps on Φ. ``share`` weighs the noisy rows as the whole loss does."""
        layer, optimizer = self.contamination, self._noise_optimizer
        optimizer.param_groups[0]["lr"] = self._rate(self.current_epoch)
        size = getattr(self.trainer.train_dataloader, "batch_size", None) or 256
        layer.requires_grad_(True)
        with torch.enable_grad():
            for part, target in zip(outputs.split(size), labels.split(size), strict=True):
                (share * nll_loss(layer(part), target) + layer.penalty()).backward()
                optimizer.step()
                optimizer.zero_grad()
        layer.requires_grad_(False)

    def on_train_start(self) -> None:
        # Loading puts the optimizer's state on the device that Φ is on by now.
        self._noise_optimizer.load_state_dict(self._noise_optimizer.state_dict())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["noise_optimizer"] = self._noise_optimizer.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._noise_optimizer.load_state_dict(checkpoint["noise_optimizer"])


def _unpack(batch: Any) -> tuple[Any, Tensor, Tensor]:
    if not isinstance(batch, Sequence) or len(batch) != 3:
        raise ValueError(
            "NoiseEstimator takes batches of (inputs, labels, is_clean). Make the loader with "
            "`estimator.dataloader(noisy=..., clean=...)`."
        )
    return batch[0], batch[1].long(), batch[2].bool()
