"""What the package needs from torch and can only reach through private names."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn


def is_proxy_traced() -> bool:
    """Whether ``make_fx`` is recording this call."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


def is_watched() -> bool:
    """Whether a dispatch mode, ``vmap`` or ``grad`` is active. None sees what NumPy does."""
    modes = torch._C._len_torch_dispatch_stack()
    return modes > 0 or torch._C._functorch.peek_interpreter_stack() is not None


def extension_file() -> str:
    """The path of torch's compiled library, through which its OpenMP runtime can be reached."""
    return str(torch._C.__file__)


def uncompiled(model: Any) -> Any:
    """The module inside what ``torch.compile`` returned. Anything else comes back as it is."""
    return getattr(model, "_orig_mod", model)


def swap_pre_hooks(module: nn.Module, hooks: Mapping[int, Callable[..., None]]) -> None:
    """Replace a module's forward pre-hooks. The compiler cannot trace registering one."""
    module._forward_pre_hooks = hooks  # type: ignore[assignment]


def pre_hooks(module: nn.Module) -> Mapping[int, Callable[..., None]]:
    """A module's forward pre-hooks, by their numbers, which count up from zero."""
    return module._forward_pre_hooks


class FixedModule(nn.Module):
    """A module of fitted numbers that are neither parameters nor buffers.

    The numbers follow ``.to(device)`` and travel in ``state_dict``. But no cast such as ``.half()``
    rounds them, no optimizer sees them, and DDP does not broadcast over them. torch offers no
    public hook on ``.to``, so this class maps three private methods to the three below.
    """

    def held_on(self) -> torch.device:
        """The device that the numbers are on."""
        raise NotImplementedError

    def move_to(self, device: torch.device) -> None:
        """Put the numbers on this device."""
        raise NotImplementedError

    def saved_entries(self) -> Mapping[str, Tensor]:
        """The module's part of a ``state_dict``."""
        return {}

    def load_entries(self, entries: Mapping[str, Tensor]) -> tuple[list[str], list[str]]:
        """Take up what ``saved_entries`` gave. Returns the missing and the unexpected keys."""
        return [], list(entries)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Casts leave integers alone, so this learns where `fn` sends tensors and nothing else.
        self.move_to(fn(torch.empty(0, dtype=torch.uint8, device=self.held_on())).device)
        return self

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        destination.update({prefix + key: value for key, value in self.saved_entries().items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        missing, unexpected = self.load_entries(own)
        missing_keys.extend(prefix + key for key in missing)
        unexpected_keys.extend(prefix + key for key in unexpected)
