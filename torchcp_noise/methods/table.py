"""The table of methods, and the checks on choosing one."""

from typing import Any

from ..inputs.arguments import choice, number
from .audited import Audited
from .descent import Descent
from .descent_by_class import DescentByClass
from .last_crossing import LastCrossing
from .method import Method
from .paper.asymptotic import Asymptotic
from .paper.clarkson import Clarkson
from .paper.finite_sample import FiniteSample
from .paper.label_conditional import LabelConditional
from .paper.simplified import Simplified
from .standard import Standard

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Standard(),
        *(FiniteSample(optimistic=plus) for plus in (False, True)),
        *(Simplified(optimistic=plus) for plus in (False, True)),
        *(Asymptotic(optimistic=plus) for plus in (False, True)),
        *(LabelConditional(optimistic=plus) for plus in (False, True)),
        Clarkson(),
        LastCrossing(),
        Descent(),
        DescentByClass(),
    )
}


DEFAULT, AUDIT = "asymptotic+", Audited()


def find_method(method: Any) -> Method:
    """The method for a name or an object."""
    if isinstance(method, Method):
        return method
    return AUDIT if method == AUDIT.name else METHODS[choice(method, "method", METHODS)]


def resolve_method(
    method: Any, confidence: Any, audit: bool = False
) -> tuple[Method, float | None]:
    """A method that suits a noise model or an ``audit``, and a ``confidence`` that it accepts."""
    method = find_method((AUDIT if audit else DEFAULT) if method is None else method)
    if audit and method != AUDIT:
        raise ValueError(
            f"Method {method.name!r} needs a NoiseModel, and an audit has a rule of its own. Leave "
            "`method` out."
        )
    if method == AUDIT and not audit:
        raise ValueError("Method 'audit' needs an Audit, from `plan_audit`, in a ConformalLayer.")
    if audit and confidence is not None:
        raise ValueError("An audit covers on average, and does not support `confidence`.")
    if confidence is None:
        return method, None
    if not method.takes_confidence:
        able = " or ".join(repr(name) for name, other in METHODS.items() if other.takes_confidence)
        raise ValueError(f"Method {method.name!r} does not support `confidence`. Use {able}.")
    return method, number(confidence, "confidence", 0, 1, "()")
