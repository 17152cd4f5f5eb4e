"""What a checker is shown of each row."""

from collections.abc import Mapping, Sized
from typing import Any

from ...inputs import frames, tables
from ...inputs.names import check_row_order, row_names
from ..record import Planned

ROW, LABEL = "row", "label"

# Each heading, with something that gives its value for any of all the rows.
Columns = dict[str, Any]


def for_all_rows(design: Planned, values: Any, subject: str) -> Any:
    """A user's values, checked, as something that a row's position indexes."""
    total = design.sample.total
    if isinstance(values, str) or not isinstance(values, Sized) or len(values) != total:
        raise ValueError(
            f"{subject} must have one value for each of all {total:,} rows, and not only for those "
            "to check."
        )
    check_row_order(design.row_names, row_names(values), f"the plan's rows and {subject}")
    return frames.cells(values) if frames.is_tabular(values) else values


def read_columns(design: Planned, columns: Any) -> Columns:
    """From a user's frame or mapping, or None."""
    if frames.is_frame(columns):
        check_row_order(design.row_names, row_names(columns), "the plan's rows and `columns`")
        columns = dict(frames.columns(columns))
    if not (columns is None or isinstance(columns, Mapping)):
        raise ValueError("`columns` must map headings to values, as in {'file': file_names}.")
    found = {}
    for heading, values in (columns or {}).items():
        if tables.folded(str(heading)) in (ROW, LABEL):
            raise ValueError(f"The worksheet has its own column {heading!r}. Name yours otherwise.")
        found[str(heading)] = for_all_rows(design, values, f"Column {heading!r}")
    return found
