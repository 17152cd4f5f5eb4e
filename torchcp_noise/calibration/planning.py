"""How many calibration rows a target needs."""

import math
from typing import Any

from ..inputs.arguments import miscoverage, number, optional_confidence
from ..methods.level_rule import MAX_PLANNED_ROWS, LevelRule, least_size
from ..methods.method import Method
from ..methods.table import NOISE_METHODS, MethodName
from ..noise.model import NoiseModel, check_noise

_MAX_LOOKAHEAD = 100


def required_samples(
    noise: NoiseModel,
    *,
    alpha: float = 0.1,
    margin: float = 0.01,
    method: MethodName | Method[Any] = "last_crossing",
    confidence: float | None = None,
) -> int:
    """The calibration size at which the method's correction falls to ``margin``.

    The sets then aim at a coverage of no more than ``1 − alpha + margin``.

    Args:
        noise: how the labels are corrupted.
        alpha: the miscoverage rate.
        margin: the largest correction to accept.
        method: one whose correction needs no data: ``"descent"``, ``"last_crossing"``,
            ``"finite_sample"``, ``"simplified"`` or ``"standard"``.
        confidence: as in ``calibrate``.

    Examples:
        >>> tn.required_samples(noise, margin=0.01) < tn.required_samples(noise, margin=0.001)
        True
    """
    noise, alpha = check_noise(noise), miscoverage(alpha)
    # A correction above alpha would return every label.
    margin = min(number(margin, "margin", 0, 1, "()"), alpha)
    confidence = optional_confidence(confidence)
    rule = NOISE_METHODS.resolve(method, confidence)

    def enough(size: int) -> bool:
        return rule.planned(noise, size, alpha, confidence) <= margin * (1 + 1e-9)

    size = least_size(enough)
    if size is None:
        raise ValueError(
            f"A margin of {margin:g} needs more than {MAX_PLANNED_ROWS:,} rows. Allow a wider one."
        )
    if isinstance(rule, LevelRule) and size < 1_000_000:
        # An integer level makes the correction a sawtooth in n. Step past its last tooth.
        tooth = min(math.ceil(1 / (alpha - margin)) if margin < alpha else 1, _MAX_LOOKAHEAD)
        while short := [rows for rows in range(size + 1, size + tooth + 1) if not enough(rows)]:
            size = short[-1] + 1
    return size
