"""Writing predictions as they come, to a file that appears only once it is whole."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import pyarrow as pa
from pyarrow import compute, csv, parquet
from torch import Tensor
from torch.nn.functional import pad

from ..audit.files import atomically
from ..inputs import tables
from ..inputs.tags import BETWEEN_TAGS
from . import columns
from .table import open_table

_OWN = ["label", "set"]


class Predictions(NamedTuple):
    """A batch: its ids, ``[n]`` top classes, which are negative for none, and ``[n, K]`` sets."""

    ids: pa.Array
    tops: Tensor
    sets: Tensor

    def named(self, heading: str, classes: pa.Array) -> pa.Table:
        ends = pad(self.sets.sum(1).cumsum(0), (1, 0)).int().numpy()
        sets = pa.ListArray.from_arrays(ends, classes.take(self.sets.nonzero()[:, 1].numpy()))
        labels = classes.take(pa.array(self.tops.numpy(), mask=(self.tops < 0).numpy()))
        return pa.table([self.ids, labels, sets], [heading, *_OWN])


def _as_csv_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """``tables.as_csv_text`` for a whole column. A negative number is no formula, and stays."""
    column = column.cast(pa.string())
    risky = compute.match_substring_regex(column, r"^[\t\r]|^[\s\pZ]*[=+\-@]")
    if not compute.any(risky).as_py():
        return column
    risky = compute.and_not(risky, compute.match_substring_regex(column, r"^[+-]\d+(\.\d+)?$"))
    return compute.if_else(risky, compute.binary_join_element_wise("'", column, ""), column)


def _write_csv(file: IO[bytes], first: pa.Table, batches: Iterator[pa.Table]) -> None:
    file.write(tables.csv_line(first.column_names).removesuffix("\r\n").encode() + b"\n")
    for batch in batches:
        cells = batch[0], batch[1], compute.binary_join(batch[2], BETWEEN_TAGS)
        csv.write_csv(
            pa.table(list(map(_as_csv_text, cells)), batch.column_names),
            file,
            csv.WriteOptions(include_header=False),
        )


def _write_parquet(file: IO[bytes], first: pa.Table, batches: Iterator[pa.Table]) -> None:
    with parquet.ParquetWriter(file, first.schema) as writer:
        for batch in batches:
            writer.write_table(batch)


def _write_jsonl(file: IO[bytes], first: pa.Table, batches: Iterator[pa.Table]) -> None:
    for batch in batches:
        file.writelines(f"{json.dumps(row, default=str)}\n".encode() for row in batch.to_pylist())


_WRITERS = {".csv": _write_csv, ".parquet": _write_parquet, ".jsonl": _write_jsonl}


def _check_target(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(f"--out must end in .csv, .parquet or .jsonl, as in {path.stem}.csv.")
    if (
        path.exists()
        and path.stat().st_size
        and open_table(path, columns.fit_of(_OWN, None), None).headings[1:] != _OWN
    ):
        raise ValueError(
            f"{path} holds something else than predictions, and was left alone. Choose another "
            "--out."
        )


def write(path: Path, heading: str, classes: list[str], predictions: Iterator[Predictions]) -> int:
    """Write at least one batch, in the format that the suffix names. Returns the row count."""
    _check_target(path)
    names = pa.array(classes, pa.string())
    heading = heading + "_id" * (tables.folded(heading) in _OWN)
    count = 0

    def batches() -> Iterator[pa.Table]:
        nonlocal count
        for batch in predictions:
            count += len(batch.tops)
            yield batch.named(heading, names)

    first = next(remaining := batches())
    with atomically(path) as file:
        if path.suffix.lower() == ".csv" and not "".join([heading, *classes]).isascii():
            # Excel takes a file for UTF-8 only if it has this mark, on which other readers may
            # trip.
            file.write("\ufeff".encode())
        _WRITERS[path.suffix.lower()](file, first, itertools.chain([first], remaining))
    return count
