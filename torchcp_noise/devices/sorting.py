"""Sorting and counting. Each CPU shortcut stands beside the plain torch that it must equal."""

import sys
import timeit
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import backend

Array = np.ndarray[Any, Any]

# NumPy sorts up to this many bytes in registers, with no partitioning.
_BLOCK_BYTES = 2048


def _split(low: Array, high: Array) -> None:
    least = np.minimum(low, high)
    np.maximum(low, high, out=high)
    low[...] = least


def _sort_in_blocks(rows: Array) -> Array:
    """Sort rows of up to four blocks by a bitonic merge of sorted blocks."""
    (count, size), blocks = rows.shape, 2 if rows[0].nbytes <= 2 * _BLOCK_BYTES else 4
    width = -(-size // blocks)
    work = np.empty((count, blocks * width), rows.dtype)
    work[:, :size], work[:, size:] = (
        rows,
        np.inf if rows.dtype.kind == "f" else np.iinfo(rows.dtype).max,
    )
    work.reshape(-1, width).sort()
    for run in range(1, blocks // 2 + 1):
        pairs = work.reshape(-1, 2, run * width)
        pairs[:, 1] = pairs[:, 1, ::-1].copy()
        _split(pairs[:, 0], pairs[:, 1])
        if run == 2:
            halves = work.reshape(-1, 2, width)
            _split(halves[:, 0], halves[:, 1])
        work.reshape(-1, width).sort()
    return np.ascontiguousarray(work[:, :size])


@cache
def _blocks_are_faster() -> bool:
    """Some processors, such as AMD's Zen 4, partition very slowly. The result is the same."""
    rows = np.random.default_rng(0).random((32, 1000), np.float32)
    blocks, plain = (
        min(timeit.repeat(partial(sort, rows), number=1, repeat=7))
        for sort in (_sort_in_blocks, np.sort)
    )
    return blocks < 0.8 * plain


def _sort_rows(rows: Array) -> Array:
    suits = rows.ndim == 2 and len(rows) >= 16 and 1 < rows[0].nbytes / _BLOCK_BYTES <= 4
    return _sort_in_blocks(rows) if suits and _blocks_are_faster() else np.sort(rows)


def sort_values(values: Tensor) -> Tensor:
    """Sort along the last axis. On the CPU, NumPy's vectorized sort is several times faster."""
    if backend.on_host(values):
        return torch.from_numpy(_sort_rows(values.detach().numpy()))
    # The legacy ONNX exporter cannot take a negative axis.
    return values.sort(dim=values.ndim - 1).values


def sort_with_order(probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """Sort ``[n, K]`` non-negative rows, and say where each value came from."""
    if not (backend.on_host(probabilities) and probabilities.dtype == torch.float32):
        ascending, order = probabilities.sort(dim=1)
        return ascending, order
    # Non-negative floats order as their bits do, so value and index sort as one integer.
    packed = np.empty((*probabilities.shape, 2), np.int32)
    low, high = (0, 1) if sys.byteorder == "little" else (1, 0)
    packed[..., low] = np.arange(packed.shape[1], dtype=np.int32)
    packed[..., high] = probabilities.numpy().view(np.int32)
    packed = _sort_rows(packed.view(np.int64)[..., 0])[..., None].view(np.int32)
    values = np.ascontiguousarray(packed[..., high]).view(np.float32)
    return torch.from_numpy(values), torch.from_numpy(packed[..., low].astype(np.int64))


def ordinals(values: Tensor) -> Tensor:
    """Int32 numbers that order as these float32 values do."""
    bits = (values + 0).view(torch.int32)  # Adding zero turns -0 into 0.
    return (bits >> 31).bitwise_and_(0x7FFFFFFF).bitwise_xor_(bits)


def _radix_keys(values: Tensor) -> Tensor:
    """torch sorts a long vector of integers by radix, which is several times faster."""
    return ordinals(values) if values.dtype == torch.float32 else values


def stable_order(values: Tensor) -> Tensor:
    """The stable argsort along the last axis, of values without NaN."""
    return (_radix_keys(values) if backend.on_host(values) else values).argsort(dim=-1, stable=True)


def top_class(values: Tensor) -> Tensor:
    """``[n]`` first places of each row's largest value. NumPy's argmax is vectorized."""
    if backend.on_host(values) and values.dtype != torch.bfloat16:
        return torch.from_numpy(values.numpy().argmax(1))
    return values.argmax(1)


def count_up_to(values: Tensor, points: Tensor, sides: Sequence[bool]) -> Tensor:
    """``[sides, points]`` counts of the values below ascending points or, for True, up to them."""
    if backend.on_host(values):
        # Sorting the many is cheaper than searching for each of them.
        ascending, points = _radix_keys(values.flatten()).sort().values, _radix_keys(points)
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
