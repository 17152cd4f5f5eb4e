"""Conformal prediction sets that cover the true label when the calibration labels are noisy."""

import importlib
from typing import TYPE_CHECKING

from . import compat, multilabel
from .audit.questions.report import Approximate as Approximate
from .audit.workflow import Audit, AuditPlan, plan_audit
from .calibration.pipeline import calibrate
from .calibration.planning import required_samples
from .calibration.result import Calibration
from .correction.module import Correction
from .correction.network import CorrectedModel
from .features import extract_features
from .inputs.no_class import NONE_OF_THESE
from .inputs.pickling import blank as blank
from .inputs.votes import Votes
from .inputs.warnings import NoiseMismatchWarning, SmallSampleWarning
from .layer import ConformalLayer
from .methods.paper.asymptotic import Asymptotic
from .methods.paper.finite_sample import FiniteSample
from .noise.contamination import (
    LogDetContamination,
    RandomizedResponseContamination,
    SoftmaxContamination,
)
from .noise.loss import NoisyCrossEntropy
from .noise.model import NoiseModel
from .noise.pairs import check_confidence_dependence
from .sampling.search import Estimate as Estimate
from .scores import APS, LAC, RAPS, SAPS, Defer, Margin

__version__ = "0.4.0"

__all__ = [
    "APS",
    "LAC",
    "NONE_OF_THESE",
    "RAPS",
    "SAPS",
    "Asymptotic",
    "Audit",
    "AuditPlan",
    "Calibration",
    "ConformalLayer",
    "CorrectedModel",
    "Correction",
    "Defer",
    "FiniteSample",
    "LogDetContamination",
    "Margin",
    "NoiseMismatchWarning",
    "NoiseModel",
    "NoisyCrossEntropy",
    "RandomizedResponseContamination",
    "SmallSampleWarning",
    "SoftmaxContamination",
    "Votes",
    "calibrate",
    "check_confidence_dependence",
    "extract_features",
    "multilabel",
    "plan_audit",
    "required_samples",
]

compat.install()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # These bring in Lightning, torchmetrics and matplotlib, so they load on first use.
        if name in ("lightning", "metrics", "plots"):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
