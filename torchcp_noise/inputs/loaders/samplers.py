"""What a loader visibly does to its rows: padding, shuffling, reweighting or repeating them."""

from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data

from ..warnings import warn


def _inner_sampler(dataset: Any) -> Any:
    """The user's sampler, if this is the data set that Lightning's wrapper makes of it."""
    held = getattr(dataset, "__dict__", {}).values()
    is_wrapper = type(dataset).__module__.startswith(("lightning", "pytorch_lightning"))
    return next((x for x in held if isinstance(x, Iterable)), None) if is_wrapper else None


def _samplers(loader: Any) -> Iterator[Any]:
    """The loader's sampler, and the samplers that it wraps."""
    sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader, "sampler", None) if sampler is None else sampler
    while sampler is not None:
        yield sampler
        # Lightning wraps a sampler as the dataset of a DistributedSampler.
        wrapped = _inner_sampler(getattr(sampler, "dataset", None))
        sampler = getattr(sampler, "sampler", wrapped)


def unpadded_size(loader: Any) -> int | None:
    """How many of this rank's examples come before the repeat that DistributedSampler pads in."""
    for sampler in _samplers(loader):
        if isinstance(sampler, data.DistributedSampler):
            total = len(sampler.dataset)  # type: ignore[arg-type]
            return len(range(sampler.rank, total, sampler.num_replicas))
    return None


def shuffles(loader: Any) -> bool:
    """Whether the rows come in a random order."""
    random = (data.RandomSampler, data.SubsetRandomSampler, data.WeightedRandomSampler)
    return any(
        isinstance(s, random) or getattr(s, "shuffle", None) is True for s in _samplers(loader)
    )


def _has_repeats(indices: Any) -> bool:
    if isinstance(indices, Tensor | np.ndarray):
        indices = indices.tolist()
    if not isinstance(indices, list | tuple):
        return False
    flat = [i for item in indices for i in (item if isinstance(item, list | tuple) else [item])]
    flat = [int(i) if isinstance(i, Tensor) and i.ndim == 0 else i for i in flat]
    flat = [i for i in flat if isinstance(i, int | np.integer)]
    return len(set(flat)) < len(flat)


def _sampler_fault(sampler: Any, rows: int | None) -> str | None:
    name, weights = type(sampler).__name__, getattr(sampler, "weights", None)
    try:
        drawn = len(sampler)
    except (TypeError, NotImplementedError):
        drawn = None
    replaces = getattr(sampler, "replacement", None) is True
    # Without replacement, drawing every row once is a shuffle whatever the weights.
    if isinstance(weights, Tensor | np.ndarray | list) and (replaces or drawn != len(weights)):
        weights = torch.as_tensor(weights)
        if weights.min() != weights.max():
            return f"{name} reweights the rows"
    if replaces or (drawn and rows and drawn > rows):
        return f"{name} repeats rows"
    if _has_repeats(getattr(sampler, "indices", sampler)):
        return "sampler lists some rows more than once"
    return None


def _dataset_repeats(dataset: Any) -> bool:
    if isinstance(dataset, data.Subset):
        return _has_repeats(dataset.indices)
    parts = dataset.datasets if isinstance(dataset, data.ConcatDataset) else []
    return len(set(map(id, parts))) < len(parts) or any(map(_dataset_repeats, parts))


def sampling_fault(loader: Any) -> str | None:
    """Why the loader does not yield each row at most once, and all with the same chance."""
    dataset = getattr(loader, "dataset", None)
    iterable = isinstance(dataset, data.IterableDataset)
    rows = len(dataset) if isinstance(dataset, Sized) and not iterable else None
    faults = [_sampler_fault(sampler, rows) for sampler in _samplers(loader)]
    faults.append("dataset holds some rows more than once" if _dataset_repeats(dataset) else None)
    return next(filter(None, faults), None)


def check_sampling(loader: Any) -> None:
    """Warn of a ``sampling_fault``."""
    if fault := sampling_fault(loader):
        warn(
            f"The calibration loader's {fault}. The guarantee needs rows drawn like the test data, "
            "each counted once, so the sets may be too large or cover too little. Use a plain "
            "DataLoader over the held-out rows."
        )


def check_planned_order(loader: Any) -> None:
    """Refuse a loader that cannot give an audit's rows in the order that it was planned in."""
    if shuffles(loader):
        raise ValueError(
            "The loader shuffles its rows, but an audit needs them in the order that it was "
            "planned in. Pass shuffle=False, to a DistributedSampler too."
        )
    check_sampling(loader)
