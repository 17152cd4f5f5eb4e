"""The evidence of an audit: two weighted scores in each row at most, and no T."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..correction.built_in import Learnt
from ..devices import backend, sorting, workers
from ..evidence.walk import Staircase, rows_before
from ..inputs.arrays import working_dtype
from ..inputs.groups import Groups
from ..inputs.names import Names
from ..inputs.outputs import check_not_nan
from ..sampling.sample import shares_in_clusters, split_weights
from ..scores import Custom, Given, Score
from .guesses import guess
from .order import check_order, check_order_of_sets
from .workflow import Audit


class Scored(NamedTuple):
    """All N rows as the score sees them, after any learnt correction, with ``[N, 1]`` draws."""

    score: Score
    values: Tensor
    inputs: str
    draws: Tensor

    def at(self, *classes: Tensor) -> Tensor:
        """``[len(classes), N]`` scores at a class of each row. A negative class is skipped."""
        (score, values, inputs, draws), dtype = self, working_dtype(self.values)
        classes = tuple(wanted.to(values.device) for wanted in classes)
        if isinstance(score, Custom | Given):
            # In one call, since a user's function may make its own draws.
            scores = score.apply(values, inputs, dtype, draws)
            check_not_nan(scores, "score(logits)")
            return scores.gather(1, torch.stack(classes, 1).clamp(min=0)).T.contiguous()
        result = values.new_zeros((len(classes), len(values)), dtype=dtype)

        def work(part: slice) -> None:
            prepared = score.prepare(values[part].to(dtype).contiguous(), inputs)
            own = draws[part].to(dtype)
            for found, wanted in zip(result[:, part], classes, strict=True):
                rows: Tensor | slice = slice(None)
                if backend.numpy_safe(values) and wanted[part].min() < 0:
                    rows = (wanted[part] >= 0).nonzero()[:, 0]
                columns = wanted[part][rows, None].clamp(min=0)
                found[rows] = score.at(prepared[rows], columns, own[rows])[:, 0]

        workers.fill(work, workers.chunks_of(values), values)
        return result


class CountedRows(NamedTuple):
    """The n rows that count.

    Attributes:
        places: ``[n]`` indices among all N rows.
        classes, scores: ``[n, 2]`` of the guess and of the checked label. A row without a checked
            class has a negative one, and the score +inf.
        weights: ``[n]`` weights, which are zero for a row that was not picked.
        groups: ``[n]`` places among the groups, or zeros.
    """

    places: Tensor
    classes: Tensor
    scores: Tensor
    weights: Tensor
    groups: Tensor


@dataclass(frozen=True, eq=False)
class AuditEvidence:
    """The rows that count, each with the weight 1 − w on its guess and w on its checked label.

    Attributes:
        groups, sizes: the groups that have such rows, or None, and the rows in each.
    """

    audit: Audit
    scored: Scored
    rows: CountedRows
    groups: Names | None
    sizes: list[int]

    def staircase(self) -> Staircase:
        """The walk, read from its far end: by group, by rising score, and by tie key."""
        places, _, scores, weights, member_of = self.rows
        # Equal scores of one row are one event.
        jumps = split_weights(weights.masked_fill(scores[:, 0] == scores[:, 1], 0))
        by_key = sorting.stable_order(self.audit.design.sample.tie_keys.to(places.device)[places])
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

    def on_host(self) -> "AuditEvidence":
        """With its rows on the CPU. A test takes many small steps, each a launch on a device."""
        return replace(self, rows=CountedRows(*backend.moved(backend.CPU, *self.rows)))

    def clusters(self) -> tuple[Tensor, Tensor]:
        """Each row's ``[n]`` cluster, and one over the number of that cluster's checks."""
        of_all = self.audit.design.sample.clusters
        assert of_all is not None
        clusters = of_all.to(self.rows.places.device)[self.rows.places]
        return clusters, shares_in_clusters(clusters, self.rows.weights, len(of_all))

    def summary(self, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """Estimated coverage and mean size of the sets on these rows."""
        score, values, inputs, draws = self.scored
        places, classes, scores, weights, member_of = self.rows
        # A row for each row, with one threshold or one for each class.
        own = threshold.to(scores.device).reshape(len(self.sizes), -1)[member_of]
        covered = scores <= own.gather(1, classes.clamp(0, own.shape[1] - 1))
        factors = split_weights(weights)
        if self.audit.design.sample.clusters is not None:
            factors = torch.stack([0 * weights, weights * self.clusters()[1]], 1)
        rows, limit = places.to(values.device), own.to(values.device)
        sets = score.apply(values[rows], inputs, limit.dtype, draws[rows], limit)
        return (factors * covered).sum() / factors.sum(), sets.sum() / len(places)


def _corrected(
    audit: Audit, values: Tensor, inputs: str, labels: Tensor
) -> tuple[Tensor, Tensor, Learnt | None]:
    """Check the rows' order. Returns the outputs to score, the guesses, and what was learnt."""
    design = audit.design
    if inputs == "scores":
        check_order_of_sets(design, audit.answers, values == values.amin(1, keepdim=True))
        return values, design.guesses, None
    guesses = guess(values, inputs, design.weak, design.noise.channel)
    check_order(design, audit.answers, guesses.top, labels)
    if not audit.counts.taught:
        return values, guesses.classes, None
    rows, answers = audit.training_checks
    learnt = Learnt.fit(values[rows.to(values.device)], inputs, answers)
    values = learnt.logits(values, inputs)
    return values, guess(values, "logits", design.weak, design.noise.channel).classes, learnt


def audit_evidence(
    audit: Audit,
    values: Tensor,
    labels: Tensor,
    groups: Groups | None,
    score: Score,
    inputs: str,
    generator: torch.Generator | None,
) -> tuple[AuditEvidence, Learnt | None]:
    """Score each row at its guess and its checked label, after the layer's own correction."""
    audit.design.check_count(len(values))
    sample, device = audit.design.sample, backend.wide_device(values.device)
    values, guesses, learnt = _corrected(audit, values, inputs, labels)
    scored = Scored(score, values, "logits" if learnt else inputs, score.draws(values, generator))
    classes = torch.stack([guesses.to(device), sample.of_all_rows(audit.answers.to(device), -1)], 1)
    scores = scored.at(*classes.T).to(device).T.masked_fill(classes < 0, torch.inf)
    places, weights = sample.counted.to(device).nonzero()[:, 0], sample.weights.to(device)
    names, sizes, member_of = None, [len(places)], torch.zeros_like(places)
    if groups is not None:
        groups = Groups(groups.names, groups.member_of.to(device)).select(places)
        names, sizes, member_of = groups.names, groups.sizes(), groups.member_of
    weights = sample.of_all_rows(weights, 0)[places]
    rows = CountedRows(places, classes[places], scores[places], weights, member_of)
    return AuditEvidence(audit, scored, rows, names, sizes), learnt
