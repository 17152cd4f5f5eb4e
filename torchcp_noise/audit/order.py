"""Whether outputs are of the plan's rows in the plan's order, though perhaps by a later model."""

import torch
from torch import Tensor

from ..bounds.chance import Kappa
from ..devices.backend import CPU, wide_device
from ..inputs.warnings import warn
from ..probabilities import Top
from .design import Design

# Running the same model again changes a probability by less than the first. A row has moved if it
# changes by more than the second.
_SAME, _MOVED = 2e-5, 1e-2
_CLEAR = 4.0
_REMEDY = (
    "The checked labels would land on the wrong rows. Pass the rows that the plan was made from, "
    "in that order, and use a loader that does not shuffle."
)


def _rearranged(old: Tensor, new: Tensor) -> bool:
    """Whether these are the same numbers in other places."""
    moved = int(((old - new).abs() > _MOVED).sum())
    return moved > 1 and bool((old.sort().values - new.sort().values).abs().max() <= _SAME)


def _unrelated(design: Design, answers: Tensor, tops: Tensor, confidence: float) -> bool:
    """Whether a confident model's top classes clearly ignore all that the plan knows of the rows.

    Any two useful models agree beyond chance, and so do their top classes with useful labels.
    """
    size, answers, weak = design.reader.num_classes, answers.to(CPU), design.weak.to(CPU)
    rows, answers = design.rows.to(CPU)[answers >= 0], answers[answers >= 0]
    weak = weak if weak.ndim == 1 else weak.argmax(1).masked_fill(weak.sum(1) == 0, -1)
    checked = torch.full_like(tops, -1).index_put_((rows,), answers)
    verdicts = []
    for known in (design.tops.to(CPU), weak, checked):
        given, both = known >= 0, known[rows] >= 0
        kappa = Kappa.between(tops[given], known[given], size)
        if kappa.exceeds_chance(_CLEAR):
            return False
        truth = Kappa.between(answers[both], known[rows][both], size)
        reliability = truth.surplus / truth.room if truth.exceeds_chance() and truth.room else 0
        verdicts.append(kappa.is_chance(kappa.promised(confidence) * reliability / 2))
    return any(verdicts)


def _marks(design: Design, top: Top) -> Tensor:
    """``[2, n]`` marks that tell rows apart, then and now: the top class and its probability."""
    device = wide_device(top.classes.device)
    new = 2 * top.classes.to(device) + top.chances.to(device).double()
    return torch.stack([(2 * design.tops + design.chances.double()).to(device), new])


def same_outputs(design: Design, top: Top) -> bool:
    """Whether these are the outputs that the plan was made from, up to rounding."""
    return bool(_marks(design, top).diff(dim=0).abs().max() <= _SAME)


def check_order(design: Design, answers: Tensor, top: Top, labels: Tensor) -> None:
    """Refuse rows that are visibly in another order. ``labels`` are −100 where none came along."""
    if same_outputs(design, top):
        return
    tops, labels, weak = top.classes.to(CPU), labels.to(CPU), design.weak.to(CPU)
    old, new = _marks(design, top).to(CPU)
    comparable = weak.ndim == 1 and bool((labels >= 0).any())
    if comparable and _rearranged(weak.clamp(min=-1), labels.clamp(min=-1)):
        raise ValueError(f"The labels are the plan's, but in another order. {_REMEDY}")
    # Outputs of few distinct values, such as a tree's, can trade them by chance.
    varied = len(old.unique()) >= min(len(old) / 2, 8 * design.reader.num_classes)
    if varied and _rearranged(old, new):
        raise ValueError(f"The outputs are the plan's, but in another order. {_REMEDY}")
    if _unrelated(design, answers, tops, float(top.chances.to(CPU).double().mean())):
        finding = (
            "The outputs match the plan's rows no better than chance, so they are in another "
            f"order, or of other rows. {_REMEDY}"
        )
        if not (comparable and labels.equal(weak)):
            raise ValueError(finding)
        warn(finding)  # The labels are in order, so this may be a model that knows nothing.
