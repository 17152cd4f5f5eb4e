"""The worksheet as an .xlsx workbook, whose cells keep what is typed into them."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import closing
from datetime import date, time
from typing import Any

from ...inputs.tables import Line

CLASSES_SHEET = "classes"
_TEXT_FORMAT = "@"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# A spreadsheet keeps fifteen digits of a number.
_LARGEST_NUMBER = 1e15
_NARROWEST, _WIDEST = 12, 80
# A cell holds 32,767 UTF-16 units. Heights are in points.
_MAX_CELL, _LINE_HEIGHT, _MAX_HEIGHT = 32_000, 15, 409
# In a workbook's XML, _x0041_ stands for "A". So such an underscore is itself written that way.
_LIKE_AN_ESCAPE, _UNDERSCORE = re.compile("_(?=x[0-9A-Fa-f]{1,4}_)"), "_x005F_"
_MAX_UNPACKED = 2 * 10**9


def _openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("A workbook needs the `sheets` extra: pip install openpyxl") from error
    return openpyxl


def shortened(text: str) -> str:
    """As much of a text as a spreadsheet's cell holds."""
    text = (
        text[:_MAX_CELL]
        .encode("utf-16-le", "replace")[: 2 * _MAX_CELL]
        .decode("utf-16-le", "ignore")
    )
    while (excess := len(_LIKE_AN_ESCAPE.sub(_UNDERSCORE, text)) - _MAX_CELL) > 0:
        text = text[: -max(excess // len(_UNDERSCORE), 1)]
    return text


def as_stored(text: str) -> str:
    """What a cell keeps of a text."""
    return shortened(_NOT_IN_XML.sub("", text))


def _height(values: Sequence[str | int | float]) -> int:
    """A row's height. LibreOffice does not work it out for a file that it opens."""
    wrapped = (sum(1 + len(x) // (_WIDEST - 8) for x in str(cell).split("\n")) for cell in values)
    return min(_LINE_HEIGHT * max(wrapped), _MAX_HEIGHT)


def _put(cell: Any, value: str | int | float) -> None:
    if not isinstance(value, str) and abs(value) < _LARGEST_NUMBER:
        cell.value = value
        return
    cell.number_format = _TEXT_FORMAT
    if text := as_stored(str(value)):
        cell.value = _LIKE_AN_ESCAPE.sub(_UNDERSCORE, text)
        cell.data_type = "s"  # Otherwise a leading "=" would make it a formula.


def to_bytes(
    table: Sequence[Sequence[str | int | float]], classes: list[str], strict: bool
) -> bytes:
    """A workbook of this table, with a drop-down list of the classes in its last column but one.

    If ``strict``, a spreadsheet lets nothing else be typed there.
    """
    openpyxl = _openpyxl()
    book = openpyxl.Workbook()
    sheet, listing = book.active, book.create_sheet(CLASSES_SHEET)
    sheet.title, sheet.freeze_panes, listing.sheet_state = "checks", "A2", "hidden"
    place = len(table[0]) - 1
    wrapped = openpyxl.styles.Alignment(wrap_text=True, vertical="top")
    for column, values in enumerate(zip(*table, strict=True), 1):
        for row, value in enumerate(values, 1):
            _put(sheet.cell(row, column), value)
            sheet.cell(row, column).alignment = wrapped
        heading = sheet.cell(1, column)
        heading.font = openpyxl.styles.Font(bold=True)
        longest = max(len(str(x)) for x in (classes if column == place else values))
        width = min(max(longest + 3, _NARROWEST), _WIDEST)
        sheet.column_dimensions[heading.column_letter].width = width
    for row, cells in enumerate(table, 1):
        sheet.row_dimensions[row].height = _height(cells)
    # A list that is written out in the rule could hold neither commas nor many names.
    for row, name in enumerate(classes, 1):
        _put(listing.cell(row, 1), str(name))
    rule = openpyxl.worksheet.datavalidation.DataValidation(
        type="list",
        formula1=f"{CLASSES_SHEET}!$A$1:$A${len(classes)}",
        allow_blank=True,
        showErrorMessage=strict,
        error="Choose a class from the list, or leave the cell empty.",
    )
    letter = sheet.cell(1, place).column_letter
    rule.add(f"{letter}2:{letter}{max(len(table), 2)}")
    sheet.add_data_validation(rule)
    book.save(file := io.BytesIO())
    return file.getvalue()


class Number(str):
    """The text of a cell that held a number, and so has lost how it was typed."""


def _text(value: Any) -> str:
    if isinstance(value, int | float):
        return Number(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value).replace(_UNDERSCORE, "_").strip()


def read_sheets(content: bytes) -> dict[str, list[Line]]:
    """Each sheet's rows that are not blank, with formulas as their results."""
    openpyxl, file = _openpyxl(), io.BytesIO(content)
    try:
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > _MAX_UNPACKED:
            raise ValueError("it unpacks to over 2 GB")
        # The warnings are of styles and rules that openpyxl would drop.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
        ):
            return {sheet.title: _lines(sheet) for sheet in book.worksheets}
    except Exception as error:  # openpyxl lets its zip and XML readers' errors through.
        raise ValueError(
            f"the file is an archive, but no .xlsx workbook that opens ({error!r:.100}). Save the "
            "sheet as .xlsx, or as 'CSV UTF-8'"
        ) from None


def _lines(sheet: Any) -> list[Line]:
    # One styled cell in a far corner would otherwise have every row padded out to it.
    sheet.reset_dimensions()
    lines = []
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if row and any(cells := list(map(_text, row))):
            while not cells[-1]:
                cells.pop()
            lines.append(Line(number, cells))
    # A note to the right of a table has no heading, and is no shifted cell.
    width = max((len(line.cells) for line in lines), default=0)
    return [Line(number, cells + [""] * (width - len(cells))) for number, cells in lines]
