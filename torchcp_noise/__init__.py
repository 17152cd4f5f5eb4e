"""Conformal prediction sets that cover the true label when the calibration labels are noisy."""

import importlib
from typing import TYPE_CHECKING

from ._warnings import NoiseMismatchWarning, SmallSampleWarning
from .calibration.asymptotic import Asymptotic
from .calibration.core import Calibration, calibrate
from .calibration.finite_sample import FiniteSample
from .calibration.planning import required_samples
from .features import extract_features
from .layer import ConformalLayer
from .noise.contamination import (
    LogDetContamination,
    RandomizedResponseContamination,
    SoftmaxContamination,
)
from .noise.model import NoiseModel
from .noise.pairs import check_confidence_dependence
from .scores import APS, LAC, RAPS, SAPS, Margin

__version__ = "0.1.0"

__all__ = [
    "APS",
    "LAC",
    "RAPS",
    "SAPS",
    "Asymptotic",
    "Calibration",
    "ConformalLayer",
    "FiniteSample",
    "LogDetContamination",
    "Margin",
    "NoiseMismatchWarning",
    "NoiseModel",
    "RandomizedResponseContamination",
    "SmallSampleWarning",
    "SoftmaxContamination",
    "calibrate",
    "check_confidence_dependence",
    "extract_features",
    "required_samples",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # These bring in Lightning, torchmetrics and matplotlib, so they load on first use.
        if name in ("lightning", "metrics", "plots"):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
