"""The table of methods, and the checks on choosing one."""

from typing import Any, Literal, NamedTuple

from ..inputs.arguments import choice
from .audited import AuditByClass, Audited
from .descent import Descent
from .descent_by_class import DescentByClass
from .last_crossing import LastCrossing
from .method import Method, TakesConfidence, UsesAudit
from .paper.asymptotic import Asymptotic
from .paper.clarkson import Clarkson
from .paper.finite_sample import FiniteSample
from .paper.label_conditional import LabelConditional
from .paper.simplified import Simplified
from .standard import Standard

MethodName = Literal[
    "asymptotic+", "asymptotic", "audit", "audit_by_class", "clarkson", "descent",
    "descent_by_class", "finite_sample+", "finite_sample", "label_conditional+",
    "label_conditional", "last_crossing", "simplified+", "simplified", "standard",
]  # fmt: skip


class Methods(NamedTuple):
    """The methods for one kind of evidence, and what to say of one that is not among them."""

    by_name: dict[str, Method[Any]]
    default: str
    refusal: str

    def resolve(self, method: Any, confidence: float | None) -> Method[Any]:
        """A user's method, if it is of this kind and can honour the ``confidence``."""
        found = find_method(self.default if method is None else method)
        if isinstance(found, UsesAudit) != isinstance(self.by_name[self.default], UsesAudit):
            raise ValueError(f"Method {found.name!r} {self.refusal}")
        if confidence is not None and not isinstance(found, TakesConfidence):
            able = (repr(k) for k, x in self.by_name.items() if isinstance(x, TakesConfidence))
            raise ValueError(
                f"Method {found.name!r} does not support `confidence`. Use {' or '.join(able)}."
            )
        return found


def _by_name(*methods: Method[Any]) -> dict[str, Method[Any]]:
    return {method.name: method for method in methods}


METHODS = _by_name(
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
NOISE_METHODS = Methods(
    METHODS, "asymptotic+", "needs an Audit, from `plan_audit`, in a ConformalLayer."
)
AUDIT_METHODS = Methods(
    _by_name(Audited(), AuditByClass()),
    "audit",
    "needs a NoiseModel, and an audit has rules of its own. Leave `method` out, or pass "
    "'audit_by_class'.",
)
ALL_METHODS = METHODS | AUDIT_METHODS.by_name


def find_method(method: Any) -> Method[Any]:
    """The method for a name or an object."""
    if isinstance(method, Method):
        return method
    return ALL_METHODS[choice(method, "method", ALL_METHODS)]
