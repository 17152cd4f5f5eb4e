"""Everything that depends on the device: precision, chunk sizes, draws and CPU shortcuts.

Each shortcut has a pure-torch twin, which accelerators and the compiler take.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import torch_private

CPU = torch.device("cpu")
WITHOUT_FLOAT64 = frozenset({"mps"})

# A CPU chunk stays in cache. An accelerator chunk is large, so that launches are few.
CPU_CHUNK = 1 << 18
ACCELERATOR_CHUNK = 1 << 24


def is_traced() -> bool:
    """Whether a compiler or an exporter is recording this call, for batches of any size."""
    tracing = torch.jit.is_tracing  # type: ignore[attr-defined]
    if torch.compiler.is_compiling() or tracing():  # type: ignore[no-untyped-call]
        return True
    return torch_private.is_proxy_traced()


def numpy_safe(tensor: Tensor) -> bool:
    """Whether NumPy may read the values: a plain CPU tensor, and nothing that watches torch."""
    if is_traced() or type(tensor) is not Tensor or tensor.device.type != "cpu":
        return False
    return not torch_private.is_watched()


def has_float64(device: torch.device) -> bool:
    """Whether the device can hold float64 tensors."""
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    return device.type not in WITHOUT_FLOAT64


def wide_device(device: torch.device) -> torch.device:
    """Where to take float64 sums of data that lives on ``device``."""
    return device if has_float64(device) else CPU


def rounded_up_to_float32(tensor: Tensor) -> Tensor:
    """The least float32 numbers that are not below these."""
    narrow = tensor.float()
    return torch.where(
        narrow < tensor, narrow.nextafter(torch.full_like(narrow, torch.inf)), narrow
    )


def deliver(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a result to ``device``. Where float64 must narrow, round up, towards larger sets."""
    if tensor.dtype == torch.float64 and not has_float64(device):
        tensor = rounded_up_to_float32(tensor)
    return tensor.to(device)


def scalar(value: float, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A 0-dim tensor on the device of ``like``, made without a copy from the host."""
    return torch.full((), value, dtype=dtype or like.dtype, device=like.device)


def moved(device: torch.device, *tensors: Tensor) -> list[Tensor]:
    """The tensors on ``device``. Those from one other device take a single copy, and one wait."""
    found, away = list(tensors), [i for i, x in enumerate(tensors) if x.device != device]
    if len(away) < 2 or len({tensors[i].device for i in away}) > 1:
        return [tensor.to(device) for tensor in tensors]
    # With the widest type first, each starts at a multiple of its own width.
    away.sort(key=lambda i: -tensors[i].itemsize)
    parts = [tensors[i].contiguous().view(-1).view(torch.uint8) for i in away]
    pieces = torch.cat(parts).to(device).split([len(part) for part in parts])
    for i, piece in zip(away, pieces, strict=True):
        found[i] = piece.view(tensors[i].dtype).view(tensors[i].shape).clone()
    return found


def empty(like: Tensor, dtype: torch.dtype) -> Tensor:
    """A blank tensor in the shape of ``like``. NumPy asks for huge pages, which fill far faster."""
    if not numpy_safe(like) or like.numel() < ACCELERATOR_CHUNK:
        return like.new_empty(like.shape, dtype=dtype)
    blank = torch.from_numpy(np.empty(like.numel() * dtype.itemsize, np.uint8))
    return blank.view(dtype).view(like.shape)


def selected(values: Tensor, mask: Tensor) -> Tensor:
    """``values[mask]``, which NumPy finds several times faster than torch does on a CPU."""
    return torch.from_numpy(values.numpy()[mask.numpy()]) if numpy_safe(values) else values[mask]


def chunk_size(device: torch.device, cpu_scale: int = 1) -> int:
    """How many items to work on at once."""
    return cpu_scale * CPU_CHUNK if device.type == "cpu" else ACCELERATOR_CHUNK


def chunks(rows: int, width: int, device: torch.device, cpu_scale: int = 1) -> Iterator[slice]:
    """Slices of ``rows`` that bound the working memory when each row has ``width`` items."""
    step = max(1, chunk_size(device, cpu_scale) // width)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Turn autocast off on the device, if it is on."""
    # The compiler of torch 2.4 cannot trace `is_autocast_available`.
    available = device.type in ("cpu", "cuda") or torch.amp.is_autocast_available(device.type)
    if available and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def cpu_by_default() -> AbstractContextManager[Any]:
    """For calls into libraries that make tensors without naming a device."""
    # In torch 2.4, `get_default_device` does not see a `with torch.device(...)` block.
    return nullcontext() if torch.empty(0).device == CPU else CPU


@contextmanager
def lasting_tensors(gradients: bool = False) -> Iterator[None]:
    """Make tensors that outlive the caller's ``inference_mode``, and by default hold no graph."""
    with torch.inference_mode(False), torch.set_grad_enabled(gradients):
        yield


def uniform(
    count: int,
    generator: torch.Generator | None,
    device: torch.device,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """``[count]`` draws from [0, 1) on ``device``, wherever the generator lives."""
    if generator is None:
        return torch.rand(count, dtype=dtype, device=device)
    return torch.rand(count, generator=generator, dtype=dtype, device=generator.device).to(device)


def spawn(
    generator: torch.Generator | None, offset: int = 0, device: torch.device = CPU
) -> torch.Generator:
    """A generator of its own, seeded by a draw from this one.

    People seed several generators alike, and draws that a proof takes as independent must stay so.
    """
    source = CPU if generator is None else generator.device
    seed = int(torch.randint(1 << 62, (), generator=generator, device=source))
    return torch.Generator(device).manual_seed(seed + offset)


def state_of(generator: torch.Generator) -> bytes:
    """A generator's state. Unlike its tensor, this outlives the start of a spawned process."""
    return generator.get_state().numpy().tobytes()


def restored(state: bytes, device: torch.device = CPU) -> torch.Generator:
    """The generator that had this ``state_of``."""
    return torch.Generator(device).set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))


def normal(
    shape: tuple[int, int], generator: torch.Generator | None, device: torch.device
) -> Tensor:
    """Standard normal float32 draws on ``device``, wherever the generator lives."""
    source = device if generator is None else generator.device
    return torch.randn(shape, generator=generator, dtype=torch.float32, device=source).to(device)
