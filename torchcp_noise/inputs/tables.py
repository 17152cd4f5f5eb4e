"""CSV files: reading one however a spreadsheet saved it, and writing text that stays text."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .arrays import is_gap, plain

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Three digits after the only mark could be decimals or thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,]000")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([.,' ])[0-9]{3}(\1[0-9]{3})*")
_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]{1,2})?")
# A spreadsheet may split a line at any other character, unless the cell is quoted.
_SAFE_UNQUOTED = re.compile(r"[\w.+-]*")
_END = "\0"
_MISSING = {"", "?", "-", "na", "n/a", "#n/a", "nan", "null", "none", "-100"}


class Line(NamedTuple):
    """The trimmed cells of a record, and the line of the file that it starts on."""

    number: int
    cells: list[str]


def marked_encoding(raw: bytes) -> str:
    """UTF-16 if the bytes start with its mark, and otherwise UTF-8."""
    return "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"


def decode(raw: bytes, encoding: str | None, errors: str) -> str:
    """The text of a CSV file, without a byte-order mark."""
    if raw.startswith(_WORKBOOKS):
        raise ValueError("the file is a workbook or an archive. Save the sheet as 'CSV UTF-8'")
    marked = marked_encoding(raw)
    try:
        text = raw.decode(encoding or marked, errors).lstrip("\ufeff").rstrip("\x1a")
    except (UnicodeError, LookupError):
        text = "\0"
    if "\0" in text:
        raise ValueError(f"the file is not {encoding or marked} text. Save it as 'CSV UTF-8'")
    return text


def split(text: str, delimiter: str) -> tuple[list[Line], bool]:
    """The records that are not blank, and whether the text ends outside quotes."""
    source = io.StringIO(f"{text}\n{_END}", newline=None)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    lines, start = [], 1
    for record in reader:
        if any(cells := [cell.strip() for cell in record]):
            lines.append(Line(start, cells))
        start = reader.line_num + 1
    closed = lines[-1].cells == [_END]
    return lines[:-1] if closed else lines, closed


def read_table(
    path: Path,
    fit: Callable[[list[Line]], int],
    encoding: str | None = None,
    errors: str = "strict",
) -> list[Line]:
    """The records that are not blank, under the delimiter that gives the best ``fit``."""
    text = decode(path.read_bytes(), encoding, errors)
    # The csv module's limit on a cell is one setting for the whole process, so it is put back.
    limit = csv.field_size_limit(max(csv.field_size_limit(), min(len(text) + 2, 2**31 - 1)))
    try:
        readings = (split(text, delimiter) for delimiter in "\t;|,")
        lines, closed = max(readings, key=lambda reading: (fit(reading[0]), reading[1]))
    finally:
        csv.field_size_limit(limit)
    if not closed:
        raise ValueError(
            f"line {lines[-1].number} opens a quote that never closes, so the file seems to be cut "
            "off. Save or download it again"
        )
    return lines


def as_cell(value: Any) -> str | int | float:
    """A number, or else text that UTF-8 can hold. A gap is empty."""
    value = value.tolist() if getattr(value, "ndim", 0) else plain(value)
    if is_gap(value):
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return str(value).replace("\0", "").encode("utf-8", "replace").decode()


def as_csv_text(value: Any) -> str:
    """A value as text that no spreadsheet takes for a formula."""
    if not isinstance(cell := as_cell(value), str):
        return str(cell)
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return "'" + cell if risky else cell


def csv_line(values: Iterable[Any]) -> str:
    """One record, quoted so that it splits alike whichever separators a spreadsheet is set to."""
    cells = map(as_csv_text, values)
    quoted = (x if _SAFE_UNQUOTED.fullmatch(x) else '"' + x.replace('"', '""') + '"' for x in cells)
    return ",".join(quoted) + "\r\n"


def folded(cell: str) -> str:
    """Text without what typing or a spreadsheet may change: case, spacing, a leading quote."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    return " ".join(text.casefold().split()).removeprefix("'")


def is_missing(cell: str) -> bool:
    """Whether the cell says that there is no value."""
    return folded(cell) in _MISSING or parse_number(cell) == -100


def parse_number(cell: str) -> float | None:
    """The number in a cell, with either decimal mark, or None."""
    text = folded(cell)
    if not _NUMBER.fullmatch(text) or _AMBIGUOUS.fullmatch(text):
        return None
    return float(text.replace(",", "."))


def parse_index(cell: str) -> int | None:
    """The whole number from zero up in a cell, such as ``17`` or ``17.0``, or None."""
    value = parse_number(cell)
    return int(value) if value is not None and value >= 0 and value.is_integer() else None


def parse_indices(cells: Sequence[str]) -> list[int | None]:
    """``parse_index`` of a column's cells, which may have marks between the thousands."""
    texts = [folded(cell) for cell in cells]
    # 1,000 is a thousand, unless the whole column has three decimals.
    if len(texts) > 1 and all(re.fullmatch(r"([0-9]+[.,]000)?", text) for text in texts):
        return [parse_index(text[:-4]) for text in texts]
    return [parse_index(re.sub(r"\D", "", x) if _THOUSANDS.fullmatch(x) else x) for x in texts]


def _unquoted(cell: str) -> str:
    """Without the quote that ``as_csv_text`` adds."""
    return cell.strip().removeprefix("'").strip()


def class_finder(classes: Sequence[str | int | float]) -> Callable[[str], int | None]:
    """A function from a cell to the one class that it names, or None."""
    tables: list[tuple[Callable[[str], object], dict[object, int | None]]] = []
    # From the strictest reading to the loosest: a spreadsheet turns the name "007" into 7.
    for form in (str.strip, _unquoted, folded, parse_number):
        table: dict[object, int | None] = {}
        for index, name in enumerate(classes):
            if (key := form(str(name))) is not None:
                table[key] = None if key in table else index
        tables.append((form, table))
    return lambda cell: next((t[key] for form, t in tables if (key := form(cell)) in t), None)
