"""The public edge for labels: any supported form becomes one class index for each row."""

import math
from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import frames
from .arrays import (
    IGNORE_INDEX,
    as_cells,
    as_tensor,
    concrete,
    factorize,
    first_true,
    holds_rows,
    is_gap,
    unmasked,
)
from .indices import SOFT_LABELS, class_indices
from .names import (
    Names,
    Naming,
    check_row_order,
    column_names,
    in_class_order,
    null_columns,
    row_names,
    sized_classes,
    without_nulls,
)
from .outputs import Rows
from .votes import VoteDraws, Votes, could_be_class_ids

_MULTI_LABEL = (
    "That is multi-label data, and this call takes one label a row. Use `multilabel.plan_audit` "
    "and `multilabel.RiskLayer`."
)


def is_one_hot(rows: Tensor) -> Tensor:
    """Which of ``[n, K]`` rows hold a single one among zeros."""
    return ((rows == 1).sum(1) == 1) & ((rows != 0).sum(1) == 1)


def label_rows(labels: Any) -> Tensor | None:
    """The ``row_names`` of labels in any form."""
    return labels.row_names if isinstance(labels, Votes) else row_names(labels)


def _refuse_ragged(labels: Any, name: str) -> None:
    cells = labels if isinstance(labels, list | tuple) else ()
    if frames.is_tabular(labels) or isinstance(labels, np.ndarray):
        array = as_cells(labels, name)
        cells = array.ravel().tolist() if array.dtype.kind == "O" else ()
    if len(cells) and isinstance(cells[0], list | tuple | set | frozenset | np.ndarray):
        lengths = {len(cell) if isinstance(cell, Sized) else 1 for cell in cells}
        if len(lengths) > 1 or isinstance(cells[0], set | frozenset):
            raise ValueError(
                f"The rows of `{name}` hold different numbers of labels. {_MULTI_LABEL} Pad "
                "sequences of tokens with -100 instead, and pass annotators' labels "
                "to `Votes.from_annotators`."
            )


def _holds_words_or_gaps(cells: Any) -> bool:
    return cells.dtype.kind not in "biuf" and any(
        isinstance(x, str) or is_gap(x) for x in cells.flat
    )


