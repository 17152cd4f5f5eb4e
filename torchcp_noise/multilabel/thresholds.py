"""The threshold that controls recall or precision. Each example has a loss in [0, 1]."""

import math

import torch
from torch import Tensor

from ..devices import backend
from ..devices.backend import CPU
from ..inputs.arrays import working_dtype
from ..inputs.warnings import SmallSampleWarning, warn
from ..sampling import cuts, risk
from .checked import Checked
from .design import probed


def for_recall(checked: Checked, alpha: float, confidence: float | None) -> tuple[Tensor, int]:
    """The highest threshold at which examples miss few of their true tags, and how many counted."""
    (scores, sizes), gaps = checked.true_scores(), len(checked.places(answered=False))
    device = backend.wide_device(scores.device)
    scores, sizes = scores.to(device), sizes[sizes > 0].to(device)
    # An unanswered example counts as one true tag that every threshold misses.
    lost = torch.cat([torch.zeros_like(sizes), sizes.new_ones(gaps)])
    sizes = torch.cat([sizes, sizes.new_zeros(gaps)])
    threshold = risk.least_threshold(
        risk.Parts(scores, sizes, lost, 1 / (sizes + lost).double()), alpha, confidence
    )[0]
    if threshold.isposinf():
        least = risk.least_units(alpha, confidence)
        cause = (
            f"It takes at least {least:,} checked examples that have a true tag, and there are "
            f"{len(sizes) - gaps:,}. Raise the budget, or alpha."
        )
        if gaps and len(sizes) >= least:
            cause = f"The {gaps:,} examples without an answer count as wholly missed. Answer them."
        warn(
            f"No threshold is sure to find {1 - alpha:.4g} of the true tags, so every tag is "
            f"returned. {cause}",
            SmallSampleWarning,
        )
    return -threshold, len(sizes)


def for_precision(checked: Checked, alpha: float, confidence: float) -> tuple[Tensor, int]:
    """The lowest cut at which examples return few false tags, and how many return any there."""
    like, unanswered = checked.outputs[0], checked.places(answered=False)
    places = checked.places(answered=True) + unanswered
    guides, place = [x for x in checked.guiding() if len(x)], None
    if guides:
        # Few tags are true, so the pooled quantiles alone would be coarse where precision is high.
        tops = torch.stack([values.max() for values in guides])
        pooled = cuts.candidate_cuts(torch.cat([probed(values) for values in guides]))
        ascending: Tensor = torch.cat([pooled, cuts.candidate_cuts(tops)]).unique()
        returned, hits, _ = (x.flip(1) for x in checked.counts(places, ascending))
        candidates = ascending.flip(0)
        expected = (len(places) * (tops >= candidates[:, None]).double().mean(1)).tolist()

        def p_value(place: int) -> float:
            losses = 1 - hits[:, place].double() / returned[:, place]
            return risk.p_at_least(losses[returned[:, place] > 0] - alpha, alpha)

        place = cuts.lowest_passing(expected, p_value, alpha, 1 - confidence)
    if place is not None:
        return candidates[place], int((returned[:, place] > 0).sum())
    gaps = len(unanswered)
    warn(
        f"No threshold is sure to reach a precision of {1 - alpha:.4g}, so no tag is returned. "
        f"That takes a cut above which at least {2 * risk.least_units(alpha, confidence):,} "
        "checked examples have a tag, nearly all of them true. Raise alpha or the budget."
        + f" Answer the {gaps:,} examples without an answer, which count as wrong."
        * bool(gaps),
        SmallSampleWarning,
    )
    return torch.full((), math.inf, dtype=working_dtype(like), device=CPU), 0
