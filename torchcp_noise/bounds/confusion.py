"""Whether labels would agree far better with a model if the classes were numbered otherwise."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..devices.backend import CPU
from ..evidence.agreement import Pairs
from ..inputs.names import Names, named
from ..inputs.warnings import warn
from .chance import log_binomial_tail

_FALSE_ALARMS = 2e-4
# "Far better": on the classes that it moves, a reordering agrees over this many times as often.
_FAR = 2.0
_MAX_NAMED = 10
# Bare scores and sets need not put the true class first. They seem meant to if a reordering makes
# this share of the rows agree.
CLEARLY_RANKED = 2 / 3


class _Cycle(NamedTuple):
    """Top classes, each of which is mostly labelled as the next, and the last as the first.

    Attributes:
        before, after: rows of these top classes whose label agrees, as they stand and reordered.
        by_chance: what the reordering would gain if the labels had nothing to do with the rows.
    """

    classes: list[int]
    before: float
    after: float
    by_chance: float


def _cycles(seen: Pairs, size: int) -> list[_Cycle]:
    """The cycles of a good reordering, found by matching the commonest pairs first."""
    (tops, labels), total = np.divmod(seen.codes, size), float(seen.counts.sum())
    of_top, of_label = (np.bincount(x, seen.counts, size).tolist() for x in (tops, labels))
    # With many classes most pairs occur once, and those could never show a reordering.
    kept = seen.counts > (tops != labels)
    pairs = dict(zip(seen.codes[kept].tolist(), seen.counts[kept].tolist(), strict=True))
    label_of: dict[int, int] = {}
    found, taken = [], set()
    for code in sorted(pairs, key=pairs.__getitem__, reverse=True):
        top, label = divmod(code, size)
        if top not in label_of and label not in taken:
            label_of[top] = label
            taken.add(label)
    # A chain that stays open is closed at its start, so chains are followed from their starts.
    for start in sorted(label_of, key=taken.__contains__):
        chain = [start]
        while chain[-1] in label_of and (following := label_of.pop(chain[-1])) != start:
            chain.append(following)
        if len(chain) > 1:
            moves = list(zip(chain, chain[1:] + chain[:1], strict=True))
            before = sum(pairs.get(k * size + k, 0) for k in chain)
            after = sum(pairs.get(k * size + label, 0) for k, label in moves)
            chance = sum(of_top[k] * (of_label[label] - of_label[k]) for k, label in moves) / total
            found.append(_Cycle(chain, before, after, chance))
    return found


def _is_clear(cycles: list[_Cycle], size: int) -> bool:
    """A sign test of the rows that the reordering wins and loses, corrected for the search."""
    moved = sum(len(cycle.classes) for cycle in cycles)
    before, after, by_chance = map(sum, zip(*(cycle[1:] for cycle in cycles), strict=True))
    # A model that names one class for every row gains by any move to a commoner label.
    if after - before - by_chance <= 3 * math.sqrt(after + before):
        return False
    # At most K! / (K − m)! reorderings move m classes, and each m gets a share 1 / m(m − 1).
    tried = math.lgamma(size + 1) - math.lgamma(size - moved + 1) + math.log(moved * (moved - 1))
    counts = torch.tensor([after, after + before, 0.5], dtype=torch.float64, device=CPU)
    return float(log_binomial_tail(*counts)) + tried < math.log(_FALSE_ALARMS)


def warn_if_reordered(
    pairs: Pairs, size: int, classes: Names | None, subject: str, least: float = 0
) -> bool:
    """Warn, and return True, if ``count_pairs`` shows classes that are probably mixed up.

    If no reordering truly agrees better, this errs with a chance of ``_FALSE_ALARMS`` at most.
    A reordering counts only if it makes the share ``least`` of the rows agree.
    """
    cycles = [cycle for cycle in _cycles(pairs, size) if cycle.after > _FAR * cycle.before]
    if not (cycles and _is_clear(cycles, size)):
        cycles = [cycle for cycle in cycles if _is_clear([cycle], size)]
    total, now = pairs.counts.sum(), pairs.counts[pairs.codes % (size + 1) == 0].sum()
    then = now + sum(cycle.after - cycle.before for cycle in cycles)
    if not cycles or then < least * total:
        return False
    moves = sorted(
        pair for c in cycles for pair in zip(c.classes, c.classes[1:] + c.classes[:1], strict=True)
    )
    shown = ", ".join(
        f"{named([k], classes)} → {named([y], classes)}" for k, y in moves[:_MAX_NAMED]
    )
    poor = ", which is no better than chance" * bool(now <= total / size)
    warn(
        f"{subject} agree with the model's top class on {now / total:.0%} of the rows{poor}. They "
        f"would on {then / total:.0%} with {len(moves)} classes in another order (the model's "
        f"column → its usual label: {shown}{', ...' * (len(moves) > _MAX_NAMED)}). They probably "
        "number the classes differently, which makes the sets large and the figures wrong. Pass "
        "`classes=` with the label that each column of the outputs stands for."
    )
    return True
