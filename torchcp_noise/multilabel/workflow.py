"""An audit of examples with several parts: ``plan_audit``, its ``AuditPlan``, and its ``Audit``."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..audit import learning
from ..audit.checking import ballots
from ..audit.checking.placing import of_keys, placings
from ..audit.checking.plans import Plan
from ..audit.checking.wording import Wording
from ..audit.files import PathLike
from ..audit.record import Record
from ..correction.module import Correction
from ..devices.backend import CPU, lasting_tensors
from ..inputs import frames, tags
from ..inputs.arguments import choice, confidence_level, number, random_source
from ..inputs.arrays import IGNORE_INDEX, as_tensor, concrete
from ..inputs.names import row_names
from ..inputs.outputs import INPUTS
from ..inputs.types import ArrayLike, Classes, Inputs, Outputs
from ..inputs.warnings import warn
from .checked import Checked
from .design import TagDesign, draw_design
from .report import TagReport, make_report


def _check_has_rows_of_tags(design: TagDesign, subject: str, remedy: str) -> None:
    if len(design.shape) > 1:
        raise ValueError(
            f"{subject} is for [N, K] tags, and these examples have the shape "
            f"{list(design.shape)}. {remedy}"
        )


class Audit(Record[TagDesign]):
    """The true labels of a few random examples, for a ``RiskLayer`` and a report. It is immutable.

    Attributes:
        rows: the ascending indices of the examples that were checked.
        answers: their int8 labels, in the outputs' shape. Padding is −100, and so is all of an
            example without an answer.

    Examples:
        >>> audit = tn.multilabel.plan_audit(tag_logits, weak_tags, budget=300).complete(true_tags)
        >>> audit.answers.shape
        torch.Size([300, 4])
    """

    design_kind, is_answered = TagDesign, True
    not_for_a_layer = (
        "`noise` is an audit of several tags a row. Pass it to `multilabel.RiskLayer`."
    )
    answers: Tensor

    def report(
        self,
        outputs: Outputs,
        *,
        threshold: float | Tensor | None = None,
        inputs: Inputs = "logits",
        confidence: float = 0.95,
    ) -> TagReport:
        """Precision and recall of the model's tags, and of the weak ones, with intervals.

        Args:
            outputs: the model's outputs on all the plan's examples, in their order.
            threshold: the least output at which a tag is returned, in the outputs' units. By
                default that of a probability of one half. It must not come from these checks.
            inputs: ``"logits"`` or ``"probabilities"``.
            confidence: the chance that each interval holds.

        Examples:
            >>> plan = tn.multilabel.plan_audit(tag_logits, weak_tags, budget=300)
            >>> audit = plan.complete(true_tags)
            >>> value, low, high = audit.report(tag_logits).recall
        """
        choice(inputs, "inputs", INPUTS)
        confidence = confidence_level(confidence)
        with lasting_tensors():
            checked = Checked.of(self.design, self.answers, [outputs], copy=False)
            if inputs == "probabilities":
                tags.check_probabilities(checked.probes)
            if threshold is None:
                tags.check_logits(checked.probes, inputs)
                threshold = 0.0 if inputs == "logits" else 0.5
            cut = number(
                as_tensor(threshold, "threshold").item(), "threshold", -math.inf, math.inf, "[]"
            )
            return make_report(checked, cut, confidence)

    @property
    def training_checks(self) -> tuple[Tensor, Tensor]:
        """``(rows, labels)``: the answered ``learn`` checks. A model may train on these alone."""
        picks, answered = self.design.sample.picks, self.answers.flatten(1).amax(1) >= 0
        with lasting_tensors():
            usable = (self.design.sample.weights.to(CPU) == 0) & answered
            return picks[usable.to(picks.device)], self.answers[usable].to(picks.device).long()

    def learn(
        self, outputs: Outputs, *, features: ArrayLike | None = None, inputs: Inputs = "logits"
    ) -> Correction:
        """Fit a correction of ``[N, K]`` outputs on the ``learn`` checks. It returns logits.

        The arguments are those of ``tn.Audit.learn``.

        Examples:
            >>> plan = tn.multilabel.plan_audit(tag_logits, weak_tags, budget=300, learn=100)
            >>> plan.complete(true_tags).learn(tag_logits)(tag_logits).shape
            torch.Size([3000, 4])
        """
        _check_has_rows_of_tags(
            self.design, "`learn`", "Train the model on `training_checks` instead."
        )
        with lasting_tensors():
            rows, labels = (x.to(CPU) for x in self.training_checks)
            learning.check_lesson(self.design, rows, features)
            checked = Checked.of(self.design, self.answers, [outputs], copy=False)
            tags.check_logits(checked.probes, choice(inputs, "inputs", INPUTS))
            values = tags.read_outputs(outputs, self.design.reader.naming)
            return learning.of_tags(values, features, inputs, rows, labels, self.design.reader)


class AuditPlan(Plan[TagDesign]):
    """The ``rows`` to check, from ``multilabel.plan_audit``. Save it while people check.

    For ``[N, K]`` tags it has the page and the worksheet, in which "no tags" is an answer.

    Examples:
        >>> plan = tn.multilabel.plan_audit(tag_logits, weak_tags, budget=300, classes=list("abcd"))
        >>> audit = plan.complete({row: ["a", "c"] for row in plan.rows.tolist()})
    """

    design_kind = TagDesign
    not_for_a_layer = "`noise` is a plan of several tags a row. Use `multilabel.RiskLayer`."

    def wording(self) -> Wording:
        remedy = "Have them checked in an annotation tool, and pass its labels to `complete`."
        _check_has_rows_of_tags(self.design, "A page or a worksheet", remedy)
        return Wording(self.design.reader, several=True)

    def complete(self, true_labels: ArrayLike | Mapping[Any, Any]) -> Audit:
        """The audit, from the checked labels.

        Args:
            true_labels: a mapping from row to its labels, a Series whose index is the rows, labels
                for all the examples, or for those of ``rows`` in their order. An example's labels
                are 0, 1 or ``ignore_index`` in the outputs' shape or, for ``[N, K]``, a list of its
                tags. An empty list means no tags. None, or a row that is left out, is no answer,
                and so is an example that is only partly answered, padding apart.
        """
        design, rows, given = self.design, self.asked_rows, concrete(true_labels)
        with lasting_tensors(), self.naming_other_plans():
            if isinstance(given, Mapping):
                placing, given = of_keys(given, set(rows)), list(given.values())
            else:
                placing, *others = placings(
                    design, rows, set(rows), len(given), row_names(given), frames.row_index(given)
                )
                if others:
                    warn(
                        "The indexes of the plan's examples and `true_labels` hold the same values "
                        "in different orders. The answers were matched by index. If their order is "
                        "right instead, pass `true_labels.to_numpy()`."
                    )
            own = [placing.rows[place] for place in placing.wanted]
            found = tags.read_tags(
                given, placing.wanted, own, design.shape, design.reader, "true_labels"
            )
            return self._audit(own, found, (0, 0))

    def read_worksheet(
        self,
        path: PathLike | Sequence[PathLike],
        *,
        encoding: str | None = None,
        label: str = "label",
    ) -> Audit:
        """The audit, from files whose labels list a row's tags, as in ``joy|surprise``.

        The arguments are those of ``tn.AuditPlan.read_worksheet``. Of several checkers' lists for a
        row, the commonest wins.
        """
        sheets, wording = self.read_sheets(path, encoding, label), self.wording()
        answers, pairs = ballots.of_checkers(sheet.answers(wording.tags, None) for sheet in sheets)
        given = {row: chosen for row, chosen in answers.items() if chosen is not None}
        with lasting_tensors():
            found = torch.zeros(len(given), self.num_classes, dtype=torch.int8, device=CPU)
            for labels, chosen in zip(found, given.values(), strict=True):
                labels[sorted(chosen)] = 1
            return self._audit(list(given), found, pairs)

    def _audit(self, rows: list[int], found: Tensor, pairs: tuple[int, int]) -> Audit:
        """From the labels of some of the picks."""
        design, places = self.design, {row: place for place, row in enumerate(self.asked_rows)}
        answers = found.new_full((len(places), math.prod(design.shape)), IGNORE_INDEX)
        partial = assumed = 0
        for row, labels in zip(rows, found.flatten(1), strict=True):
            if (ignored := labels == IGNORE_INDEX).all():
                continue
            padding = design.padding(place := places[row])
            if padding is None and len(design.shape) > 1:
                assumed += bool(ignored.any())
            elif (ignored if padding is None else ignored & ~padding).any():
                partial += 1
                continue
            if answers[place].max() >= 0 and not answers[place].equal(labels):
                raise ValueError(f"Row {row} has several answers, which differ. Settle on one.")
            answers[place] = labels
        if assumed:
            warn(
                f"{assumed:,} checked examples have ignored parts, which were taken as padding, "
                "since no weak labels tell it from a part that a checker skipped. To leave no "
                "doubt, plan with `labels` that hold the `ignore_index` at the padding, and zeros "
                "if need be."
            )
        if gaps := int((answers.amax(1) < 0).sum()):
            warn(
                f"{gaps:,} of {len(answers):,} checks are unanswered"
                + f", {partial:,} of them because they are only partly answered" * bool(partial)
                + ". The guarantee holds, since each counts as wholly wrong, but that costs much. "
                "Answer them if you can. An example that has no tags takes [] or zeros."
            )
        return Audit(design, answers.view(-1, *design.shape), pairs=pairs)


def plan_audit(
    outputs: Outputs,
    labels: ArrayLike | None = None,
    *,
    budget: int,
    learn: int = 0,
    inputs: Inputs = "logits",
    classes: Classes | None = None,
    ignore_index: int = IGNORE_INDEX,
    generator: torch.Generator | None = None,
) -> AuditPlan:
    """Pick, uniformly, the examples whose true tags will calibrate a ``RiskLayer``.

    Args:
        outputs: ``[N, ...]`` outputs on independent held-out examples, with one logit or
            probability for each tag, token's tag or pixel.
        labels: the weak labels: 0, 1 or ``ignore_index`` in the same shape or, for ``[N, K]``, a
            list of tags for each row. They mark the padding, and the report measures them. No
            threshold depends on them otherwise.
        budget: how many examples to check.
        learn: how many of those checks go to correcting the model. See ``Audit.learn``.
        inputs: ``"logits"`` or ``"probabilities"``.
        classes: the names of the tags, in the order of the outputs' columns.
        ignore_index: marks padding, and a missing label. So does NaN.
        generator: the source of the draws.

    Examples:
        >>> len(tn.multilabel.plan_audit(tag_logits, weak_tags, budget=300).rows)
        300
    """
    options = budget, learn, inputs, classes, ignore_index, random_source(generator)
    with lasting_tensors():
        return AuditPlan(draw_design(outputs, labels, *options))
