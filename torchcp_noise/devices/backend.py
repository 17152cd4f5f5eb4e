"""Everything that depends on the device: precision, chunk sizes, draws and CPU shortcuts.

Each shortcut has a pure-torch twin, which accelerators and the compiler take.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")
WITHOUT_FLOAT64 = frozenset({"mps"})

# A CPU chunk stays in cache. An accelerator chunk is large, so that launches are few.
CPU_CHUNK = 1 << 18
ACCELERATOR_CHUNK = 1 << 24


def is_traced() -> bool:
    """Whether a compiler or an exporter is recording this call, for batches of any size."""
    tracing = torch.jit.is_tracing  # type: ignore[attr-defined]
    return bool(torch.compiler.is_compiling() or tracing())  # type: ignore[no-untyped-call]


def on_host(tensor: Tensor) -> bool:
    """Whether Python can read the values for free: an eager, plain CPU tensor."""
    return not is_traced() and type(tensor) is Tensor and tensor.device.type == "cpu"


def has_float64(device: torch.device) -> bool:
    """Whether the device can hold float64 tensors."""
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    return device.type not in WITHOUT_FLOAT64


def wide_device(device: torch.device) -> torch.device:
    """Where to take float64 sums of data that lives on ``device``."""
    return device if has_float64(device) else CPU


def deliver(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a result to ``device``. Where float64 must narrow, round up, towards larger sets."""
    if tensor.dtype == torch.float64 and not has_float64(device):
        narrow = tensor.float()
        above = narrow.nextafter(torch.full_like(narrow, torch.inf))
        tensor = torch.where(narrow < tensor, above, narrow)
    return tensor.to(device)


def scalar(value: float, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A 0-dim tensor on the device of ``like``, made without a copy from the host."""
    return torch.full((), value, dtype=dtype or like.dtype, device=like.device)


def chunks(rows: int, width: int, device: torch.device, cpu_scale: int = 1) -> Iterator[slice]:
    """Slices of ``rows`` that bound the working memory when each row has ``width`` items."""
    budget = cpu_scale * CPU_CHUNK if device.type == "cpu" else ACCELERATOR_CHUNK
    step = max(1, budget // width)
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
def lasting_tensors() -> Iterator[None]:
    """Make tensors that outlive the caller's ``inference_mode`` and hold no graph."""
    with torch.inference_mode(False), torch.no_grad():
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


def normal(
    shape: tuple[int, int], generator: torch.Generator | None, device: torch.device
) -> Tensor:
    """Standard normal float32 draws on ``device``, wherever the generator lives."""
    source = device if generator is None else generator.device
    return torch.randn(shape, generator=generator, dtype=torch.float32, device=source).to(device)


def sort_values(values: Tensor) -> Tensor:
    """Sort along the last axis. On the CPU, NumPy's vectorized sort is several times faster."""
    if on_host(values):
        return torch.from_numpy(np.sort(values.detach().numpy(), axis=-1))
    # The legacy ONNX exporter cannot take a negative axis.
    return values.sort(dim=values.ndim - 1).values


def sort_rows_in_place(values: Tensor) -> None:
    """Sort each row of a large ``[n, K]`` tensor, in bounded memory."""
    if not on_host(values):
        for part in chunks(values.shape[0], values.shape[1], values.device):
            values[part] = values[part].sort(dim=1).values
    elif values.numel() < 4 * CPU_CHUNK:
        values.numpy().sort()
    else:
        # NumPy sorts on one thread, but releases the GIL.
        threads = torch.get_num_threads()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda rows: rows.sort(), np.array_split(values.numpy(), threads)))


def sort_with_order(probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """Sort ``[n, K]`` non-negative rows, and say where each value came from."""
    if not (on_host(probabilities) and probabilities.dtype == torch.float32):
        ascending, order = probabilities.sort(dim=1)
        return ascending, order
    # Non-negative floats order as their bits do, so value and index sort as one integer.
    packed = probabilities.view(torch.int32).long().bitwise_left_shift_(32)
    packed.bitwise_or_(torch.arange(packed.shape[1], device=CPU))
    sort_rows_in_place(packed)
    return (packed >> 32).int().view(torch.float32), packed.bitwise_and_(0xFFFFFFFF)


def ordinals(values: Tensor) -> Tensor:
    """Int64 numbers of 32 bits that order as these float32 values do."""
    bits = (values + 0).view(torch.int32)  # Adding zero turns -0 into 0.
    return (bits >> 31).bitwise_and_(0x7FFFFFFF).bitwise_xor_(bits).long()


def stable_order(values: Tensor) -> Tensor:
    """The stable argsort along the last axis, of floats without NaN or of indices."""
    if not on_host(values) or values.dtype == torch.float64:
        return values.argsort(dim=-1, stable=True)
    keys = ordinals(values) if values.is_floating_point() else values
    packed = (keys << 32).bitwise_or_(torch.arange(values.shape[-1], device=CPU))
    return sort_values(packed).bitwise_and_(0xFFFFFFFF)


def top_class(values: Tensor) -> Tensor:
    """``[n]`` first places of each row's largest value. NumPy's argmax is vectorized."""
    if on_host(values) and values.dtype != torch.bfloat16:
        return torch.from_numpy(values.numpy().argmax(1))
    return values.argmax(1)


def count_up_to(values: Tensor, points: Tensor, sides: Sequence[bool]) -> Tensor:
    """``[sides, points]`` counts of the values below ascending points or, for True, up to them."""
    if on_host(values):
        # Sorting the many is cheaper than searching for each of them.
        ascending = np.sort(values.numpy(), axis=None)
        found = [ascending.searchsorted(points.numpy(), "right" if s else "left") for s in sides]
        return torch.from_numpy(np.stack(found))
    ones = torch.ones((), dtype=torch.int64, device=values.device).expand(values.shape)
    return torch.stack([sum_up_to(values, ones, points, side) for side in sides])


def sum_up_to(values: Tensor, weights: Tensor, points: Tensor, inclusive: bool) -> Tensor:
    """The weight of the values below each of the ascending points, or up to them."""
    places = torch.searchsorted(points, values.flatten().contiguous(), right=not inclusive)
    return (
        weights.new_zeros(len(points) + 1).scatter_add_(0, places, weights.flatten())[:-1].cumsum(0)
    )


def count_in_rows(ascending: Tensor, values: Tensor, inclusive: bool = False) -> Tensor:
    """``[n, 1]`` counts of each sorted row's entries below its ``[n, 1]`` value, or up to it."""
    if is_traced():  # ONNX has no searchsorted.
        return (ascending <= values if inclusive else ascending < values).sum(1, keepdim=True)
    return torch.searchsorted(ascending, values.contiguous(), right=inclusive)
