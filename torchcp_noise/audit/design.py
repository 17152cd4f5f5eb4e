"""Which rows are checked, and with what weight."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..bounds.confusion import warn_if_reordered
from ..devices import backend
from ..devices.backend import CPU
from ..evidence.agreement import count_pairs, pair_codes
from ..inputs.arguments import choice, integer
from ..inputs.arrays import IGNORE_INDEX
from ..inputs.labels import LabelReader, label_rows
from ..inputs.names import Naming, check_row_order, read_classes, row_names
from ..inputs.outputs import INPUTS, SORTED_ROWS, check_outputs, looks_sorted, read_outputs, unwrap
from ..inputs.scales import is_one_probability
from ..inputs.votes import Votes, commonest
from ..inputs.warnings import warn
from ..noise.model import NoiseModel, check_noise
from .guesses import WORKING_EPSILON, Guesses, guess

_MAX_ASIDE = 500


class Candidates(NamedTuple):
    """A user's rows, checked: what every design starts from."""

    reader: LabelReader
    noise: NoiseModel
    weak: Tensor
    guesses: Guesses
    row_names: Tensor
    device: torch.device


def renumbered(classes: Tensor, order: list[int]) -> Tensor:
    """Class indices as places in ``order``. Negative ones, which mark a gap, stay."""
    places = torch.tensor(order, device=CPU).argsort().to(classes.device)
    return torch.where(classes < 0, classes, places[classes.clamp(min=0)])


@dataclass(frozen=True, eq=False)
class Design:
    """All that was fixed before any row was checked. N rows were given, and m are to be checked.

    Attributes:
        reader: how labels are written.
        noise: the working T.
        ceiling: w*, which no row's weight could have exceeded.
        draw: U.
        rows: ``[m]`` ascending rows to check, on the device that the outputs were on.
        weights: ``[m]`` values of 1/π, and zero for a row that is only learnt from.
        counted: ``[N]`` mask of the rows that were not set aside.
        ranks: ``[N]`` random keys that order equal scores.
        weak: ``[N]`` weak labels, or ``[N, K]`` votes.
        guesses, tops, chances: ``[N]`` guesses, top classes and top probabilities when planning.
        row_names: ``[N]`` stand-ins for the index of a frame, or the positions.
    """

    reader: LabelReader
    noise: NoiseModel
    ceiling: float
    draw: float
    rows: Tensor
    weights: Tensor
    counted: Tensor
    ranks: Tensor
    weak: Tensor
    guesses: Tensor
    tops: Tensor
    chances: Tensor
    row_names: Tensor

    @property
    def learn(self) -> int:
        """How many of the checks are only learnt from."""
        return int((self.weights == 0).sum())

    def read_outputs(self, outputs: Any, inputs: str) -> Tensor:
        """A user's ``[N, K]`` outputs on these rows, checked, with the plan's order of columns."""
        outputs, inputs = unwrap(outputs), choice(inputs, "inputs", INPUTS)
        check_row_order(self.row_names, row_names(outputs), "the plan's rows and `outputs`")
        rows = read_outputs(outputs, self.reader.num_classes, 1, inputs)
        values = rows.following(outputs, self.reader.naming).values
        self.check_count(len(values))
        if inputs == "logits" and is_one_probability(values) and not self.tops.all():
            raise ValueError(
                "`outputs` is one column of numbers from 0 to 1. Read as logits, they would put "
                "every row in the second class. Pass inputs='probabilities'."
            )
        check_outputs(values, inputs)
        return values

    def in_order(self, order: list[int]) -> "Design":
        """The same design for outputs whose column k is this one's column ``order[k]``."""
        columns = self.reader.naming.columns or ()
        naming = Naming(tuple(columns[place] for place in order), declared=True)
        weak = renumbered(self.weak, order) if self.weak.ndim == 1 else self.weak[:, order]
        return dataclasses.replace(
            self,
            reader=self.reader._replace(naming=naming),
            noise=self.noise.permuted(order, naming),
            weak=weak,
            guesses=renumbered(self.guesses, order),
            tops=renumbered(self.tops, order),
        )

    def check_count(self, count: int) -> None:
        """Refuse another number of rows."""
        if count != (total := len(self.counted)):
            raise ValueError(
                f"The audit was planned on {total:,} rows, but got {count:,}. Pass all of them, "
                "checked or not and with a weak label or not, in the plan's order."
            )


