"""The conventions of loaders and models: what is in a batch, and how to call a model on it."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DistributedSampler
from tqdm import tqdm

from .arrays import as_tensor

_LABEL_KEYS = ("labels", "label", "targets", "target", "y")
_INPUT_KEYS = ("pixel_values", "input_ids", "inputs", "input", "images", "image", "features", "x")


class Batch(NamedTuple):
    """A model's outputs on a batch, the labels, and the number of examples."""

    outputs: Any
    labels: Any
    size: int


def split_batch(batch: Any) -> tuple[Any, Any]:
    """Inputs and labels of an ``(inputs, labels, ...)`` sequence, or of a dict."""
    if isinstance(batch, Mapping):
        key = next((key for key in _LABEL_KEYS if key in batch), None)
        if key is None:
            raise ValueError(f"A batch with keys {list(batch)} has no labels. Name them 'labels'.")
        return {name: value for name, value in batch.items() if name != key}, batch[key]
    if isinstance(batch, Sequence) and len(batch) >= 2:
        return batch[0], batch[1]
    raise ValueError(
        f"A batch is a {type(batch).__name__} with no labels. The loader must yield "
        "(inputs, labels, ...) or a dict with a 'labels' entry."
    )


def main_input(inputs: Mapping[str, Any]) -> Any:
    """The one entry of a dict that a model with a single argument should get."""
    keys = [key for key in _INPUT_KEYS if key in inputs][:1] or list(inputs)
    if len(keys) != 1:
        raise ValueError(
            f"Cannot tell which of {keys} is the model's input. Name the entries after the "
            "arguments of its `forward`, or name the input 'inputs'."
        )
    return inputs[keys[0]]


def call_model(model: Callable[..., Any], inputs: Any) -> Any:
    """Call the model. A dict is spread over the arguments that its ``forward`` names."""
    if not isinstance(inputs, Mapping):
        return model(inputs)
    original = getattr(model, "_orig_mod", model)  # torch.compile hides the signature
    parameters = inspect.signature(getattr(original, "forward", original)).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return model(**inputs)
    named = {name: value for name, value in inputs.items() if name in parameters}
    if next(iter(parameters), None) in named:
        return model(**named)
    return model(main_input({k: v for k, v in inputs.items() if k not in named}), **named)


def to_model(inputs: Any, model: Any) -> Any:
    """Move the tensors in ``inputs`` to the model's device."""
    if isinstance(inputs, Mapping):
        return {name: to_model(value, model) for name, value in inputs.items()}
    if type(inputs) in (list, tuple):
        return type(inputs)(to_model(value, model) for value in inputs)
    if not isinstance(model, nn.Module):
        return inputs
    if isinstance(inputs, np.ndarray) and inputs.dtype.kind in "biuf":
        inputs = as_tensor(inputs, "inputs")
    weight = next(chain(model.parameters(), model.buffers()), None)
    return inputs.to(weight.device) if isinstance(inputs, Tensor) and weight is not None else inputs


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Eval mode without gradients. Each submodule gets its own mode back, whatever happens."""
    modes = {m: m.training for m in model.modules()} if isinstance(model, nn.Module) else {}
    try:
        if modes:
            model.eval()
        with torch.no_grad():
            yield
    finally:
        # Parents come first, and `train` may be overridden to do more than set the flag.
        for module, training in modes.items():
            if module.training != training:
                module.train(training)
        for module, training in modes.items():
            module.training = training


def _leading_size(value: Any) -> int | None:
    if isinstance(value, Tensor | np.ndarray):
        return len(value) if value.ndim else None
    items = value.values() if isinstance(value, Mapping) else value
    if not isinstance(value, Mapping | list | tuple):
        return None
    return next((size for item in items if (size := _leading_size(item)) is not None), None)


def run_model(model: Callable[..., Any], batches: Iterable[Any]) -> Iterator[Batch]:
    """The model's outputs on each batch."""
    for batch in batches:
        inputs, labels = split_batch(batch)
        size = _leading_size(labels) or len(labels)
        yield Batch(call_model(model, to_model(inputs, model)), labels, size)


def progress_bar(loader: Iterable[Any], title: str, shown: bool) -> Iterable[Any]:
    """The loader, with a bar that disappears when it is done."""
    return tqdm(loader, desc=title, unit="batch", leave=False, disable=not shown)


def unpadded_size(loader: Any) -> int | None:
    """How many of this rank's examples come before the repeat that DistributedSampler pads in."""
    for holder in (
        loader,
        getattr(loader, "batch_sampler", None),
        getattr(loader, "sampler", None),
    ):
        sampler = getattr(holder, "sampler", None)
        if isinstance(sampler, DistributedSampler):
            total = len(sampler.dataset)  # type: ignore[arg-type]
            return len(range(sampler.rank, total, sampler.num_replicas))
    return None
