"""The table in a worksheet's file, be it a CSV or a workbook."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

from ...inputs import tables
from ...inputs.names import listed
from ...inputs.tables import Line
from . import workbook
from .shown import ROW
from .wording import Wording


def _header(lines: list[Line], wanted: set[str]) -> int | None:
    headed = (wanted <= {tables.folded(x) for x in line.cells if len(x) < 1_000} for line in lines)
    return next((place for place, found in enumerate(headed) if found), None)


def mostly_classes(cells: Sequence[str], wording: Wording) -> bool:
    """Whether more than half of the cells that are filled name a class."""
    filled = [cell for cell in cells if not tables.is_missing(cell)]
    return 2 * sum(wording.find(cell) is not None for cell in filled) > len(filled)


class Table(NamedTuple):
    """Headings, and the records below them, each with a cell for every heading.

    Attributes:
        typed: whether it is a workbook, whose text cells no spreadsheet rewrites.
        alone: whether the file holds no other table.
    """

    header: Line
    records: list[Line]
    typed: bool
    alone: bool

    @classmethod
    def of_file(cls, path: Path, label: str, encoding: str | None = None) -> Self:
        """The table whose headings include ``row`` and, if any does, ``label``."""

        def fit(lines: list[Line]) -> int:
            return sum(_header(lines, wanted) is not None for wanted in choices)

        choices = {ROW, tables.folded(label)}, {ROW}
        if typed := (content := path.read_bytes()).startswith(b"PK\x03\x04"):
            sheets = workbook.read_sheets(content)
        else:
            # Two columns alone are read, so a legacy code page in the others does no harm.
            sheets = {"": tables.read_table(path, fit, encoding, "replace")}
        best = max(map(fit, sheets.values()), default=0)
        if not best:
            raise ValueError(f"no line has the headings {ROW!r} and {label!r}. Put them back")
        alone = sum(bool(x) for name, x in sheets.items() if name != workbook.CLASSES_SHEET) <= 1
        found = {
            name: cls._of_lines(lines, choices, typed, alone)
            for name, lines in sheets.items()
            if fit(lines) == best
        }
        answered = {name: x for name, table in found.items() if (x := table._answers(label))}
        if len(set(answered.values())) > 1:
            raise ValueError(
                f"the sheets {listed(answered)} all hold answers, and they differ. Delete those "
                "that are drafts. If they are different checkers', save each as a file of its own"
            )
        return found[next(iter(answered or found))]

    @classmethod
    def _of_lines(
        cls, lines: list[Line], choices: Sequence[set[str]], typed: bool, alone: bool
    ) -> Self:
        start = next(at for wanted in choices if (at := _header(lines, wanted)) is not None)
        header, *records = lines[start:]
        width = len(header.cells)
        for number, cells in records:
            if any(cells[width:]):
                raise ValueError(
                    f"line {number} has more cells than the header, so its label may have shifted. "
                    "Give every column a heading, and quote a text that holds the delimiter"
                )
        records = [Line(number, (cells + [""] * width)[:width]) for number, cells in records]
        return cls(header, records, typed, alone)

    def _answers(self, label: str) -> frozenset[tuple[int | None, str]]:
        """The pairs of a row and a label that is filled in."""
        cells = [] if (place := self.place(label)) is None else self.column(place)
        return frozenset((row, x) for row, x in zip(self.rows(), cells, strict=False) if x)

    def place(self, heading: str) -> int | None:
        """Which column has this heading, if one has."""
        headings = [tables.folded(cell) for cell in self.header.cells]
        if headings.count(wanted := tables.folded(heading)) > 1:
            raise ValueError(
                f"line {self.header.number} has the heading {heading!r} twice. Rename the spare one"
            )
        return headings.index(wanted) if wanted in headings else None

    def column(self, place: int) -> list[str]:
        return [record.cells[place] for record in self.records]

    def rows(self) -> list[int | None]:
        """Each record's row, or None where its cell holds no row number."""
        return tables.parse_indices(self.column(self.place(ROW) or 0))
