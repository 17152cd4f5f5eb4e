"""One call from clean and noisy examples to a noise model."""

import copy
import math
from typing import Any, Literal

import torch
from torch import nn

from ..devices.backend import CPU, cpu_by_default
from ..inputs.arguments import choice, integer, number
from ..inputs.labels import LabelReader
from ..inputs.names import named
from ..inputs.types import Classes
from ..inputs.warnings import NoiseMismatchWarning, SmallSampleWarning, warn
from ..noise import held_out
from ..noise.contamination import (
    Contamination,
    LogDetContamination,
    RandomizedResponseContamination,
    SoftmaxContamination,
)
from ..noise.model import NoiseModel
from ..noise.pairs import FAMILIES
from . import backbones
from .crossfit import CrossFit
from .datasets import (
    JointDataset,
    Labelled,
    check_same_features,
    following,
    read_examples,
    same_columns,
)
from .estimator import NoiseEstimator
from .quiet import contained, train

_MIN_EPOCHS, _MAX_EPOCHS, _START = 15, 100, 0.05
_PAPER_RATES = [5e-2] * 100 + [1e-3] * 100
# The library's own backbones are small, and take more folds and fewer, larger steps.
_FOLDS, _OWN_FOLDS = 3, 4
_MEET = 0.4


def estimate_noise(
    *,
    noisy: Any,
    clean: Any,
    num_classes: int | None = None,
    family: Literal["general", "randomized_response"] = "general",
    backbone: nn.Module | str | None = None,
    logdet: float = 0.0,
    seed: int = 0,
    recipe: Literal["default", "paper"] = "default",
    progress: bool = True,
    classes: Classes | None = None,
) -> NoiseModel:
    """Estimate T from many noisy examples and a few clean ones, which may all be easy.

    Training runs on the device of the noisy features, or of a given backbone. It writes no files,
    and leaves the global random generators as they were. If held-out rows cast doubt on the
    estimate, it raises ``NoiseMismatchWarning``. A calibration caps the estimate by its own rows,
    unless ``NoiseModel.capped`` has done so.

    Args:
        noisy: ``(features, labels)``, or a dataset of such examples.
        clean: the same, with true labels. Their noisy labels are not needed.
        num_classes: K, unless ``classes`` gives it.
        family: ``"general"`` or ``"randomized_response"``.
        backbone: None to choose by held-out likelihood, ``"mlp"`` or ``"linear"`` to choose among
            those alone, or a module from features to logits, of which copies are trained.
        logdet: the weight γ of the penalty −γ log |det T|. Use 0.1 when some classes are rare.
        seed: seeds the initial weights and the order of the batches.
        recipe: ``"default"``, or ``"paper"`` for the slower recipe of Appendix D.6.
        progress: show a progress bar.
        classes: the values that labels take, in the order of the outputs' columns.

    Examples:
        >>> noisy = embeddings[200:], noisy_labels[200:]
        >>> clean = embeddings[:200], true_labels[:200]
        >>> options = {"family": "randomized_response", "backbone": "linear", "progress": False}
        >>> tn.lightning.estimate_noise(noisy=noisy, clean=clean, num_classes=4, **options)
        NoiseModel...
    """
    reader = following(LabelReader.checked(num_classes, classes), noisy, clean)
    seed = integer(seed, "seed", 0)
    size, paper = reader.num_classes, choice(recipe, "recipe", ("default", "paper")) == "paper"
    given = isinstance(backbone, nn.Module)
    kind = None if backbone is None or given else choice(backbone, "backbone", ("mlp", "linear"))
    with contained(), torch.inference_mode(False), torch.enable_grad(), cpu_by_default():
        start, names = _contamination(size, family, logdet, _START), reader.naming
        torch.default_generator.manual_seed(seed)
        if isinstance(backbone, nn.Module):
            device = next((weight.device for weight in backbone.parameters()), CPU)
        else:
            noisy, clean = _standardized(noisy, clean, reader)
            device, reader, width = noisy[0].device, LabelReader(size), noisy[0].shape[1]
            torch.default_generator.manual_seed(seed)
            backbone = backbones.paper_backbone(width, size, kind != "linear") if paper else None
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        if backbone is None:
            networks = backbones.candidates(_OWN_FOLDS, width, size, kind)
            features = backbones.expanded(torch.cat([noisy[0], clean[0]]))
            noisy, clean = (
                (features[: len(noisy[0])], noisy[1]),
                (features[len(noisy[0]) :], clean[1]),
            )
        else:
            networks = {type(backbone).__name__: backbones.Copies(backbone, _FOLDS)}
        dataset = JointDataset(noisy, clean, reader)
        if backbone is not None and paper:
            estimator = NoiseEstimator(
                copy.deepcopy(backbone).train(),
                _contamination(size, family, logdet, 1e-6),
                update="gradient",
                learning_rate=_PAPER_RATES,
            )
            train(estimator, dataset.loader(128, shuffle=True), device, progress)
        fit = _cross_fit(list(networks.values()), start, dataset, backbone is None, paper)
        train(fit, fit.loader, device, progress)
        noise, history = _conclude(
            fit, start, tuple(networks), estimator.noise_model() if paper else None
        )
    noise = noise.described_as(naming=names)
    noise.history, noise.needs_cap = history, True
    if doubts := history.doubts(noise.epsilon):
        warn(
            f"The estimate of epsilon, {noise.epsilon:.2f}, cannot be trusted: "
            f"{', and '.join(doubts)}. Too much noise loses coverage. `plots.plot_estimate(noise)` "
            "shows the evidence. Use the default backbone and recipe, more rows, or `plan_audit`, "
            "which needs no estimate.",
            NoiseMismatchWarning,
        )
    return noise


