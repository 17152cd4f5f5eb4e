"""Whether outputs are of the plan's rows in the plan's order, though perhaps by a later model."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..bounds.chance import Kappa
from ..bounds.confusion import CLEARLY_RANKED, warn_if_reordered
from ..devices.backend import CPU, wide_device
from ..evidence.agreement import count_pairs, pair_codes
from ..inputs.arrays import IGNORE_INDEX
from ..inputs.votes import commonest
from ..inputs.warnings import warn
from ..probabilities import Top
from .design import Design

# Running the same model again changes a probability by less than the first. A row has moved if it
# changes by more than the second.
_SAME, _MOVED = 2e-5, 1e-2
_CLEAR, _USUAL_COVERAGE = 4.0, 0.9
_REMEDY = (
    "The checked labels would land on the wrong rows. Pass the rows that the plan was made from, "
    "in that order, and use a loader that does not shuffle."
)


def _rearranged(old: Tensor, new: Tensor) -> bool:
    """Whether these are the same numbers in other places."""
    moved = int(((old - new).abs() > _MOVED).sum())
    return moved > 1 and bool((old.sort().values - new.sort().values).abs().max() <= _SAME)


def _unrelated(
    design: Design, answers: Tensor, agreement: Callable[[Tensor, Tensor], Kappa], confidence: float
) -> bool:
    """Whether confident predictions clearly ignore all that the plan knows of the rows.

    Any two useful models agree beyond chance, and so do their predictions with useful labels.
    ``agreement`` compares the predictions for a mask of the rows with those rows' labels.
    """
    size, answers, weak = design.reader.num_classes, answers.to(CPU), commonest(design.weak.to(CPU))
    rows, answers = design.sample.picks.to(CPU)[answers >= 0], answers[answers >= 0]
    checked = torch.full_like(weak, -1).index_put_((rows,), answers)
    verdicts = []
    for known in (design.tops.to(CPU), weak, checked):
        given, both = known >= 0, known[rows] >= 0
        kappa = agreement(given, known[given])
        if kappa.exceeds_chance(_CLEAR):
            return False
        truth = Kappa.between(answers[both], known[rows][both], size)
        reliability = truth.surplus / truth.room if truth.exceeds_chance() and truth.room else 0
        verdicts.append(kappa.is_chance(kappa.promised(confidence) * reliability / 2))
    return any(verdicts)


def _columns_moved(design: Design, answers: Tensor, tops: Tensor, least: float = 0) -> bool:
    """Warn if a later model's columns seem to be the plan's classes in another order."""
    size, names = design.reader.num_classes, design.reader.naming.columns
    known = {
        "The checked labels": (tops[design.sample.picks.to(CPU)], answers.to(CPU)),
        "The top classes of the plan's model": (tops, design.tops.to(CPU)),
    }
    if design.sample.scope is not None:
        del known["The checked labels"]  # A mask may well hold just the model's mistakes.
    return any(
        warn_if_reordered(count_pairs(pair_codes(*pair, size)), size, names, subject, least)
        for subject, pair in known.items()
    )


def _marks(design: Design, top: Top) -> Tensor:
    """``[2, n]`` marks that tell rows apart, then and now: the top class and its probability."""
    device = wide_device(top.classes.device)
    new = 2 * top.classes.to(device) + top.chances.to(device).double()
    return torch.stack([(2 * design.tops + design.top_probabilities.double()).to(device), new])


def same_outputs(design: Design, top: Top) -> bool:
    """Whether these are the outputs that the plan was made from, up to rounding."""
    return bool(_marks(design, top).diff(dim=0).abs().max() <= _SAME)


def check_order(design: Design, answers: Tensor, top: Top, labels: Tensor | None = None) -> None:
    """Refuse rows that are visibly in another order. ``labels`` are −100 where none came along."""
    if same_outputs(design, top):
        return
    tops, weak = top.classes.to(CPU), design.weak.to(CPU)
    labels = torch.full_like(tops, IGNORE_INDEX) if labels is None else labels.to(CPU)
    old, new = _marks(design, top).to(CPU)
    comparable = weak.ndim == 1 and bool((labels >= 0).any())
    if comparable and _rearranged(weak.clamp(min=-1), labels.clamp(min=-1)):
        raise ValueError(f"The labels are the plan's, but in another order. {_REMEDY}")
    # Outputs of few distinct values, such as a tree's, can trade them by chance.
    varied = len(old.unique()) >= min(len(old) / 2, 8 * design.reader.num_classes)
    if varied and _rearranged(old, new):
        raise ValueError(f"The outputs are the plan's, but in another order. {_REMEDY}")
    if _columns_moved(design, answers, tops):
        return

    def agreement(rows: Tensor, known: Tensor) -> Kappa:
        return Kappa.between(tops[rows], known, design.reader.num_classes)

    if _unrelated(design, answers, agreement, float(top.chances.to(CPU).double().mean())):
        finding = (
            "The outputs match the plan's rows no better than chance, so they are in another "
            f"order, or of other rows. {_REMEDY}"
        )
        if not (comparable and labels.equal(weak)):
            raise ValueError(finding)
        warn(finding)  # The labels are in order, so this may be a model that knows nothing.


def check_order_of_sets(design: Design, answers: Tensor, sets: Tensor) -> None:
    """Refuse ``[N, K]`` sets that are visibly of other rows, or of the plan's in another order."""
    sets = sets.to(CPU)
    overall = Kappa.of_sets(sets, design.tops.to(CPU))
    # Sets that avoid the plan's top class belong to its rows too.
    avoiding = overall._replace(surplus=-overall.surplus).exceeds_chance(_CLEAR)
    only_member = sets.byte().argmax(1).masked_fill(sets.sum(1) != 1, -1)
    if _columns_moved(design, answers, only_member, CLEARLY_RANKED) or avoiding:
        return
    if _unrelated(design, answers, lambda rows, y: Kappa.of_sets(sets[rows], y), _USUAL_COVERAGE):
        raise ValueError(
            "The sets match the plan's rows no better than chance, so they are in another order, "
            f"or of other rows. {_REMEDY}"
        )
