"""From an audit's ``learn`` checks, and a user's outputs and features, to a ``Correction``."""

from typing import Any

import torch
from torch import Tensor

from ..correction.fitted import (
    FittedCorrection,
    Lesson,
    fit_models,
    label_shares,
    read_probabilities,
)
from ..correction.module import Correction
from ..devices.backend import CPU
from ..inputs import tags
from ..inputs.features import Features
from ..inputs.labels import LabelReader
from ..inputs.names import reordered, row_names
from ..inputs.outputs import check_not_nan
from ..inputs.warnings import warn
from ..probabilities import as_probabilities, top_of
from .design import Design
from .order import check_order
from .record import Planned

# With fewer checks than this, useful features often cannot be told from shuffled ones.
_LEAST_TO_JUDGE = 60
_SHUFFLES, _CLEAR = 40, 3.0


def training_checks(design: Design, answers: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that were set aside to learn from and have an answer, and those answers."""
    usable = ((design.sample.weights == 0) & (answers >= 0)).to(design.sample.picks.device)
    return design.sample.picks[usable], answers.to(design.sample.picks.device)[usable]


def check_lesson(design: Planned, rows: Tensor, features: Any) -> None:
    """Refuse to learn from no ``rows``, or from features that are visibly in another order."""
    if design.sample.learn == 0:
        raise ValueError(
            "The plan has no `learn` checks, and learning from the others would void the "
            "guarantee. Set some aside when you plan, as in `plan_audit(..., budget=300, "
            "learn=150)` or `Audit.from_sample(..., learn=150)`."
        )
    if len(rows) == 0:
        raise ValueError(
            f"None of the plan's {design.sample.learn:,} `learn` checks has an answer, so there is "
            "nothing to learn from. Complete the plan with answers for all of `plan.rows`."
        )
    if reordered(design.row_names, row_names(features)):
        raise ValueError(
            "The index of `features` holds the plan's rows in another order. Put them in the "
            "plan's order first, with `.loc`."
        )


def learn_correction(
    design: Design, answers: Tensor, outputs: Any, features: Any, inputs: str
) -> Correction:
    """Check the arguments of ``Audit.learn``, and fit on the ``training_checks``."""
    rows, labels = (x.to(CPU) for x in training_checks(design, answers))
    check_lesson(design, rows, features)
    values = design.read_outputs(outputs, inputs)
    top = top_of(values, inputs)
    check_order(design, answers, top)
    table = Features(values[:, :0]) if features is None else Features.checked(features, len(values))
    weak = design.weak
    has_weak = bool((weak >= 0 if weak.ndim == 1 else weak > 0).any())
    lesson = Lesson(
        as_probabilities(values[rows.to(values.device)].to(CPU).double(), inputs),
        table.read_finite(rows).detach().to(CPU).double(),
        weak[rows.to(weak.device)].to(CPU) if has_weak else None,
        labels,
    )
    if table.width and len(rows) >= _LEAST_TO_JUDGE and not _features_belong(lesson):
        warn(
            f"On the {len(rows):,} `learn` checks, the features say no more about the outputs or "
            "the true labels than shuffled ones would. If their rows are in another order than "
            "the plan's, put them in that order. Otherwise they are of no use: leave them out."
        )
    models = fit_models(lesson, design.noise)
    fitted = FittedCorrection(
        *models, inputs, design.reader, design.noise, table.width, table.names
    )
    return Correction(fitted).to(values.device)


def of_tags(
    values: Tensor, features: Any, inputs: str, rows: Tensor, labels: Tensor, reader: LabelReader
) -> Correction:
    """The correction of ``[N, K]`` outputs for independent tags, from some rows' true tags."""
    own = values[rows.to(values.device)].to(CPU)
    check_not_nan(own, "outputs")
    if inputs == "probabilities":
        tags.check_probabilities(own)
    table = Features(values[:, :0]) if features is None else Features.checked(features, len(values))
    read = table.read_finite(rows).detach().to(CPU).double()
    models = fit_models(Lesson(read_probabilities(own, inputs, True), read, None, labels), None)
    fitted = FittedCorrection(*models, inputs, reader, None, table.width, table.names)
    return Correction(fitted).to(values.device)


def _features_belong(lesson: Lesson) -> bool:
    """Whether the features covary with the outputs or the labels clearly more than by chance.

    This is a permutation test of the squared covariances, summed over all pairs of columns.
    """
    size = lesson.probabilities.shape[1]
    known = torch.cat([lesson.probabilities, label_shares(lesson.labels, size)], 1)[:300]
    # Scaling each feature keeps one of a large scale from hiding the others.
    features = lesson.features[:300] / lesson.features.std(0).clamp(min=1e-30)
    first, second = (
        (centred @ centred.T).fill_diagonal_(0)
        for centred in (features - features.mean(0), known - known.mean(0))
    )
    generator = torch.Generator(CPU).manual_seed(0)
    orders = (torch.randperm(len(known), generator=generator, device=CPU) for _ in range(_SHUFFLES))
    by_chance = torch.stack([(first[order][:, order] * second).sum() for order in orders])
    return bool((first * second).sum() > by_chance.mean() + _CLEAR * by_chance.std())
