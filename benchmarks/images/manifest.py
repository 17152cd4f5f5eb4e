"""A CSV of image path, noisy label and clean label, however a spreadsheet saved it."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

_IMAGE = re.compile(r"\.(png|jpe?g|bmp|gif|tiff?|webp|ppm|pgm)$", re.IGNORECASE)
# Three zeros after the mark could be a thousands separator.
_LABEL = re.compile(r"\+?[0-9]+([.,](?!000$)0*)?|[0-9]([.,][0-9]*)?[eE]\+?0?[0-9]")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-100"}
_NAMES = (("path", "file", "image"), ("noisy",), ("clean",))


class Entry(NamedTuple):
    path: str
    noisy: int
    clean: int | None


def _decode(raw: bytes, encoding: str | None) -> str:
    marked = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"
    try:
        text = raw.decode(encoding or marked).removeprefix("\ufeff")
    except (UnicodeError, LookupError):
        text = "\0"
    if "\0" in text:
        raise ValueError(
            f"the file is not {encoding or marked} text. Save it as 'CSV UTF-8', or name its "
            "encoding, as in --encoding cp1252"
        )
    return text


def _is_data(row: list[str]) -> bool:
    return any(_LABEL.fullmatch(cell) or _IMAGE.search(cell) for cell in row)


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """The non-blank rows and their line numbers, under the delimiter that finds the most labels."""

    def parse(delimiter: str) -> list[tuple[int, list[str]]]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        return [(line, row) for line, row in rows if any(row)]

    def labelled(rows: list[tuple[int, list[str]]]) -> int:
        return sum(len(row) > 1 and _is_data(row) for _, row in rows)

    try:
        return max(map(parse, "\t;|,"), key=labelled)
    except csv.Error as error:
        raise ValueError(f"the file is not a CSV ({error})") from None


def _columns(header: list[str], line: int) -> list[int]:
    """Where the path, noisy label and clean label are: by name if the header has the names."""
    found = [
        [index for index, cell in enumerate(header) if any(word in cell.lower() for word in words)]
        for words in _NAMES
    ]
    found[0] = [index for index in found[0] if index not in found[1] + found[2]]
    if all(len(places) == 1 for places in found):
        return [places[0] for places in found]
    named = sum(map(bool, header))
    if named > 3 or any(places not in ([], [index]) for index, places in enumerate(found)):
        raise ValueError(
            f"line {line}: cannot tell the columns from the header {header}. Name them path, "
            "noisy and clean"
        )
    return [0, 1, 2]


def _label(cell: str, line: int, column: str) -> int:
    if not _LABEL.fullmatch(cell) or not (value := float(cell.replace(",", "."))).is_integer():
        raise ValueError(f"line {line}: the {column} label {cell!r} is not a class index 0, 1, ...")
    return int(value)


def read_manifest(path: Path, encoding: str | None = None) -> list[Entry]:
    """The entries. A header, and a title above it, are optional. The clean label may be empty."""
    rows = _rows(_decode(path.read_bytes(), encoding))
    header = None
    while rows and not _is_data(rows[0][1]):
        header = rows.pop(0)
    if not rows:
        raise ValueError("the file has no rows of image path, noisy label and clean label")
    columns = [0, 1, 2] if header is None else _columns(header[1], header[0])
    width, entries, seen = max(3, len(header[1]) if header else 0), [], {}
    for line, row in rows:
        if any(row[width:]):
            raise ValueError(f"line {line} has more than {width} cells. Quote a path with a comma")
        name, noisy, clean = ((row + [""] * width)[index] for index in columns)
        name = name.replace("\\", "/")
        if not name:
            raise ValueError(f"line {line} has no image path")
        if seen.setdefault(name, line) != line:
            raise ValueError(f"line {line} repeats the image of line {seen[name]}. Keep one")
        known = None if clean.lower() in _MISSING else _label(clean, line, "clean")
        entries.append(Entry(name, _label(noisy, line, "noisy"), known))
    used = {label for entry in entries for label in entry[1:] if label is not None}
    if max(used) >= len(used):
        unused = next(label for label in range(max(used)) if label not in used)
        hint = " They look 1-based: subtract 1." if unused == 0 else ""
        raise ValueError(f"labels run up to {max(used)}, but no row has class {unused}.{hint}")
    return entries
