"""report.html: one offline file, in words for someone who knows no statistics."""

import math
import string
from collections.abc import Iterable
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, Self

from torch import Tensor

from ..audit.questions.report import Report, printable
from ..inputs.tables import folded
from ..sampling.search import Estimate
from . import folder

# An interval wider than this says too little to act on.
_VAGUE = 0.5
_MOST_NAMED = 15
# The plot's measures, in pixels.
_NAMES, _PANEL, _GAP, _LINE = 170, 230, 40, 26


class Sets(NamedTuple):
    """What the sets promise, and their ``[N]`` sizes on the audit's rows."""

    alpha: float
    confidence: float | None
    sizes: Tensor


class Earlier(NamedTuple):
    """An earlier audit's name, and its ``report.to_dict()``."""

    name: str
    figures: dict[str, Any]

    @classmethod
    def of_folder(cls, path: Path, settings: folder.Settings) -> Self:
        figures = folder.read_json(path, folder.REPORT_JSON, "report")
        if (folder.Settings.of_folder(path).pattern is None) != (settings.pattern is None):
            raise ValueError(
                f"Of {path} and this audit, one is of a model and one of weak labels alone. Pass "
                "--against an audit of the same kind."
            )
        return cls(path.resolve().name, figures)

    def figure(self, key: str, name: object = None) -> Estimate | None:
        """One of the figures, if that audit had it."""
        found = self.figures.get(key)
        if found and name is not None:
            found = found.get(str(name)) or {folded(k): x for k, x in found.items()}.get(
                folded(str(name))
            )
        return found and Estimate(
            *(math.nan if found[x] is None else found[x] for x in Estimate._fields)
        )


def _name(name: object) -> str:
    return f"<bdi>{escape(printable(name))}</bdi>"


def _range(figure: Estimate) -> str:
    return f"{math.floor(100 * figure.low + 1e-9)}% to {math.ceil(100 * figure.high - 1e-9)}%"


def _figure(figure: Estimate | None) -> str:
    if figure is None or math.isnan(figure.value):
        return "not known"
    return f"<b>{figure.value:.0%}</b> ({_range(figure)})"


def _items(lines: Iterable[str]) -> str:
    return "".join(f"<li>{line}</li>" for line in lines)


def _table(head: list[str], rows: Iterable[list[str]]) -> str:
    lines = ("".join(f"<td>{cell}</td>" for cell in row) for row in rows)
    top = "".join(f"<th>{cell}</th>" for cell in head)
    return f"<table><tr>{top}</tr>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _findings(
    subject: str, settings: folder.Settings, report: Report, agreement: float | None
) -> list[str]:
    lines = [
        f"{subject.capitalize()} is right on {_figure(report.accuracy)} of the "
        f"rows{'' if settings.pattern else ' that it labels'}."
    ]
    if report.label_accuracy:
        lines.append(
            f"The labels in the column {_name(settings.weak)} are right on "
            f"{_figure(report.label_accuracy)} of the rows that have one."
        )
    if settings.weak and settings.unlabelled:
        lines.append(
            f"{settings.unlabelled:.1%} of the rows have no label in {_name(settings.weak)}."
        )
    if report.macro_f1:
        lines.append(
            "Macro-F1, a score in which every class counts the same, is "
            f"{_figure(report.macro_f1)}. This range is approximate."
        )
    if report.none_of_these:
        lines.append(f"{_figure(report.none_of_these)} of the rows belong to none of the classes.")
    if agreement is not None:
        lines.append(
            f"Where two checkers saw the same row, they agreed {agreement:.0%} of the time."
        )
    if report.unanswered:
        lines.append(
            f"{report.unanswered:,} checks have no answer. They count as wrong, and widen the "
            "ranges."
        )
    return lines


def _attention(subject: str, report: Report) -> list[str]:
    """The classes that are clearly worse than the whole, worst first, and the barely checked."""
    found, vague, usual = [], [], report.accuracy.value
    for name in report.share:
        recall, precision = report.recall[name], report.precision[name]
        if recall.high < usual:
            found.append(
                (
                    recall.high,
                    f"{_name(name)} is often missed: {subject} finds {_figure(recall)} of its "
                    "rows.",
                )
            )
        if precision.high < usual:
            found.append(
                (
                    precision.high,
                    f"{_name(name)} is often given wrongly: {_figure(precision)} of the rows that "
                    "get it truly are of it.",
                )
            )
        if recall.high >= usual and recall.high - recall.low > _VAGUE:
            vague.append(_name(name))
    lines = [line for _, line in sorted(found)[:_MOST_NAMED]] or [
        "No class is clearly worse than the others."
    ]
    if vague:
        rest = f" and {len(vague) - _MOST_NAMED:,} more" * (len(vague) > _MOST_NAMED)
        lines.append(
            f"Too few checks bear on these to judge them: {', '.join(vague[:_MOST_NAMED])}{rest}."
        )
    return lines


