"""The public edge for examples with several tags: independent outputs, and labels of 0 or 1."""

from collections.abc import Iterable, Sequence, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices import backend
from ..devices.backend import CPU
from . import frames, no_class, tables
from .arrays import IGNORE_INDEX, as_cells, as_tensor, concrete, first_true, is_gap, plain, unmasked
from .labels import LabelReader
from .names import Naming, column_names, listed, nearest, reordering
from .outputs import unwrap

NO_TAGS, BETWEEN_TAGS = "no tags", "|"
# Fewer logits than this may all lie in [0, 1] by chance.
LEAST_TO_TELL = 20
_COLLECTIONS = (Sequence, Set, np.ndarray, Tensor)


def read_outputs(outputs: Any, naming: Naming | None = None, detach: bool = True) -> Tensor:
    """``[n, ...]`` floats. Given a ``naming``, a frame's columns are put in its order."""
    source = unwrap(outputs)
    values = as_tensor(source, "outputs", detach)
    if naming is not None and not isinstance(source, Tensor):
        order = reordering(column_names(source), naming.columns, "`outputs`")
        values = values if order is None else values[:, order]
    return values if values.is_floating_point() else values.float()


def check_probabilities(values: Tensor) -> None:
    """Refuse numbers outside [0, 1], where probabilities were declared."""
    if not within_unit(values):
        raise ValueError(
            "`outputs` has numbers outside [0, 1], so it holds no probabilities. Pass "
            "inputs='logits', or apply a sigmoid."
        )


def within_unit(values: Tensor) -> bool:
    """Whether no number lies outside [0, 1]."""
    least, most = values.aminmax()
    return (
        bool(least >= 0 and most <= 1)
        if least == least
        else not ((values < 0) | (values > 1)).any()
    )


def check_logits(values: Tensor, inputs: str) -> None:
    """Refuse what must be probabilities, where logits were declared."""
    if (
        inputs == "logits"
        and values.numel() >= LEAST_TO_TELL
        and within_unit(values)
        and values.std() > 0
    ):
        raise ValueError(
            "`outputs` holds numbers from 0 to 1 alone. Read as logits, they would make every tag "
            "likely. Pass inputs='probabilities'."
        )


