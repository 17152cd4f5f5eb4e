"""The conventions of loaders and models: what is in a batch, and how to call a model on it."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ...devices.torch_private import uncompiled
from ..arrays import as_tensor
from ..outputs import unwrap

_LOG_INTERVAL = 60.0
_LABEL_KEYS = ("labels", "label", "targets", "target", "y")
_INPUT_KEYS = ("pixel_values", "input_ids", "inputs", "input", "images", "image", "features", "x")


GroupPlace = str | int | Callable[[Any], Any] | None


class Window(NamedTuple):
    """Where a batch stands among a loader's examples.

    Attributes:
        first: how many examples came before it.
        end: under a ``DistributedSampler``, the count from which on the examples are padding.
    """

    first: int
    end: int | None


class Batch(NamedTuple):
    """A model's outputs with their labels and groups, as the user gave them.

    Attributes:
        size, window: for a loader's batch, its number of examples and their place.
    """

    outputs: Any
    labels: Any
    groups: Any = None
    size: int = 0
    window: Window | None = None


def label_place(batch: Any) -> str | int | None:
    """The key or index of the labels in an ``(inputs, labels, ...)`` sequence or a dict."""
    if isinstance(batch, Mapping):
        return next((key for key in _LABEL_KEYS if key in batch), None)
    return 1 if isinstance(batch, Sequence) and len(batch) >= 2 else None


def split_batch(batch: Any, labelled: bool = True) -> tuple[Any, Any]:
    """Inputs and labels of a batch. Unless it must be ``labelled``, the labels may be None."""
    key = label_place(batch)
    if isinstance(batch, Mapping):
        if key is None and labelled:
            raise ValueError(f"A batch with keys {list(batch)} has no labels. Name them 'labels'.")
        return {name: value for name, value in batch.items() if name != key}, batch.get(key)
    if key is not None:
        return batch[0], batch[1]
    if labelled:
        raise ValueError(
            f"A batch is a {type(batch).__name__} with no labels. The loader must yield "
            "(inputs, labels, ...) or a dict with a 'labels' entry."
        )
    return batch[0] if isinstance(batch, list | tuple) else batch, None


def check_group_place(source: Any) -> GroupPlace:
    """``groups=`` of a call that reads a loader."""
    if not (source is None or isinstance(source, str | int) or callable(source)):
        raise ValueError(
            f"`groups` is a {type(source).__name__}. With a loader, it says where a batch holds "
            "them: a key, an index such as 2, or a function of the batch."
        )
    return source  # type: ignore[no-any-return]


def _take_groups(batch: Any, source: GroupPlace) -> tuple[Any, Any]:
    """The batch without an entry that is no input of the model, and its groups."""
    if source is None or callable(source):
        return batch, source and source(batch)
    try:
        groups = batch[source]
    except (KeyError, IndexError, TypeError):
        raise ValueError(f"A batch has no entry {source!r}, where `groups` should be.") from None
    if isinstance(batch, Mapping):
        batch = {name: value for name, value in batch.items() if name != source}
    return batch, groups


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
    original = uncompiled(model)  # torch.compile hides the signature
    original = getattr(original, getattr(original, "takes_arguments_of", ""), original)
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


def run_model(
    model: Callable[..., Any],
    batches: Iterable[Any],
    source: GroupPlace = None,
    labelled: bool = True,
) -> Iterator[Batch]:
    """The model's outputs on each batch."""
    for batch in batches:
        batch, groups = _take_groups(batch, source)
        inputs, labels = split_batch(batch, labelled)
        outputs = call_model(model, to_model(inputs, model))
        counted = unwrap(outputs) if labels is None else labels
        size = _leading_size(counted) or (len(counted) if getattr(counted, "ndim", 1) else 1)
        yield Batch(outputs, labels, groups, size)


def progress_bar(
    items: Iterable[Any], title: str, shown: bool, unit: str = "batch"
) -> Iterable[Any]:
    """The items, with a bar that disappears when it is done."""
    # In a log, every redraw stays as a line of its own.
    pause = 0.1 if sys.stderr is not None and sys.stderr.isatty() else _LOG_INTERVAL
    options: dict[str, Any] = {"mininterval": pause, "maxinterval": max(10, 2 * pause)}
    return tqdm(items, desc=title, unit=unit, leave=False, disable=not shown, **options)
