"""A user's table in any format, read a batch of rows at a time. Only Parquet's cells have types."""

import itertools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from pyarrow import compute, csv, parquet

from ..audit.checking import workbook
from ..inputs import tables
from ..inputs.tables import Line

_ROWS, _BYTES = 1 << 15, 1 << 22

# How well a line's cells would serve as the headings. Zero is not at all.
Fit = Callable[[list[str]], int]


class Table(NamedTuple):
    """Headings, and a function from some columns' places to batches of those columns.

    Attributes:
        rows: how many there are, or a guess, for a progress bar.
    """

    path: Path
    headings: list[str]
    read: Callable[[list[int]], Iterator[list[pa.Array]]]
    rows: int | None

    def batches(self, places: list[int]) -> Iterator[dict[int, pa.Array]]:
        """The columns by place, for each batch that has any rows. There must be one."""
        places, empty = sorted(set(places)), True
        try:
            for columns in self.read(places):
                if len(columns[0]):
                    empty = False
                    yield dict(zip(places, columns, strict=True))
        except (pa.ArrowException, UnicodeError) as error:
            raise _unreadable(self.path, error) from None
        if empty:
            raise ValueError(f"{self.path} has no rows below its headings. Pass the whole table.")


def _unreadable(path: Path, error: Exception) -> ValueError:
    if isinstance(error, UnicodeError) or "UTF8" in str(error):
        return ValueError(
            f"{path} is not UTF-8 text. Save it as 'CSV UTF-8', or name its code page, as in "
            "--encoding cp1252."
        )
    remedy = "Mend that line, or export the table again."
    return ValueError(f"{path} cannot be read ({str(error)[:300]}). {remedy}")


def _header(lines: list[Line], fit: Fit) -> Line:
    """The first line that fits best. If none fits, the first of the widest."""
    return max(
        lines[:100],
        key=lambda line: (fit(line.cells), sum(map(bool, line.cells))),
        default=Line(0, []),
    )


def _csv(path: Path, start: bytes, fit: Fit, encoding: str | None) -> Table:
    def rank(reading: tuple[str, list[Line]]) -> tuple[int, int]:
        cells = _header(reading[1], fit).cells
        return fit(cells), len(cells)

    encoding = encoding or tables.marked_encoding(start)
    try:
        text = tables.decode(start[: len(start) // 2 * 2], encoding, "replace")
    except ValueError as error:
        raise ValueError(f"{path}: {error}.") from None
    # A header and any title stand within this much, and no cell in it is too long for `csv`.
    delimiter, lines = max(((x, tables.split(text[:130_000], x)[0]) for x in ",;\t|"), key=rank)
    number, headings = _header(lines, fit)
    names = [str(place) for place in range(len(headings))]

    # Some programs write a space after each separator, which is then no part of an id.
    spaced = f"{delimiter} ".join(headings) in text and len(headings) > 1

    def cells(column: pa.Array) -> pa.Array:
        return compute.utf8_ltrim(column, " ") if spaced else column

    def skip_if_blank(row: csv.InvalidRow) -> str:
        return "error" if row.text.strip(f"{delimiter} \t\r\n\x1a") else "skip"

    def read(places: list[int]) -> Iterator[list[pa.Array]]:
        if len(start) < _BYTES // 4 and lines[-1].number == number:
            return
        skipped = number + sum(heading.count("\n") for heading in headings)
        with csv.open_csv(
            path,
            csv.ReadOptions(
                use_threads=False,
                block_size=_BYTES,
                skip_rows=skipped,
                column_names=names,
                encoding=encoding,
            ),
            csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, invalid_row_handler=skip_if_blank
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ) as reader:
            for batch in reader:
                filled = pa.repeat(False, len(batch))
                for column in batch.columns:
                    filled = compute.or_(
                        filled, compute.not_equal(compute.utf8_trim_whitespace(column), "")
                    )
                    if compute.all(filled).as_py():
                        break
                yield [cells(batch.column(place).filter(filled)) for place in places]

    rows = path.stat().st_size * text.count("\n") // max(len(start), 1)
    return Table(path, headings, read, rows)


def _parquet(path: Path) -> Table:
    with parquet.ParquetFile(path) as file:
        headings, rows = file.schema_arrow.names, file.metadata.num_rows

    def read(places: list[int]) -> Iterator[list[pa.Array]]:
        names = [headings[place] for place in places]
        # With a buffer, not even one large row group is read whole.
        with parquet.ParquetFile(path, buffer_size=_BYTES // 4, pre_buffer=False) as file:
            for batch in file.iter_batches(_ROWS, columns=names, use_threads=False):
                yield [batch.column(name) for name in names]

    return Table(path, headings, read, rows)


def _jsonl(path: Path, start: bytes, encoding: str | None) -> Table:
    def records() -> Iterator[dict[str, object]]:
        with path.open(encoding=encoding or tables.marked_encoding(start)) as file:
            for number, line in enumerate(file, 1):
                if line := line.lstrip("\ufeff").strip():
                    try:
                        # Numbers stay text, so that an id comes back as it was written.
                        yield {**json.loads(line, parse_int=str, parse_float=str)}
                    except (json.JSONDecodeError, TypeError):
                        raise ValueError(
                            f"{path}: line {number} is no JSON object. Put each row on a line of "
                            "its own."
                        ) from None

    def text(cell: object) -> str | None:
        return None if cell is None else str(tables.as_cell(cell))

    def read(places: list[int]) -> Iterator[list[pa.Array]]:
        remaining = records()
        while batch := list(itertools.islice(remaining, _ROWS)):
            yield [
                pa.array([text(x.get(headings[place])) for x in batch], pa.string())
                for place in places
            ]

    headings = list(dict.fromkeys(key for x in itertools.islice(records(), _ROWS) for key in x))
    return Table(path, headings, read, path.stat().st_size * start.count(b"\n") // len(start))


def _workbook(path: Path, fit: Fit) -> Table:
    try:
        sheets = workbook.read_sheets(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path}: {error}.") from None
    fits = {name: fit(_header(lines, fit).cells) for name, lines in sheets.items()}
    best, *others = (name for name in sheets if fits[name] == max(fits.values()))
    if others and fits[best]:
        raise ValueError(
            f"{path}: the sheets {best!r} and {others[0]!r} both have these columns. Keep one."
        )
    header = _header(sheets[best], fit)
    records = [line.cells for line in sheets[best] if line.number > header.number]

    def read(places: list[int]) -> Iterator[list[pa.Array]]:
        yield [pa.array([str(cells[place]) for cells in records], pa.string()) for place in places]

    return Table(path, header.cells, read, len(records))


def open_table(path: Path, fit: Fit, encoding: str | None) -> Table:
    """The format is told by the content, since a file's name is often wrong."""
    with path.open("rb") as file:
        start = file.read(_BYTES // 4)
    try:
        if start.startswith(b"PAR1"):
            return _parquet(path)
        if start.startswith(b"PK\x03\x04"):
            return _workbook(path, fit)
        if start[:64].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith((b"{", b"[{", b"[\n")):
            return _jsonl(path, start, encoding)
        return _csv(path, start, fit, encoding)
    except (pa.ArrowException, UnicodeError, LookupError) as error:
        raise _unreadable(path, error) from None
