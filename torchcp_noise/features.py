"""Penultimate-layer features of a trained network, for a correction or an estimate of T."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .devices.backend import CPU
from .inputs.arrays import as_tensor, working_dtype
from .inputs.loaders import batches
from .inputs.loaders.heads import find_heads, watching


def extract_features(
    model: nn.Module,
    loader: Iterable[Any],
    *,
    head: str | nn.Module | None = None,
    progress: bool = True,
) -> tuple[Tensor, Tensor]:
    """What the model feeds to its classification head, for every example.

    Args:
        model: the network. It runs in eval mode, which is then undone.
        loader: yields ``(inputs, labels, ...)``, or dicts with a ``"labels"`` entry.
        head: the head, or its name. By default, the ``nn.Linear`` that runs last.
        progress: show a progress bar.

    Returns:
        ``[n, d]`` features and ``[n]`` labels, on the CPU.

    Examples:
        >>> network = torch.nn.Sequential(torch.nn.Linear(16, 8), torch.nn.Linear(8, 4))
        >>> batches = [(embeddings, weak_labels)]
        >>> features, labels = tn.extract_features(network, batches, progress=False)
        >>> features.shape
        torch.Size([3000, 8])
    """
    features, labels = [], []
    with watching(find_heads(model, head)) as head_input, batches.evaluating(model):
        shown = batches.progress_bar(loader, "Extracting features", progress)
        for batch in batches.run_model(model, shown):
            found = head_input.take()
            features.append(found.to(CPU, working_dtype(found), copy=True))
            labels.append(as_tensor(batch.labels, "labels").to(CPU, copy=True))
    if not features:
        raise ValueError("The loader is empty. Pass one that yields (inputs, labels).")
    return torch.cat(features), torch.cat(labels)
