"""The figures of a report, from a model's outputs.

One pass over the outputs finds the few classes that each row could be of. All later work follows
those entries and the checks, and never rows × classes or checks × classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...bounds.ragged import tally
from ...devices import backend, sorting, workers
from ...devices.backend import CPU
from ...inputs.arrays import working_dtype
from ...inputs.no_class import NONE_OF_THESE
from ...inputs.warnings import SmallSampleWarning, warn
from ...noise.posterior import posteriors
from ...probabilities import Top, as_probabilities
from ...sampling import figures
from ...sampling.checks import PARTS, STEPS, Checks, Entries, steps_of
from ...sampling.search import Estimate, Figures, intervals
from ..design import Design
from ..order import check_order
from .macro import macro_f1
from .report import ByClass, Report

# A class has next to no checks with fewer than this, and such classes may carry this much of
# macro-F1.
_FEW_CHECKS, _MOST_UNCHECKED = 3, 0.2


class _Sparse(NamedTuple):
    """Entries of an ``[N, K]`` table of whole numbers, at ascending ``row * K + class``."""

    codes: Tensor
    values: Tensor

    def at(self, codes: Tensor) -> Tensor:
        """The table's values at these codes."""
        if len(self.codes) == 0:
            return torch.zeros_like(codes)
        places = torch.searchsorted(self.codes, codes).clamp_(max=len(self.codes) - 1)
        return self.values[places] * (self.codes[places] == codes)


def _guesses(design: Design, values: Tensor, inputs: str) -> tuple[_Sparse, Top]:
    """The ``steps_of`` each class's posterior where it is not zero, and the top classes."""
    device, size = backend.wide_device(values.device), values.shape[1]
    weak, channel = design.weak.to(device), design.noise.channel.to(device)

    def work(part: slice) -> tuple[Tensor, ...]:
        probabilities = as_probabilities(values[part].to(device, working_dtype(values)), inputs)
        chances = posteriors(probabilities, weak[part], channel).flatten()
        places = sorting.true_places(chances > 0.5 / STEPS)
        return places + part.start * size, steps_of(chances[places]), *Top.of(probabilities)

    parts = workers.each_chunk(work, workers.chunks_of(values), values)
    codes, steps, *top = workers.joined_on_cpu(parts)
    return _Sparse(codes, steps), Top(*top)


def _of_labels(labels: Tensor, size: int) -> _Sparse:
    """``PARTS`` at the class of each of ``[N]`` labels, where it has one."""
    rows = (labels >= 0).nonzero()[:, 0]
    return _Sparse(rows * size + labels[rows], torch.full_like(rows, PARTS))


def _of_weak_labels(design: Design, size: int) -> _Sparse:
    """Each class's chance, in ``PARTS``, of being a row's label, or a vote drawn from the row's."""
    weak = design.weak.to(CPU)
    if weak.ndim == 1:
        return _of_labels(weak, size)
    # A row's parts are dealt out from a random start. That is exact for 1, 2, 3, 4, 6 or 12 votes,
    # and right on average for any others.
    generator = torch.Generator(CPU).manual_seed(int(design.sample.level_offset * 2**53))
    starts = backend.uniform(len(weak), generator, CPU, torch.float64)[:, None] * (1 - 2e-9) + 1e-9
    running = weak.double().cumsum(1)
    dealt = (PARTS * running / running[:, -1:].clamp(min=1e-300) + starts).long()
    parts = dealt.diff(dim=1, prepend=torch.zeros_like(dealt[:, :1])).flatten()
    return _Sparse(codes := parts.nonzero()[:, 0], parts[codes])


