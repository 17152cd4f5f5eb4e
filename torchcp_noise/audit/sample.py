"""Rows that were checked before there was a plan, and whether they look drawn at random."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..bounds.chance import log_binomial_tail
from ..devices.backend import CPU
from ..inputs.arrays import as_tensor, first_true
from ..inputs.names import named
from ..inputs.votes import commonest
from ..inputs.warnings import warn
from .design import Candidates

_FALSE_ALARMS = 9e-4
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
# A trait's descriptions, with how many rows have each in the sample and in all.
Trait = tuple[list[str], Tensor, Tensor]


def read_rows(rows: Any, total: int) -> Tensor:
    """A user's distinct row indices, or their mask."""
    values = as_tensor(rows, "rows").to(CPU)
    if values.dtype == torch.bool and values.shape == (total,):
        values = values.nonzero()[:, 0]
    if values.ndim != 1 or len(values) == 0 or values.dtype == torch.bool:
        raise ValueError("`rows` must list the indices of the checked rows, and not be empty.")
    indices = values.long()
    if (place := first_true((indices != values) | (indices < 0) | (indices >= total))) is not None:
        raise ValueError(
            f"`rows` holds {values[place].item()}, but rows run from 0 to {total - 1}."
        )
    if len(indices.unique()) < len(indices):
        raise ValueError("`rows` repeats a row. Sample without replacement, and list each once.")
    return indices


def _traits(candidates: Candidates, rows: Tensor) -> Iterator[Trait]:
    """All that is known of both the sample and the other rows."""
    size, classes = candidates.reader.num_classes, candidates.reader.naming.columns
    weak, (_, sureness, top) = candidates.weak.to(CPU), candidates.guesses
    tops = top.classes.to(CPU)

    def of_masks(texts: list[str], masks: Tensor) -> Trait:
        return texts, masks[:, rows].sum(1), masks.sum(1)

    def of_levels(subject: str, values: Tensor) -> Trait:
        values = values.to(CPU)
        cuts = values.sort().values[[int(share * len(values)) for share in _QUANTILES]]
        # With many ties, the two ways of comparing tell different things.
        masks = torch.cat([values <= cuts[:, None], values < cuts[:, None]])
        texts = [f"{subject} {x} {cut:.4g}" for x in ("of at most", "under") for cut in cuts]
        return of_masks(texts, masks)

    def of_classes(subject: str, labels: Tensor) -> Trait:
        inside, overall = (x[x >= 0].bincount(minlength=size) for x in (labels[rows], labels))
        return [f"{subject} {named([k], classes)}" for k in range(size)], inside, overall

    yield of_classes("the top class", tops)
    yield of_levels("a top probability", top.chances)
    if weak.ndim == 2:
        yield of_levels("a largest share of votes", weak.amax(1) / weak.sum(1).clamp(min=1e-9))
        weak = commonest(weak)
    if (weak >= 0).any():
        texts = ["a weak label that is the model's top class", "no weak label"]
        yield of_masks(texts, torch.stack([weak == tops, weak < 0]))
        yield of_classes("the weak label", weak)
        yield of_levels("a sureness, given the weak label,", sureness)


def check_uniform(candidates: Candidates, rows: Tensor) -> None:
    """Warn if the sample differs from all the rows by more than a uniform one would."""
    total, count = len(candidates.weak), len(rows)
    if count == total:
        return
    traits, findings = list(_traits(candidates, rows)), []
    for texts, inside, overall in traits:
        inside, overall = inside.double(), overall.double()
        tails = []
        # Too many of a kind in the sample, or too few. Drawing without replacement is steadier
        # than with, and the bound may as well be put on the rows that were left.
        for hits, kind in ((inside, overall), (count - inside, total - overall)):
            left = (total - count) - (kind - hits)
            drawn, others = (torch.full_like(kind, x) for x in (count, total - count))
            tails.append(log_binomial_tail(hits, drawn, kind / total))
            tails.append(log_binomial_tail(left, others, 1 - kind / total))
        least, place = torch.stack(tails).amin(0).min(0)
        shares = float(inside[place]) / count, float(overall[place]) / total
        findings.append(
            (float(least) + math.log(4 * len(texts) * len(traits)), texts[place], shares)
        )
    log_chance, text, (sampled, usual) = min(findings)
    if log_chance < math.log(_FALSE_ALARMS):
        warn(
            f"The checked rows do not look like a uniform random sample: {sampled:.0%} of them "
            f"have {text}, against {usual:.0%} of all rows. Then neither the sets nor the "
            "intervals hold. Draw the rows with `plan_audit`, and reuse the labels that you have "
            "for those that it picks."
        )
