"""The public edge for arrays: whatever holds numbers becomes a tensor, or a clear error."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import frames
from .frames import Array

IGNORE_INDEX = -100


def as_tensor(value: Any, name: str, detach: bool = True) -> Tensor:
    """A tensor from a tensor, a NumPy array, a frame, a column or nested lists."""
    # The compiler of torch 2.4 cannot trace `list | tuple`.
    if isinstance(value, (list, tuple)) and value and all(isinstance(v, Tensor) for v in value):
        if len({item.shape for item in value}) > 1:
            raise ValueError(f"`{name}` holds tensors of unequal shapes. Join them by torch.cat.")
        value = torch.stack(list(value))
    tensor = value if isinstance(value, Tensor) else torch.from_numpy(_as_array(value, name))
    if tensor.is_complex():
        raise ValueError(f"`{name}` holds complex numbers. Pass real ones.")
    tensor = tensor if tensor.layout == torch.strided else tensor.to_dense()
    return tensor.detach() if detach else tensor


def working_dtype(values: Tensor) -> torch.dtype:
    """The precision that scores are computed in: never less than float32."""
    return torch.float64 if values.dtype == torch.float64 else torch.float32


def concrete(value: Any) -> Any:
    """The array behind a SciPy sparse matrix, or the list behind a Hugging Face column."""
    if hasattr(value, "toarray") and hasattr(value, "nnz"):
        return value.toarray()
    lazy = type(value).__module__.startswith("datasets.") and type(value).__name__ == "Column"
    return value[:] if lazy else value


def has_mask(value: Any) -> bool:
    """Whether this is a masked array, or a list that holds one at any depth."""
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray | torch.masked.MaskedTensor)
    # Looking at the types first keeps a long list of plain numbers quick.
    kinds = np.ma.MaskedArray, torch.masked.MaskedTensor, list, tuple
    return any(issubclass(x, kinds) for x in set(map(type, value))) and any(map(has_mask, value))


def unmasked(value: Any, fill: int | None) -> Any:
    """The value with ``fill`` in place of each masked entry. Without a mask, it stays as it is."""
    if isinstance(value, Tensor):
        if not isinstance(value, torch.masked.MaskedTensor):
            return value
        value = np.ma.array(value.get_data().cpu().numpy(), mask=~value.get_mask().cpu().numpy())
    if not has_mask(value):
        return value
    if isinstance(value, list | tuple):
        return [unmasked(item, fill) for item in value]
    data, mask = np.ma.getdata(value), np.ma.getmaskarray(value)
    if not mask.any():
        return data
    # The array's own type, such as uint8, may not hold the fill.
    numeric = fill is not None and data.dtype.kind in "biuf"
    filled = data.astype(np.result_type(data.dtype, np.int64) if numeric else object)
    filled[mask] = fill
    return filled[()]


def plain(value: Any) -> Any:
    """A NumPy or torch scalar as Python's own."""
    return value.item() if isinstance(value, np.generic | Tensor) else value


def is_gap(value: Any) -> bool:
    """Whether a cell is None, NaN, masked, or pandas' NA."""
    markers = ("NAType", "NaTType", "MaskedConstant")
    return value is None or type(value).__name__ in markers or bool(value != value)


def as_cells(value: Any, name: str) -> Array:
    """A NumPy array that may hold strings and gaps. No number becomes a string."""
    value = unmasked(concrete(value), None)
    if isinstance(value, Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).detach().cpu().numpy()
    if frames.is_tabular(value):
        return frames.cells(value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"`{name}` is not a rectangular array: {error}") from None
    # NumPy turns numbers among strings into strings, and rounds large integers of either sign.
    altered = not isinstance(value, np.ndarray) and (
        array.dtype.kind in "US" or (array.dtype == np.float64 and (np.abs(array) > 2**53).any())
    )
    return np.asarray(value, dtype=object) if altered else array


def holds_rows(cells: Array) -> bool:
    """Whether this is a column whose cells are sequences."""
    first = next((cell for cell in cells.flat if cell is not None), None)
    return cells.dtype.kind == "O" and isinstance(first, np.ndarray | list | tuple)


def factorize(cells: Array) -> tuple[list[Any], Tensor]:
    """The distinct values, with None for every gap, and which of them each cell is."""
    if cells.dtype.kind == "O":
        places: dict[Any, int] = {}
        codes = np.fromiter((places.setdefault(c, len(places)) for c in cells.flat), np.int64)
        distinct = list(places)
    else:
        values, codes = np.unique(cells.ravel(), return_inverse=True)
        distinct = values.tolist()
    distinct = [None if is_gap(value) else plain(value) for value in distinct]
    return distinct, torch.from_numpy(codes.astype(np.int64)).reshape(cells.shape)


def _as_array(value: Any, name: str) -> Array:
    array = as_cells(value, name)
    if holds_rows(array):
        # A frame of one such column is that column.
        rows = array[:, 0] if array.shape[1:] == (1,) else array
        return _as_array(rows.tolist(), name)
    if array.dtype.kind not in "biufc":
        numeric = (numbers.Real, np.bool_)
        for item in array.flat:
            if array.dtype.kind != "O" or not isinstance(item, numeric):
                if is_gap(item):
                    raise ValueError(
                        f"`{name}` has missing or masked entries. Fill them, or drop their rows."
                    )
                raise ValueError(
                    f"`{name}` must hold numbers, but holds {plain(item)!r}. For class names, pass "
                    "`classes=` in the order of the model's outputs. Encode string labels as "
                    "indices otherwise."
                )
        array = array.astype(np.float64)
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "f" and dtype.itemsize > 8:
        dtype = np.dtype(np.float64)
    # torch cannot view negative strides, a foreign byte order or read-only memory.
    return np.require(array, np.dtype(dtype.str), ["C", "W", "A"])


def first_true(mask: Tensor) -> int | None:
    """Index of the first true entry of the flattened mask, if there is one."""
    return int(mask.flatten().byte().argmax()) if mask.any() else None
