"""Everything that a user can set on a layer, as one frozen value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from ..audit.completed import Audit
from ..devices import backend
from ..evidence.scorer import Scorer
from ..evidence.sketch import MAX_BINS, MIN_BINS
from ..inputs.arguments import choice, flag, integer, miscoverage, number, random_source
from ..inputs.names import Names, Naming, positions, read_classes
from ..inputs.outputs import INPUTS
from ..inputs.pickling import State, Versioned
from ..methods.method import Method
from ..methods.table import find_method
from ..noise.model import NoiseModel
from ..scores import Score, resolve_score
from .sources import Source, source_of


def _check_source(noise: Any) -> Any:
    source_of(noise)
    return noise


def _check_method(method: Any) -> Method[Any] | str | None:
    if method is not None:
        find_method(method)
    return method  # type: ignore[no-any-return]


# Each setting is checked alone when it is set, so that several can be changed in any order.
CHECKS: dict[str, Callable[[Any], Any]] = {
    "noise": _check_source,
    "alpha": miscoverage,
    "score": resolve_score,
    "method": _check_method,
    "confidence": lambda x: None if x is None else number(x, "confidence", 0, 1, "()"),
    "inputs": lambda x: choice(x, "inputs", INPUTS),
    "dim": lambda x: integer(x, "dim", -64, 63),
    "allow_empty": lambda x: flag(x, "allow_empty"),
    "ignore_index": lambda x: integer(x, "ignore_index", -(1 << 63)),
    "bins": lambda x: None if x is None else integer(x, "bins", MIN_BINS, MAX_BINS),
    "generator": random_source,
    "classes": read_classes,
}

_PLAIN = ("alpha", "confidence", "score", "inputs")


@dataclass(frozen=True, eq=False)
class Settings(Versioned, pickled_as="settings"):
    """The arguments of ``ConformalLayer``, checked."""

    noise: NoiseModel | Audit
    alpha: float
    score: Score
    method: Method[Any] | str | None
    confidence: float | None
    inputs: str
    dim: int
    allow_empty: bool
    ignore_index: int
    bins: int | None
    generator: torch.Generator | None
    classes: Names | None = None

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """From a user's arguments."""
        return cls(**{name: CHECKS[name](value) for name, value in values.items()})

    def changed(self, **values: Any) -> Self:
        """A copy with some of a user's values in place of these."""
        return replace(self, **{name: CHECKS[name](value) for name, value in values.items()})

    @property
    def source(self) -> Source:
        """The noise model or the audit, behind one interface."""
        return source_of(self.noise, self.classes)

    @property
    def declared(self) -> Names | None:
        """The layer's ``classes``, or else those that its noise model or audit was given."""
        return self.classes or self.noise.naming.declared_classes

    @property
    def shown_method(self) -> Method[Any] | str:
        """The method as it was set, or the default."""
        return self.method or self.chosen_method()

    def chosen_method(self) -> Method[Any]:
        """The method, whether or not it suits the other settings."""
        return find_method(self.method or source_of(self.noise).methods.default)

    def rule(self) -> Method[Any]:
        """The method, if all the settings suit one another."""
        methods = self.source.methods
        method = methods.resolve(self.method, self.confidence)[0]
        if self.bins is not None and method.needs_all_rows:
            other = not all(known.needs_all_rows for known in methods.by_name.values())
            raise ValueError(
                f"Method {method.name!r} needs every row, so it cannot use `bins`. Pass "
                f"bins=None{', or use a marginal method' * other}."
            )
        read_classes(self.classes, self.noise.num_classes)
        return method

    def contradicts(self, naming: Naming) -> bool:
        """Whether ``classes`` gives the columns other names than these, or another order."""
        if self.classes is None or naming.columns is None:
            return False
        order = positions(naming.columns, self.classes)
        return naming.declared if order is None else order != sorted(order)

    def scorer(self) -> Scorer:
        """What turns outputs into this method's evidence."""
        rule = self.rule()
        return Scorer(self.score, self.inputs, rule.needs_all_rows, rule.walks)

    def differences(self, made: "Settings") -> tuple[str, ...]:
        """The settings that a threshold depends on, and that are not as when it was ``made``."""
        method = made.chosen_method()
        blind = not method.noise_aware and type(self.noise) is type(made.noise)
        unnamed = made.declared is None and made.noise.classes is None
        same = {
            "noise": self.noise.num_classes == made.noise.num_classes
            and (blind or source_of(self.noise) == source_of(made.noise)),
            "classes": self.declared == made.declared or unnamed,
            "method": self.chosen_method() == method,
            **{name: getattr(self, name) == getattr(made, name) for name in _PLAIN},
        }
        return tuple(name for name, equal in same.items() if not equal)

    def pack(self) -> State:
        source = self.generator
        return {**vars(self), "generator": source and (source.device, backend.state_of(source))}

    def unpack(self, state: State) -> None:
        saved = state["generator"]
        vars(self).update(state, generator=saved and backend.restored(saved[1], saved[0]))