def _plot(report: Report, earlier: Earlier | None) -> str:
    """For each class a dot at the estimate, on a line that spans its range."""
    names, parts = report.shown(), []
    bottom = _LINE * (len(names) + 1)
    for line, name in enumerate(names, 1):
        text = escape(x if len(x := printable(name)) <= 22 else x[:21] + "…")
        parts.append(
            f'<text x="{_NAMES - 12}" y="{_LINE * line + 17}" text-anchor="end">{text}</text>'
        )
    for panel, (key, title) in enumerate(
        (("recall", "Found (recall)"), ("precision", "Right when given (precision)"))
    ):
        left = _NAMES + panel * (_PANEL + _GAP)
        parts.append(f'<text x="{left}" y="16" font-weight="bold">{title}</text>')
        for tick in (0, 0.25, 0.5, 0.75, 1):
            at = left + tick * _PANEL
            parts.append(
                f'<path class="grid" d="M{at} {_LINE}V{bottom}"/>'
                f'<text x="{at}" y="{bottom + 16}" text-anchor="middle">{tick:.0%}</text>'
            )
        for line, name in enumerate(names, 1):
            marks = {
                "earlier": earlier and earlier.figure(key, name),
                "now": getattr(report, key)[name],
            }
            for kind, figure in ((kind, x) for kind, x in marks.items() if x):
                value, low, high = (left + x * _PANEL for x in figure)
                y = _LINE * line + (20 if kind == "earlier" else 12)
                dot = "" if math.isnan(value) else f'<circle cx="{value:.1f}" cy="{y}" r="4"/>'
                parts.append(f'<g class="{kind}"><path d="M{low:.1f} {y}H{high:.1f}"/>{dot}</g>')
    size = f"0 0 {_NAMES + 2 * _PANEL + 2 * _GAP} {bottom + 24}"
    label = "Recall and precision of each class"
    return f'<svg viewBox="{size}" role="img" aria-label="{label}">{"".join(parts)}</svg>'


def _beside(report: Report, earlier: Earlier) -> str:
    def row(title: str, then: Estimate | None, now: Estimate) -> list[str]:
        verdict = "no clear change" if then else ""
        if then and (now.low > then.high or now.high < then.low):
            verdict = f"<b>clearly {'better' if now.low > then.high else 'worse'}</b>"
        return [title, _figure(then), _figure(now), verdict]

    wholes = {"accuracy": "Accuracy", "label_accuracy": "Accuracy of the weak labels"}
    rows = [
        row(title, earlier.figure(key), x)
        for key, title in wholes.items()
        if (x := getattr(report, key))
    ]
    for key, name in ((key, name) for name in report.shown() for key in ("recall", "precision")):
        rows.append(
            row(f"{_name(name)}: {key}", earlier.figure(key, name), getattr(report, key)[name])
        )
    return (
        f"<h2>Beside {_name(earlier.name)}</h2><p>A change is called clear only where the two "
        "ranges do not overlap, so a small one may go unseen. The plot shows the earlier audit in "
        "grey.</p>" + _table(["", _name(earlier.name), "this audit", ""], rows)
    )


def written(
    title: str,
    settings: folder.Settings,
    report: Report,
    sets: Sets,
    agreement: float | None,
    earlier: Earlier | None,
) -> str:
    """The page."""
    subject = "the model" if settings.pattern else "the labeller"
    sure = (
        "on average over audits"
        if sets.confidence is None
        else f"with {100 * sets.confidence:g}% confidence"
    )
    rows = (
        [_name(k), *(_figure(x[k]) for x in (report.share, report.recall, report.precision))]
        for k in report.share
    )
    independent = (
        "The rows are independent. Several rows from one person or document would make the ranges "
        "too narrow."
    )
    return string.Template(
        (resources.files(__package__) / "report.html").read_text("utf-8")
    ).substitute(
        title=escape(printable(title)),
        source=f"{report.checks:,} checks of rows drawn at random from {_name(settings.table)}",
        confidence=f"{100 * report.confidence:g}%",
        findings=_items(_findings(subject, settings, report, agreement)),
        attention=_items(_attention(subject, report)),
        plot=_plot(report, earlier),
        classes=_table(
            ["Class", "Share of the rows", "Found (recall)", "Right when given (precision)"], rows
        ),
        beside=_beside(report, earlier) if earlier else "",
        coverage=f"{100 * (1 - sets.alpha):g}% of new rows, {sure}",
        size=f"{sets.sizes.mean():.2f} of the {len(settings.classes):,} classes",
        single=f"{(sets.sizes == 1).float().mean():.0%}",
        independent=independent
        if report.clusters is None
        else "The clusters are independent. Each counts the same, whatever its size.",
    )
