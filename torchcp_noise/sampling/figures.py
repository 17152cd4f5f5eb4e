"""The figures that checks can bound: means, and ratios such as recall and F1.

Each figure is the θ at which some X(θ) of a unit has mean zero. A function here gives that X, and a
bound on it, for many figures at once. ``search.intervals`` turns the result into intervals.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..bounds.ragged import tally
from ..devices.backend import CPU
from .checks import PARTS, STEPS, Checks, Entries, Rows, joined
from .sample import corrected
from .search import Figures, Terms

# X, from the kinds of rows, their weights and checked values, θ and the trust in the guesses.
_Formula = Callable[[Rows, Tensor, Tensor, Tensor, Tensor], Tensor]
# A share that expects fewer checked members than this gains too little from guesses to pay for
# them.
_LEAST_MEMBERS = 10


def _figures(
    checks: Checks, rows: Rows, formula: _Formula, trust: Tensor, bends: Tensor, bounds: Tensor
) -> Figures:
    """``bounds`` is ``[2, count, 2, 2]``: for each end, two lines whose maximum bounds X."""
    bend = bends[rows.figures, None]
    thetas = torch.cat([torch.zeros_like(bend), bend, torch.ones_like(bend)], 1)
    columns, own_trust = Rows(*(x[:, None] for x in rows)), trust[rows.figures, None]

    def knots(*weights: Tensor) -> Tensor:
        """X at each of these weights, and with a missing answer at either extreme."""
        values = (columns.checked.nan_to_num(extreme) for extreme in (0, 1))
        return torch.stack(
            [formula(columns, w, f, thetas, own_trust) for f in values for w in weights]
        )

    def terms(values: Tensor) -> Terms:
        figures, counts = rows.figures, rows.counts
        if checks.clusters is not None:
            # A cluster is one unit, and its X is the mean over its checked rows.
            units = figures * len(checks.clusters) + rows.clusters
            units, places = units.unique(return_inverse=True)
            values = values.new_zeros(len(units), 3).index_add_(0, places, counts[:, None] * values)
            figures, counts = units // len(checks.clusters), values.new_ones(len(units))
        kept = (values != 0).any(1) & (counts > 0)
        return Terms(figures[kept], counts[kept], values[kept], bends)

    # A larger X gives a larger p, so whatever is not known exactly is taken at its most harmful.
    extremes = knots(columns.lightest, columns.heaviest)
    high, low = terms(extremes.amax(0)), terms(extremes.amin(0)).mirrored()
    values = terms(knots(columns.weights).amin(0)).roots()
    return Figures(high, low, bounds[0], bounds[1], values)


def _lines(*ends: tuple[Tensor | float, Tensor | float], like: Tensor) -> Tensor:
    """``[count, lines, 2]`` values of straight lines at θ = 0 and θ = 1."""
    return torch.stack([torch.stack([0 * like + x for x in line], 1) for line in ends], 1)


def _means(checks: Checks, rows: Rows, trust: Tensor, usual: Tensor) -> Figures:
    def formula(
        rows: Rows, weights: Tensor, checked: Tensor, theta: Tensor, trust: Tensor
    ) -> Tensor:
        # The guess is stretched with θ, so that its mean is θ. A poor one then does little harm.
        stretched = rows.guesses.where(theta == theta[:, 1:2], theta)
        return rows.marks * (
            corrected(theta + trust * (stretched - theta), checked, weights) - theta
        )

    line = checks.max_weight, (checks.max_weight - 1) * trust
    bounds = _lines(line, line, like=trust).expand(2, -1, -1, -1)
    return _figures(checks, rows, formula, trust, usual.nan_to_num(0.5).clamp(0, 1), bounds)


def means(checks: Checks, entries: Entries, count: int = 1) -> Figures:
    """The mean of the checked value over the rows that have an entry, weighed by their marks."""
    marks = entries.marks.double() / PARTS
    expected, guessed = checks.aside_sums(entries, count, marks, marks * entries.steps / STEPS)
    trust = checks.trust(expected)
    return _means(checks, checks.merged(entries, trust > 0), trust, guessed / expected)


def shares(checks: Checks, entries: Entries, count: int) -> Figures:
    """The mean of the checked value over all rows, where a row without an entry has zeros."""
    (guessed,) = checks.aside_sums(entries, count, entries.steps / STEPS)
    expected = checks.expected.sum()
    trust = checks.trust(expected) * (guessed >= _LEAST_MEMBERS)
    entries = entries._replace(marks=torch.full_like(entries.marks, PARTS))
    others = checks.others(entries, trust > 0, PARTS, gaps_only=False)
    return _means(
        checks, joined(checks.merged(entries, trust > 0), others), trust, guessed / expected
    )


def _members(checks: Checks, entries: Entries, count: int) -> tuple[Rows, Tensor]:
    """For a ratio: the rows, and the trust that the checked members to expect allow."""
    trust = checks.trust(checks.aside_sums(entries, count, entries.steps / STEPS)[0])
    gaps = checks.others(entries, trust > 0, 0, gaps_only=True)
    return joined(checks.merged(entries, trust > 0), gaps), trust


def membership(guesses: Tensor, checked: Tensor, weights: Tensor, trust: Tensor) -> Tensor:
    """An estimate of being a member, whose mean is right for any trust in the guess."""
    return corrected(trust * guesses, checked, weights)


def recalls(checks: Checks, entries: Entries, count: int) -> Figures:
    """The mean mark of the members. The checked value says whether a row is one."""

    def formula(
        rows: Rows, weights: Tensor, checked: Tensor, theta: Tensor, trust: Tensor
    ) -> Tensor:
        return membership(rows.guesses, checked, weights, trust) * (rows.marks - theta)

    (rows, trust), most = _members(checks, entries, count), checks.max_weight
    bounds = _lines((most, 0), (0, (most - 1) * trust), like=trust).expand(2, -1, -1, -1)
    return _figures(checks, rows, formula, trust, torch.full_like(trust, 0.5), bounds)


def f1_scores(checks: Checks, entries: Entries, count: int) -> Figures:
    """The F1 score of the marks, which are all or nothing, as a prediction of membership."""

    def formula(
        rows: Rows, weights: Tensor, checked: Tensor, theta: Tensor, trust: Tensor
    ) -> Tensor:
        members = membership(rows.guesses, checked, weights, trust)
        marked = membership(rows.marks, rows.marks, weights, trust)
        return 2 * rows.marks * members - theta * (marked + members)

    (rows, trust), most = _members(checks, entries, count), checks.max_weight
    high, low = (2 * most, (most - 1) * trust), (most, 2 * (most - 1) * trust)
    bounds = torch.stack([_lines(line, line, like=trust) for line in (high, low)])
    return _figures(checks, rows, formula, trust, torch.full_like(trust, 0.5), bounds)


def proportion(hits: int, trials: int) -> Figures:
    """The share behind ``hits`` of independent ``trials``, with a Clopper-Pearson interval."""
    numbers = torch.tensor([[hits, trials - hits], [1, 0]], dtype=torch.float64, device=CPU)
    counts, knots = numbers[0], numbers[1, :, None] - numbers.new_tensor([0, 0.5, 1])
    figures, bends = torch.zeros_like(counts, dtype=torch.int64), counts.new_full((1,), 0.5)
    terms, bounds = Terms(figures, counts, knots, bends), _lines((1, 0), (1, 0), like=bends)
    return Figures(
        terms, terms.mirrored(), bounds, bounds, tally(figures, 1, counts * numbers[1]) / trials
    )
