"""Reading the answers in worksheets, or in the files that the page gives."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...inputs.names import listed
from ...inputs.warnings import warn
from .ballots import Answer
from .parts import ID, PlanId
from .placing import StrayRowError
from .sheets import Table, mostly_classes
from .shown import ROW
from .wording import Wording
from .workbook import Number


class Sheet(NamedTuple):
    """One checker's file: for each line, its number, its row and the cell of its answer."""

    path: Path
    lines: list[tuple[int, int, str]]
    parts: set[tuple[int, int]]

    def answers(self, decode: Callable[[str], Answer | None], gap: Any) -> dict[int, Answer]:
        """The answers by row. ``decode`` reads a cell, and gives ``gap`` for no answer."""
        found: dict[int, tuple[int, Answer]] = {}
        for number, row, cell in self.lines:
            try:
                answer = decode(cell)
            except ValueError as error:
                raise ValueError(f"{self.path}: line {number}: {error}.") from None
            if (
                answer is not None
                and answer != gap
                and found.setdefault(row, (number, answer))[1] != answer
            ):
                raise ValueError(
                    f"{self.path}: line {number} repeats row {row} of line {found[row][0]}, with "
                    "another label. Keep one, or pass each checker's answers as a file of its own."
                )
        return {row: answer for row, (_, answer) in found.items()}


def read_paths(given: Any) -> list[Path]:
    """From one path, or several."""
    single = isinstance(given, str | os.PathLike) or not isinstance(given, Iterable)
    paths = [Path(path) for path in ([given] if single else given)]
    if not paths:
        raise ValueError("`path` lists no file. Pass each checker's file of answers.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("`path` lists a file twice, which would give it two votes. List it once.")
    return paths


def _label_cells(table: Table, label: str, wording: Wording, may_be_empty: bool) -> list[str]:
    """The column of the answers, unless it is missing or empty."""
    place = table.place(label)
    if place is not None and (any(table.column(place)) or not table.records):
        return table.column(place)
    others = [
        heading
        for other, heading in enumerate(table.header.cells)
        if other != table.place(ROW) and mostly_classes(table.column(other), wording)
    ]
    problem, remedy = f"the column {label!r} is empty", "Fill it in, and save the sheet"
    if place is None:
        problem, remedy = f"no line has the headings {ROW!r} and {label!r}", "Put them back"
    elif may_be_empty:
        remedy += ", or leave this file out"
    if others:
        remedy = (
            f"There are class names under {listed(others)}. If those are the answers, pass "
            f"`label={others[0]!r}`"
        )
    raise ValueError(f"{problem}. {remedy}")


def _parts(table: Table, own: PlanId, any_round: bool) -> set[tuple[int, int]]:
    """Whose rows the table holds. Sheets from before version 4 or from other tools do not say."""
    parts = set()
    for place, heading in enumerate(table.header.cells):
        cells = table.column(place) if heading.lower().rstrip("_") == ID else []
        ids = [PlanId.parsed(cell) for cell in cells]
        for record, cell, found in zip(table.records, cells, ids, strict=False):
            if found and (found.data != own.data or not (any_round or found.round == own.round)):
                raise StrayRowError(
                    f"line {record.number}: these answers are another plan's. They are for "
                    f"{found}, and this is {own}.",
                    table.rows(),
                )
            if cell and not found and any(ids):
                raise ValueError(
                    f"line {record.number}: {cell!r} is no plan's id, so the file seems to be cut "
                    "off or changed. Save or download it again"
                )
        parts |= {found.part for found in ids if found and found.round == own.round}
    return parts


def _lines(table: Table, labels: list[str], known: set[int]) -> list[tuple[int, int, str]]:
    found, given = [], table.rows()
    for (number, cells), row, label in zip(table.records, given, labels, strict=True):
        cell = cells[table.place(ROW) or 0]
        if row is None:
            if not cell and not label:
                continue  # A note beside or below the table.
            raise ValueError(
                f"line {number}: {cell!r} is no row number. Restore it, or delete the line"
            )
        if row not in known:
            raise StrayRowError(
                f"line {number}: row {row} is not in this plan, so the sheet seems to be another "
                "plan's.",
                given,
            )
        found.append((number, row, label))
    return found


class Expected(NamedTuple):
    """What a plan's sheets must fit: its id, its rows, and those of earlier rounds."""

    id: PlanId
    rows: list[int]
    earlier: list[int]
    wording: Wording

    def sheet(self, path: Path, encoding: str | None, label: str, among_others: bool) -> Sheet:
        """One file, whose rows have been checked. Errors do not name the path."""
        table = Table.of_file(path, label, encoding)
        parts = _parts(table, self.id, any_round=bool(self.earlier))
        labels = _label_cells(table, label, self.wording, among_others)
        lines = _lines(table, labels, {*self.rows, *self.earlier})
        rewritten = not table.typed or any(isinstance(cell, Number) for cell in labels)
        if rewritten and (found := self.wording.collision()):
            warn(f"{found} If a spreadsheet saved {path.name}, check those answers again.")
        return Sheet(path, lines, parts)

    def check_complete(self, sheets: Sequence[Sheet]) -> None:
        """Refuse files from which lines have gone, and warn if a checker's is absent or doubled."""
        parts = [part for sheet in sheets for part in sheet.parts if part[1] > 1]
        for place, count in sorted({part for part in parts if parts.count(part) > 1}):
            names = [sheet.path.name for sheet in sheets if (place, count) in sheet.parts]
            warn(
                f"{listed(names)} are all part {place} of {count}, and each gets a vote. If they "
                "are one checker's, pass the latest alone."
            )
        present = {row for sheet in sheets for _, row, _ in sheet.lines}
        if not (missing := [row for row in self.rows if row not in present]):
            return
        if absent := sorted({(i + 1, k) for _, k in parts for i in range(k)} - set(parts)):
            named = ", ".join(f"{place} of {count}" for place, count in absent)
            warn(
                f"No file holds part {named}, so {len(missing):,} rows are missing, and count as "
                "unanswered. Pass all the checkers' files in one list."
            )
            return
        raise ValueError(
            f"{', '.join(str(sheet.path) for sheet in sheets)}: {len(missing)} of the plan's rows "
            f"are missing ({listed(missing)}), as if their lines were deleted. Put them back, with "
            "an empty label if they have no answer. A mapping from row to label, passed to "
            "`complete`, may leave rows out."
        )
