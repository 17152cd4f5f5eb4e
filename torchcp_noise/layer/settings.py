"""Everything that a user can set on a layer, as one frozen value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from ..evidence.scorer import Scorer
from ..evidence.sketch import MAX_BINS, MIN_BINS
from ..inputs.arguments import choice, flag, miscoverage, number, random_source, whole
from ..inputs.outputs import INPUTS
from ..inputs.pickling import Versioned
from ..methods.method import Method
from ..methods.table import METHODS, resolve_method
from ..noise.model import NoiseModel, check_noise
from ..scores import Score, resolve_score

# Each setting is checked alone when it is set, so that several can be changed in any order.
CHECKS: dict[str, Callable[[Any], Any]] = {
    "noise": check_noise,
    "alpha": miscoverage,
    "score": resolve_score,
    "method": lambda x: x if isinstance(x, Method) else choice(x, "method", METHODS),
    "confidence": lambda x: None if x is None else number(x, "confidence", 0, 1, "()"),
    "inputs": lambda x: choice(x, "inputs", INPUTS),
    "dim": lambda x: whole(x, "dim", -64, 63),
    "allow_empty": lambda x: flag(x, "allow_empty"),
    "ignore_index": lambda x: whole(x, "ignore_index", -(1 << 63)),
    "bins": lambda x: None if x is None else whole(x, "bins", MIN_BINS, MAX_BINS),
    "generator": random_source,
}


@dataclass(frozen=True, eq=False)
class Settings(Versioned, pickled_as="settings"):
    """The arguments of ``ConformalLayer``, checked."""

    noise: NoiseModel
    alpha: float
    score: Score
    method: Method | str
    confidence: float | None
    inputs: str
    dim: int
    allow_empty: bool
    ignore_index: int
    bins: int | None
    generator: torch.Generator | None

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """From a user's arguments."""
        return cls(**{name: CHECKS[name](value) for name, value in values.items()})

    def changed(self, **values: Any) -> Self:
        """A copy with some of a user's values in place of these."""
        return replace(self, **{name: CHECKS[name](value) for name, value in values.items()})

    def rule(self) -> Method:
        """The method, if it can serve the other settings."""
        method = resolve_method(self.method, self.confidence)[0]
        if self.bins is not None and method.needs_all_rows:
            raise ValueError(
                f"Method {method.name!r} needs every row, so it cannot use `bins`. Pass "
                "bins=None, or use a marginal method."
            )
        return method

    def scorer(self) -> Scorer:
        """What turns outputs into this method's evidence."""
        return Scorer(self.score, self.inputs, self.rule().needs_all_rows)
