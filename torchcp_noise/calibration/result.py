"""What a calibration returns."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ..devices.backend import deliver
from ..inputs.names import Names, listed
from ..inputs.pickling import Versioned, exported


@exported
@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Versioned):
    """The result of calibrating. The prediction set is ``scores <= threshold``.

    Attributes:
        threshold: 0-dim, or ``[K]`` for a method that covers each class. With groups, it has a
            first axis with an entry for each. ``+inf`` admits every label.
        correction: the δ that was added to the level 1 − α, shaped like the threshold.
        alpha: the miscoverage rate asked for, or a tuple of one for each class.
        method: the method's name.
        num_samples: the number of rows that counted.
        confidence: the chance with which coverage holds for this calibration set, if asked for.
        groups: the ascending names of the groups, if there are any.

    Examples:
        >>> result = tn.ConformalLayer(audit).calibrate(logits)
        >>> result.method, result.threshold.shape
        ('audit', torch.Size([]))
    """

    threshold: Tensor
    correction: Tensor
    alpha: float | tuple[float, ...]
    method: str
    num_samples: int
    confidence: float | None = None
    groups: Names | None = None
    # What a layer's scores were, so that no layer with other scores takes this threshold.
    scoring: str | None = None

    def to(self, device: torch.device) -> "Calibration":
        """The same calibration, with its tensors on ``device``."""
        return dataclasses.replace(
            self,
            threshold=deliver(self.threshold, device),
            correction=deliver(self.correction, device),
        )

    def __repr__(self) -> str:
        def show(values: Tensor) -> str:
            shown = ", ".join(f"{value:.6g}" for value in values.flatten()[:6].tolist())
            return f"[{shown}{', ...' * (values.numel() > 6)}]" if values.ndim else shown

        confidence = "" if self.confidence is None else f", confidence={self.confidence:g}"
        alpha = self.alpha if isinstance(self.alpha, tuple) else f"{self.alpha:g}"
        groups = "" if self.groups is None else f"groups=[{listed(self.groups)}], "
        return (
            f"Calibration(method={self.method!r}, alpha={alpha}{confidence}, "
            f"num_samples={self.num_samples}, {groups}threshold={show(self.threshold)}, "
            f"correction={show(self.correction)})"
        )
