"""Thresholds, comparisons and intervals on real sets. `pip install mapie ppi-python` adds those."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .. import common, weak_sets
from ..common import mean_of
from . import cuts, validity, widths

# Runs a job's arguments after the folder under each seed.
Repeat = Callable[..., list[Any]]


def _cuts(repeat: Repeat, names: list[str]) -> str:
    rows, ways = [], []
    for case in (case for case in cuts.CASES if case[0] in names):
        ways = list((runs := repeat(cuts.run, *case))[0])
        cells = (
            f"{mean_of(runs, x, 'share'):.2f} ({mean_of(runs, x, 'failed'):.0%})" for x in ways
        )
        rows.append([*case, *cells])
    return "Share kept (runs above the error)\n" + common.table(
        ["set", "error", "aim", *ways], rows
    )


def _cell(runs: list[Any], way: str) -> str:
    return f"{mean_of(runs, way, 'width'):.3f} ({mean_of(runs, way, 'held'):.0%})"


def _compare(repeat: Repeat, names: list[str]) -> str:
    rows = []
    for name in names:
        runs = repeat(widths.compare, name, 300)
        rows += [[name, x, _cell(runs, x), f"{mean_of(runs, x, 'found'):.0%}"] for x in runs[0]]
    return common.table(["set", "300 checks", "width (held)", f"finds a gap of {widths.GAP}"], rows)


def _widths(repeat: Repeat, names: list[str]) -> str:
    rows, ways = [], []
    for name, budget in ((name, budget) for name in names for budget in (20, 200, 300)):
        runs = repeat(widths.report, name, budget)
        ways = [x for x in ("accuracy", "uniform", "ppi_py", "macro-F1") if x in runs[0]]
        pairs = ("accuracy", "uniform"), ("precision", "uniform precision")
        ratios = (mean_of(runs, a, "width") / mean_of(runs, b, "width") for a, b in pairs)
        rows.append([name, budget, *(_cell(runs, x) for x in ways), *(f"{x:.2f}" for x in ratios)])
    header = ["set", "checks", *ways, "accuracy / uniform", "precision / uniform"]
    return "Width (runs held)\n" + common.table(header, rows)


def _validity(repeat: Repeat, names: list[str]) -> str:
    rows, figures = [], []
    for name, scenario in ((name, x) for name in names for x in validity.SCENARIOS):
        figures = list((runs := repeat(validity.run, name, scenario))[0]["held"])
        rows.append([name, scenario, *(f"{mean_of(runs, 'held', x):.1%}" for x in figures)])
    return "Runs held, at a confidence of 0.95\n" + common.table(["set", "", *figures], rows)


PARTS = {"cuts": _cuts, "compare": _compare, "widths": _widths, "validity": _validity}


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser("questions", __doc__, data=True)
    parser.add_argument("--runs", type=common.positive, default=100)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--sets", nargs="+", help="by default, all in the folder")
    options = parser.parse_args(arguments)
    if options.data is None or not (names := options.sets or weak_sets.names_in(options.data)):
        parser.error("pass --data DIR, a folder that benchmarks.build has written")
    with common.workers() as pool:

        def repeat(job: Callable[..., Any], *rest: Any) -> list[Any]:
            return common.repeat(partial(job, options.data, *rest), options.runs, pool)

        for part in options.parts:
            print(PARTS[part](repeat, names), flush=True)


if __name__ == "__main__":
    main()
