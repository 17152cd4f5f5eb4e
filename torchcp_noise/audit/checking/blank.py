"""Writing the worksheet, and never over anyone's answers."""

from pathlib import Path
from typing import Any

from ...inputs import tables
from ...inputs.warnings import warn
from ..files import WouldOverwriteError, write_atomically
from ..record import Planned
from . import workbook
from .parts import ID, Assignment, PlanId
from .sheets import Table, mostly_classes
from .shown import LABEL, ROW, Columns, read_columns
from .wording import Wording


def _shortened(value: Any) -> str | int | float:
    cell = tables.as_cell(value)
    return workbook.shortened(cell) if isinstance(cell, str) else cell


def _holds_work(path: Path, wording: Wording, columns: Columns) -> bool:
    """Whether the file is anything but a blank worksheet, of this plan or another."""
    if not path.is_file() or path.stat().st_size == 0:
        return False
    try:
        table = Table.of_file(path, LABEL)
        first, last = table.place(ROW), table.place(LABEL)
    except ValueError:
        return True
    if first is None or last is None or not table.alone:
        return True
    own, rows = {tables.folded(heading): x for heading, x in columns.items()}, table.rows()

    def is_ours(heading: str, row: int | None, cell: str) -> bool:
        values = own.get(tables.folded(heading))
        if values is None or row is None or row >= len(values):
            return False
        return tables.folded(cell) == tables.folded(str(_shortened(values[row])))

    for place, heading in enumerate(table.header.cells):
        cells = zip(rows, table.column(place), strict=True)
        typed = [cell for row, cell in cells if cell and not is_ours(heading, row, cell)]
        typed = [cell for cell in typed if PlanId.parsed(cell) is None]
        # A blank sheet may show other columns than these, but only between its own two.
        if first < place < last:
            if mostly_classes(typed, wording):
                return True
        elif typed and place != first:
            return True
    return False


def write(design: Planned, wording: Wording, asked: Assignment, path: Path, columns: Any) -> None:
    """A CSV, or a workbook if the path ends in .xlsx."""
    if (suffix := path.suffix.lower()) in (".xls", ".ods"):
        raise ValueError(f"Name the worksheet {path.stem}.xlsx or {path.stem}.csv.")
    wording.check_readable(in_workbook=suffix == ".xlsx")
    columns, id_heading = read_columns(design, columns), ID
    if _holds_work(path, wording, columns):
        raise WouldOverwriteError(
            f"{path} has answers in it, or is no worksheet, so it was left alone. Read it with "
            "`read_worksheet`, or write to another path."
        )
    while id_heading in map(tables.folded, columns):
        id_heading += "_"
    table: list[list[str | int | float]] = [[ROW, *columns, LABEL, id_heading]]
    for row in asked.rows:
        table.append([row, *(_shortened(x[row]) for x in columns.values()), "", str(asked.id)])
    if suffix == ".xlsx":
        choices = [*map(str, wording.classes), wording.none]
        write_atomically(path, workbook.to_bytes(table, choices, strict=not wording.several))
        return
    if found := wording.collision():
        warn(f"{found} Write {path.stem}.xlsx or a page instead.")
    # Excel takes a file for UTF-8 only if it has the mark.
    write_atomically(path, "".join(map(tables.csv_line, table)).encode("utf-8-sig", "replace"))
