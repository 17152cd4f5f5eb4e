"""Several labels for each row."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..devices import backend
from . import no_class
from .arguments import integer
from .arrays import (
    IGNORE_INDEX,
    as_cells,
    as_tensor,
    concrete,
    first_true,
    holds_rows,
    is_gap,
    unmasked,
)
from .frames import Array
from .indices import class_indices
from .names import Names, column_names, in_class_order, row_names, sized_classes
from .pickling import Versioned, exported
from .types import ArrayLike, Classes
from .warnings import warn


def commonest(weak: Tensor) -> Tensor:
    """``[n]`` labels as they are, or the class with the most of ``[n, K]`` votes. −100 if none."""
    return weak if weak.ndim == 1 else weak.argmax(1).masked_fill(weak.sum(1) == 0, IGNORE_INDEX)


def could_be_class_ids(table: Tensor) -> bool:
    """Whether a table with a column per class holds only class indices and marks for a gap."""
    return bool((((table == table.floor()) & (table <= table.shape[1])) | table.isnan()).all())


@exported
class Votes(Versioned):
    """Several noisy labels for each row. They go wherever noisy labels do.

    An audit's plan uses every vote. A noise model describes one vote, so one is drawn for each row.

    Args:
        counts: ``[n, K]`` counts of votes, or shares. A row of zeros has no label. A frame
            may lack the classes that nobody chose.

    Examples:
        >>> tn.Votes([[2, 1, 0], [0, 0, 3]])
        Votes(rows=2, num_classes=3)
    """

    # ``[n]`` votes for "none of these", if there are any. As weak labels they are gaps.
    outside: Tensor | None = None

    def __init__(self, counts: ArrayLike) -> None:
        values = as_tensor(unmasked(concrete(counts), 0), "counts")
        self.classes: Names | None = column_names(counts)
        if values.ndim != 2 or values.shape[1] < (1 if self.classes else 2):
            raise ValueError(
                f"`counts` has shape {list(values.shape)}. Pass a row per example and a column per "
                "class. For a column per annotator, use `Votes.from_annotators`."
            )
        values = values.to(torch.float32, copy=True)
        if (row := first_true(~((values >= 0) & values.isfinite()).all(1))) is not None:
            raise ValueError(
                f"Row {row} of `counts` is negative, infinite or NaN. Give a class without votes a "
                "0. For a column per annotator, use `Votes.from_annotators`."
            )
        # Annotators often agree, but votes seldom fall evenly on all the classes.
        even = (values == values[:, :1]).all(1) & (values[:, 0] > 0)
        if (
            min(len(values) // 7, values.shape[1]) >= 3
            and even.float().mean() > 0.15
            and could_be_class_ids(values)
        ):
            warn(
                "In many rows of `counts`, every column holds the same number, as when annotators "
                "agree on a class. For a column per annotator, use `Votes.from_annotators`."
            )
        self.counts: Tensor = values
        self.row_names = row_names(counts)

    @classmethod
    def from_annotators(
        cls,
        table: ArrayLike,
        num_classes: int | None = None,
        classes: Classes | None = None,
        *,
        ignore_index: int = IGNORE_INDEX,
    ) -> Self:
        """From an ``[n, annotators]`` table of labels, or each row's list of them.

        NaN, None, "" and ``ignore_index`` are gaps. Give ``num_classes`` if the labels are class
        indices, and otherwise ``classes``. A checker may also answer "none of these".

        Examples:
            >>> table = [["cat", "cat", "dog"], ["dog", None, None]]
            >>> tn.Votes.from_annotators(table, classes=["cat", "dog"]).counts.tolist()
            [[2.0, 1.0], [0.0, 1.0]]
        """
        size, names = sized_classes(num_classes, classes)
        ignore_index = integer(ignore_index, "ignore_index", -(1 << 63))
        cells = unmasked(concrete(table), ignore_index)
        cells = cells if isinstance(cells, Tensor) else _padded(cells)
        if cells.ndim != 2:
            raise ValueError(
                f"`table` has shape {list(cells.shape)}. Pass a row per example and a column per "
                "annotator."
            )
        cells, outside = no_class.split_off(cells, names, ignore_index)
        labels = class_indices(cells, size, ignore_index, "table", names, gaps=True)
        counts = labels.new_zeros(len(labels), size)
        votes = cls.__new__(cls)
        votes.counts = counts.scatter_add_(1, labels.clamp(min=0), (labels >= 0).long()).float()
        votes.classes, votes.row_names = names, row_names(table)
        if outside.any():
            votes.outside = outside.sum(1).to(votes.counts)
        return votes

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: Any) -> Self:
        """The votes of some rows."""
        votes = copy.copy(self)
        votes.counts, votes.row_names = self.counts[rows].reshape(-1, self.counts.shape[1]), None
        if self.outside is not None:
            votes.outside = self.outside[rows].reshape(-1)
        return votes

    def without_no_class(self, classes: Names | None) -> tuple[Self, Tensor]:
        """These votes less any column for "none of these", and the ``[n]`` votes for that."""
        names, votes = self.classes or (), copy.copy(self)
        outside = torch.zeros_like(self.counts[:, 0]) if self.outside is None else self.outside
        extra = [x not in (classes or ()) and no_class.means_no_class(x) for x in names]
        if any(extra):
            kept = [place for place, found in enumerate(extra) if not found]
            votes.counts, votes.classes = self.counts[:, kept], tuple(names[i] for i in kept)
            outside = outside + self.counts[:, extra].sum(1)
        return votes, outside

    def __repr__(self) -> str:
        return f"Votes(rows={len(self)}, num_classes={self.counts.shape[1]})"

    def aligned(self, shape: tuple[int, ...], columns: Names | None, name: str) -> Tensor:
        """The counts, which must have this ``[n, K]`` shape, in the order of ``columns``."""
        counts = in_class_order(self.counts, self.classes, columns, shape[1], f"`{name}`")
        if counts.shape != shape:
            raise ValueError(
                f"Mismatched shapes: `{name}` has votes of shape {list(self.counts.shape)}, where "
                f"{list(shape)} is expected. Pass a row per example and a column per class."
            )
        return counts


def _padded(table: Any) -> Array:
    """The cells of a table, whose rows are filled up with gaps if they are lists."""
    listed = isinstance(table, list | tuple)
    cells = np.fromiter(table, object, len(table)) if listed else as_cells(table, "table")
    if cells.ndim != 1 or not (holds_rows(cells) or any(isinstance(x, Tensor) for x in cells)):
        return cells
    rows: list[Any] = [
        [] if np.ndim(row) == 0 and is_gap(row) else as_cells(row, "table") for row in cells
    ]
    padded = np.full((len(rows), max(map(np.size, rows))), None, object)
    for own, row in zip(padded, rows, strict=True):
        own[: np.size(row)] = row
    return padded


class VoteDraws:
    """Draws one vote of each row. The draws run on from batch to batch, as in one call."""

    def __init__(self, generator: torch.Generator | None, state: bytes | None = None) -> None:
        self._parent, self.state = generator, state

    def one_of(self, counts: Tensor) -> Tensor:
        """``[n]`` labels from ``[n, K]`` votes, or −100 where there is none."""
        own = backend.restored(self.state) if self.state else backend.spawn(self._parent)
        draws = backend.uniform(len(counts), own, counts.device)
        self.state, running = backend.state_of(own), counts.cumsum(1)
        # 1 - u is positive, so a class without votes is never the first to reach it.
        labels = (running < (1 - draws[:, None]) * running[:, -1:]).sum(1)
        return labels.masked_fill(running[:, -1] == 0, IGNORE_INDEX)
