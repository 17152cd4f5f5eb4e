"""Catching what a network feeds to its classification head, which serves as its features."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from ...devices import backend, torch_private


def find_heads(model: nn.Module, head: str | nn.Module | None) -> list[nn.Module]:
    """The modules that may be the head: the one given or named, or else every ``nn.Linear``."""
    modules = dict(model.named_modules())
    if head is None:
        return [module for module in modules.values() if isinstance(module, nn.Linear)]
    if isinstance(head, str) and head not in modules:
        raise ValueError(f"The model has no submodule {head!r}. See `model.named_modules()`.")
    return [modules[head] if isinstance(head, str) else head]


class HeadInput:
    """A forward pre-hook that keeps the input of whichever head ran last."""

    def __init__(self) -> None:
        self._latest: Tensor | None = None
        # A server may run one model on several threads, and each must get its own rows' features.
        self._thread = None if backend.is_traced() else threading.get_ident()

    def __call__(self, head: nn.Module, arguments: tuple[Any, ...]) -> None:
        if arguments and (self._thread is None or self._thread == threading.get_ident()):
            self._latest = arguments[0]

    def take(self) -> Tensor:
        """The ``[n, d]`` features of the batch that the model has just run on."""
        found, self._latest = self._latest, None
        if found is None:
            raise ValueError("No classification head ran. Name the model's with `head=`.")
        return found.flatten(1)


@contextmanager
def watching(heads: list[nn.Module]) -> Iterator[HeadInput]:
    """Hook the heads inside the block, and leave them as they were."""
    watcher = HeadInput()
    traced = heads if backend.is_traced() else []
    handles = [] if traced else [head.register_forward_pre_hook(watcher) for head in heads]
    before = [torch_private.pre_hooks(head) for head in traced]
    for place, head in enumerate(traced):
        torch_private.swap_pre_hooks(head, {**before[place], -1: watcher})
    try:
        yield watcher
    finally:
        for handle in handles:
            handle.remove()
        for place, head in enumerate(traced):
            torch_private.swap_pre_hooks(head, before[place])
