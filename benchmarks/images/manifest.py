"""A CSV of image path, noisy label and clean label, however a spreadsheet saved it."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from torchcp_noise.inputs import tables
from torchcp_noise.inputs.names import nearest

_IMAGE = re.compile(r"\.(png|jpe?g|bmp|gif|tiff?|webp|ppm|pgm)$", re.IGNORECASE)
_NAMES = (("path", "file", "image"), ("noisy",), ("clean",))


class Entry(NamedTuple):
    path: str
    noisy: int
    clean: int | None


def _is_data(row: list[str]) -> bool:
    return any(tables.parse_index(cell) is not None or _IMAGE.search(cell) for cell in row)


def _rows(path: Path, encoding: str | None) -> list[tables.Line]:
    """The records, under the delimiter that finds the most labels."""

    def labelled(lines: list[tables.Line]) -> int:
        return sum(len(cells) > 1 and _is_data(cells) for _, cells in lines)

    try:
        return tables.read_table(path, labelled, encoding)
    except ValueError as error:
        hint = ", or name its encoding, as in --encoding cp1252" * (" text." in str(error))
        raise ValueError(f"{error}{hint}") from None


def _columns(header: list[str], line: int, verified: bool) -> list[int]:
    """Where the path, noisy label and clean label are: by name if the header has the names."""
    found = [
        [index for index, cell in enumerate(header) if any(word in cell.lower() for word in words)]
        for words in _NAMES
    ]
    found[0] = [index for index in found[0] if index not in found[1] + found[2]]
    found[1] = found[2] if verified else found[1]
    if all(len(places) == 1 for places in found):
        return [places[0] for places in found]
    named = sum(map(bool, header))
    if named > 3 or any(places not in ([], [index]) for index, places in enumerate(found)):
        raise ValueError(
            f"line {line}: cannot tell the columns from the header {header}. Name them path, "
            "noisy and clean"
        )
    return [0, 1, 2]


def _label_reader(classes: Sequence[str] | None) -> Callable[[str, int, str], int]:
    find = tables.class_finder(classes) if classes else tables.parse_index

    def read(cell: str, line: int, column: str) -> int:
        if (index := find(cell)) is None:
            fault = "is not a class index 0, 1, ... For names, pass --classes"
            if classes:
                fault = f"is none of the classes. The nearest is {nearest(cell, classes)!r}"
            raise ValueError(f"line {line}: the {column} label {cell!r} {fault}")
        return index

    return read


def read_manifest(
    path: Path,
    encoding: str | None = None,
    classes: Sequence[str] | None = None,
    verified: bool = False,
) -> list[Entry]:
    """The entries. A header, and a title above it, are optional. The clean label may be empty.

    With ``classes``, labels are those names. A ``verified`` file needs no noisy label.
    """
    rows, label = _rows(path, encoding), _label_reader(classes)
    header = None
    while rows and not _is_data(rows[0][1]):
        header = rows.pop(0)
    if not rows:
        raise ValueError("the file has no rows of image path, noisy label and clean label")
    columns = [0, 1, 2] if header is None else _columns(header[1], header[0], verified)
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
        known = (
            None
            if tables.is_missing(clean) and clean not in (classes or ())
            else label(clean, line, "clean")
        )
        entries.append(Entry(name, label(noisy, line, "noisy"), known))
    used = {label for entry in entries for label in entry[1:] if label is not None}
    if not classes and max(used) >= len(used):
        unused = next(label for label in range(max(used)) if label not in used)
        hint = " They look 1-based: subtract 1." if unused == 0 else ""
        raise ValueError(f"labels run up to {max(used)}, but no row has class {unused}.{hint}")
    return entries
