"""Time and peak memory of `torchcp-noise predict`, as the table grows tenfold."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from . import common, data, memory

_BLOCK = 100_000


def _run(*arguments: object) -> str:
    start = time.perf_counter()
    command = [sys.executable, "-m", "torchcp_noise", *map(str, arguments)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"{arguments[0]} failed")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return f"{time.perf_counter() - start:.1f} s, {megabytes:,.0f} MB"


def _write(path: Path, rows: int) -> list[int]:
    """A table of ten classes, which repeats one block of rows. Returns that block's true labels."""
    logits, clean = data.simulated_logits(min(rows, _BLOCK), 10, 0)
    block = {f"p_{k}": column.numpy() for k, column in enumerate(logits.softmax(1).T.contiguous())}
    table = pa.table({"id": np.char.zfill(np.arange(len(clean)).astype(str), 8), **block})
    write = parquet.write_table if path.suffix == ".parquet" else csv.write_csv
    write(pa.concat_tables([table] * (rows // len(clean))), path)
    return clean.tolist()


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser("command_line", __doc__)
    parser.add_argument("--rows", type=common.positive, default=1_000_000)
    sizes, found = [parser.parse_args(arguments).rows * x for x in (1, 10)], []
    with tempfile.TemporaryDirectory() as name:
        audit, clean = (folder := Path(name)) / "audit", _write(folder / "old.csv", _BLOCK)
        _run("plan", folder / "old.csv", "--probabilities", "p_*", "--id", "id", "--out", audit)
        rows = csv.read_csv(audit / "check.csv")["row"].to_pylist()
        csv.write_csv(
            pa.table({"row": rows, "label": [clean[row] for row in rows]}), folder / "answers.csv"
        )
        _run("report", audit, folder / "answers.csv")
        for table in (folder / "new.csv", folder / "new.parquet"):
            found.append([table.suffix])
            for size in sizes:
                # A child's peak starts at its parent's memory, so the table is made elsewhere.
                memory.isolated(_write, table, size)
                found[-1].append(_run("predict", audit, table, "--out", folder / "sets.csv"))
    print(common.table(["predict", *(f"{size:,} rows" for size in sizes)], found))


if __name__ == "__main__":
    main()
