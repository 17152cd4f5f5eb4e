"""The arguments of ``torchcp-noise``. The commands themselves are in ``torchcp_noise.cli``.

This is a package of its own so that ``--help`` and a mistyped option need not wait for torch.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

_PLAN = """\
  torchcp-noise plan rows.csv --probabilities 'p_*' --weak llm_label --show text --out march
  torchcp-noise plan rows.csv --weak llm_label --show text --id ticket --checkers 3 --out march
"""
_REPORT = """\
  torchcp-noise report march answers-1.csv answers-2.csv
  torchcp-noise report april answers.csv --against march --alpha 0.05
"""
_PREDICT = """\
  torchcp-noise predict march april.parquet --out sets.csv
"""
_TABLE = "a CSV, Parquet, JSONL or .xlsx file with a row for each example"
_FEATURES = "a .npy file of embeddings, with a row for each of the table's"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. `{self.prog} --help` has the options, and examples.\n")


def _whole(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return read


def _share(closed: bool) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = -1
        if not (0 < value < 1 or (closed and value in (0, 1))):
            raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1. Write 5% as 0.05")
        return value

    return read


def _add_plan(parser: argparse.ArgumentParser) -> None:
    add, model = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("table", type=Path, help=_TABLE)
    add("--out", type=Path, required=True, metavar="DIR", help="a new folder for this audit")
    model("--probabilities", metavar="PATTERN", help="the model's columns. * matches the class")
    model("--logits", metavar="PATTERN", help="the same, if they hold logits")
    add(
        "--weak",
        metavar="COLUMN",
        help="labels that may be wrong. Without a model, the report is on these",
    )
    add("--classes", nargs="+", metavar="NAME", help="without a model. By default, those in --weak")
    add(
        "--show",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="what checkers read",
    )
    add("--images", metavar="COLUMN", help="paths of images, relative to the table")
    add("--id", metavar="COLUMN", help="what names a row")
    add("--instructions", metavar="TEXT", help="what checkers are told")
    add(
        "--budget",
        type=_whole(1),
        default=300,
        metavar="N",
        help="about how many rows to check (300)",
    )
    add(
        "--learn",
        type=_whole(0),
        default=0,
        metavar="N",
        help="of those, how many go to correcting the model",
    )
    add("--features", type=Path, metavar="FILE", help=f"for --learn: {_FEATURES}")
    add(
        "--checkers",
        type=_whole(1),
        default=1,
        metavar="N",
        help="write a page and a sheet for each",
    )
    add(
        "--overlap",
        type=_share(True),
        default=0.1,
        metavar="SHARE",
        help="of the rows, go to every checker (0.1)",
    )
    add(
        "--clusters",
        metavar="COLUMN",
        help="ids, such as patients, whose rows depend on each other",
    )
    add("--seed", type=_whole(0), metavar="N", help="makes the draw repeatable")


def _add_report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the folder that plan wrote")
    add("answers", type=Path, nargs="+", help="each checker's download, or filled-in sheet")
    add(
        "--alpha",
        type=_share(False),
        default=0.1,
        help="how often a set may miss the true class (0.1)",
    )
    add(
        "--confidence",
        type=_share(False),
        help="of the intervals (0.95). If given, also that the sets keep to --alpha",
    )
    add("--against", type=Path, metavar="DIR", help="an earlier audit to set beside this one")
    add("--features", type=Path, metavar="FILE", help="as for plan, if it was not given there")
    add("--label", default="label", metavar="COLUMN", help="where the answers are (label)")


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the folder of an audit that has its report")
    add("table", type=Path, help=f"{_TABLE}, and the columns that plan had")
    add("--out", type=Path, required=True, metavar="FILE", help="a .csv, .parquet or .jsonl file")
    add("--id", metavar="COLUMN", help="what names a row, if not as in plan")
    add("--features", type=Path, metavar="FILE", help=f"if the audit had them: {_FEATURES}")


def parser() -> argparse.ArgumentParser:
    """The parser of all three commands."""
    layout = argparse.RawDescriptionHelpFormatter
    top = _Parser(
        "torchcp-noise",
        description="Find out from a few hundred checks how good a model and its labels are.",
        epilog=f"examples:\n{_PLAN}{_REPORT}{_PREDICT}",
        formatter_class=layout,
    )
    commands = top.add_subparsers(dest="command", required=True)
    for name, summary, examples, add_options in (
        ("plan", "pick the rows to check, and write a page to check them in", _PLAN, _add_plan),
        ("report", "read the answers, and write the report", _REPORT, _add_report),
        (
            "predict",
            "write a label and a set of likely classes for new rows",
            _PREDICT,
            _add_predict,
        ),
    ):
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=f"examples:\n{examples}",
            formatter_class=layout,
        )
        add_options(command)
        command.add_argument(
            "--encoding", metavar="NAME", help="of a CSV that is not Unicode, such as cp1252"
        )
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parser().parse_args(arguments)
    from torchcp_noise.cli import run

    return run(options)