class _Table(NamedTuple):
    """The guesses and the checked classes of all the rows, from which entries are made."""

    checks: Checks
    guesses: _Sparse
    answers: Tensor
    size: int

    def entries(self, marks: _Sparse, everywhere: bool) -> Entries:
        """At the marks, with a figure for each class. ``everywhere`` adds guesses and answers."""
        codes = marks.codes
        if everywhere:
            checked = _of_labels(self.answers, self.size).codes
            extra = (x[self.guesses.at(x) == 0] for x in (codes, checked[marks.at(checked) == 0]))
            codes = torch.cat([self.guesses.codes, *extra])
        rows, classes = codes // self.size, codes % self.size
        found = (self.answers[rows] == classes).double()
        return Entries(rows, classes, self.guesses.at(codes), found, marks.at(codes))

    def accuracy(self, marks: _Sparse) -> Figures:
        """How often the marked class is true, among the rows that have one."""
        rows, _, steps, checked, parts = self.entries(marks, everywhere=False)
        guessed, found, marked = (
            tally(rows, len(self.answers), x * parts) / PARTS for x in (steps / STEPS, checked, 1)
        )
        return figures.means(self.checks, Entries.of_rows(guessed, found).select(marked > 0))


def _with_one_blank(entries: Entries, checks: Checks, size: int) -> tuple[Entries, int, Tensor]:
    """With the classes that no check bears on as one figure, so that they cost next to nothing.

    Returns the entries, the number of figures, and each class's figure.
    """
    (expected,) = checks.aside_sums(
        entries, size, (entries.steps / STEPS).maximum(entries.marks / PARTS)
    )
    active = (tally(entries.figures, size, checks.weights[entries.rows]) > 0) | (expected > 1)
    figure_of = active.cumsum(0) * active
    kept = entries.select(active[entries.figures])
    return kept._replace(figures=figure_of[kept.figures]), int(active.sum()) + 1, figure_of


def make_report(
    design: Design, answers: Tensor, checks: Checks, values: Tensor, inputs: str, confidence: float
) -> Report:
    """From ``[N, K]`` checked outputs."""
    (guesses, top), size = _guesses(design, values, inputs), values.shape[1]
    check_order(design, answers, top)
    answers = design.answers_by_row(answers)
    table, tops = _Table(checks, guesses, answers, size), _of_labels(top.classes, size)
    overall, members = {"accuracy": table.accuracy(tops)}, table.entries(tops, everywhere=True)
    by_class = {
        "precision": (figures.means, table.entries(tops, everywhere=False)),
        "recall": (figures.recalls, members),
        "f1": (figures.f1_scores, members),
        "share": (figures.shares, members),
    }
    if len((weak := _of_weak_labels(design, size)).codes):
        overall["label_accuracy"] = table.accuracy(weak)
        by_class["label_precision"] = figures.means, table.entries(weak, everywhere=False)
        by_class["label_recall"] = figures.recalls, table.entries(weak, everywhere=True)
    if (answers == NONE_OF_THESE).any():
        outside = Entries.of_rows(torch.zeros_like(checks.weights), answers == NONE_OF_THESE)
        overall["none_of_these"] = figures.means(checks, outside)
    wanted, places = list(overall.values()), []
    for kind, entries in by_class.values():
        entries, count, figure_of = _with_one_blank(entries, checks, size)
        wanted.append(kind(checks, entries, count))
        places.append(figure_of.tolist())
    found, names = intervals(wanted, confidence), design.reader.class_names
    results: dict[str, Estimate | ByClass] = {x: found.pop(0)[0] for x in overall}
    for name, estimates, own in zip(by_class, found, places, strict=True):
        results[name] = ByClass(names, tuple(estimates[place] for place in own))
    picked = checks.weights > 0
    _warn_of_rare_classes(answers[picked], size)
    return Report(
        **results,  # type: ignore[arg-type]
        macro_f1=macro_f1(checks, members, size, confidence),
        confidence=confidence,
        rows=int(checks.counted.sum()),
        checks=int(picked.sum()),
        unanswered=int(checks.unanswered.sum()),
        clusters=None if checks.clusters is None else len(checks.clusters[picked].unique()),
    )


def _warn_of_rare_classes(answers: Tensor, size: int) -> None:
    rare = int((answers[answers >= 0].bincount(minlength=size) < _FEW_CHECKS).sum())
    if len(answers) and rare > _MOST_UNCHECKED * size:
        warn(
            f"{rare:,} of {size:,} classes have under {_FEW_CHECKS} checks. They carry much of "
            "macro-F1, so its approximate interval may be far off. The other figures are exact.",
            SmallSampleWarning,
        )
