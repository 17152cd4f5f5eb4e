"""Section 6.2's alternating fit, for several backbones at once, each judged on held-out rows."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from ..inputs.arrays import IGNORE_INDEX, working_dtype
from ..inputs.loaders.batches import evaluating
from ..noise.contamination import Contamination
from ..noise.held_out import HeldOutRows, em_step
from .backbones import Shortcut
from .datasets import JointDataset
from .estimator import scheduled

_EM_STEPS, _FROZEN_BATCH = 3, 8192
# The epochs over which a backbone's pace is taken.
_PACE = 4


class _Folded(JointDataset):
    """A dataset whose batches also say which fold each row is held out of."""

    def __init__(self, dataset: JointDataset, folds: int) -> None:
        vars(self).update(vars(dataset))
        sizes = [len(part) for part in self.parts]
        self.folds = torch.cat([torch.randperm(size) % folds for size in sizes])

    def __getitems__(self, indices: list[int]) -> Any:
        return *super().__getitems__(indices), self.folds[indices]


class CrossFit(LightningModule):
    """Each backbone gives ``[folds, n, K]`` logits, and each fold has its own contamination layer.

    Attributes:
        losses: by epoch, each backbone's mean loss on its training rows and on held-out ones.
            It is NaN once the backbone has dropped out.
        kept: by epoch, the diagonal of each backbone's T, averaged over the folds.
        best: for each backbone, the epoch with the least held-out loss, and its held-out rows.
            Unless it ``stops`` early, that is the last epoch.
    """

    def __init__(
        self,
        backbones: Sequence[nn.Module],
        layer: Contamination,
        dataset: JointDataset,
        folds: int,
        batch_size: int,
        stops: bool,
    ) -> None:
        super().__init__()
        self.backbones, self.folds, self.stops = nn.ModuleList(backbones), folds, stops
        count = len(backbones) * folds
        self.layers = nn.ModuleList(
            copy.deepcopy(layer).requires_grad_(False) for _ in range(count)
        )
        self.rows = _Folded(dataset, folds)
        self.loader = self.rows.loader(batch_size, shuffle=True)
        self.rates: list[float] = []
        self.losses: list[Tensor] = []
        self.kept: list[Tensor] = []
        self._running = list(range(len(backbones)))
        self.best: dict[int, tuple[int, HeldOutRows]] = {}

    def configure_optimizers(self) -> Any:
        return scheduled(self.backbones, self.rates, 1e-2)

    def _log_probabilities(self, backbone: nn.Module, inputs: Any) -> Tensor:
        logits: Tensor = backbone(inputs)
        self._layers_of(0)[0].check_width(logits)
        # With the classes before the rows, a softmax over a few of them is vectorized.
        return logits.to(working_dtype(logits)).transpose(1, 2).contiguous().log_softmax(1)

    def _layers_of(self, index: int) -> list[Contamination]:
        return list(self.layers[index * self.folds : (index + 1) * self.folds])  # type: ignore[arg-type]

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        inputs, labels, is_clean, fold = batch
        networks = [self.backbones[index] for index in self._running]
        clean = torch.stack([self._log_probabilities(network, inputs) for network in networks])
        known, size = labels.clamp(min=0), clean.shape[2]
        layers = [layer for index in self._running for layer in self._layers_of(index)]
        chances = torch.stack([layer.log_chances(known).T for layer in layers])
        exact = known == torch.arange(size, device=known.device)[:, None]
        chances = torch.where(is_clean, exact.float().log(), chances.view(clean.shape))
        trains = fold != torch.arange(self.folds, device=fold.device)[:, None]
        trains &= labels != IGNORE_INDEX
        weights = trains / trains.sum(1, keepdim=True).clamp(min=1)
        # The shift keeps a hopeless row's gradient, and the floor keeps denormal numbers out.
        joint = clean + chances
        peak = joint.detach().amax(2, keepdim=True)
        likelihood = (joint - peak).clamp(min=-30).exp().sum(2).log() + peak[:, :, 0]
        penalty = sum(x.penalty() for x in networks if isinstance(x, Shortcut))
        loss: Tensor = penalty - (likelihood * weights).sum()
        return loss

    def _frozen_pass(self, backbone: nn.Module) -> tuple[Tensor, HeldOutRows]:
        """Every fold's ``[folds, n, K]`` log-probabilities, and the rows as they were held out."""
        size, parts = _FROZEN_BATCH if self.rows.joined else self.loader.batch_size, []
        with evaluating(backbone):
            for batch in self.rows.loader(size or 1):
                inputs, *rest = self.trainer.strategy.batch_to_device(batch)
                outputs = self._log_probabilities(backbone, inputs).permute(2, 0, 1)
                parts.append([x[rest[0] != IGNORE_INDEX] for x in (outputs, *rest)])
        outputs, labels, is_clean, fold = (torch.cat(x) for x in zip(*parts, strict=True))
        held_out = outputs[torch.arange(len(fold), device=fold.device), fold]
        return outputs.transpose(0, 1), HeldOutRows(held_out, labels, is_clean, fold)

    def _update(self, index: int) -> tuple[Tensor, HeldOutRows]:
        """Update one backbone's layers. Returns its two losses, and its held-out rows."""
        outputs, rows = self._frozen_pass(self.backbones[index])
        totals = outputs.new_zeros(2)
        for fold, (layer, own) in enumerate(zip(self._layers_of(index), outputs, strict=True)):
            seen, trains = rows._replace(outputs=own), rows.fold != fold
            noisy = seen.select(trains & ~rows.is_clean)
            for _ in range(_EM_STEPS):
                em_step(layer, noisy, len(own))
            each = seen.losses(layer)
            totals += torch.stack(
                [(each * trains).sum() / (self.folds - 1), (each * ~trains).sum()]
            )
        return totals.cpu() / len(rows.labels), rows

    def on_train_epoch_end(self) -> None:
        losses = torch.full((len(self.backbones), 2), torch.nan)
        for index in self._running:
            losses[index], rows = self._update(index)
            least = min((float(x[index, 1]) for x in self.losses), default=torch.inf)
            if not self.stops or index not in self.best or losses[index, 1] < least:
                self.best[index] = self.current_epoch, rows
        self.losses.append(losses)
        diagonals = [layer.kept() for i in range(len(losses)) for layer in self._layers_of(i)]
        self.kept.append(torch.stack(diagonals).view(len(losses), self.folds, -1).mean(1).cpu())
        if len(self.losses) >= 2 * _PACE:
            # A backbone drops out once it could not catch the leader at its recent pace.
            history = torch.stack(self.losses)[:, :, 1].nan_to_num(torch.inf)
            now, earlier = history.amin(0), history[:-_PACE].amin(0)
            hope = now - (earlier - now) * (len(self.rates) - len(history)) / _PACE
            self._running = [i for i in self._running if not hope[i] > now.min()]
