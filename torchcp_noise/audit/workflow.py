"""An audit from start to end: ``plan_audit``, then an ``AuditPlan``, and then an ``Audit``."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..correction.module import Correction
from ..devices.backend import CPU, lasting_tensors
from ..inputs.arguments import integer, random_source
from ..inputs.arrays import IGNORE_INDEX, plain
from ..inputs.groups import read_clusters
from ..inputs.labels import LabelReader
from ..inputs.names import check_row_order, listed, read_classes, row_names
from ..inputs.pickling import exported
from ..inputs.types import ArrayLike, Classes, Inputs, Labels, Outputs
from ..noise.model import NoiseModel
from ..sampling import drawing
from . import answers as marks
from . import learning, rounds, uniformity
from .checking import answers as given
from .checking import ballots
from .checking.plans import Plan
from .checking.wording import Wording
from .design import Design, read_candidates, read_mask
from .files import PathLike
from .questions.asking import Questions


@exported
class Audit(Questions):
    """Checked labels for a few random rows. It takes the place of a noise model in a layer.

    Make one with ``plan_audit(...).complete(...)``, or with ``from_sample``. It is immutable.

    Attributes:
        rows: the ascending indices of the rows that were checked.
        answers: the class index for each of them. It is negative for no answer, and for "none of
            these".
        agreement: the share of pairs of answers to one row that agree, or None with one checker.

    Examples:
        >>> audit = tn.plan_audit(logits, weak_labels, budget=300).complete(true_labels)
        >>> audit.answers.equal(true_labels[audit.rows])
        True
    """

    is_answered = True

    @classmethod
    def answered(cls, design: Design, answers: Tensor, pairs: tuple[int, int] = (0, 0)) -> Self:
        """From an answer for each pick, with the warnings that they call for."""
        answers = answers.to(design.sample.weights.device, copy=True)
        audit = cls(design, answers, pairs=pairs)
        audit.warn_of_gaps()
        marks.warn_if_unrelated(design, answers)
        return audit

    @classmethod
    def from_sample(
        cls,
        outputs: Outputs,
        labels: Labels | None = None,
        *,
        rows: ArrayLike,
        true_labels: Labels | Mapping[Any, Any],
        learn: int = 0,
        noise: NoiseModel | None = None,
        inputs: Inputs = "logits",
        classes: Classes | None = None,
        ignore_index: int = IGNORE_INDEX,
        generator: torch.Generator | None = None,
        clusters: None = None,
    ) -> Self:
        """From a uniform random sample of independent rows that is already checked.

        Rows that were checked because they looked wrong, or easy, are no such sample, and get a
        warning where that shows. The other options are those of ``plan_audit``.

        Args:
            rows: the indices of the checked rows in any order, or their mask.
            true_labels: their labels, in any form that ``AuditPlan.complete`` takes.
            clusters: not supported. Such rows must be drawn by ``plan_audit``.

        Examples:
            >>> rows = torch.randperm(3000)[:200]
            >>> tn.Audit.from_sample(logits, rows=rows, true_labels=true_labels[rows])
            Audit(num_classes=4, rows=3000, checks=...)
        """
        if clusters is not None:
            raise ValueError(
                "`from_sample` takes independent rows alone. Draw rows that come in clusters with "
                "`plan_audit(..., clusters=ids)`, and reuse the labels that you have."
            )
        with lasting_tensors():
            candidates = read_candidates(outputs, labels, noise, inputs, classes, ignore_index)
            total, learn = len(candidates.weak), integer(learn, "learn", 0)
            checked = uniformity.read_rows(rows, total)
            design = candidates.design(
                drawing.from_checked(checked, total, learn, random_source(generator))
            )
            known = torch.full((total,), marks.NOT_ASKED, device=CPU)
            found, pairs = given.read(design, checked.tolist(), true_labels)
            answers = (found.get(row) for row in checked.tolist())
            known[checked] = known.new_tensor([IGNORE_INDEX if x is None else x for x in answers])
            uniformity.check_uniform(candidates, checked)
            return cls.answered(design, known[design.sample.picks.to(CPU)], pairs)

    def extend(
        self,
        outputs: Outputs,
        *,
        budget: int,
        inputs: Inputs = "logits",
        generator: torch.Generator | None = None,
    ) -> "AuditPlan":
        """A plan for a second round. Its ``complete`` returns the whole audit.

        Its ``rows`` are the new picks, and any earlier ones that have no answer. Every guarantee
        holds if the decision to go on did not depend on the answers or the sets.

        Args:
            outputs: the ``[N, K]`` outputs that the plan was made from.
            budget: about how many rows to have checked in both rounds together.

        Examples:
            >>> more = audit.extend(logits, budget=900)
            >>> len(more.complete(true_labels).rows) == len(audit.rows) + len(more.rows)
            True
        """
        budget, generator = integer(budget, "budget", 1), random_source(generator)
        with lasting_tensors():
            values = self.design.read_outputs(outputs, inputs)
            design = rounds.extended(self.design, values, inputs, budget, generator)
            known = self.design.sample.of_all_rows(self.answers.to(CPU), marks.NOT_ASKED)
            return AuditPlan(design, None, known[design.sample.picks.to(CPU)], self.pairs)

    @property
    def training_checks(self) -> tuple[Tensor, Tensor]:
        """``(rows, labels)``: the answered ``learn`` checks, as int64 row and class indices.

        A model may train on these rows. Training on any other row of the plan voids the guarantee.
        """
        with lasting_tensors():
            return learning.training_checks(self.design, self.answers)

    def learn(
        self, outputs: Outputs, *, features: ArrayLike | None = None, inputs: Inputs = "logits"
    ) -> Correction:
        """Fit a correction of the model's outputs, on the plan's ``learn`` checks alone.

        The other checks still calibrate the corrected outputs, so every guarantee holds for them.
        ``Correction`` has an example.

        Args:
            outputs: ``[N, K]`` outputs on all of the plan's rows, in the plan's order.
            features: ``[N, d]`` numbers that describe those rows, such as embeddings. Only the rows
                of the ``learn`` checks are read, so this may be a memory map.
            inputs: ``"logits"`` or ``"probabilities"``. The correction will expect the same.
        """
        with lasting_tensors():
            return learning.learn_correction(self.design, self.answers, outputs, features, inputs)

    def rename(self, mapping: Mapping[Any, Any]) -> Self:
        """The audit with classes renamed. Those that get one name are merged, at the first's place.

        Outputs must then have the new columns. Do not choose a merge by looking at the answers, and
        extend the audit before merging.

        Args:
            mapping: from old names, or from indices if the classes have no names, to new ones.

        Examples:
            >>> audit.rename({0: "pet", 1: "pet", 2: "wild", 3: "farm"}).classes
            ('pet', 'wild', 'farm')
        """
        old = self.classes or tuple(range(self.num_classes))
        if not isinstance(mapping, Mapping) or (unknown := [x for x in mapping if x not in old]):
            found = f"names {listed(unknown)}" if isinstance(mapping, Mapping) else "is no mapping"
            raise ValueError(
                f"`mapping` {found}. Map some of the classes ({listed(old)}) to new names."
            )
        new = [plain(mapping.get(name, name)) for name in old]
        if len(names := list(dict.fromkeys(new))) < 2:
            raise ValueError("`mapping` merges all the classes into one. Leave two at least.")
        return self.with_classes(read_classes(names) or (), [names.index(name) for name in new])

    @cached_property
    def counts(self) -> marks.Counts:
        """How many answers of each kind there are."""
        return marks.Counts.of(self.design, self.answers)

    def warn_of_gaps(self) -> None:
        """Say what the unanswered rows cost, if there are any."""
        if self.counts.unanswered:
            marks.warn_of_gaps(self.design, self.answers, self.counts.unanswered)


@exported
class AuditPlan(Plan[Design]):
    """The ``rows`` to check, from ``plan_audit``. It is immutable: save it while people check.

    Examples:
        >>> tn.plan_audit(logits, weak_labels, budget=300).save("plan.npz")
        >>> plan = tn.AuditPlan.load("plan.npz")
        >>> plan.write_page("check.html", {"text": [f"Text {row}" for row in range(3000)]})
        >>> audit = plan.complete({row: true_labels[row] for row in plan.rows.tolist()})
    """

    design_kind = Design
    not_for_a_layer = (
        "`noise` is a plan that has no answers yet. Pass the audit from `plan.complete(labels)` or "
        "`plan.read_worksheet(path)`."
    )

    def complete(self, true_labels: Labels | Mapping[Any, Any]) -> Audit:
        """The audit, from the checked labels. In a second round they may also correct the first's.

        Args:
            true_labels: a mapping from row to label, a Series whose index is the rows, a label for
                each of all the rows, or one for each of ``rows`` in their order. None, NaN, ``[]``,
                ``ignore_index`` and a row that is left out mean no answer. "none of these" and
                ``NONE_OF_THESE`` mean that no class is true. With ``Votes`` the commonest answer
                wins, and a tie is no answer.
        """
        with lasting_tensors(), self.naming_other_plans():
            found = given.read(self.design, self.asked_rows, true_labels, self.earlier_rows)
            return self._audit(found)

    def read_worksheet(
        self,
        path: PathLike | Sequence[PathLike],
        *,
        encoding: str | None = None,
        label: str = "label",
    ) -> Audit:
        """The audit, from filled-in worksheets or the page's files. An empty label is no answer.

        Args:
            path: a CSV file or an .xlsx workbook, or a list with one for each checker. The
                commonest answer to a row wins, and a tie is no answer.
            encoding: needed only for class names in a legacy code page, such as ``"cp1252"``.
            label: the heading of the column that holds the answers.

        Examples:
            >>> plan = tn.plan_audit(logits, weak_labels, budget=300)
            >>> with open("answers.csv", "w") as file:
            ...     lines = [f"{row},{true_labels[row]}" for row in plan.rows]
            ...     print("row,label", *lines, sep="\\n", file=file)
            >>> plan.read_worksheet("answers.csv").answers.equal(true_labels[plan.rows])
            True
        """
        sheets = self.read_sheets(path, encoding, label)

        def decode(reader: LabelReader) -> list[dict[int, int]]:
            wording = Wording(reader)
            return [sheet.answers(wording.label, IGNORE_INDEX) for sheet in sheets]

        with lasting_tensors():
            found = given.by_name_or_place(
                self.design, decode, lambda x: [p for own in x for p in own.items()]
            )
            return self._audit(ballots.of_checkers(found))

    def _audit(self, found: ballots.Settled[int]) -> Audit:
        pairs = self.pairs[0] + found.pairs[0], self.pairs[1] + found.pairs[1]
        return Audit.answered(
            self.design, marks.merged(self.design, found.answers, self.earlier), pairs
        )


def plan_audit(
    outputs: Outputs,
    labels: Labels | None = None,
    *,
    budget: int,
    learn: int = 0,
    noise: NoiseModel | None = None,
    inputs: Inputs = "logits",
    classes: Classes | None = None,
    ignore_index: int = IGNORE_INDEX,
    generator: torch.Generator | None = None,
    where: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
) -> AuditPlan:
    """Pick the rows whose true labels will calibrate a layer, whatever the noise is.

    Draw the plan once, and save it. For more checks later, use ``Audit.extend``.

    Args:
        outputs: ``[N, K]`` outputs on held-out rows.
        labels: their weak labels or ``Votes``, if there are any. A row without one still counts.
        budget: about how many rows to check. Each row has its own draw, so the count varies.
        learn: how many of those checks go to correcting the model. See ``Audit.learn``.
        noise: a rough model of the weak labels. It affects steadiness, and never coverage.
        inputs, classes, generator: as on ``ConformalLayer``.
        ignore_index: marks a missing weak label, or a missing answer. So do None and NaN.
        where: an ``[N]`` mask that is known from the inputs. All checks go to its rows, and the
            audit then answers questions about those alone.
        clusters: an id for each row, such as its patient or document. Rows with one id may depend
            on each other. Results then hold for a random row of a new cluster.

    Examples:
        >>> plan = tn.plan_audit(logits, weak_labels, budget=300)
        >>> 250 < len(plan.rows) < 350
        True
    """
    budget = integer(budget, "budget", 1)
    learn = integer(learn, "learn", 0)
    random = random_source(generator)
    if where is not None and clusters is not None:
        raise ValueError(
            "A plan takes `where` or `clusters`, but not both: a mask would change how the "
            "clusters are weighed. Plan with `clusters`, and pass `where` to each question."
        )
    with lasting_tensors():
        candidates = read_candidates(outputs, labels, noise, inputs, classes, ignore_index)
        doubts, names = candidates.guesses.doubts(), candidates.row_names
        if clusters is not None:
            check_row_order(names, row_names(clusters), "`outputs` and `clusters`")
            sample = drawing.by_cluster(read_clusters(clusters, len(doubts)), budget, learn, random)
        elif where is not None:
            if not (scope := read_mask(where, names)).any():
                raise ValueError("`where` holds no row. Pass a mask of the rows to check among.")
            sample = drawing.within(scope, drawing.by_doubt(doubts[scope], budget, learn, random))
        else:
            sample = drawing.by_doubt(doubts, budget, learn, random)
        return AuditPlan(candidates.design(sample))
