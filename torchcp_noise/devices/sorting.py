"""Sorting and counting. Each CPU shortcut stands beside the plain torch that it must equal."""

import sys
import timeit
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import backend

Array = np.ndarray[Any, Any]

# NumPy sorts up to this many bytes in registers, with no partitioning.
_BLOCK_BYTES = 2048


def _split(pairs: Array, reverse: bool) -> None:
    """Put the lesser of ``[m, 2, width]`` facing entries first. torch's flip is vectorized."""
    low, high = torch.from_numpy(pairs).unbind(1)
    facing = high.flip(1) if reverse else high.clone()
    torch.maximum(low, facing, out=high)
    torch.minimum(low, facing, out=low)


def _sort_in_blocks(rows: Array) -> None:
    """Sort contiguous rows of up to four blocks in place, by a bitonic merge of sorted blocks."""
    (count, size), blocks = rows.shape, 2 if rows[0].nbytes <= 2 * _BLOCK_BYTES else 4
    width, work = -(-size // blocks), rows
    if size % blocks:
        work = np.empty((count, blocks * width), rows.dtype)
        work[:, :size] = rows
        work[:, size:] = np.inf if rows.dtype.kind == "f" else np.iinfo(rows.dtype).max
    work.reshape(-1, width).sort()
    for run in range(1, blocks // 2 + 1):
        _split(work.reshape(-1, 2, run * width), reverse=True)
        if run == 2:
            _split(work.reshape(-1, 2, width), reverse=False)
        work.reshape(-1, width).sort()
    if work is not rows:
        rows[:] = work[:, :size]


@cache
def _blocks_are_faster() -> bool:
    """Some processors, such as AMD's Zen 4, partition very slowly. The result is the same."""
    rows = np.random.default_rng(0).integers(1 << 30, size=(32, 1000), dtype=np.int32)
    blocks = min(timeit.repeat(lambda: _sort_in_blocks(rows.copy()), number=1, repeat=7))
    plain = min(timeit.repeat(lambda: np.sort(rows), number=1, repeat=7))
    return blocks < 0.8 * plain


def _sort_rows(rows: Array) -> Array:
    """Sort a contiguous array along its last axis in place, and return it."""
    suits = rows.ndim == 2 and len(rows) >= 16 and 1 < rows[0].nbytes / _BLOCK_BYTES <= 4
    (_sort_in_blocks if suits and _blocks_are_faster() else np.ndarray.sort)(rows)
    return rows


def sort_values(values: Tensor) -> Tensor:
    """Sort along the last axis. On the CPU, NumPy's vectorized sort is several times faster."""
    if backend.numpy_safe(values):
        return torch.from_numpy(_sort_rows(values.detach().numpy().copy()))
    # The legacy ONNX exporter cannot take a negative axis.
    return values.sort(dim=values.ndim - 1).values


def nth_least(values: Tensor, place: int) -> Tensor:
    """``sort_values(values)[place]``, which NumPy finds without sorting."""
    if backend.numpy_safe(values):
        return torch.from_numpy(np.array(np.partition(values.numpy(), place)[place]))
    return sort_values(values)[place].clone()


def sort_probabilities(probabilities: Tensor, overwrite: bool = False) -> Tensor:
    """``sort_values`` for non-negative rows, which order as their bits do. Integers sort faster."""
    if not backend.numpy_safe(probabilities):
        return sort_values(probabilities)
    rows = probabilities.contiguous().numpy() if overwrite else probabilities.numpy().copy()
    _sort_rows(rows.view(f"i{rows.itemsize}"))
    return torch.from_numpy(rows)


def _sort_packed(values: Array) -> tuple[Array, Array]:
    """Value and index sort together, as one int64."""
    packed = np.empty((*values.shape, 2), np.int32)
    low, high = (0, 1) if sys.byteorder == "little" else (1, 0)
    packed[..., low] = np.arange(packed.shape[1], dtype=np.int32)
    packed[..., high] = values.view(np.int32)
    packed = _sort_rows(packed.view(np.int64)[..., 0])[..., None].view(np.int32)
    ascending = np.ascontiguousarray(packed[..., high]).view(np.float32)
    return ascending, packed[..., low].astype(np.int64)


def sort_with_order(probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """Sort ``[n, K]`` non-negative rows, and say where each value came from."""
    if not (backend.numpy_safe(probabilities) and probabilities.dtype == torch.float32):
        ascending, order = probabilities.sort(dim=1)
        return ascending, order
    values, places = _sort_packed(probabilities.contiguous().numpy())
    return torch.from_numpy(values), torch.from_numpy(places)


def ordinals(values: Tensor) -> Tensor:
    """Integers of the same width that order as these float32 or float64 values do."""
    kind = torch.int32 if values.dtype == torch.float32 else torch.int64
    bits, limits = (values + 0).view(kind), torch.iinfo(kind)  # Adding zero turns -0 into 0.
    return (bits >> (limits.bits - 1)).bitwise_and_(limits.max).bitwise_xor_(bits)


def _radix_keys(values: Tensor) -> Tensor:
    """torch sorts a long vector of integers by radix, which is several times faster."""
    return ordinals(values) if values.dtype in (torch.float32, torch.float64) else values


def stable_order(values: Tensor) -> Tensor:
    """The stable argsort along the last axis, of values without NaN."""
    if not backend.numpy_safe(values):
        return values.argsort(dim=-1, stable=True)
    if values.ndim == 1 and values.dtype in (torch.float32, torch.int32) and len(values) < 1 << 31:
        # With its place in the low half each key is distinct, and NumPy's fast sort will do.
        keys = _radix_keys(values).numpy().astype(np.int64)
        keys <<= 32
        keys |= np.arange(len(keys))
        keys.sort()
        return torch.from_numpy(keys).bitwise_and_((1 << 32) - 1)
    return _radix_keys(values).argsort(dim=-1, stable=True)


def top_class(values: Tensor) -> Tensor:
    """``[n]`` first places of each row's largest value. NumPy's argmax is vectorized."""
    if backend.numpy_safe(values) and values.dtype != torch.bfloat16:
        return torch.from_numpy(values.numpy().argmax(1))
    return values.argmax(1)


def at_least(values: Tensor, least: Tensor) -> Tensor:
    """``values >= least``. NumPy's comparison is vectorized."""
    if backend.numpy_safe(values):
        return torch.from_numpy(values.numpy() >= least.numpy())
    return values >= least


def true_places(mask: Array | Tensor) -> Tensor:
    """The flat places where a mask is true. NumPy's search is vectorized."""
    if isinstance(mask, Tensor) and not backend.numpy_safe(mask):
        return mask.flatten().nonzero()[:, 0]
    return torch.from_numpy(np.flatnonzero(np.asarray(mask)))


def count_up_to(values: Tensor, points: Tensor, sides: Sequence[bool]) -> Tensor:
    """``[sides, points]`` counts of the values below ascending points or, for True, up to them."""
    if backend.numpy_safe(values):
        # Sorting the many is cheaper than searching for each of them.
        ascending = sort_values(values.flatten())
        return torch.stack([torch.searchsorted(ascending, points, right=side) for side in sides])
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
    if backend.is_traced():  # ONNX has no searchsorted.
        return (ascending <= values if inclusive else ascending < values).sum(1, keepdim=True)
    return torch.searchsorted(ascending, values.contiguous(), right=inclusive)
