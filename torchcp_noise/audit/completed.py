"""A plan with its answers."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor

from ..bounds.chance import Kappa
from ..bounds.confusion import warn_if_reordered
from ..correction.module import Correction
from ..devices.backend import CPU, lasting_tensors
from ..evidence.agreement import count_pairs, pair_codes
from ..inputs.arguments import integer, number, random_source
from ..inputs.arrays import IGNORE_INDEX, as_tensor
from ..inputs.names import check_row_order, listed, positions, read_classes, row_names
from ..inputs.outputs import read_sets
from ..inputs.pickling import exported
from ..inputs.warnings import warn
from . import learning, rounds, sample
from .checking import answers as given
from .design import Design, read_candidates, renumbered, sample_design
from .figures.intervals import Estimate
from .figures.measures import Checks
from .figures.measuring import make_report
from .figures.report import Report
from .order import check_order_of_sets
from .record import Record

if TYPE_CHECKING:
    from .plan import AuditPlan

# The answer of a pick that `from_sample` added, which nobody was asked to check.
NOT_ASKED = -2


class Counts(NamedTuple):
    """The checks that have no answer, and the ``learn`` checks that have one."""

    unanswered: int
    taught: int


@exported
class Audit(Record):
    """Checked labels for a few random rows. It takes the place of a noise model in a layer.

    Make one with ``plan_audit(...).complete(...)``, or with ``from_sample``. It is immutable.
    """

    is_answered = True
    answers: Tensor

    @classmethod
    def answered(cls, design: Design, answers: Tensor) -> Self:
        """From ``[m]`` class indices, with the warnings that they call for."""
        audit = cls(design, answers.to(design.weights.device, copy=True))
        audit.warn_of_gaps()
        rows = design.rows.to(design.tops.device)
        columns = audit.answers, design.tops[rows], design.chances[rows]
        table = torch.stack([column.double() for column in columns]).to(CPU)
        labels, tops, chances = table[:, table[0] >= 0]
        kappa = Kappa.between(tops.long(), labels.long(), audit.num_classes)
        pairs = count_pairs(pair_codes(tops.long(), labels.long(), audit.num_classes))
        if warn_if_reordered(pairs, audit.num_classes, audit.classes, "The checked labels"):
            return audit
        if len(labels) and kappa.is_chance(kappa.promised(float(chances.mean())) / 2):
            warn(
                "The checked labels agree with the model's top class no better than chance. They "
                "may be in another order than the rows, or number the classes differently."
            )
        return audit

    @classmethod
    def from_sample(
        cls,
        outputs: Any,
        labels: Any = None,
        *,
        rows: Any,
        true_labels: Any,
        learn: int = 0,
        noise: Any = None,
        inputs: str = "logits",
        classes: Any = None,
        ignore_index: int = IGNORE_INDEX,
        generator: torch.Generator | None = None,
    ) -> Self:
        """From a uniform random sample of the rows that is already checked.

        Rows that were checked because they looked wrong, or easy, are no such sample, and get a
        warning where that shows. ``rows`` holds their indices, in any order, and ``true_labels``
        their labels, in any form that ``AuditPlan.complete`` takes. The rest is as in
        ``plan_audit``.
        """
        with lasting_tensors():
            candidates = read_candidates(outputs, labels, noise, inputs, classes, ignore_index)
            rows, learn = sample.read_rows(rows, len(candidates.weak)), integer(learn, "learn", 0)
            design = sample_design(candidates, rows, learn, random_source(generator))
            known = torch.full((len(candidates.weak),), NOT_ASKED, device=CPU)
            known[rows] = given.read(design, rows.tolist(), true_labels)
            sample.check_uniform(candidates, rows)
            return cls.answered(design, known[design.rows.to(CPU)])

    def extend(
        self,
        outputs: Any,
        *,
        budget: int,
        inputs: str = "logits",
        generator: torch.Generator | None = None,
    ) -> "AuditPlan":
        """A plan for a second round. Its ``complete`` returns the whole audit.

        Its ``rows`` are the new picks, and any earlier ones that have no answer. Every guarantee
        holds if the decision to go on did not depend on the answers or the sets.

        Args:
            outputs: the ``[n, K]`` outputs that the plan was made from.
            budget: about how many rows to have checked in both rounds together.
            inputs: ``"logits"`` or ``"probabilities"``.
            generator: the source of the draws.
        """
        from .plan import AuditPlan

        budget, generator = integer(budget, "budget", 1), random_source(generator)
        with lasting_tensors():
            values = self.design.read_outputs(outputs, inputs)
            design = rounds.extended(self.design, values, inputs, budget, generator)
            known = torch.full((len(values),), NOT_ASKED, device=CPU)
            known[self.design.rows.to(CPU)] = self.answers.to(CPU)
            return AuditPlan(design, earlier=known[design.rows.to(CPU)])

    @property
    def training_checks(self) -> tuple[Tensor, Tensor]:
        """``(rows, labels)``: the answered ``learn`` checks, as int64 row and class indices.

        A model may train on these rows. Training on any other row of the plan voids the guarantee.
        """
        with lasting_tensors():
            return learning.training_checks(self.design, self.answers)

    def learn(self, outputs: Any, *, features: Any = None, inputs: str = "logits") -> Correction:
        """Fit a correction of the model's outputs, on the plan's ``learn`` checks alone.

        The other checks still calibrate the corrected outputs, so every guarantee holds for them.

        Args:
            outputs: ``[N, K]`` outputs on all of the plan's rows, in the plan's order.
            features: ``[N, d]`` numbers that describe those rows, such as embeddings. Only the rows
                of the ``learn`` checks are read, so this may be a memory map.
            inputs: ``"logits"`` or ``"probabilities"``. The correction will expect the same.
        """
        with lasting_tensors():
            return learning.learn_correction(self.design, self.answers, outputs, features, inputs)

    def lined_up(self, classes: Any) -> "Audit":
        """This audit for outputs whose columns are ``classes``: its own, in any order.

        An audit without names takes them to be in its own order.
        """
        names, own = read_classes(classes, self.num_classes), self.classes
        order = positions(own, names) if own and names else None
        if order is None and names and self.naming.declared:
            raise ValueError(
                f"`classes` is {listed(names)}, but the audit was planned with "
                f"{listed(own or ())}. Pass those names, in the order of this model's columns."
            )
        if order is None or order == sorted(order):
            return self
        with lasting_tensors():
            return Audit(self.design.in_order(order), renumbered(self.answers, order))

    @cached_property
    def counts(self) -> "Counts":
        """How many answers of each kind there are, in one read from the device."""
        taught = (self.design.weights == 0) & (self.answers >= 0)
        return Counts(*torch.stack([self.answers == IGNORE_INDEX, taught]).sum(1).tolist())

    def warn_of_gaps(self) -> None:
        """Say what the unanswered rows cost, if there are any."""
        design, gaps = self.design, self.answers == IGNORE_INDEX
        if count := self.counts.unanswered:
            cost = float(design.weights[gaps].sum() / (design.counted.sum() + 1))
            warn(
                f"{count} of {len(gaps)} checks are unanswered. The guarantee holds, since each "
                f"counts as a label that no set covers, but they use up {cost:.3f} of alpha, which "
                "makes the sets larger. Answer them if you can."
            )

    def report(
        self,
        outputs: Any,
        *,
        inputs: str = "logits",
        confidence: float = 0.95,
        where: Any = None,
        classes: Any = None,
    ) -> Report:
        """How good the model and the weak labels are, each figure with an exact interval.

        Args:
            outputs: ``[n, K]`` outputs on all of the plan's rows, in the plan's order.
            inputs: ``"logits"`` or ``"probabilities"``.
            confidence: of each interval alone.
            where: an ``[n]`` mask of the rows to describe. It must not depend on the checks.
            classes: the names of the outputs' columns, if their order is not the plan's.
        """
        confidence, audit = number(confidence, "confidence", 0, 1, "()"), self.lined_up(classes)
        with lasting_tensors():
            values = audit.design.read_outputs(outputs, inputs)
            return make_report(
                audit.design, audit.answers, values, inputs, self._mask(where), confidence
            )

    def coverage(
        self, sets: Any, confidence: float = 0.95, *, where: Any = None, classes: Any = None
    ) -> Estimate:
        """``(value, low, high)``: how often these sets hold the true label, by an exact interval.

        The sets may come from any method that did not look at the checks. For those that this
        audit calibrated, it checks nothing. An unanswered row counts as a miss, but for ``high``.

        Args:
            sets: ``[n, K]`` boolean sets for all of the plan's rows, in the plan's order.
            confidence: of the interval.
            where: an ``[n]`` mask of the rows to describe. It must not depend on the checks.
            classes: the names of the sets' columns, if their order is not the plan's.
        """
        confidence, audit = number(confidence, "confidence", 0, 1, "()"), self.lined_up(classes)
        design = audit.design
        check_row_order(design.row_names, row_names(sets), "the plan's rows and `sets`")
        members = read_sets(sets, self.num_classes, 1).following(sets, audit.naming).values
        if len(members) != len(design.counted):
            raise ValueError(
                f"`sets` has {len(members):,} rows, and the plan has {len(design.counted):,}. "
                "Predict on all the rows that the plan was made from, in their order."
            )
        check_order_of_sets(design, audit.answers, members)
        checks = Checks.of(design, audit.answers, self._mask(where), members.device)
        guessed, found = checks.at_labels(members)
        return checks.means_of_columns(guessed[:, None], found[:, None], confidence)[0]

    def _mask(self, where: Any) -> Tensor | None:
        if where is None:
            return None
        check_row_order(self.design.row_names, row_names(where), "the plan's rows and `where`")
        mask, total = as_tensor(where, "where"), len(self.design.counted)
        if mask.dtype != torch.bool or mask.shape != (total,):
            raise ValueError(f"`where` must be True or False for each of all {total:,} rows.")
        return mask
