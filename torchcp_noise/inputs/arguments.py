"""Checks on scalar arguments and names."""

import math
import operator
from collections.abc import Collection, Mapping
from typing import Any

import torch

ONE_ALPHA = (
    "`alpha` must be one number, unless the method covers each class, as 'audit_by_class' and "
    "'descent_by_class' do. For sets at several rates, calibrate once with a method that has "
    "p-values, such as 'last_crossing', and take `layer.p_values(outputs) > alpha`."
)


def number(value: Any, name: str, low: float, high: float, ends: str = "[]") -> float:
    """``value`` as a float between ``low`` and ``high``, with ``ends`` such as ``"[)"``."""
    try:
        result = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        result = math.nan
    above = result >= low if ends[0] == "[" else result > low
    below = result <= high if ends[1] == "]" else result < high
    if not (above and below):
        hint = " Give a fraction, not a percentage." if high == 1 < result <= 100 else ""
        raise ValueError(
            f"`{name}` must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, "
            f"but got {value!r}.{hint}"
        )
    return result


def integer(value: Any, name: str, low: int, high: int | None = None) -> int:
    """``value`` as an int from ``low`` to ``high``."""
    try:
        result = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        result = None
    if result is None or result < low or (high is not None and result > high):
        span = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
        raise ValueError(f"`{name}` must be an integer {span}, but got {value!r}.")
    return result


def is_several(value: Any) -> bool:
    """Whether this is a collection, and not one number."""
    listing = isinstance(value, list | tuple | set | range | Mapping)
    return listing or math.prod(getattr(value, "shape", ())) > 1


def miscoverage(alpha: Any) -> float:
    """``alpha`` as a float strictly between 0 and 1."""
    if is_several(alpha):
        raise ValueError(ONE_ALPHA)
    try:
        return number(alpha, "alpha", 0, 1, "()")
    except ValueError as error:
        raise ValueError(f"{error} For 90% coverage, pass alpha=0.1.") from None


def confidence_level(confidence: Any) -> float:
    """``confidence`` as a float strictly between 0 and 1."""
    return number(confidence, "confidence", 0, 1, "()")


def optional_confidence(confidence: Any) -> float | None:
    """A ``confidence_level``, or None."""
    return None if confidence is None else confidence_level(confidence)


def choice(value: Any, name: str, valid: Collection[str]) -> str:
    """``value``, if it is one of the ``valid`` names."""
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, valid))}.")
    return value


def flag(value: Any, name: str) -> bool:
    """``value`` as a bool. A string such as "false" would otherwise count as true."""
    if value not in (True, False):
        raise ValueError(f"`{name}` must be True or False, but got {value!r}.")
    return bool(value)


def random_source(generator: Any) -> torch.Generator | None:
    """``generator``, if it is torch's or None."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise ValueError(
            f"`generator` is a {type(generator).__name__}. Pass "
            "`torch.Generator().manual_seed(seed)`, or None for torch's global generator."
        )
    return generator
