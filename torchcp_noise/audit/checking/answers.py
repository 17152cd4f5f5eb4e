"""Answers in any form become one class index for each row that was asked about."""

from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...devices.backend import CPU
from ...inputs import frames, tables
from ...inputs.arrays import concrete, is_gap, plain, unmasked
from ...inputs.labels import LabelReader
from ...inputs.names import Naming, check_row_order, listed, row_names
from ...inputs.votes import Votes
from ...inputs.warnings import warn
from ..design import Design

_LISTS = (list, tuple, np.ndarray)
_FORMS = (
    "Pass a label for each of `rows` in their order, a label or a gap for each of all the rows, or "
    "a mapping from row to label."
)


class StrayRowError(ValueError):
    """Some answers are for rows that are not in the plan. ``rows`` are all that were given."""

    def __init__(self, message: str, rows: Iterable[int | None] = ()) -> None:
        super().__init__(message)
        self.rows = {row for row in rows if row is not None}


def by_name_or_place(
    design: Design, rows: list[int], decode: Callable[[LabelReader], Tensor]
) -> Tensor:
    """The rows' answers by the plan's reader or, if a frame named the columns, by those names."""
    reader = design.reader
    if reader.naming.classes or not reader.naming.columns:
        return decode(reader).to(CPU)
    readings, errors = [], []
    for candidate in (reader, reader._replace(naming=Naming(reader.naming.columns, True))):
        try:
            readings.append(decode(candidate).to(CPU))
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[-1]
    if readings[0].equal(readings[-1]):
        return readings[0]
    hits = [int((design.tops.to(CPU)[rows] == found).sum()) for found in readings]
    by_name = hits[1] > hits[0]
    warn(
        f"The answers could be the columns' names ({listed(reader.naming.columns)}) or their "
        f"places from zero. They were taken as {'names' if by_name else 'places'}, which agree "
        "better with the model."
    )
    return readings[by_name]


def _settled(value: Any, row: Any) -> Any:
    """One label or None, from a label or a tool's list of the labels that were chosen."""
    if isinstance(value := unmasked(value, None), np.ndarray | Tensor):
        value = value.tolist()
    if not isinstance(value, _LISTS):
        return None if is_gap(value) else plain(value)
    chosen = {_settled(item, row) for item in value} - {None}
    if len(chosen) > 1:
        raise ValueError(f"Row {row} has several answers ({listed(chosen)}). Settle on one.")
    return next(iter(chosen), None)


def _from_pairs(pairs: Iterable[tuple[Any, Any]], rows: list[int]) -> list[Any]:
    given: dict[Any, list[Any]] = {}
    for key, value in pairs:
        number = tables.parse_index(str(plain(key)))
        given.setdefault(key if number is None else number, []).append(value)
    if strays := given.keys() - set(rows):
        raise StrayRowError(
            f"{len(strays)} of the answers are for rows that are not among this plan's `rows` "
            f"({listed(key for key in given if key in strays)}). A key must be a row's position, "
            "and not a tool's own id. For labels of other rows too, pass a column of all the rows.",
            [key for key in given if isinstance(key, int)],
        )
    return [_settled(given.get(row), row) for row in rows]


def _keyed_by(design: Design, rows: list[int], index: Tensor | None) -> list[int] | None:
    """The row that each entry of a Series with this index is for, or None if they go in order."""
    if index is None:
        return None
    names, keys, total = design.row_names[rows].tolist(), index.tolist(), len(design.counted)
    if keys == names or keys == list(range(len(keys))) or len(keys) == total:
        return None
    by_name = dict(zip(names, rows, strict=True))
    if len(by_name) == len(rows) and by_name.keys() >= set(keys):
        return [by_name[key] for key in keys]
    # An index that has nothing to do with the plan meets its rows only by chance.
    share = len(set(keys) & set(rows)) / len(set(keys))
    return keys if len(keys) != len(rows) or share > (1 + len(rows) / total) / 2 else None


def read_in_order(design: Design, rows: list[int], labels: Any) -> Tensor:
    """From a label for each of these rows, or for each of all the rows."""
    if isinstance(labels, Votes):
        raise ValueError("`true_labels` takes one label for each row. Settle the votes first.")
    total, count = len(design.counted), len(rows)
    if isinstance(labels, Sized) and getattr(labels, "ndim", None) != 0:
        count = len(labels)
    if count not in (len(rows), total):
        raise ValueError(
            f"`true_labels` has {count:,} labels for {len(rows):,} rows to check, of {total:,}. "
            + _FORMS
        )
    whole = count != len(rows)
    names = design.row_names if whole else design.row_names[rows]
    check_row_order(names, row_names(labels), "the plan's rows and `true_labels`")
    cells = frames.cells(labels) if frames.is_tabular(labels) else labels
    if isinstance(cells, _LISTS) and getattr(cells, "ndim", 1) == 1:
        lengths = {len(cell) for cell in cells if isinstance(cell, _LISTS)}
        # Anything longer is one-hot.
        if min(lengths, default=2) < 2:
            places = range(total) if whole else rows
            labels = list(map(_settled, cells, places))

    def decode(reader: LabelReader) -> Tensor:
        found = reader.read(labels, (count,), name="true_labels").to(CPU)
        return found[rows] if whole else found

    return by_name_or_place(design, rows, decode) if rows else torch.zeros(0, device=CPU).long()


def read(design: Design, rows: list[int], answers: Any) -> Tensor:
    """``[len(rows)]`` class indices, with −100 for no answer, from any form."""
    answers = unmasked(concrete(answers), design.reader.ignore_index)
    if isinstance(answers, Mapping):
        answers = _from_pairs(answers.items(), rows)
    elif not frames.is_frame(answers) and (keys := _keyed_by(design, rows, row_names(answers))):
        answers = _from_pairs(zip(keys, frames.cells(answers), strict=True), rows)
    return read_in_order(design, rows, answers)
