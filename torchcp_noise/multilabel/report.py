"""Precision and recall of a model's tags and of the weak ones, with intervals."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..audit.questions.report import as_dict, as_text
from ..devices.backend import CPU
from ..inputs.pickling import Versioned
from ..sampling import figures
from ..sampling.checks import Checks, Entries
from ..sampling.search import Estimate, Figures, intervals
from .checked import Checked, Counts, counts_of

_TITLES = {"precision": "precision", "recall": "recall"}
_TITLES |= {"label_precision": "weak tags' precision", "label_recall": "weak tags' recall"}


@dataclass(frozen=True, repr=False, kw_only=True)
class TagReport(Versioned, pickled_as="tag_report"):
    """Means over examples, each as ``(value, low, high)``. A value is NaN if no check bears on it.

    Attributes:
        precision: the share of an example's returned tags that is true, if it returns any.
        recall: the share of an example's true tags that is returned, if it has any.
        label_precision, label_recall: the same for the weak tags, or None if there were none.
        threshold: the least output at which a tag is returned.
        confidence: of each interval alone.
        checks, unanswered: the checked examples that count, and the gaps among those.
    """

    precision: Estimate
    recall: Estimate
    label_precision: Estimate | None = None
    label_recall: Estimate | None = None
    threshold: float
    confidence: float
    checks: int
    unanswered: int

    def to_dict(self) -> dict[str, Any]:
        """Plain values that ``json.dumps`` takes. A figure is a dict of value, low and high."""
        return vars(self) | {name: as_dict(getattr(self, name)) for name in _TITLES}

    def __repr__(self) -> str:
        given = {title: x for name, title in _TITLES.items() if (x := getattr(self, name))}
        gaps = f" {self.unanswered:,} have no answer, which widens the intervals." * bool(
            self.unanswered
        )
        return "\n".join(
            [
                *(f"{title:>20}  {as_text(estimate)}" for title, estimate in given.items()),
                f"\nMeans over examples, at the threshold {self.threshold:.4g}, from "
                f"{self.checks:,} checks.{gaps}",
                f"Each interval holds with {100 * self.confidence:g}% confidence alone.",
            ]
        )


def make_report(checked: Checked, threshold: float, confidence: float) -> TagReport:
    """At a threshold in the outputs' own units."""
    sample, weak, gaps = checked.design.sample, checked.design.weak, checked.places(answered=False)
    places = checked.places(answered=True) + gaps
    checks = Checks.of(sample, checked.answers.amax(1) >= 0)
    rows, is_gap = sample.picks.to(CPU)[places], checks.unanswered[sample.picks.to(CPU)[places]]

    def mean(hits: Tensor, totals: Tensor, in_question: Tensor) -> Figures:
        shares = hits[:, 0] / totals[:, 0].clamp(min=1).double()
        entries = Entries.of_rows(torch.zeros_like(shares), shares)._replace(rows=rows)
        return figures.means(checks, entries.select(in_question))

    def both(counts: Counts) -> list[Figures]:
        returned, hits, true = counts
        return [
            mean(hits, returned, returned[:, 0] > 0),
            mean(hits, true, (true[:, 0] > 0) | is_gap),
        ]

    wanted = both(
        checked.counts(places, torch.tensor([threshold], dtype=torch.float64, device=CPU))
    )
    if weak is not None:
        parts = [
            counts_of(weak[own] == 1, truth.to(CPU)) for own, _, truth in checked.chunks(places)
        ]
        wanted += both(Counts(*map(torch.cat, zip(*parts, strict=True))))
    found: dict[str, Any] = {
        name: x[0] for name, x in zip(_TITLES, intervals(wanted, confidence), strict=False)
    }
    return TagReport(
        **found,
        threshold=threshold,
        confidence=confidence,
        checks=len(places),
        unanswered=len(gaps),
    )
