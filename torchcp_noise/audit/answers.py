"""The answers that are no class, and the warnings that a set of answers calls for."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..bounds.chance import Kappa
from ..bounds.confusion import warn_if_reordered
from ..devices.backend import CPU
from ..evidence.agreement import count_pairs, pair_codes
from ..inputs.arrays import IGNORE_INDEX
from ..inputs.no_class import NONE_OF_THESE
from ..inputs.warnings import warn
from ..sampling.checks import Checks
from .design import Design

# An answer is a class index, NONE_OF_THESE, IGNORE_INDEX for a row that was left open, or this: a
# pick that `from_sample` or `extend` added, and that nobody has been asked to check.
NOT_ASKED = -2


def is_answered(answers: Tensor) -> Tensor:
    """The mask of the answers that say something of the true label."""
    return (answers >= 0) | (answers == NONE_OF_THESE)


class Counts(NamedTuple):
    """Picks that were left open, not asked or of no class, and the answered ``learn`` checks."""

    unanswered: int
    not_asked: int
    no_class: int
    taught: int

    @classmethod
    def of(cls, design: Design, answers: Tensor) -> "Counts":
        """In one read from the device."""
        taught = (design.sample.weights == 0) & (answers >= 0)
        kinds = [answers == mark for mark in (IGNORE_INDEX, NOT_ASKED, NONE_OF_THESE)]
        return cls(*torch.stack([*kinds, taught]).sum(1).tolist())


def share_of(design: Design, chosen: Tensor) -> float:
    """The share of all rows that the picks in an ``[m]`` mask stand for."""
    checks = Checks.of(design.sample, ~chosen)
    weights = checks.weights * checks.shares
    total = checks.counted.sum() if checks.clusters is None else weights.sum()
    return float(weights[checks.unanswered].sum() / (total + 1))


def merged(design: Design, found: Mapping[int, int | None], earlier: Tensor | None) -> Tensor:
    """An answer for each pick: the one ``found`` for its row, or else that of an earlier round."""
    picks = design.sample.rows
    before = [IGNORE_INDEX] * len(picks) if earlier is None else earlier.tolist()
    before = [IGNORE_INDEX if answer == NOT_ASKED else answer for answer in before]
    now = [found.get(row, answer) for row, answer in zip(picks, before, strict=True)]
    changed = [old != new for old, new in zip(before, now, strict=True) if old != IGNORE_INDEX]
    if sum(changed) > max(20, len(changed) / 3):
        warn(
            f"{sum(changed):,} of the first round's {len(changed):,} answers were replaced by "
            "other labels. If those are no corrections, leave the first round's rows empty."
        )
    return torch.tensor(
        [IGNORE_INDEX if x is None else x for x in now], dtype=torch.int64, device=CPU
    )


def warn_of_gaps(design: Design, answers: Tensor, count: int) -> None:
    """Say what the ``count`` rows that were left open cost."""
    warn(
        f"{count} of {len(answers)} checks are unanswered. The guarantee holds, since each counts "
        f"as a label that no set covers, but they use up "
        f"{share_of(design, answers == IGNORE_INDEX):.3f} of alpha, which makes the sets larger. "
        "Answer them if you can."
    )


def warn_if_unrelated(design: Design, answers: Tensor) -> None:
    """Warn if the answers seem to be for other rows, or to number the classes otherwise."""
    if design.sample.scope is not None:
        return  # A mask may well hold just the rows that the model gets wrong.
    rows, size = design.sample.picks.to(design.tops.device), design.reader.num_classes
    columns = answers, design.tops[rows], design.top_probabilities[rows]
    table = torch.stack([column.double() for column in columns]).to(CPU)
    labels, tops, sureness = table[:, table[0] >= 0]
    pairs = count_pairs(pair_codes(tops.long(), labels.long(), size))
    if warn_if_reordered(pairs, size, design.reader.naming.columns, "The checked labels"):
        return
    kappa = Kappa.between(tops.long(), labels.long(), size)
    if len(labels) and kappa.is_chance(kappa.promised(float(sureness.mean())) / 2):
        warn(
            "The checked labels agree with the model's top class no better than chance. They "
            "may be in another order than the rows, or number the classes differently."
        )