class LabelReader(NamedTuple):
    """Reads labels as int64 class indices, with −100 for the rows that have none.

    Attributes:
        num_classes: K.
        naming: the names of the outputs' columns, which labels, frames and votes follow.
        ignore_index: the label of a row that has none.
        gaps: whether None and NaN mean that a row has no label.
    """

    num_classes: int
    naming: Naming = Naming()
    ignore_index: int = IGNORE_INDEX
    gaps: bool = False

    @classmethod
    def checked(cls, num_classes: Any, classes: Any) -> "LabelReader":
        """From a user's ``num_classes=`` and ``classes=``, of which one may be None."""
        size, names = sized_classes(num_classes, classes)
        return cls(size, Naming.of(names))

    @property
    def class_names(self) -> Names:
        """The names of the outputs' columns, or their positions if they have none."""
        return self.naming.columns or tuple(range(self.num_classes))

    def saved(self) -> dict[str, Any]:
        """Its part of a JSON header."""
        return {name: getattr(self, name) for name in ("num_classes", "naming", "ignore_index")}

    @classmethod
    def loaded(cls, header: dict[str, Any]) -> "LabelReader":
        """From what ``saved`` returned. It takes gaps, as every reader that is saved does."""
        naming = Naming.restored(header["naming"])
        return cls(header["num_classes"], naming, header["ignore_index"], gaps=True)

    def following(self, *labels: Any) -> "LabelReader":
        """If nothing names the columns yet, the first of these that has a name for each does."""
        given = (Naming(x.classes) if isinstance(x, Votes) else Naming.of(None, x) for x in labels)
        namings = (Naming(without_nulls(naming.columns)) for naming in given)
        worded = (n for n in namings if len(n.columns or ()) == self.num_classes and not n.classes)
        return self if self.naming.columns else self._replace(naming=next(worded, self.naming))

    def read(
        self,
        labels: Any,
        shape: tuple[int, ...] | None = None,
        dim: int = 1,
        name: str = "labels",
        draws: VoteDraws | None = None,
    ) -> Tensor:
        """One label per row, flattened.

        Args:
            labels: labels, with or without a class axis of length one, one-hot rows, or ``Votes``.
            shape: the shape of the outputs without their class axis. ``[n]`` for any n, if omitted.
            dim: the class axis of the outputs, counted from the front.
            name: what errors call the labels.
            draws: picks one of each row's votes.
        """
        if labels is None:
            raise ValueError(f"`{name}` is missing. Only a layer with an audit needs no labels.")
        if isinstance(labels, Votes):
            rows = len(labels) if shape is None else math.prod(shape)
            return (draws or VoteDraws(None)).one_of(self.counts(labels, rows, name))
        columns, values = self._array(labels, name)
        values = values.reshape(1) if values.ndim == 0 else values
        shape = tuple(values.shape[:1]) if shape is None else shape
        index_shape, column_shape, one_hot_shape = (
            (*shape[:dim], *axis, *shape[dim:]) for axis in ((), (1,), (self.num_classes,))
        )
        if columns and len(columns) > 1:
            values = self._placed(values, columns, name)
        if values.shape == one_hot_shape:
            if not isinstance(values, Tensor) and _holds_words_or_gaps(values):
                raise ValueError(
                    f"`{name}` has a column per class, but holds names or gaps, so it is not "
                    f"one-hot. {self._annotators()}"
                )
            return self._from_one_hot(as_tensor(values, name), dim, name)
        if values.shape not in (index_shape, column_shape):
            raise ValueError(
                f"Mismatched shapes: `{name}` has shape {list(values.shape)}, where "
                f"{list(index_shape)} is expected, or {list(one_hot_shape)} if one-hot. "
                f"Pass one label for each row. {self._annotators()}"
            )
        options = self.ignore_index, name, self.naming.classes, self.gaps
        return class_indices(values.flatten(), self.num_classes, *options)

    def _placed(self, values: Any, columns: Names, name: str) -> Any:
        """A frame of dummies in the order of the classes. Its column of nulls marks gaps."""
        nulls = null_columns(columns, self.naming.columns)
        if len(columns) - len(nulls) > self.num_classes or _holds_words_or_gaps(values):
            return values
        values, size = as_tensor(values, name), self.num_classes
        placed = in_class_order(values, columns, self.naming.columns, size, f"`{name}`")
        if not nulls:
            return placed
        return placed.double().masked_fill(values[:, nulls].bool().any(1, True), self.ignore_index)

    def recognized(self, labels: Any, count: int) -> Tensor | None:
        """``[count]`` indices, with −100 for whatever is no class. None if these are no labels."""
        if isinstance(labels, Tensor) and labels.shape == (count, self.num_classes):
            return labels.float().argmax(1).masked_fill(~is_one_hot(labels), IGNORE_INDEX)
        listing = isinstance(labels, list | tuple) and all(
            np.isscalar(x) or x is None for x in labels
        )
        if not (listing or isinstance(labels, Tensor | np.ndarray) or frames.is_tabular(labels)):
            return None
        cells = as_cells(labels, "labels")
        if cells.size != count or holds_rows(cells):
            return None
        names = self.naming.classes or ()
        numbered = any(not isinstance(name, str) for name in names)
        lookup: dict[Any, int] = {} if numbered else {k: k for k in range(self.num_classes)}
        lookup |= {name: place for place, name in enumerate(names)}
        distinct, codes = factorize(cells.reshape(-1))
        places = [lookup.get(label, IGNORE_INDEX) for label in distinct]
        return torch.tensor(places, dtype=torch.int64, device=codes.device)[codes]

    def counts(self, votes: Votes, rows: int, name: str = "labels") -> Tensor:
        """``[rows, K]`` votes, in the order of the outputs' columns."""
        return votes.aligned((rows, self.num_classes), self.naming.columns, name)

    def _array(self, labels: Any, name: str) -> tuple[Names | None, Any]:
        """A frame's headings, and the labels as a tensor or as an array of cells."""
        if type(labels) is Tensor:
            return None, as_tensor(labels, name)
        labels = unmasked(concrete(labels), self.ignore_index)
        _refuse_ragged(labels, name)
        tensors = isinstance(labels, list | tuple) and any(isinstance(x, Tensor) for x in labels)
        if isinstance(labels, Tensor) or tensors:
            return None, as_tensor(labels, name)
        cells = as_cells(labels, name)
        return column_names(labels), as_cells(cells.tolist(), name) if holds_rows(cells) else cells

    def _annotators(self) -> str:
        """The remedy for a table that may have a column for each annotator."""
        size = "classes=classes" if self.naming.classes else f"num_classes={self.num_classes}"
        return f"If each column is an annotator's, use `Votes.from_annotators(table, {size})`."

    def _from_one_hot(self, labels: Tensor, dim: int, name: str) -> Tensor:
        rows = labels.movedim(dim, -1).reshape(-1, labels.shape[dim])
        rows = rows if rows.is_floating_point() else rows.long()
        ignored = (rows == self.ignore_index).all(1) | (self.gaps & (rows == 0).all(1))
        row = first_true(~(is_one_hot(rows) | ignored))
        if row is not None:
            remedy, annotators = SOFT_LABELS, self._annotators()
            if ((rows == 0) | (rows == 1) | ignored[:, None]).all():
                remedy = f"Mark a row without a label with {self.ignore_index} in every column."
                remedy = _MULTI_LABEL if (rows.sum(1) > 1).any() else remedy
                remedy += f" {annotators}" * (self.num_classes == 2)
            elif could_be_class_ids(rows):
                remedy = f"{annotators} Only if it counts each class's votes, use `Votes(counts)`."
            raise ValueError(
                f"`{name}` has a column per class, but row {row} is not one-hot. {remedy}"
            )
        return rows.argmax(1).masked_fill(ignored, IGNORE_INDEX)


def read_labels(
    rows: Rows, source: Any, labels: Any, reader: LabelReader, draws: VoteDraws | None
) -> Tensor:
    """``[n]`` labels for the ``rows`` that were read from ``source``, on their device."""
    if not isinstance(source, Tensor):
        check_row_order(row_names(source), label_rows(labels), "the outputs and `labels`")
    return reader.read(labels, rows.shape, rows.dim, draws=draws).to(rows.values.device)
