"""Which of two models is right more often. Only the rows on which they differ can tell."""

import math
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ...devices import backend
from ...devices.backend import CPU
from ...inputs.arrays import as_cells, first_true, working_dtype
from ...inputs.outputs import unwrap
from ...noise.posterior import posteriors
from ...probabilities import as_probabilities, top_of
from ...sampling import figures
from ...sampling.checks import Checks, Entries
from ...sampling.search import Estimate, Figures, intervals
from ..design import Design
from ..order import check_order
from .selecting import read_predictions


def _holds_labels(model: Any) -> bool:
    """Whether this is one integer or name for each row. One float is a binary model's output."""
    if isinstance(model, Tensor):
        return model.ndim == 1 and not model.is_floating_point()
    cells = as_cells(model[:1] if isinstance(model, list) else model, "outputs")
    return cells.ndim == 1 and all(isinstance(x, str | int) for x in cells[:1].tolist())


def _read_model(
    design: Design, answers: Tensor, model: Any, inputs: str
) -> tuple[Tensor, Tensor | None]:
    """A model's ``[N]`` top classes on the CPU, and its outputs unless it gave labels alone."""
    if _holds_labels(model := unwrap(model)):
        return read_predictions(design, model, "predictions"), None
    values = design.read_outputs(model, inputs)
    top = top_of(values, inputs)
    check_order(design, answers, top)
    return top.classes.to(CPU), values


def _guesses(
    design: Design, rows: Tensor, tops: Tensor, outputs: list[Tensor], inputs: str
) -> Tensor:
    """The second's chance of being right less the first's. ``tops`` is ``[2, rows]``."""
    if not outputs:
        return torch.zeros(len(rows), device=CPU)
    device, found = backend.wide_device(outputs[0].device), [torch.zeros(0, device=CPU)]
    weak, channel = design.weak.to(device), design.noise.channel.to(device)
    for part in backend.chunks(len(rows), outputs[0].shape[1], device):
        own = (x[rows[part].to(x.device)].to(device, working_dtype(x)) for x in outputs)
        mixed = torch.stack([as_probabilities(x, inputs).float() for x in own]).mean(0)
        chances = posteriors(mixed, weak[rows[part].to(device)], channel)
        found.append(chances.gather(1, tops[:, part].T.to(device)).diff(dim=1)[:, 0].to(CPU))
    return torch.cat(found)


def _interval(wanted: Figures, significance: float) -> Estimate:
    return intervals([wanted], 1 - significance)[0][0]


def compare(
    design: Design,
    answers: Tensor,
    checks: Checks,
    models: tuple[Any, Any],
    inputs: str,
    mask: Tensor,
    confidence: float,
) -> Estimate:
    """The second model's accuracy less the first's, on the rows of an ``[N]`` mask."""
    (first, second), outputs = zip(
        *(_read_model(design, answers, x, inputs) for x in models), strict=True
    )
    differ, scope, delta = (first != second) & mask, design.sample.scope, 1 - confidence
    if scope is not None and (row := first_true(differ & ~scope.to(CPU))) is not None:
        raise ValueError(
            f"The models differ on row {row}, which lies outside the plan's `where`, so no check "
            "bears on it. Plan on the rows where these two models differ, or pass `where=` the "
            "plan's mask to compare them on those rows alone."
        )
    rows, labels = differ.nonzero()[:, 0], design.answers_by_row(answers)
    tops, given = torch.stack([first[rows], second[rows]]), [x for x in outputs if x is not None]
    # One if the second is right, zero if the first is, and a half if both or neither are.
    leads = torch.zeros(len(mask), device=CPU).index_put_(
        (rows,), _guesses(design, rows, tops, given, inputs)
    )
    wins = (labels == second).double() - (labels == first).double()
    entries = Entries.of_rows((1 + leads) / 2, (1 + wins) / 2)
    if checks.clusters is not None:
        # An unanswered row on which the models agree is known to favour neither.
        known = checks._replace(unanswered=checks.unanswered & differ).within(mask)
        return Estimate(*(2 * x - 1 for x in _interval(figures.means(known, entries), delta)))
    won = _interval(figures.means(checks.within(differ), entries), 0.9 * delta)
    counted = design.sample.counted.to(CPU) & mask
    counts = [(differ & counted, counted)] + (
        [] if scope is None else [(scope.to(CPU) & mask, mask)]
    )
    shares = [
        _interval(figures.proportion(int(hits.sum()), int(trials.sum())), 0.1 * delta / len(counts))
        for hits, trials in counts
    ]
    share, *share_ends = (math.prod(x) for x in zip(*shares, strict=True))
    ends = [part * (2 * x - 1) for part, x in product(share_ends, won[1:])]
    return Estimate(share and share * (2 * won.value - 1), min(ends), max(ends))
