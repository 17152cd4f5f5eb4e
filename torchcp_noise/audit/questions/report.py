"""What ``Audit.report`` returns, and how it prints."""

import html
import math
import operator
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ...inputs.arrays import plain
from ...inputs.names import Name, Names, listed
from ...inputs.pickling import State, Versioned, exported
from ...sampling.search import Estimate

MAX_SHOWN = 20
_LONGEST_NAME = 28
_OVERALL = {
    "accuracy": "accuracy",
    "macro_f1": "macro-F1 (approximate)",
    "label_accuracy": "weak labels' accuracy",
    "none_of_these": "none of these",
}
_OF_MODEL = {"precision": "precision", "recall": "recall", "share": "share"}
_FURTHER = {"f1": "F1", "label_precision": "labels' precision", "label_recall": "labels' recall"}


@exported
class Approximate(Estimate):
    """An ``Estimate`` whose interval comes from a normal approximation, and so is not exact."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"Estimate(value={self.value!r}, low={self.low!r}, high={self.high!r}, approximate)"


def printable(name: object) -> str:
    """A name on one line, with control characters such as ESC written out."""
    words = " ".join(str(name).split())
    return "".join(x if x.isprintable() else x.encode("unicode_escape").decode() for x in words)


class ByClass(Mapping[Name, Estimate]):
    """An estimate for each class, by its name or, where no class has that name, its index."""

    def __init__(self, names: Names, estimates: tuple[Estimate, ...]) -> None:
        self._by_name, self._estimates = dict(zip(names, estimates, strict=True)), estimates

    def __getitem__(self, key: Any) -> Estimate:
        if plain(key) in self._by_name:
            return self._by_name[plain(key)]
        with suppress(TypeError, IndexError):
            return self._estimates[operator.index(key)]
        raise KeyError(f"{key!r} is none of the classes ({listed(self)}), nor an index of one.")

    def __iter__(self) -> Iterator[Name]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __repr__(self) -> str:
        return repr(self._by_name)


def as_text(estimate: Estimate) -> str:
    """The value and its interval, whose ends are rounded outwards."""
    value, low, high = estimate
    low, high = math.floor(low * 1e3 + 1e-9) / 1e3, math.ceil(high * 1e3 - 1e-9) / 1e3
    return f"{'-' if math.isnan(value) else f'{value:.3f}':>5} [{low:.3f}, {high:.3f}]"


def as_dict(estimate: Estimate | None) -> dict[str, float | bool | None] | None:
    """Plain values for JSON, which has no NaN."""
    if estimate is None:
        return None
    plain = {name: None if math.isnan(x) else x for name, x in estimate._asdict().items()}
    return {**plain, "approximate": True} if isinstance(estimate, Approximate) else plain


@dataclass(frozen=True, repr=False, kw_only=True)
class Report(Versioned, pickled_as="report"):
    """Figures of a model and of the weak labels. Each is ``(value, low, high)``.

    A value is NaN if no check bears on it. Reports saved before version 4 have None for F1 and for
    the weak labels' precision and recall.

    Attributes:
        accuracy: how often the top class is true.
        precision, recall, f1, share: by class.
        macro_f1: the mean of the classes' F1. Its interval alone is approximate.
        label_accuracy: how often a weak label is true, where there is one. None if no row has one.
        label_precision, label_recall: by class, or None too. A row without a label is a miss.
        none_of_these: the share of rows of no class, or None if no checker said so of any.
        confidence: of each interval alone.
        rows, checks, unanswered: the rows that count, their checks, and the gaps among those.
        clusters: how many clusters those checks came from, or None if rows are independent.
    """

    accuracy: Estimate
    precision: ByClass
    recall: ByClass
    share: ByClass
    f1: ByClass | None = None
    macro_f1: Approximate | None = None
    label_accuracy: Estimate | None = None
    label_precision: ByClass | None = None
    label_recall: ByClass | None = None
    none_of_these: Estimate | None = None
    confidence: float
    rows: int
    checks: int
    unanswered: int
    clusters: int | None = None

    def shown(self) -> list[Name]:
        """The classes that a table or a plot has room for: all, or else the most common."""
        if len(self.share) <= MAX_SHOWN:
            return list(self.share)
        return sorted(
            self.share, key=lambda name: (-self.share[name].low, -self.share[name].value)
        )[:MAX_SHOWN]

    def to_dict(self) -> dict[str, Any]:
        """Plain values that ``json.dumps`` takes. A figure is a dict of value, low and high."""
        found = {name: as_dict(getattr(self, name)) for name in _OVERALL}
        by_class = {name: getattr(self, name) for name in _OF_MODEL | _FURTHER}
        tables = {k: x and {str(name): as_dict(x[name]) for name in x} for k, x in by_class.items()}
        counts = ("confidence", "rows", "checks", "unanswered", "clusters")
        return {**found, **tables, **{name: getattr(self, name) for name in counts}}

    def _tables(self) -> tuple[list[list[list[str]]], list[list[str]], list[str]]:
        """The tables by class, each under its headings, the rows for the whole, and the notes."""
        shown, tables = self.shown(), []
        # With many classes, one table is all that a screen has room for.
        for titles in (_OF_MODEL, _FURTHER) if len(shown) == len(self.share) else (_OF_MODEL,):
            if given := {title: x for name, title in titles.items() if (x := getattr(self, name))}:
                rows = [[printable(k), *(as_text(x[k]) for x in given.values())] for k in shown]
                tables.append([["", *given], *rows])
        wholes = {title: getattr(self, name) for name, title in _OVERALL.items()}
        units = "" if self.clusters is None else f", in {self.clusters:,} clusters"
        notes = [
            f"From {self.checks:,} checks of {self.rows:,} rows{units}. Each interval holds with "
            f"{100 * self.confidence:g}% confidence alone, and not all at once."
        ]
        if self.unanswered:
            notes.append(f"{self.unanswered:,} checks have no answer, which widens the intervals.")
        if hidden := len(self.share) - len(shown):
            notes.append(f"{hidden:,} rarer classes are in .precision, .recall, .f1 and .share.")
        return tables, [[title, as_text(x)] for title, x in wholes.items() if x], notes

    def __repr__(self) -> str:
        tables, overall, notes = self._tables()
        width = min(max(len(row[0]) for row in tables[0] + overall), _LONGEST_NAME)

        def line(name: str, *cells: str) -> str:
            name = name if len(name) <= width else name[: width - 1] + "…"
            return "  ".join([name.rjust(width), *(cell.center(20) for cell in cells)]).rstrip()

        blocks = [part for head, *rows in tables for part in ([head], rows)] + [overall]
        lines = ("\n".join(line(*row) for row in block) for block in blocks)
        return "\n\n".join([*lines, "\n".join(notes)])

    def _repr_html_(self) -> str:
        def row(name: str, *cells: str, tag: str = "td") -> str:
            rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f"<tr><th>{html.escape(name)}</th>{rest}</tr>"

        def table(rows: list[list[str]], head: list[str] | None = None) -> str:
            top = f"<thead>{row(*head, tag='th')}</thead>" if head else ""
            return f"<table>{top}<tbody>{''.join(row(*cells) for cells in rows)}</tbody></table>"

        tables, overall, notes = self._tables()
        by_class = "".join(table(rows, head) for head, *rows in tables)
        return f"{by_class}{table(overall)}<p>{html.escape(' '.join(notes))}</p>"

    def pack(self) -> State:
        state = vars(self) | {name: (x := getattr(self, name)) and tuple(x) for name in _OVERALL}
        for name in _OF_MODEL | _FURTHER:
            state[name] = (table := getattr(self, name)) and tuple(map(tuple, table.values()))
        return {**state, "names": tuple(self.share)}

    def unpack(self, state: State) -> None:
        names = state.pop("names")
        for name in _OVERALL:
            kind = Approximate if name == "macro_f1" else Estimate
            state[name] = (values := state.get(name)) and kind(*values)
        for name in _OF_MODEL | _FURTHER:
            state[name] = (rows := state.get(name)) and ByClass(
                names, tuple(Estimate(*x) for x in rows)
            )
        vars(self).update(state)
