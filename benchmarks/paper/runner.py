"""Runs a study: repeats its job over its settings, resumes, and writes a CSV and a figure."""

import csv
import json
import math
import textwrap
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from tqdm import tqdm

from torchcp_noise.plots import error_bars

Record = dict[str, Any]
_COLUMNS = 4


class Context(NamedTuple):
    quick: bool
    device: str
    data: Path | None


def grid(**values: Sequence[Any]) -> list[Record]:
    """Every combination of the values."""
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


@dataclass(frozen=True)
class Study:
    """``job(context, seed, **setting)`` returns records, each with a ``method`` and measures.

    The figure has a panel for each combination of the ``panels`` columns.
    """

    name: str
    title: str
    job: Callable[..., list[Record]]
    settings: list[Record]
    panels: tuple[str, ...]
    repetitions: int = 20
    x: str = "n"
    measures: tuple[str, ...] = ("coverage", "size")
    targets: dict[str, float] = field(default_factory=lambda: {"coverage": 0.9})
    logarithmic: tuple[str, ...] = ()
    quick_settings: list[Record] | None = None
    needs_data: bool = False

    def tasks(self, quick: bool) -> list[tuple[Record, int]]:
        """Quick runs take two repetitions of the first and last settings, unless told otherwise."""
        settings = self.settings
        if quick:
            settings = self.quick_settings or [settings[0], *settings[1:][-1:]]
        repetitions = min(2, self.repetitions) if quick else self.repetitions
        return [(setting, seed) for setting in settings for seed in range(repetitions)]


def read_journal(path: Path) -> dict[str, list[Record]]:
    """The finished tasks. A line that an interruption cut short is dropped, and so runs again."""
    finished = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        try:
            key, records = json.loads(line)
        except (ValueError, TypeError):
            continue
        finished[key] = records
    return finished


def run(study: Study, context: Context, out: Path, pool: Executor) -> list[Record]:
    journal = out / f"{study.name}.journal"
    finished = read_journal(journal)
    tasks = {json.dumps([context.quick, *task]): task for task in study.tasks(context.quick)}
    futures = {
        pool.submit(study.job, context, seed, **setting): key
        for key, (setting, seed) in tasks.items()
        if key not in finished
    }
    done = len(tasks) - len(futures)
    with journal.open("a", encoding="utf-8") as file:
        # In order, so that a task that fails cannot cost the results of earlier ones.
        for future, key in tqdm(futures.items(), study.name, len(tasks), initial=done):
            finished[key] = future.result()
            # The newline comes first, so that a line cut short cannot spoil the next one.
            file.write("\n" + json.dumps([key, finished[key]]))
            file.flush()
    records = [
        {**setting, "seed": seed, **record}
        for key, (setting, seed) in tasks.items()
        for record in finished[key]
    ]
    write_csv(records, out / f"{study.name}.csv")
    draw(study, records).savefig(out / f"{study.name}.png", dpi=90)
    return records


def write_csv(records: list[Record], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in records for key in row)))
        writer.writeheader()
        writer.writerows(records)


def draw(study: Study, records: list[Record]) -> Figure:
    panels: dict[str, list[Record]] = {}
    for record in records:
        title = ", ".join(
            record[key] if isinstance(record[key], str) else f"{key}={record[key]:g}"
            for key in study.panels
        )
        panels.setdefault(title, []).append(record)
    columns = 3 if len(panels) in (5, 6, 9, 15) else min(_COLUMNS, len(panels))
    depth, bands = len(study.measures), math.ceil(len(panels) / columns)
    figure = Figure((max(8, 3.8 * columns), 2.4 * depth * bands + 1.2), layout="constrained")
    methods = list(dict.fromkeys(record["method"] for record in records))
    for index, (title, rows) in enumerate(panels.items()):
        band, column = divmod(index, columns)
        for row, measure in enumerate(study.measures):
            ax = figure.add_subplot(
                depth * bands, columns, (band * depth + row) * columns + column + 1
            )
            error_bars(ax, rows, study.x, measure, methods)
            if measure in study.logarithmic:
                ax.set_yscale("log")
            if measure in study.targets:
                ax.axhline(study.targets[measure], color="0.3", linestyle=":")
            ax.set_title("" if row else textwrap.fill(title, 42), size=10)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=min(3, columns + 1)
    )
    figure.suptitle(f"{textwrap.fill(study.title, 85)}\nBars are two standard errors.", size=11)
    return figure