def read_candidates(
    outputs: Any, labels: Any, noise: Any, inputs: str, classes: Any, ignore_index: int
) -> Candidates:
    """Check the arguments that ``plan_audit`` and ``Audit.from_sample`` share."""
    outputs = unwrap(outputs)
    size = None if noise is None else check_noise(noise).num_classes
    names = read_classes(classes, size) or (noise and noise.naming.declared_classes)
    rows = read_outputs(outputs, len(names) if names else size, 1, choice(inputs, "inputs", INPUTS))
    if len(rows.shape) > 1 or rows.shape[0] == 0:
        raise ValueError(
            f"An audit needs a row for each example, but `outputs` has {list(rows.shape)} rows. "
            "Pass [n, K] outputs, and for pixels or tokens one position of each example."
        )
    size = rows.values.shape[1]
    naming = Naming.of(names, outputs)
    values = rows.following(outputs, naming).values
    check_outputs(values, inputs)
    check_row_order(row_names(outputs), label_rows(labels), "`outputs` and `labels`")
    reader = LabelReader(size, naming, integer(ignore_index, "ignore_index", -(1 << 63)), gaps=True)
    device = backend.wide_device(values.device)
    if labels is None:
        weak = torch.full(rows.shape, IGNORE_INDEX, device=device)
    elif isinstance(labels, Votes):
        weak = reader.counts(labels, len(values)).to(device, copy=True)
    else:
        weak = reader.read(labels, rows.shape).to(device, copy=True)
    working = (noise or NoiseModel.randomized_response(size, WORKING_EPSILON)).aligned(naming)
    indexes = (row_names(outputs), label_rows(labels), torch.arange(len(values), device=CPU))
    index = next(names for names in indexes if names is not None)
    guesses = guess(values, inputs, weak, working.channel)
    if not guesses.top.classes.any():
        overruled = weak.ndim == 1 and (weak > 0).sum() > max(20, 0.4 * len(weak))
        if overruled or looks_sorted(values, 20):
            warn(SORTED_ROWS)
    pairs = count_pairs(pair_codes(guesses.top.classes, commonest(weak), size))
    if working.channel.mostly_keeps_labels:
        warn_if_reordered(pairs, size, naming.columns, "The weak labels")
    return Candidates(reader, working, weak, guesses, index, values.device)


def _uniform(count: int, generator: torch.Generator) -> Tensor:
    return backend.uniform(count, generator, CPU, torch.float64)


def _design(
    candidates: Candidates,
    checked: Tensor,
    weights: Tensor,
    counted: Tensor,
    ceiling: float,
    random: torch.Generator,
) -> Design:
    """From ``[N]`` masks and weights."""
    device, (guesses, _, top) = candidates.weak.device, candidates.guesses
    rows = checked.to(device).nonzero()[:, 0]
    ranks = torch.randperm(len(checked), generator=random, device=CPU)
    return Design(
        candidates.reader, candidates.noise, ceiling, float(_uniform(1, random)),
        rows.to(candidates.device), weights.to(device)[rows], counted.to(device), ranks.to(device),
        candidates.weak, guesses, top.classes, top.chances.float(), candidates.row_names,
    )  # fmt: skip


def set_aside(total: int, learn: int) -> int:
    """How many of a plan's rows do not count."""
    return max(min(total // 10, _MAX_ASIDE), learn)


def relative_chances(sureness: Tensor, counted: Tensor) -> Tensor:
    """``[N]`` chances of a pick, over the least that any row can have, before the cap at one."""
    doubt = (1 - sureness.double()).clamp(min=0).sqrt()
    usual = (doubt * ~counted).sum() / (~counted).sum().clamp(min=1)
    return (3 + torch.where(usual > 0, doubt / usual, 1)) / 3


def draw_design(
    candidates: Candidates, budget: int, learn: int, generator: torch.Generator | None
) -> Design:
    """Pick about ``budget`` rows, each by its own draw, and the doubtful ones more often."""
    total, device, random = len(candidates.weak), candidates.weak.device, backend.spawn(generator)
    if learn >= min(budget, total):
        raise ValueError(
            f"learn={learn} leaves nothing to calibrate on, with budget={budget} and {total:,} "
            "rows. It is part of the budget: try about a quarter of it."
        )
    aside = set_aside(total, learn)
    size, budget = total - aside, budget - learn
    order = torch.randperm(total, generator=random, device=CPU).to(device)
    counted = order >= aside
    least = 3 * budget / (4 * size)
    chance = (least * relative_chances(candidates.guesses.sureness, counted)).clamp(max=1)
    picked = (_uniform(total, random).to(device) < chance) & counted
    ceiling = max(1.0, 4 * size / (3 * budget))
    weights = (picked / chance).clamp(max=ceiling)
    return _design(candidates, picked | (order < learn), weights, counted, ceiling, random)


def sample_design(
    candidates: Candidates, rows: Tensor, learn: int, generator: torch.Generator | None
) -> Design:
    """Thin a uniform sample of fixed size into independent picks, as the proof needs."""
    total, random = len(candidates.weak), backend.spawn(generator)
    if learn >= len(rows):
        raise ValueError(
            f"learn={learn} leaves none of the {len(rows)} checked rows to calibrate on."
        )
    size, sample = total - learn, len(rows) - learn
    chance = 1.0 if sample == size else max(sample - 2 * math.sqrt(sample), sample / 2) / size
    count = int((_uniform(size, random) < chance).sum())
    # The checked rows in a random order, and then the others: the picks are the first `count`.
    keys = _uniform(total, random).index_add_(
        0, rows.to(CPU), -torch.ones(len(rows), dtype=torch.float64, device=CPU)
    )
    order = keys.argsort().argsort()
    counted, checked = order >= learn, order < learn + count
    return _design(
        candidates, checked, (checked & counted).double() / chance, counted, 1 / chance, random
    )