def _checked(values: Tensor, rows: Sequence[int], ignore_index: int, name: str) -> Tensor:
    """Numbers as int8: 0, 1, or −100 for ``ignore_index`` and NaN."""
    if values.dtype == torch.bool:
        return values.to(torch.int8)
    # A narrow type would wrap around when it is compared with -100 or 255.
    values = values if values.is_floating_point() or values.itemsize > 1 else values.short()
    ignored = (values == ignore_index) | (values != values)
    if (place := first_true(~((values == 0) | (values == 1) | ignored))) is not None:
        value, row = values.flatten()[place].item(), rows[place // max(values[0].numel(), 1)]
        raise ValueError(
            f"Row {row} of `{name}` holds {value:g}, but each label must be 0, 1 or the "
            f"`ignore_index`, {ignore_index}. If {value:g} marks padding, plan with "
            f"`ignore_index={value:g}`. Turn class indices into one-hot labels, and soft labels "
            "into 0 or 1."
        )
    return (values == 1).to(torch.int8).masked_fill_(ignored, IGNORE_INDEX)


def _is_zero_or_one(entry: Any, shape: tuple[int, ...], ignore_index: int) -> bool:
    """Whether one example's labels are in the outputs' shape, and so are no list of tags."""
    if len(shape) > 1:
        return True
    if (
        isinstance(entry, str | Set)
        or not isinstance(entry, _COLLECTIONS)
        or len(entry) != shape[0]
    ):
        return False
    cells = [plain(x) for x in entry]
    # A list of tags never names one twice, and names no gap.
    return not any(isinstance(x, str) for x in cells) and (
        len(set(cells)) < len(cells) or all(is_gap(x) or x in (0, 1, ignore_index) for x in cells)
    )


def _from_lists(entries: list[Any], rows: Sequence[int], reader: LabelReader, name: str) -> Tensor:
    """``[n, K]`` labels, from each row's list of tags, or text with bars between them."""
    classes = reader.class_names
    lookup: dict[Any, int] = {}
    if all(isinstance(x, str) and tables.parse_number(x) is None for x in classes):
        lookup = {index: index for index in range(len(classes))}
    lookup |= {str(x): index for index, x in enumerate(classes)}
    lookup |= {x: index for index, x in enumerate(classes)}
    found = np.zeros((len(entries), len(classes)), np.int8)
    for labels, row, entry in zip(found, rows, entries, strict=True):
        if isinstance(entry, str):
            entry = [entry] if entry in lookup else [x.strip() for x in entry.split(BETWEEN_TAGS)]
        for tag in map(plain, entry if isinstance(entry, Iterable) else [entry]):
            if tag in lookup:
                labels[lookup[tag]] = 1
            elif tag == reader.ignore_index or tag == "" or is_gap(tag):
                labels[:] = IGNORE_INDEX
                break
            elif not (tables.folded(str(tag)) == NO_TAGS or no_class.means_no_class(tag)):
                remedy = f"The nearest is {nearest(tag, classes)!r}."
                if reader.naming.columns is None and isinstance(tag, str):
                    remedy = "Plan with `classes=`, the names of the outputs' columns."
                raise ValueError(
                    f"Row {row} of `{name}` has the tag {tag!r}, which is none of the classes "
                    f"({listed(classes)}). {remedy}"
                )
    return torch.from_numpy(found)


def _wrong_shape(name: str, found: Sequence[int], shape: tuple[int, ...]) -> ValueError:
    lists = ", or a list of tags for each row" * (len(shape) == 1)
    return ValueError(
        f"Each example in `{name}` has the shape {list(found)}, and in the outputs {list(shape)}. "
        f"Pass a 0 or a 1 for each output{lists}."
    )


def read_tags(
    labels: Any,
    places: Sequence[int],
    rows: Sequence[int],
    shape: tuple[int, ...],
    reader: LabelReader,
    name: str,
) -> Tensor:
    """``[len(places), *shape]`` int8 labels on the CPU: 0, 1, or −100 where there is none.

    Args:
        labels: an entry for each example: its labels in the outputs' shape, its tags, or a gap.
        places: the entries to read.
        rows: what errors call those entries.
        shape: of one example's outputs.
        reader: the classes, and the ``ignore_index``.
        name: what errors call the labels.
    """
    labels, ignore_index = unmasked(concrete(labels), reader.ignore_index), reader.ignore_index
    order = reordering(column_names(labels), reader.naming.columns, f"`{name}`")
    if frames.is_tabular(labels):
        labels = frames.cells(labels)
        labels = (
            labels[:, 0]
            if labels.shape[1:] == (1,) != shape and labels.dtype.kind == "O"
            else labels
        )
    found = torch.full((len(places), *shape), IGNORE_INDEX, dtype=torch.int8, device=CPU)
    if isinstance(labels, Tensor) or (
        isinstance(labels, np.ndarray) and labels.dtype.kind in "biuf"
    ):
        if labels.shape[1:] != shape:
            raise _wrong_shape(name, labels.shape[1:], shape)
        wanted = np.asarray(places, np.int64)
        for part in backend.chunks(len(places), found.shape[1:].numel(), CPU):
            own = wanted[part]
            found[part] = _checked(
                as_tensor(
                    labels[torch.from_numpy(own) if isinstance(labels, Tensor) else own], name
                ),
                rows[part],
                ignore_index,
                name,
            )
    else:
        entries = [
            plain(x) if getattr(x, "ndim", 1) == 0 else x for x in (labels[i] for i in places)
        ]
        given = [i for i, x in enumerate(entries) if isinstance(x, _COLLECTIONS) or not is_gap(x)]
        if not all(_is_zero_or_one(entries[i], shape, ignore_index) for i in given):
            _refuse_repeats(entries, rows, shape, name)
            return _from_lists(entries, rows, reader, name)
        for place in given:
            cells = as_cells(entries[place], name)
            if cells.dtype.kind == "O":
                cells = np.where(np.frompyfunc(is_gap, 1, 1)(cells).astype(bool), np.nan, cells)
            if cells.shape != shape:
                raise _wrong_shape(name, cells.shape, shape)
            found[place] = _checked(
                as_tensor(cells, name)[None], [rows[place]], ignore_index, name
            )[0]
    return found if order is None else found[:, order]


def _refuse_repeats(
    entries: list[Any], rows: Sequence[int], shape: tuple[int, ...], name: str
) -> None:
    """Zeros and ones of the wrong length would otherwise pass for the tags 0 and 1."""
    for row, entry in zip(rows, entries, strict=True):
        cells = (
            [plain(x) for x in entry]
            if isinstance(entry, _COLLECTIONS) and not isinstance(entry, str)
            else []
        )
        if len(cells) > 2 and set(cells) <= {0, 1}:
            raise ValueError(
                f"Row {row} of `{name}` holds {len(cells)} zeros and ones, but not every row holds "
                f"{shape[0]}, one for each output. Give all rows so, or all as lists of tags."
            )
