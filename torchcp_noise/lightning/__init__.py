"""Lightning integration: calibration during a run, and estimation of the noise model."""

from .callback import ConformalCallback
from .estimate import estimate_noise
from .estimator import NoiseEstimator

__all__ = ["ConformalCallback", "NoiseEstimator", "estimate_noise"]
