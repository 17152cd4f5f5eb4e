"""One call from clean and noisy examples to a noise model."""

import copy
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn
from tqdm import tqdm

from ..devices.backend import CPU, cpu_by_default
from ..inputs.arguments import choice, number, whole
from ..inputs.labels import LabelReader
from ..inputs.warnings import SmallSampleWarning, warn
from ..noise.contamination import (
    Contamination,
    LogDetContamination,
    RandomizedResponseContamination,
    SoftmaxContamination,
)
from ..noise.model import NoiseModel
from ..noise.pairs import FAMILIES
from .backbones import make_backbone
from .estimator import NoiseEstimator
from .pool import Examples, check_same_features, read_examples

# Longer training lets the backbone memorize wrong labels, which understates the noise.
_DEFAULT_STEPS, _MIN_EPOCHS, _MAX_EPOCHS = 1100, 15, 100


def estimate_noise(
    *,
    noisy: Any,
    clean: Any,
    num_classes: int,
    family: str = "general",
    backbone: nn.Module | str | None = None,
    logdet: float = 0.0,
    seed: int = 0,
    recipe: str = "default",
    progress: bool = True,
) -> NoiseModel:
    """Estimate T from many noisy examples and a few clean ones, which may all be easy.

    Training runs on the device of the noisy features, or of a given backbone. It writes no files,
    and leaves the global random generators as they were.

    Args:
        noisy: ``(features, labels)``, or a dataset of such examples.
        clean: the same, with true labels. Their noisy labels are not needed.
        num_classes: K.
        family: ``"general"`` or ``"randomized_response"``.
        backbone: ``"mlp"`` (the default), ``"linear"``, or a module from features to logits, of
            which a copy is trained. One too simple for the data overstates the noise.
        logdet: the weight γ of the penalty −γ log |det T|. Use 0.1 when some classes are rare.
        seed: seeds the initial weights and the order of the batches.
        recipe: ``"default"``, or ``"paper"`` for the slower recipe of Appendix D.6.
        progress: show a progress bar.
    """
    size, seed = whole(num_classes, "num_classes", 2), whole(seed, "seed", 0)
    paper = choice(recipe, "recipe", ("default", "paper")) == "paper"
    with _contained(), torch.inference_mode(False), torch.enable_grad(), cpu_by_default():
        layer = _contamination(size, family, logdet, 1e-6 if paper else 0.05)
        if isinstance(backbone, nn.Module):
            torch.default_generator.manual_seed(seed)
            network = copy.deepcopy(backbone).train()
            device = next((weight.device for weight in network.parameters()), CPU)
        else:
            kind = choice("mlp" if backbone is None else backbone, "backbone", ("mlp", "linear"))
            noisy, clean = _standardized(
                read_examples(noisy, "noisy", LabelReader(size)),
                read_examples(clean, "clean", LabelReader(size)),
            )
            _check_classes(clean, size)
            torch.default_generator.manual_seed(seed)
            network = make_backbone(noisy[0].shape[1], size, kind == "mlp", paper)
            device = noisy[0].device
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        estimator = NoiseEstimator(network, layer, update="gradient" if paper else "auto")
        loader = estimator.dataloader(noisy=noisy, clean=clean, batch_size=128 if paper else 256)
        estimator.rates = [5e-2] * 100 + [1e-3] * 100 if paper else _default_rates(len(loader))
        _train(estimator, loader, device, progress)
        return estimator.noise_model()


def _default_rates(batches: int) -> list[float]:
    """Constant for half of the epochs, and then falling towards zero."""
    epochs = min(max(math.ceil(_DEFAULT_STEPS / batches), _MIN_EPOCHS), _MAX_EPOCHS)
    return [1e-2 * min(1, 2 * (1 - epoch / epochs)) for epoch in range(epochs)]


def _contamination(size: int, family: str, logdet: float, start: float) -> Contamination:
    gamma = number(logdet, "logdet", 0, math.inf, "[)")
    if choice(family, "family", FAMILIES) == "general":
        if gamma:
            return LogDetContamination(size, gamma, epsilon=start)
        return SoftmaxContamination(size, epsilon=start)
    if gamma:
        raise ValueError("`logdet` regularizes a general matrix. Pass family='general' with it.")
    return RandomizedResponseContamination(size, epsilon=start)


def _standardized(noisy: Examples, clean: Examples) -> tuple[Examples, Examples]:
    check_same_features(noisy, clean)
    device, dtype = noisy[0].device, torch.get_default_dtype()
    first, second = (x.reshape(len(x), -1).to(device, dtype) for x, _ in (noisy, clean))
    spread, centre = torch.std_mean(torch.cat([first, second]), 0)
    spread = spread.masked_fill(spread == 0, 1)
    return ((first - centre) / spread, noisy[1]), ((second - centre) / spread, clean[1])


def _check_classes(clean: Examples, size: int) -> None:
    missing = int((torch.bincount(clean[1], minlength=size) == 0).sum())
    if missing:
        warn(
            f"{missing} of {size} classes have no clean example, so nothing anchors their part of "
            "the estimate. Add some, or regularize with `logdet=0.1`.",
            SmallSampleWarning,
        )


def _train(estimator: NoiseEstimator, loader: Any, device: torch.device, progress: bool) -> None:
    epochs = len(estimator.rates)
    with tqdm(total=epochs, desc="Estimating noise", leave=False, disable=not progress) as bar:
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" else 1,
            max_epochs=epochs,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            callbacks=[LambdaCallback(on_train_epoch_end=lambda *_: bar.update())],
            # One local process, even inside a cluster's job.
            plugins=[LightningEnvironment()],
        )
        trainer.fit(estimator, loader)


@contextmanager
def _contained() -> Iterator[None]:
    """Keep Lightning's banners and hints, and every random draw, inside the block."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with isolate_rng(include_cuda=torch.cuda.is_initialized()), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
