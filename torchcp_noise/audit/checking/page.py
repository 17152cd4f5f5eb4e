"""One HTML file in which a checker answers, offline. Its markup, style and scripts are in web/."""

import base64
import hashlib
import json
import string
from collections.abc import Mapping, Sized
from importlib import resources
from pathlib import Path
from typing import Any

from ...devices.backend import CPU
from ...inputs import tables
from ...inputs.names import Names
from ...inputs.tags import BETWEEN_TAGS
from ..design import Design
from ..files import WouldOverwriteError, write_atomically
from ..record import Planned
from .parts import ID, Assignment
from .shown import Columns, for_all_rows, read_columns
from .wording import Wording

MAX_MEGABYTES = 100
_MARK = b'<meta name="generator" content="torchcp_noise">'
_DIGITS = "1234567890"
_SCRIPTS = ("plan", "store", "search", "file", "view")


def _keys(classes: Names) -> list[str]:
    """A key for each class. There are none where typing a name would answer many rows."""
    names = [str(name).lower() for name in classes]
    if len(names) > len(_DIGITS):
        return []
    if len(set(names) & set(_DIGITS + string.ascii_lowercase)) == len(names):
        return names
    return [] if any(name[:1] in _DIGITS for name in names) else list(_DIGITS[: len(names)])


def _items(design: Planned, rows: list[int], columns: Columns, images: Any) -> list[dict[str, Any]]:
    """What is shown of each row. It stops as soon as that is too much."""
    if isinstance(images, Sized) and not isinstance(images, Mapping):
        images = for_all_rows(design, images, "`images`")
    if images is not None and not hasattr(images, "__getitem__") and not callable(images):
        raise ValueError("`images` must give an image for a row's index, as a list of paths does.")
    items, size = [], 0
    for row in rows:
        texts = [str(tables.as_cell(values[row])) for values in columns.values()]
        url = None if images is None else _picture(images, row)
        size += len(url or "") + sum(len(_as_json(text).encode()) for text in texts)
        _check_size(size)
        items.append({"row": row, "image": url, "texts": texts})
    return items


def _picture(images: Any, row: int) -> str:
    from .pictures import data_url

    try:
        return data_url(images[row] if hasattr(images, "__getitem__") else images(row))
    except Exception as error:  # Pillow's decoders raise errors of many kinds.
        raise ValueError(f"The image of row {row} cannot be shown: {error}.") from error


def _as_json(value: Any) -> str:
    # With no "<" in it, the data cannot end its element.
    return json.dumps(value, ensure_ascii=False).replace("<", "\\u003c")


def _check_size(size: int) -> None:
    if size > MAX_MEGABYTES * 10**6:
        raise ValueError(
            f"The page would be larger than {MAX_MEGABYTES} MB, which a browser may not open. Pass "
            "smaller images or shorter texts, or use `write_worksheet` with the files' names."
        )


def _storage_key(design: Planned, wording: Wording, asked: Assignment) -> str:
    """What a browser keeps the answers under. For a whole plan it is as in version 3."""
    described = repr((asked.rows, design.sample.level_offset, wording.classes))
    described += str(asked.id) * (asked.id.part != (1, 1))
    if isinstance(design, Design):
        outputs = design.top_probabilities.to(CPU).numpy().tobytes()
    else:
        outputs = design.fingerprint()
    return hashlib.sha256(described.encode("utf-8", "replace") + outputs).hexdigest()[:24]


def _html(content: dict[str, Any]) -> bytes:
    def source(name: str) -> str:
        return (resources.files(__package__) / "web" / name).read_text("utf-8")

    def digest(text: str) -> str:
        return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()

    style, script = source("page.css"), "\n".join(source(f"{name}.js") for name in _SCRIPTS)
    hashes = {"style_hash": digest(style), "script_hash": digest(script)}
    parts = {"style": style, "script": script, "data": _as_json(content)}
    return (
        string.Template(source("page.html")).substitute(hashes | parts).encode("utf-8", "replace")
    )


def write(
    design: Planned,
    wording: Wording,
    asked: Assignment,
    path: Path,
    columns: Any,
    images: Any,
    instructions: Any,
) -> None:
    """The page for one checker's rows."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"Name the page {path.stem}.html, so that a double click opens it.")
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as old:
            if _MARK not in old.read(1_000):
                raise WouldOverwriteError(f"{path} is some other page, so it was left alone.")
    if not asked.rows:
        raise ValueError("This plan has no rows to check. Call `complete([])`, or raise `budget`.")
    wording.check_readable()
    columns = read_columns(design, columns)
    page = _html(
        {
            "id": str(asked.id),
            "idHeading": ID,
            "storageKey": _storage_key(design, wording, asked),
            "instructions": str(instructions or ""),
            "classes": [str(name) for name in wording.classes],
            "cells": [tables.as_csv_text(name) for name in wording.classes],
            "keys": _keys(wording.classes),
            "unsure": wording.unsure,
            "none": wording.none,
            "betweenTags": BETWEEN_TAGS if wording.several else None,
            "headings": list(columns),
            "items": _items(design, asked.rows, columns, images),
        }
    )
    _check_size(len(page))
    write_atomically(path, page)
