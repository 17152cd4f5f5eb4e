"""A stand-in accelerator that computes on the CPU.

Its tensors report a device of their own. Like a GPU's, they refuse to mix with CPU tensors or to
become NumPy arrays, and every operation that would make the host wait is counted, as is
every kernel launch. Without float64 it stands in for MPS, and refuses what that lacks. It shows
that code is correct off the CPU, and says nothing of its speed there.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

from torchcp_noise.devices import backend

# The one device other than the CPU that every build of torch can name.
DEVICE = torch.device("meta")
_CPU = torch.device("cpu")
_WAITING = {
    "_linalg_check_errors",
    "_local_scalar_dense",
    "_unique2",
    "bincount",
    "equal",
    "masked_select",
    "nonzero",
    "unique_consecutive",
}
_NOT_ON_MPS = ("cummax", "cummin", "slogdet")
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Remote(Tensor):
    inner: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner: Tensor) -> "Remote":
        tensor = Tensor._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), None, inner.dtype,
            device=DEVICE,
        )  # fmt: skip
        tensor.inner = inner
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise RuntimeError("A simulated tensor was used outside `simulated_device`.")

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def __repr__(self) -> str:
        return f"Remote({self.inner})"


class Simulation(TorchDispatchMode):
    def __init__(self, float64: bool) -> None:
        super().__init__()
        self.float64 = float64
        self.waits: Counter[str] = Counter()
        self.launches = 0

    def cost_of(self, call: Callable[[], object]) -> str:
        """The waits and the launches of this one call, as a table's cell."""
        self.waits.clear()
        self.launches = 0
        call()
        return f"{self.waits.total()}, {self.launches:,}"

    def _refuse(self, name: str, func: Any) -> None:
        """What MPS lacks in some supported torch, and what deterministic CUDA refuses."""
        lacking = not self.float64 and any(part in name for part in _NOT_ON_MPS)
        if lacking or (name == "median" and func is not torch.ops.aten.median.default):
            raise NotImplementedError(f"This device refuses {func}.")

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        remote = any(isinstance(x, Remote) for x in tensors)
        target = kwargs.get("device")
        if not remote and target != DEVICE:
            return func(*args, **kwargs)
        self._refuse(name, func)
        self.launches += not (func.is_view or name.startswith(("empty", "new_empty")))
        stays = remote if target is None else target == DEVICE
        mixed = remote and any(not isinstance(x, Remote) and x.ndim for x in tensors)
        if name == "copy_":
            stays = isinstance(args[0], Remote)
        elif mixed and not (name in _INDEXING and isinstance(args[0], Remote)):
            raise RuntimeError(f"{name} got tensors on two devices")
        masked = name in _INDEXING and any(x is not None and x.dtype == torch.bool for x in args[1])
        moved = (name == "_to_copy" and stays != remote) or mixed
        if name in _WAITING or masked or moved:
            self.waits["copy" if moved else name] += 1
        plain, options = tree_map(lambda x: x.inner if isinstance(x, Remote) else x, (args, kwargs))
        if name == "amax" and not self.float64 and plain[0].is_floating_point():
            # As on MPS with torch 2.4, a NaN is skipped.
            plain = (plain[0].nan_to_num(-torch.inf, torch.inf, -torch.inf), *plain[1:])
        result = func(*plain, **(options if target is None else {**options, "device": _CPU}))
        if not stays:
            return result
        return return_and_correct_aliasing(func, args, kwargs, tree_map(self._wrap, result))

    def _wrap(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if value.dtype == torch.float64 and not self.float64:
            raise TypeError("This device has no float64.")
        return Remote(value)


@contextmanager
def simulated_device(float64: bool = True) -> Iterator[Simulation]:
    """Inside the block, ``DEVICE`` holds real values."""
    lacking = backend.WITHOUT_FLOAT64 | (set() if float64 else {DEVICE.type})
    with mock.patch.object(backend, "WITHOUT_FLOAT64", lacking), Simulation(float64) as state:
        yield state
