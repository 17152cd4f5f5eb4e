"""Everything that a user can set on a calibration, as one frozen value."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch

from ..audit.workflow import Audit
from ..devices import backend
from ..evidence.sketch import MAX_BINS, MIN_BINS
from ..inputs import arguments
from ..inputs.arguments import choice, flag, integer, miscoverage
from ..inputs.arrays import IGNORE_INDEX, as_cells, plain
from ..inputs.names import Names, Naming, listed, positions, read_classes
from ..inputs.outputs import INPUTS
from ..inputs.pickling import State, Versioned
from ..methods.method import ClassWiseMethod, IgnoresNoise, Method, UsesAudit
from ..methods.table import find_method
from ..noise.model import NoiseModel
from ..scores import Given, Score, resolve_score
from .sources import Source, check_source, source_of


def _check_alpha(alpha: Any) -> Any:
    """One rate, a tuple of them, or a dict that ``Settings`` still has to put in order."""
    if not arguments.is_several(alpha) or isinstance(alpha, set):
        return miscoverage(alpha)
    if hasattr(alpha, "items"):
        return {plain(name): miscoverage(rate) for name, rate in alpha.items()}
    return tuple(map(miscoverage, as_cells(alpha, "alpha").tolist()))


def _check_method(method: Any) -> Any:
    if method is not None:
        find_method(method)
    return method


# Each setting is checked alone when it is set, so that several can be changed in any order.
CHECKS: dict[str, Callable[[Any], Any]] = {
    "noise": check_source,
    "alpha": _check_alpha,
    "score": resolve_score,
    "method": _check_method,
    "confidence": arguments.optional_confidence,
    "inputs": lambda x: choice(x, "inputs", INPUTS),
    "dim": lambda x: integer(x, "dim", -64, 63),
    "allow_empty": lambda x: flag(x, "allow_empty"),
    "ignore_index": lambda x: integer(x, "ignore_index", -(1 << 63)),
    "bins": lambda x: None if x is None else integer(x, "bins", MIN_BINS, MAX_BINS),
    "generator": arguments.random_source,
    "classes": read_classes,
}


@dataclass(frozen=True, eq=False)
class Settings(Versioned, pickled_as="settings"):
    """The arguments of ``ConformalLayer``, checked. The defaults are for ready-made scores."""

    noise: NoiseModel | Audit
    alpha: float | tuple[float, ...] = 0.1
    score: Score = Given()  # noqa: RUF009
    method: Method[Any] | str | None = None
    confidence: float | None = None
    inputs: str = "scores"
    dim: int = 1
    allow_empty: bool = True
    ignore_index: int = IGNORE_INDEX
    bins: int | None = None
    generator: torch.Generator | None = None
    classes: Names | None = None

    @classmethod
    def checked(cls, noise: Any, **values: Any) -> Self:
        """From a user's arguments."""
        return cls(check_source(noise)).changed(**values)

    def changed(self, **values: Any) -> Self:
        """A copy with some of a user's values in place of these."""
        result = replace(self, **{name: CHECKS[name](value) for name, value in values.items()})
        alpha: Any = result.alpha
        return replace(result, alpha=result._in_order(alpha)) if isinstance(alpha, dict) else result

    def _in_order(self, alphas: dict[Any, float]) -> tuple[float, ...]:
        """The rates of a mapping, in the order of the outputs' columns."""
        indices = tuple(range(self.noise.num_classes))
        names = self.source.naming(self.declared, None).columns
        for keys in (names or indices, indices):
            if alphas.keys() == set(keys):
                return tuple(alphas[key] for key in keys)
        raise ValueError(
            f"`alpha` has rates for {listed(alphas)}, but the classes are "
            f"{listed(names or indices)}. Give one for each class"
            + ("." if names else ", and name the classes with `classes=`.")
        )

    @cached_property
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

    @cached_property
    def checked_method(self) -> Method[Any]:
        """The method, if all the settings suit one another."""
        read_classes(self.classes, size := self.noise.num_classes)
        method = self.source.methods.resolve(self.method, self.confidence)
        self.source.check_method(method, self.confidence)
        if self.bins is not None and isinstance(method, ClassWiseMethod | UsesAudit):
            raise ValueError(
                f"Method {method.name!r} needs every row, so it cannot use `bins`. Pass "
                f"bins=None{', or use a marginal method' * (not isinstance(method, UsesAudit))}."
            )
        if isinstance(self.alpha, tuple) and not isinstance(method, ClassWiseMethod):
            raise ValueError(arguments.ONE_ALPHA)
        if isinstance(self.alpha, tuple) and len(self.alpha) != size:
            raise ValueError(
                f"`alpha` has {len(self.alpha)} rates for {size} classes. Give one for each."
            )
        return method

    def contradicts(self, naming: Naming) -> bool:
        """Whether ``classes`` gives the columns other names than these, or another order."""
        if self.classes is None or naming.columns is None:
            return False
        order = positions(naming.columns, self.classes)
        return naming.declared if order is None else order != sorted(order)

    def differences(self, made: "Settings") -> tuple[str, ...]:
        """The settings that a threshold depends on, and that are not as when it was ``made``."""
        method = made.chosen_method()
        blind = isinstance(method, IgnoresNoise) and type(self.noise) is type(made.noise)
        unnamed = made.declared is None and made.noise.classes is None
        plain = ("alpha", "confidence", "score", "inputs")
        same = {
            "noise": self.noise.num_classes == made.noise.num_classes
            and (blind or source_of(self.noise) == source_of(made.noise)),
            "classes": self.declared == made.declared or unnamed,
            "method": self.chosen_method() == method,
            **{name: getattr(self, name) == getattr(made, name) for name in plain},
        }
        return tuple(name for name, equal in same.items() if not equal)

    def pack(self) -> State:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        own = self.generator
        return {**state, "generator": own and (own.device, backend.state_of(own))}

    def unpack(self, state: State) -> None:
        saved = state["generator"]
        vars(self).update(state, generator=saved and backend.restored(saved[1], saved[0]))
