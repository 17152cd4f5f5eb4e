"""The evidence of an audit: two weighted scores in each row at most, and no T."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..bounds.chance import log_binomial_tail
from ..bounds.ragged import tally
from ..correction.built_in import Learnt
from ..devices import backend, sorting, workers
from ..evidence.scorer import Scorer
from ..evidence.walk import Staircase, rows_before
from ..inputs.arrays import working_dtype
from ..inputs.groups import Groups
from ..inputs.names import Names, named
from ..inputs.outputs import check_not_nan
from ..inputs.warnings import warn
from ..scores import Custom, Score
from .completed import Audit
from .guesses import guess
from .order import check_order

_SURPRISE = 0.01


def _scores_at(
    score: Score, values: Tensor, inputs: str, draws: Tensor, *classes: Tensor
) -> Tensor:
    """``[len(classes), n]`` scores at a class of each row. A negative class is skipped."""
    dtype = working_dtype(values)
    if isinstance(score, Custom):
        # In one call, since it may make its own draws.
        scores = score.apply(values, inputs, dtype, draws)
        check_not_nan(scores, "score(logits)")
        return scores.gather(1, torch.stack(classes, 1).clamp(min=0)).T.contiguous()
    result = values.new_zeros((len(classes), len(values)), dtype=dtype)

    def work(part: slice) -> None:
        prepared, own = (
            score.prepare(values[part].to(dtype).contiguous(), inputs),
            draws[part].to(dtype),
        )
        for found, wanted in zip(result[:, part], classes, strict=True):
            rows: Tensor | slice = slice(None)
            if backend.numpy_safe(values) and wanted[part].min() < 0:
                rows = (wanted[part] >= 0).nonzero()[:, 0]
            found[rows] = score.at(
                prepared[rows], wanted[part][rows, None].clamp(min=0), own[rows]
            )[:, 0]

    workers.fill(work, workers.chunks_of(values), values)
    return result


class CountedRows(NamedTuple):
    """The n rows that count.

    Attributes:
        classes, scores: ``[n, 2]`` of the guess and of the checked label, or −1 and +inf for none.
        weights: ``[n]`` values of w, which is zero for a row that was not picked.
        groups: ``[n]`` places among the groups, or zeros.
    """

    classes: Tensor
    scores: Tensor
    weights: Tensor
    groups: Tensor


class AuditEvidence:
    """The rows that count, each with weight 1 − w on its guess and w on its checked label.

    Attributes:
        groups, sizes: the groups that have such rows, or None, and the rows in each.
        rows: their classes, scores and weights.
        learnt: the correction that the scores were taken after, if there is one.
    """

    def __init__(
        self,
        audit: Audit,
        values: Tensor,
        labels: Tensor,
        groups: Groups | None,
        scorer: Scorer,
        generator: torch.Generator | None,
    ) -> None:
        audit.design.check_count(len(values))
        design, device = audit.design, backend.wide_device(values.device)
        score, inputs = scorer.score, scorer.inputs
        guesses = guess(values, inputs, design.weak, design.noise.channel)
        check_order(design, audit.answers, guesses.top, labels)
        rows, answers, weights, counted, ranks = (
            x.to(device)
            for x in (design.rows, audit.answers, design.weights, design.counted, design.ranks)
        )
        self.audit, self.learnt = audit, None
        if audit.counts.taught:
            teaching = (weights == 0) & (answers >= 0)
            self.learnt = Learnt.fit(
                values[rows[teaching].to(values.device)], inputs, answers[teaching]
            )
            values, inputs = self.learnt.logits(values, inputs), "logits"
            guesses = guess(values, inputs, design.weak, design.noise.channel)
        true = torch.full_like(ranks, -1).index_put_((rows,), answers)
        draws = score.draws(values, generator)
        wanted = (classes.to(values.device) for classes in (guesses.classes, true))
        guessed, checked = _scores_at(score, values, inputs, draws, *wanted).to(device)
        checked.masked_fill_(true < 0, torch.inf)
        weight = weights.new_zeros(len(values)).index_put_((rows,), weights)
        self._scoring = score, values, inputs, draws
        self._counted = counted = counted.nonzero()[:, 0]
        self.groups: Names | None = None
        self.sizes, member_of = [len(counted)], torch.zeros_like(counted)
        if groups is not None:
            groups = Groups(groups.names, groups.member_of.to(device)).select(counted)
            self.groups, self.sizes, member_of = groups.names, groups.sizes(), groups.member_of
        self.num_samples, self._ranks = sum(self.sizes), ranks[counted]
        classes = torch.stack([guesses.classes, true.clamp(min=-1)], 1)[counted]
        scores = torch.stack([guessed, checked], 1)[counted]
        self.rows = CountedRows(classes, scores, weight[counted], member_of)

    def staircase(self) -> Staircase:
        """The walk, read from its far end: by group, by rising score, and by key."""
        _, scores, weights, member_of = self.rows
        # Equal scores of one row are one event.
        weights = weights.masked_fill(scores[:, 0] == scores[:, 1], 0)
        jumps, by_key = torch.stack([1 - weights, weights], 1), sorting.stable_order(self._ranks)
        places, columns = (jumps[by_key] != 0).nonzero(as_tuple=True)
        rows = by_key[places]
        points, jumps = scores[rows, columns], jumps[rows, columns]
        order, groups = sorting.stable_order(points), None
        if self.groups is not None:
            groups = member_of[rows]
            order = order[sorting.stable_order(groups[order])]
            groups = groups[order]
        jumps = jumps[order]
        limits = jumps.cumsum(0) - jumps - rows_before(self.sizes, groups, jumps)
        return Staircase.from_limits(points[order], limits, self.sizes, groups, floored=False)

    def warn_of_missed_classes(self, threshold: Tensor, alpha: float) -> None:
        """Warn if the checks show a class whose rows the sets mostly miss."""
        (classes, scores, _, member_of), size = self.rows, self.audit.num_classes
        missed = scores[:, 1] > threshold.to(scores.device).reshape(-1)[member_of]
        labels, answered = classes[:, 1].clamp(min=0), classes[:, 1] >= 0
        counts = torch.stack([tally(labels, size, x) for x in (answered, answered & missed)])
        checks, misses = counts.to(backend.CPU)
        # The misses must be far too many for the rate alpha, and clearly over half of the checks.
        surprising = log_binomial_tail(misses, checks, torch.full_like(checks, alpha)) < math.log(
            _SURPRISE / max(int((checks > 0).sum()), 1)
        )
        over_half = log_binomial_tail(misses, checks, torch.full_like(checks, 0.5)) < math.log(0.05)
        found = (surprising & (over_half | (3 * misses > 2 * checks))).nonzero()[:, 0]
        if len(found):
            warn(
                f"The sets mostly miss the class {named(found.tolist(), self.audit.classes)}: "
                f"{misses[found].sum():.0f} of {checks[found].sum():.0f} checked rows. Coverage "
                f"of {1 - alpha:.4g} holds on average over all rows, and not within each class. "
                "For that, pass method='audit_by_class' and a `confidence`."
            )

    def summary(self, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """Estimated coverage and mean size of the sets on these rows."""
        (score, values, inputs, draws), (classes, scores, weights, member_of) = (
            self._scoring,
            self.rows,
        )
        # A row for each row, with one threshold or one for each class.
        own = threshold.to(scores.device).reshape(len(self.sizes), -1)[member_of]
        covered = scores <= own.gather(1, classes.clamp(0, own.shape[1] - 1))
        hits = (torch.stack([1 - weights, weights], 1) * covered).sum()
        rows, limit = self._counted.to(values.device), own.to(values.device)
        sets = score.apply(values[rows], inputs, limit.dtype, draws[rows], limit)
        return hits / self.num_samples, sets.sum() / self.num_samples
