"""Several labels for each row."""

from typing import Any, Self

import torch
from torch import Tensor

from ..devices import backend
from .arrays import IGNORE_INDEX, as_cells, as_tensor, first_true
from .indices import class_indices
from .names import Names, column_names, reordering, row_names, sized_classes
from .pickling import Versioned, exported


@exported
class Votes(Versioned):
    """Several noisy labels for each row. They go wherever noisy labels do.

    An audit's plan uses every vote. A noise model describes one vote, so one is drawn for each row.

    Args:
        counts: ``[n, K]`` counts of votes, or shares. A row of zeros has no label.
    """

    def __init__(self, counts: Any) -> None:
        values = as_tensor(counts, "counts")
        if values.ndim != 2 or values.shape[1] < 2:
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
        self.counts: Tensor = values
        self.classes: Names | None = column_names(counts)
        self.row_names = row_names(counts)

    @classmethod
    def from_annotators(
        cls, table: Any, num_classes: int | None = None, classes: Any = None
    ) -> Self:
        """From an ``[n, annotators]`` table of labels, where NaN, None or −100 is a gap.

        Give ``num_classes`` if the labels are class indices, and otherwise ``classes``.
        """
        size, names = sized_classes(num_classes, classes)
        cells = table if isinstance(table, Tensor) else as_cells(table, "table")
        if cells.ndim != 2:
            raise ValueError(
                f"`table` has shape {list(cells.shape)}. Pass a row per example and a column per "
                "annotator."
            )
        labels = class_indices(cells, size, IGNORE_INDEX, "table", names, gaps=True)
        counts = labels.new_zeros(len(labels), size)
        votes = cls(counts.scatter_add_(1, labels.clamp(min=0), (labels >= 0).long()))
        votes.classes, votes.row_names = names, row_names(table)
        return votes

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: Any) -> Self:
        """The votes of some rows."""
        votes = type(self)(self.counts[rows].reshape(-1, self.counts.shape[1]))
        votes.classes = self.classes
        return votes

    def __repr__(self) -> str:
        return f"Votes(rows={len(self)}, num_classes={self.counts.shape[1]})"

    def aligned(self, shape: tuple[int, ...], columns: Names | None, name: str) -> Tensor:
        """The counts, which must have this ``[n, K]`` shape, in the order of ``columns``."""
        if self.counts.shape != shape:
            raise ValueError(
                f"Mismatched shapes: `{name}` has votes of shape {list(self.counts.shape)}, where "
                f"{list(shape)} is expected. Pass a row per example and a column per class."
            )
        order = reordering(self.classes, columns, f"`{name}`")
        return self.counts if order is None else self.counts[:, order]


def draw_one(counts: Tensor, generator: torch.Generator | None) -> Tensor:
    """``[n]`` labels, each one vote of its row, or −100 where there is none."""
    draws = backend.uniform(len(counts), backend.spawn(generator), counts.device)
    running = counts.cumsum(1)
    # 1 - u is positive, so a class without votes is never the first to reach it.
    labels = (running < (1 - draws[:, None]) * running[:, -1:]).sum(1)
    return labels.masked_fill(running[:, -1] == 0, IGNORE_INDEX)
