"""The table of methods, and the checks on choosing one."""

from typing import Any

from ..inputs.arguments import choice, number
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
    )
}


def resolve_method(method: Any, confidence: Any) -> tuple[Method, float | None]:
    """The method for a name or an object, and a ``confidence`` that it accepts."""
    if not isinstance(method, Method):
        method = METHODS[choice(method, "method", METHODS)]
    if confidence is None:
        return method, None
    if not method.takes_confidence:
        able = " or ".join(repr(name) for name, other in METHODS.items() if other.takes_confidence)
        raise ValueError(f"Method {method.name!r} does not support `confidence`. Use {able}.")
    return method, number(confidence, "confidence", 0, 1, "()")
