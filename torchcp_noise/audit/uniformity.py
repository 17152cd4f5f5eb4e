"""Whether some rows look like a uniform sample of all: rows that came checked, or new rows."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..bounds.chance import log_binomial_tail
from ..devices.backend import CPU
from ..inputs.arrays import as_tensor, first_true
from ..inputs.labels import LabelReader
from ..inputs.names import named
from ..inputs.votes import commonest
from ..inputs.warnings import warn
from ..probabilities import Top
from .design import Candidates, Design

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


def _of_masks(texts: list[str], masks: Tensor, rows: Tensor) -> Trait:
    return texts, masks[:, rows].sum(1), masks.sum(1)


def _of_numbers(subject: str, values: Tensor, rows: Tensor) -> Trait:
    values = values.to(CPU)
    cuts = values.sort().values[[int(share * len(values)) for share in _QUANTILES]]
    # With many ties, the two ways of comparing tell different things.
    masks = torch.cat([values <= cuts[:, None], values < cuts[:, None]])
    texts = [f"{subject} {x} {cut:.4g}" for x in ("of at most", "under") for cut in cuts]
    return _of_masks(texts, masks, rows)


def _of_classes(subject: str, labels: Tensor, rows: Tensor, reader: LabelReader) -> Trait:
    size, labels = reader.num_classes, labels.to(CPU)
    inside, overall = (x[x >= 0].bincount(minlength=size) for x in (labels[rows], labels))
    return [f"{subject} {named([k], reader.naming.columns)}" for k in range(size)], inside, overall


def _of_outputs(top: Top, rows: Tensor, reader: LabelReader) -> list[Trait]:
    by_class = _of_classes("the top class", top.classes, rows, reader)
    return [by_class, _of_numbers("a top probability", top.chances, rows)]


def _of_weak_labels(candidates: Candidates, rows: Tensor) -> Iterator[Trait]:
    weak, (_, sureness, top) = candidates.weak.to(CPU), candidates.guesses
    if weak.ndim == 2:
        largest = weak.amax(1) / weak.sum(1).clamp(min=1e-9)
        yield _of_numbers("a largest share of votes", largest, rows)
    if ((weak := commonest(weak)) >= 0).any():
        texts = ["a weak label that is the model's top class", "no weak label"]
        yield _of_masks(texts, torch.stack([weak == top.classes.to(CPU), weak < 0]), rows)
        yield _of_classes("the weak label", weak, rows, candidates.reader)
        yield _of_numbers("a sureness, given the weak label,", sureness, rows)


def _oddest(traits: list[Trait], count: int, total: int) -> tuple[float, str, float, float]:
    """The trait in which ``count`` of ``total`` rows differ most from a uniform sample of them.

    Returns a p-value for all the traits together, its text, and its shares inside and overall.
    """
    findings = []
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
            (float(least) + math.log(4 * len(texts) * len(traits)), texts[place], *shares)
        )
    log_chance, text, sampled, usual = min(findings)
    return math.exp(min(log_chance, 0)), text, sampled, usual


def check_uniform(candidates: Candidates, rows: Tensor) -> None:
    """Warn if the sample differs from all the rows by more than a uniform one would."""
    if len(rows) == (total := len(candidates.weak)):
        return
    traits = _of_outputs(candidates.guesses.top, rows, candidates.reader)
    chance, text, sampled, usual = _oddest(
        [*traits, *_of_weak_labels(candidates, rows)], len(rows), total
    )
    if chance < _FALSE_ALARMS:
        warn(
            f"The checked rows do not look like a uniform random sample: {sampled:.0%} of them "
            f"have {text}, against {usual:.0%} of all rows. Then neither the sets nor the "
            "intervals hold. Draw the rows with `plan_audit`, and reuse the labels that you have "
            "for those that it picks."
        )


def drift(design: Design, new: Top) -> float:
    """A p-value for "the new rows are drawn like the plan's".

    If they are, then they are a uniform sample of the old and the new rows together.
    """
    if design.sample.clusters is not None:
        raise ValueError(
            "`drift` takes rows as independent, so it cannot serve a plan with `clusters`. To "
            "watch for drift, make another plan on one row of each cluster, and pass one row of "
            "each too."
        )
    old, count = design.sample.total, len(new.classes)
    if count == 0:
        raise ValueError("`outputs` is empty. Pass the model's outputs on some new rows.")
    # Rounding keeps the last bits, which differ between runs of one model, from parting ties.
    chances = torch.cat([design.top_probabilities.to(CPU), new.chances.to(CPU).float()]).round(
        decimals=5
    )
    both = Top(torch.cat([design.tops.to(CPU), new.classes.to(CPU)]), chances)
    traits = _of_outputs(both, torch.arange(old, old + count, device=CPU), design.reader)
    return _oddest(traits, count, old + count)[0]
