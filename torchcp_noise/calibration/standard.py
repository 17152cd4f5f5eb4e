"""Standard split conformal prediction (Algorithm A1), which covers the noisy label."""

from dataclasses import dataclass

from torch import Tensor

from ..noise.model import NoiseModel
from .evidence import Evidence, Staircase
from .last_crossing import LastCrossing


@dataclass(frozen=True, kw_only=True)
class Standard(LastCrossing):
    """The last-crossing rule at T = I, where G counts the labelled scores and never falls."""

    family = "standard"
    noise_aware = False

    def _spread(self, noise: NoiseModel) -> tuple[float, float]:
        return 0.0, 0.0

    def _threshold(self, data: Evidence, level: int) -> Tensor:
        return data.order_statistic(level)

    def _staircase(self, data: Evidence) -> Staircase:
        return data.labelled_staircase()
