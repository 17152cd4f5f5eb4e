"""The questions that a completed audit answers. ``Audit`` has them as its methods."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from ...devices.backend import CPU, lasting_tensors
from ...inputs.arguments import confidence_level, number
from ...inputs.arrays import as_tensor, first_true
from ...inputs.names import check_row_order, listed, positions, read_classes, row_names
from ...inputs.outputs import read_sets, to_rows
from ...inputs.types import ArrayLike, Classes, Inputs, Labels, Outputs
from ...probabilities import top_of
from ...sampling import figures
from ...sampling.checks import Checks, Entries
from ...sampling.search import Estimate, intervals
from .. import uniformity
from ..answers import is_answered
from ..design import Design, read_mask, renumbered
from ..order import check_order_of_sets
from ..record import Record
from . import comparing, selecting
from .measuring import make_report
from .report import Report


class Questions(Record[Design]):
    """What the checks show. Every table and mask is of all the plan's N rows, in its order.

    These options recur:
        confidence: the chance that an interval or a cut holds, for each result alone.
        where: an ``[N]`` mask of the rows in question. It must not depend on the checks, and must
            lie inside the plan's own mask, which is the default.
        inputs: ``"logits"`` or ``"probabilities"``.
        classes: the names of the columns, if they are in another order than the plan's.
    """

    design_kind = Design
    answers: Tensor

    def lined_up(self, classes: Classes | None) -> Self:
        """This audit for outputs whose columns are ``classes``: its own, in any order.

        An audit without names takes them to be in its own order.
        """
        if classes is None:
            return self
        names, own = read_classes(classes, self.num_classes) or (), self.classes or ()
        places = positions(names, own)
        if places is None and self.naming.declared:
            raise ValueError(
                f"`classes` is {listed(names)}, but the audit was planned with {listed(own)}. Pass "
                "those names, in the order of this model's columns, or use `audit.rename`."
            )
        if places is None or places == sorted(places):
            return self
        return self.with_classes(
            tuple(name for _, name in sorted(zip(places, own, strict=True))), places
        )

    def with_classes(self, names: tuple[Any, ...], places: list[int]) -> Self:
        """With class k renumbered as ``places[k]`` among ``names``."""
        with lasting_tensors():
            design = self.design.with_classes(names, places)
            answers = renumbered(self.answers, places)
        return type(self)(design, answers, pairs=self.pairs)

    def checks(
        self, where: Any, answered: Tensor | None = None, needs_aside: bool = False
    ) -> Checks:
        """The checks of the rows in question."""
        sample = self.design.sample
        answered = is_answered(self.answers) if answered is None else answered
        mask = None if where is None else read_mask(where, self.design.row_names)
        outside = None if mask is None or sample.scope is None else mask & ~sample.scope.to(CPU)
        if outside is not None and (row := first_true(outside)) is not None:
            raise ValueError(
                f"`where` holds row {row}, which lies outside the mask that the plan was made "
                "with, so no check bears on it. Join the two masks with `&`."
            )
        return Checks.of(sample, answered, needs_aside).within(mask)

    def report(
        self,
        outputs: Outputs,
        *,
        inputs: Inputs = "logits",
        confidence: float = 0.95,
        where: ArrayLike | None = None,
        classes: Classes | None = None,
    ) -> Report:
        """How good the model and the weak labels are, overall and by class, with intervals.

        Args:
            outputs: the model's ``[N, K]`` outputs.

        Examples:
            >>> value, low, high = audit.report(logits).accuracy
            >>> low < float((logits.argmax(1) == true_labels).float().mean()) < high
            True
        """
        confidence, audit = confidence_level(confidence), self.lined_up(classes)
        with lasting_tensors():
            values, checks = audit.design.read_outputs(outputs, inputs), audit.checks(where)
            return make_report(audit.design, audit.answers, checks, values, inputs, confidence)

    def coverage(
        self,
        sets: ArrayLike,
        confidence: float = 0.95,
        *,
        where: ArrayLike | None = None,
        classes: Classes | None = None,
    ) -> Estimate:
        """``(value, low, high)``: how often these sets hold the true label.

        The sets may come from any method that did not look at the checks. For those that this
        audit calibrated, it checks nothing. An unanswered row counts as a miss, but for ``high``.

        Args:
            sets: ``[N, K]`` booleans.

        Examples:
            >>> audit.coverage(logits.softmax(1) > 0.001).low > 0.9
            True
        """
        confidence, audit = confidence_level(confidence), self.lined_up(classes)
        check_row_order(audit.design.row_names, row_names(sets), "the plan's rows and `sets`")
        members = read_sets(sets, self.num_classes, 1).following(sets, audit.naming).values
        if len(members) != (total := audit.design.sample.total):
            raise ValueError(
                f"`sets` has {len(members):,} rows, and the plan has {total:,}. Predict on all the "
                "rows that the plan was made from, in their order."
            )
        check_order_of_sets(audit.design, audit.answers, members)
        entries = Entries.of_rows(*audit.at_guesses_and_answers(members, False))
        return intervals([figures.means(audit.checks(where), entries)], confidence)[0][0]

    def at_guesses_and_answers(self, table: Tensor, missing: float) -> tuple[Tensor, Tensor]:
        """``[N]`` entries of a table at each row's guess, and at its checked class, on the CPU."""
        answers = self.design.answers_by_row(self.answers)
        classes = torch.stack([self.design.guesses.to(CPU), answers.clamp(min=0)], 1)
        guessed, checked = table.gather(1, classes.to(table.device)).to(CPU).T
        return guessed, checked.masked_fill(answers < 0, missing)

    def estimate(
        self,
        values: ArrayLike,
        *,
        bounds: tuple[float, float] = (0, 1),
        confidence: float = 0.95,
        where: ArrayLike | None = None,
    ) -> Estimate:
        """``(value, low, high)``: the mean of ``values[i, true label of i]``, which is any metric.

        A row without an answer, or of none of the classes, counts at the lower bound, but for
        ``high``.

        Args:
            values: ``[N, K]`` numbers: what each row would score, were each class its true one.
            bounds: the least and the most that any row could score. State them from the metric,
                and never from the table. Wider bounds give a wider interval.

        Examples:
            >>> top_two = logits >= logits.topk(2).values[:, 1:]
            >>> value, low, high = audit.estimate(top_two)
            >>> low < float(top_two[range(3000), true_labels].float().mean()) < high
            True
        """
        confidence, (least, most) = confidence_level(confidence), _read_bounds(bounds)
        check_row_order(self.design.row_names, row_names(values), "the plan's rows and `values`")
        rows = to_rows(as_tensor(values, "values"), self.num_classes, 1, "values")
        table = rows.following(values, self.naming).values
        self.design.check_count(len(table))
        table = table if table.is_floating_point() else table.float()
        if (place := first_true(~((table >= least) & (table <= most)))) is not None:
            row, column = divmod(place, self.num_classes)
            raise ValueError(
                f"`values[{row}, {column}]` is {float(table[row, column]):g}, outside the bounds "
                f"({least:g}, {most:g}). Pass as `bounds=` the least and the most that the metric "
                "could ever be."
            )
        table = (
            (table.to(torch.promote_types(table.dtype, torch.float32)) - least) / (most - least)
        ).clamp(0, 1)
        entries = Entries.of_rows(
            self.design.expected_values(table), self.at_guesses_and_answers(table, 0)[1]
        )
        found = intervals(
            [figures.means(self.checks(where, self.answers >= 0), entries)], confidence
        )
        return Estimate(*(least + (most - least) * x for x in found[0][0]))

    def compare(
        self,
        first: Outputs | Labels,
        second: Outputs | Labels,
        *,
        inputs: Inputs = "logits",
        confidence: float = 0.95,
        where: ArrayLike | None = None,
    ) -> Estimate:
        """``(value, low, high)``: the second model's accuracy less the first's, by a paired test.

        It is sharpest with a plan whose ``where`` is the rows on which the models differ. The
        result is then still about all the rows, or about this call's ``where``.

        Args:
            first, second: each model's ``[N, K]`` outputs, or its ``[N]`` labels as integers or
                names.

        Examples:
            >>> worse = logits + 3 * torch.randn(logits.shape)
            >>> audit.compare(worse, logits).low > 0
            True
        """
        confidence, names = confidence_level(confidence), self.design.row_names
        mask = (
            torch.ones_like(names, dtype=torch.bool) if where is None else read_mask(where, names)
        )
        with lasting_tensors():
            asked = (first, second), inputs, mask, confidence
            return comparing.compare(self.design, self.answers, self.checks(None), *asked)

    def threshold(
        self,
        scores: ArrayLike,
        predictions: Labels | int | str,
        *,
        error: float,
        confidence: float = 0.95,
        where: ArrayLike | None = None,
    ) -> selecting.Threshold:
        """The lowest cut such that, among rows with ``scores >= cut``, few predictions are wrong.

        The result has the ``.cut``, which is +inf if nothing can be certified, and the ``.share``
        of the rows in question that it keeps. With a mask, the cut holds within that mask alone.

        Args:
            scores: ``[N]`` numbers, higher where the prediction is surer.
            predictions: ``[N]`` labels, or one label for all rows. A missing one is wrong.
            error: the largest share of the rows kept that may be wrong.

        Examples:
            >>> sureness, predicted = logits.softmax(1).max(1)
            >>> found = audit.threshold(sureness, predicted, error=0.45)
            >>> float((predicted != true_labels)[sureness >= found.cut].float().mean()) < 0.45
            True
        """
        error, confidence = number(error, "error", 0, 1, "()"), confidence_level(confidence)
        with lasting_tensors():
            values = selecting.read_scores(self.design, scores)
            checks = self.checks(where, None, True)
            labels = selecting.read_predictions(self.design, predictions, "predictions")
            return selecting.threshold(
                self.design, self.answers, checks, values, labels, error, confidence
            )

    def drift(self, outputs: Outputs, *, inputs: Inputs = "logits") -> float:
        """A p-value for "these new rows are drawn like the plan's". It needs no labels.

        It compares the model's top class and top probability. So it sees a change in the outputs
        alone, and a large p-value does not show that the sets still cover.

        Args:
            outputs: ``[n, K]`` outputs on new rows, of the model that the plan was made with.

        Examples:
            >>> audit.drift(logits / 2) < 0.001
            True
        """
        with lasting_tensors():
            values = self.design.read_outputs(outputs, inputs, any_rows=True)
            return uniformity.drift(self.design, top_of(values, inputs))


def _read_bounds(bounds: Any) -> tuple[float, float]:
    ends = as_tensor(
        [float(x) for x in bounds] if isinstance(bounds, tuple | list) else bounds, "bounds"
    )
    if ends.shape != (2,) or not -math.inf < float(ends[0]) < float(ends[1]) < math.inf:
        raise ValueError(
            f"`bounds` must be two finite numbers, the lower first, but is {bounds!r}."
        )
    return float(ends[0]), float(ends[1])