def _cross_fit(
    networks: list[nn.Module], start: Contamination, dataset: JointDataset, own: bool, paper: bool
) -> CrossFit:
    """The held-out fit. For the paper's recipe it only checks, so it trains as that does."""
    batch_size = 128 if paper else min(max(len(dataset) // 10, 32), 512) if own else 256
    fit = CrossFit(networks, start, dataset, _OWN_FOLDS if own else _FOLDS, batch_size, not paper)
    steps, rate = (400, 2e-2) if own else (1100, 1e-2)
    epochs = min(max(math.ceil(steps / len(fit.loader)), _MIN_EPOCHS), _MAX_EPOCHS)
    # Constant for half of the epochs, and then falling towards zero.
    fit.rates = [rate * min(1, 2 * (1 - epoch / epochs)) for epoch in range(epochs)]
    fit.rates = _PAPER_RATES if paper else fit.rates
    return fit


def _conclude(
    fit: CrossFit, start: Contamination, names: tuple[str, ...], noise: NoiseModel | None
) -> tuple[NoiseModel, held_out.History]:
    """The estimate of the backbone with the least held-out loss, unless ``noise`` is given."""
    losses = torch.stack(fit.losses)
    chosen = int(losses[:, :, 1].nan_to_num(torch.inf).amin(0).argmin())
    epoch, rows = fit.best[chosen]
    if not rows.outputs.isfinite().all():
        raise ValueError("The backbone's outputs became infinite or NaN. Standardize its inputs.")
    layer, sharpness = held_out.refit(start, rows)
    folds = (rows.select(rows.fold == fold) for fold in range(fit.folds))
    by_fold = tuple(float(held_out.refit(start, fold)[0].current_epsilon()) for fold in folds)
    kept = torch.stack(fit.kept)[:, chosen]
    if noise is None:
        # A backbone's errors on held-out rows pass for noise, while on its training rows it has
        # learnt some noise away. If those show less, the estimate goes part of the way there.
        ratio = float((1 - kept[epoch].mean()) / (1 - layer.kept().mean().cpu()).clamp(min=1e-9))
        noise = layer.noise_model().scaled(min(1.0, 1 - _MEET * (1 - ratio)))
    return noise, held_out.History(names, losses, kept, chosen, epoch, sharpness, by_fold)


def _contamination(size: int, family: str, logdet: float, start: float) -> Contamination:
    gamma = number(logdet, "logdet", 0, math.inf, "[)")
    if choice(family, "family", FAMILIES) == "general":
        if gamma:
            return LogDetContamination(size, gamma, epsilon=start)
        return SoftmaxContamination(size, epsilon=start)
    if gamma:
        raise ValueError("`logdet` regularizes a general matrix. Pass family='general' with it.")
    return RandomizedResponseContamination(size, epsilon=start)


def _standardized(noisy: Any, clean: Any, reader: LabelReader) -> tuple[Labelled, Labelled]:
    sources = zip(same_columns(noisy, clean), ("noisy", "clean"), strict=True)
    noisy, clean = (read_examples(source, name, reader) for source, name in sources)
    check_same_features(noisy, clean)
    size = reader.num_classes
    if missing := (torch.bincount(clean[1], minlength=size) == 0).nonzero()[:, 0].tolist():
        warn(
            f"{len(missing)} of {size} classes have no clean example "
            f"({named(missing, reader.naming.columns)}), so nothing anchors their part of the "
            "estimate. Add some, or regularize with `logdet=0.1`.",
            SmallSampleWarning,
        )
    device, dtype = noisy[0].device, torch.get_default_dtype()
    first, second = (x.reshape(len(x), -1).to(device, dtype) for x, _ in (noisy, clean))
    spread, centre = torch.std_mean(torch.cat([first, second]), 0)
    spread = spread.masked_fill(spread == 0, 1)
    return ((first - centre) / spread, noisy[1]), ((second - centre) / spread, clean[1])
