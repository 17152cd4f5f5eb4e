"""Labels that are names or numbers become class indices, or a clear error."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices.backend import CPU
from .arrays import (
    IGNORE_INDEX,
    as_cells,
    as_tensor,
    concrete,
    factorize,
    first_true,
    is_gap,
    unmasked,
)
from .names import Names, listed, lost_class, nearest
from .tables import parse_number
from .warnings import warn

SOFT_LABELS = "Soft labels and votes go in `Votes(shares)`."


def _row(labels: Any, place: int) -> int:
    return int(np.unravel_index(place, labels.shape or (1,))[0])


def _is_blank(label: Any) -> bool:
    return label is None or (isinstance(label, str) and not label.strip())


def _no_label(marker: Any) -> str:
    return f"If {marker} means that a row has no label, pass `ignore_index={marker}`."


def _missing(row: int, name: str, ignore_index: int, aside: str = "") -> str:
    """The error for a gap where gaps are not expected. Dropping such rows would hide a bias."""
    return (
        f"Row {row} of `{name}` has no label. {aside}Mark missing values with the `ignore_index`, "
        f"as in `labels.fillna({ignore_index})`, and keep their rows, so that the library can tell "
        "if they differ from the rest. If the labeller skipped hard rows, use `plan_audit`."
    )


def _unknown_remedy(label: Any, classes: Names) -> str:
    """What to do about a label that is none of the classes. A number gets no other spelling."""
    number = parse_number(label) if isinstance(label, str) else label
    if not isinstance(number, int | float):
        return f"The nearest is {nearest(label, classes)!r}."
    if number < 0 and float(number).is_integer():
        return f"{_no_label(int(number))} Where a call lacks that option, write -100 in its place."
    if not any(isinstance(name, str) for name in (label, *classes)):
        return f"The nearest is {nearest(label, classes)!r}."
    if isinstance(label, str) or not any(parse_number(str(name)) == number for name in classes):
        return "Give the labels and `classes` as the same kind of value: all names, or all numbers."
    return (
        "A number can be read in two ways here. If the labels are places in `classes`, as an "
        "ImageFolder's `targets` are, leave `classes` out, or pass `[classes[i] for i in labels]`. "
        "If they are the names themselves, pass `classes` as numbers, in the same order."
    )


def _decode(values: Any, classes: Names, ignore_index: int, gaps: bool, name: str) -> Tensor:
    """The index of each name."""
    distinct, codes = factorize(as_cells(values, name))
    lookup: dict[Any, int] = {label: index for index, label in enumerate(classes)}
    blanks = [label for label in distinct if _is_blank(label) and label not in lookup]
    # NumPy turns a number among strings into a string.
    ignored = [ignore_index, str(ignore_index), *blanks * gaps]
    # A dataset with named classes yields indices, which no such name can be mistaken for.
    worded = all(isinstance(label, str) and parse_number(label) is None for label in classes)
    if worded and not any(isinstance(label, str) and label not in blanks for label in distinct):
        lookup = {index: index for index in range(len(classes))}
    lookup = {**dict.fromkeys(ignored, IGNORE_INDEX), **lookup}
    found = torch.tensor([lookup.get(x, -1) for x in distinct], dtype=torch.int64, device=CPU)
    lost = lost_class(classes, found[found >= 0].bincount(minlength=len(classes)))
    if (place := first_true(found[codes] == -1)) is not None:
        label, row = distinct[int(codes.flatten()[place])], _row(codes, place)
        if label in blanks:
            raise ValueError(_missing(row, name, ignore_index, lost))
        raise ValueError(
            f"Row {row} of `{name}` is {label!r}, which is none of the classes ({listed(classes)})."
            f" {_unknown_remedy(label, classes)}"
        )
    if lost and None in blanks:
        warn(f"`{name}` has gaps. {lost}".strip())
    return found[codes].to(values.device if isinstance(values, Tensor) else CPU)


def _fill_gaps(values: Any, ignore_index: int, name: str) -> Any:
    if isinstance(values, Tensor):
        if not values.is_floating_point():
            return values
        gaps = values.isnan()
        return _as_integers(values.masked_fill(gaps, 0), ignore_index, name).masked_fill(
            gaps, ignore_index
        )
    distinct, codes = factorize(as_cells(values, name))
    filled = np.array([ignore_index if _is_blank(x) else x for x in distinct], dtype=object)
    return filled[codes.numpy()]


def _as_integers(labels: Tensor, ignore_index: int, name: str) -> Tensor:
    if labels.is_floating_point():
        place = first_true((labels != labels.round()) | labels.isinf())
        if place is not None:
            value, row = float(labels.flatten()[place]), _row(labels, place)
            if np.isnan(value):
                raise ValueError(_missing(row, name, ignore_index, f"That is, row {row} is NaN. "))
            raise ValueError(
                f"`{name}` must be whole numbers, but row {row} is {value:g}. {SOFT_LABELS}"
            )
    return labels.long()


def _range_remedy(given: list[int], num_classes: int, ignore_index: int) -> str:
    if given[0] >= 1 and given[-1] == num_classes:
        return "They look 1-based: subtract 1."
    lead = f"{_no_label(given[0])} " if given[0] < 0 <= given[min(1, len(given) - 1)] else ""
    if num_classes == 2 and set(given) <= {-1, 1}:
        return f"{_no_label(-1)} Only if it is a class, as in -1 and +1, pass `classes=[-1, 1]`."
    if len(given) == num_classes:
        return f"{lead}If these are the classes in column order, pass `classes=[{listed(given)}]`."
    return (
        f"{lead}Check the number of classes, or mark rows without a label with the `ignore_index`, "
        f"{ignore_index}. If the labeller skipped hard rows, use `plan_audit`."
    )


def class_indices(
    values: Any,
    num_classes: int,
    ignore_index: int,
    name: str = "labels",
    classes: Names | None = None,
    gaps: bool = False,
) -> Tensor:
    """Labels of any shape as int64 indices, with −100 for ``ignore_index``.

    With ``classes`` the labels are those values. With ``gaps``, None, NaN and "" are ignored too.
    """
    values = unmasked(concrete(values), ignore_index)
    if classes is not None:
        if ignore_index in classes and classes != tuple(range(num_classes)):
            raise ValueError(f"ignore_index={ignore_index} is one of `classes`. Choose another.")
        if ignore_index not in classes:
            return _decode(values, classes, ignore_index, gaps, name)
    values = _fill_gaps(values, ignore_index, name) if gaps else values
    if not isinstance(values, Tensor) and (cells := as_cells(values, name)).dtype.kind == "O":
        gap = next((place for place, cell in enumerate(cells.flat) if is_gap(cell)), None)
        if gap is not None:
            raise ValueError(_missing(_row(cells, gap), name, ignore_index))
    labels = _as_integers(as_tensor(values, name), ignore_index, name)
    skipped = labels == ignore_index
    place = first_true(((labels < 0) | (labels >= num_classes)) & ~skipped)
    if place is not None:
        remedy = _range_remedy(labels[~skipped].unique().tolist(), num_classes, ignore_index)
        raise ValueError(
            f"`{name}` is out of range: row {_row(labels, place)} is {int(labels.flatten()[place])}"
            f", but {num_classes} classes run from 0 to {num_classes - 1}. {remedy}"
        )
    return labels if ignore_index == IGNORE_INDEX else labels.masked_fill(skipped, IGNORE_INDEX)
