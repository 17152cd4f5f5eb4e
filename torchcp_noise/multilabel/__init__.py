"""Audits of examples that have several parts: the tags of a text, its tokens, or a mask's pixels.

Each part has an output of its own, and a true label of 0 or 1. docs/parts.md is the guide.
"""

from .layer import RiskLayer
from .workflow import Audit, AuditPlan, plan_audit

__all__ = ["Audit", "AuditPlan", "RiskLayer", "plan_audit"]

# Pickles name these classes by this module, so that their files may move.
for _public in (Audit, AuditPlan, RiskLayer):
    _public.__module__ = __name__
