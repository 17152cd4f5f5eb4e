"""The labelled rows of one batch, checked and lined up by their names."""

from typing import Any, NamedTuple

from torch import Tensor

from ..inputs.groups import Groups, read_groups
from ..inputs.names import Naming, check_row_order, row_names
from ..inputs.outputs import Rows


class Examples(NamedTuple):
    """``[n, K]`` values with ``[n]`` labels and groups.

    Attributes:
        kept: the mask of the rows that count, or None if all do.
        flat: whether each row is an example, and not a pixel or a token.
    """

    values: Tensor
    labels: Tensor
    groups: Groups | None
    kept: Tensor | None = None
    flat: bool = True

    @classmethod
    def of(
        cls,
        rows: Rows,
        source: Any,
        naming: Naming,
        labels: Tensor,
        groups: Any,
        kept: Tensor | None,
    ) -> "Examples":
        """From the ``rows`` that were read from ``source``, and a user's ``groups``."""
        found = None
        if groups is not None:
            check_row_order(row_names(source), row_names(groups), "the outputs and `groups`")
            found = read_groups(groups, rows.shape, rows.values.device)
        return cls(rows.following(source, naming).values, labels, found, kept, len(rows.shape) == 1)

    def select(self, rows: Tensor) -> "Examples":
        """The rows in a mask."""
        groups, kept = self.groups and self.groups.select(rows), self.kept
        return Examples(
            self.values[rows],
            self.labels[rows],
            groups,
            None if kept is None else kept[rows],
            self.flat,
        )

    def counted(self) -> "Examples":
        """The rows that count."""
        return self if self.kept is None else self.select(self.kept)._replace(kept=None)
