"""The public edge for arrays: whatever holds numbers becomes a tensor, or a clear error."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

IGNORE_INDEX = -100


def as_tensor(value: Any, name: str) -> Tensor:
    """A detached tensor from a tensor, a NumPy array, a pandas object or nested lists."""
    # The compiler of torch 2.4 cannot trace `list | tuple`.
    if isinstance(value, (list, tuple)) and value and all(isinstance(v, Tensor) for v in value):
        if len({item.shape for item in value}) > 1:
            raise ValueError(f"`{name}` holds tensors of unequal shapes. Join them by torch.cat.")
        value = torch.stack(list(value))
    tensor = value if isinstance(value, Tensor) else torch.from_numpy(_as_array(value, name))
    if tensor.is_complex():
        raise ValueError(f"`{name}` holds complex numbers. Pass real ones.")
    return (tensor if tensor.layout == torch.strided else tensor.to_dense()).detach()


def _as_array(value: Any, name: str) -> np.ndarray[Any, Any]:
    if np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Fill them, or drop their rows.")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"`{name}` is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O" and array.size and isinstance(array.flat[0], np.ndarray | list):
        # A pandas column whose cells are rows.
        return _as_array(array.tolist(), name)
    if array.dtype.kind not in "biufc":
        numeric = (numbers.Real, np.bool_)
        for item in array.flat:
            if array.dtype.kind != "O" or not isinstance(item, numeric):
                raise ValueError(
                    f"`{name}` must hold numbers, but holds {item!r}. Encode string labels as "
                    "class indices in the order of the model's outputs, and drop missing values."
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


def class_indices(values: Any, num_classes: int, ignore_index: int, name: str = "labels") -> Tensor:
    """Labels of any shape as int64, each a class or ``ignore_index``."""
    labels = as_tensor(values, name)
    if labels.is_floating_point():
        row = first_true((labels != labels.round()) | labels.isinf())
        if row is not None:
            value = float(labels.flatten()[row])
            remedy = (
                f"Mark missing labels with {ignore_index}."
                if np.isnan(value)
                else "Soft labels are not supported: pass one class index per row."
            )
            shown = "NaN" if np.isnan(value) else f"{value:g}"
            raise ValueError(f"`{name}` must be whole numbers, but row {row} is {shown}. {remedy}")
    labels = labels.long()
    ignored = labels == ignore_index
    row = first_true(((labels < 0) | (labels >= num_classes)) & ~ignored)
    if row is not None:
        given = labels[~ignored]
        remedy = (
            "They look 1-based: subtract 1."
            if given.min() >= 1 and given.max() == num_classes
            else f"Check the number of classes, or mark rows to leave out with {ignore_index}."
        )
        raise ValueError(
            f"`{name}` is out of range: row {row} is {int(labels.flatten()[row])}, but "
            f"{num_classes} classes run from 0 to {num_classes - 1}. {remedy}"
        )
    return labels


def is_one_hot(rows: Tensor) -> Tensor:
    """Which of ``[n, K]`` rows hold a single one among zeros."""
    return ((rows == 1).sum(1) == 1) & ((rows != 0).sum(1) == 1)


def _from_one_hot(labels: Tensor, dim: int, ignore_index: int, name: str) -> Tensor:
    rows = labels.movedim(dim, -1).reshape(-1, labels.shape[dim])
    rows = rows if rows.is_floating_point() else rows.long()
    ignored = (rows == ignore_index).all(1)
    row = first_true(~(is_one_hot(rows) | ignored))
    if row is not None:
        raise ValueError(
            f"`{name}` has a column per class, but row {row} is not one-hot. Soft labels are not "
            "supported: draw one label per row, and pass the class indices."
        )
    return rows.argmax(1).masked_fill(ignored, ignore_index)


def read_labels(
    labels: Any,
    num_classes: int,
    shape: tuple[int, ...] | None = None,
    dim: int = 1,
    ignore_index: int = IGNORE_INDEX,
    name: str = "labels",
) -> Tensor:
    """One int64 label per row, flattened.

    Args:
        labels: class indices, with or without a class axis of length one, or one-hot rows.
        num_classes: K.
        shape: the shape of the outputs without their class axis. ``[n]`` for any n, if omitted.
        dim: the class axis of the outputs, counted from the front.
        ignore_index: a label that is passed through unchecked.
        name: what errors call the labels.
    """
    labels = as_tensor(labels, name)
    shape = tuple(labels.shape[:1]) if shape is None else shape
    index_shape, column_shape, one_hot_shape = (
        (*shape[:dim], *axis, *shape[dim:]) for axis in ((), (1,), (num_classes,))
    )
    if labels.shape == one_hot_shape:
        return _from_one_hot(labels, dim, ignore_index, name)
    if labels.shape not in (index_shape, column_shape):
        raise ValueError(
            f"Mismatched shapes: `{name}` has shape {list(labels.shape)}, where "
            f"{list(index_shape)} is expected, or {list(one_hot_shape)} if one-hot. "
            "Pass one label for each row."
        )
    return class_indices(labels.flatten(), num_classes, ignore_index, name)
