"""A model's outputs on the checked examples, beside their true labels."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..devices import backend, sorting
from ..devices.backend import CPU
from ..inputs import tags
from ..inputs.arrays import IGNORE_INDEX, working_dtype
from ..inputs.names import check_row_order, row_names
from ..inputs.outputs import unwrap
from .design import TagDesign, probed

# Tables of the same examples are related if they covary by more than the first many standard
# deviations of what other orders give, and clearly so above the second.
_RELATED, _CLEARLY, _MOST_COMPARED = 4.0, 7.0, 500


class Counts(NamedTuple):
    """For m checked examples and some cuts, ``[m, cuts]`` counts of parts at or above each cut.

    ``returned`` leaves padding out. ``true`` is ``[m, 1]``: all of an example's true parts.
    """

    returned: Tensor
    hits: Tensor
    true: Tensor


def counts_of(chosen: Tensor, truth: Tensor) -> Counts:
    """``Counts`` at one cut, from ``[m, parts]`` booleans and labels."""
    masks = chosen & (truth != IGNORE_INDEX), chosen & (truth == 1), truth == 1
    return Counts(*(mask.sum(1, keepdim=True).to(CPU) for mask in masks))


class Checked(NamedTuple):
    """The outputs that a calibration or a report needs, each flattened to its parts.

    Attributes:
        design, answers: the audit's. An unanswered example has −100 throughout.
        outputs: one tensor for each of ``design.kept``.
    """

    design: TagDesign
    answers: Tensor
    outputs: list[Tensor]

    @classmethod
    def of(cls, design: TagDesign, answers: Tensor, batches: Iterable[Any], copy: bool) -> Self:
        """From outputs on all the plan's examples. With ``copy``, no batch is held on to."""
        wanted, found, seen = sorted(set(design.kept), reverse=True), {}, 0
        # The copies go into one table. Made one by one, they would lie scattered among the batches,
        # and stop the allocator from reusing that memory.
        table: Tensor | None = None
        for batch in map(unwrap, batches):
            check_row_order(design.row_names, row_names(batch), "the plan's examples and `outputs`")
            values = tags.read_outputs(batch, design.reader.naming)
            if values.shape[1:] != design.shape:
                raise ValueError(
                    f"Each example in `outputs` has the shape {list(values.shape[1:])}, and in the "
                    f"plan {list(design.shape)}. Pad or resize them as when the plan was made."
                )
            while wanted and wanted[-1] < seen + len(values):
                own = values[wanted[-1] - seen].flatten()
                if copy:
                    if table is None or (table.dtype, table.device) != (own.dtype, own.device):
                        table = own.new_empty(len(wanted), len(own))
                    own = table[len(wanted) - 1].copy_(own)
                found[wanted.pop()] = own
            seen += len(values)
        design.check_count(seen)
        checked = cls(design, answers.flatten(1), [found[row] for row in design.kept])
        checked.check_order()
        return checked

    @property
    def probes(self) -> Tensor:
        """As ``design.probes``, of these outputs."""
        return torch.stack([probed(x) for x in self.outputs[: len(self.answers)]]).to(CPU).float()

    def check_order(self) -> None:
        """Refuse outputs that are unrelated to the checked examples, though the plan's were not."""
        tables = self.design.probes, self.probes, probed(self.answers) == 1
        then, now, truth = (
            x[:_MOST_COMPARED].to(CPU).double().nan_to_num(0).clamp(-20, 20) for x in tables
        )
        if (
            now.std(0).gt(0).any()
            and _covariation(then, truth) > _CLEARLY
            and max(_covariation(now, x) for x in (then, truth)) < _RELATED
        ):
            raise ValueError(
                "The outputs match the plan's examples no better than chance, so they are in "
                "another order, or of other examples. Pass those that the plan was made from, in "
                "that order, and use a loader that does not shuffle."
            )

    def places(self, answered: bool) -> list[int]:
        """The picks that count, and that have an answer or lack one."""
        has_answer = self.answers.amax(1).to(CPU) >= 0
        return (
            ((self.design.sample.weights.to(CPU) > 0) & (has_answer == answered))
            .nonzero()[:, 0]
            .tolist()
        )

    def chunks(self, places: list[int]) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Some of these picks at a time, with their ``[n, parts]`` outputs and labels.

        The parts of an unanswered example are all false, padding apart.
        """
        for part in backend.chunks(len(places), self.answers.shape[1], self.outputs[0].device):
            own = places[part]
            values = (
                self.outputs[own[0]][None]
                if len(own) == 1
                else torch.stack([self.outputs[i] for i in own])
            )
            truth = self.answers[own]
            for row in (truth.amax(1) < 0).nonzero()[:, 0].tolist():
                padding = self.design.padding(own[row])
                truth[row] = 0 if padding is None else IGNORE_INDEX * padding
            yield own, values.to(working_dtype(values)), truth.to(values.device)

    def true_scores(self) -> tuple[Tensor, Tensor]:
        """The answered examples' true parts as ``risk.Parts`` takes them: scores, and their counts.

        A part's score is minus its output.
        """
        like = self.outputs[0]
        found = [like.new_empty(0, dtype=working_dtype(like))]
        sizes = [like.new_empty(0, dtype=torch.int64)]
        for _, values, truth in self.chunks(self.places(answered=True)):
            scores, counts = -backend.selected(values, true := truth == 1), true.sum(1)
            _refuse_nan(scores)
            if len(values) == 1:
                scores = sorting.sort_values(scores)
            else:
                scores, order = scores.sort()
                scores = scores[sorting.stable_order(true.nonzero()[order, 0])]
            found.append(scores)
            sizes.append(counts)
        return torch.cat(found), torch.cat(sizes)

    def counts(self, places: list[int], cuts: Tensor) -> Counts:
        """For these picks, at ascending cuts. The result is on the CPU."""
        found = [torch.zeros(0, 2, len(cuts) + 1, dtype=torch.int64, device=CPU)]
        width = len(cuts) + 1
        for _, values, truth in self.chunks(places):
            _refuse_nan(values.masked_fill(truth == IGNORE_INDEX, 0))
            passed = torch.bucketize(values, cuts.to(values), right=True)
            # Each example has a histogram of its false parts, of its true ones, and of its padding.
            kinds = 3 * torch.arange(len(values), device=values.device)[:, None] + truth.where(
                truth >= 0, 2
            )
            codes = (kinds * width + passed).flatten()
            found.append(
                codes.bincount(minlength=3 * len(values) * width).view(-1, 3, width)[:, :2].to(CPU)
            )
        false, true = torch.cat(found).flip(2).cumsum(2).flip(2).unbind(1)
        return Counts((false + true)[:, 1:], true[:, 1:], true[:, :1])

    def guiding(self) -> list[Tensor]:
        """The outputs of each guide, without padding, on the CPU."""
        found = []
        for place in range(len(self.answers), len(self.outputs)):
            values, padding = self.outputs[place].to(CPU), self.design.padding(place)
            values = values.to(working_dtype(values))
            found.append(
                values[values.isfinite() if padding is None else values.isfinite() & ~padding]
            )
        return found


def _refuse_nan(values: Tensor) -> None:
    if values.isnan().any():
        raise ValueError(
            "`outputs` has NaN in a checked example. Give every part that is no padding a number."
        )


def _covariation(first: Tensor, second: Tensor) -> float:
    """How far two tables' rows belong together, in standard deviations under a random order."""
    products = (first - first.mean(0)) @ (second - second.mean(0)).T
    spread = float(products.square().sum() / max(len(products) - 1, 1))
    return float(products.trace()) / math.sqrt(spread) if spread > 0 else 0.0
