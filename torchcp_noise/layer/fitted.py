"""What a layer keeps of a calibration."""

from typing import NamedTuple, Self

import torch

from ..calibration.core import Calibration
from ..devices.backend import deliver, lasting_tensors
from ..inputs.pickling import State
from ..methods.method import PValues
from .settings import Settings


class Fitted(NamedTuple):
    """A calibration, the table behind its p-values, and the settings that it was made under."""

    settings: Settings
    calibration: Calibration
    p_values: PValues | None = None

    def to(self, device: torch.device) -> Self:
        with lasting_tensors():
            table = self.p_values and PValues(*(deliver(part, device) for part in self.p_values))
            return self._replace(calibration=self.calibration.to(device), p_values=table)

    def pack(self) -> State:
        """Plain values, for a pickle."""
        return {**self._asdict(), "p_values": self.p_values and tuple(self.p_values)}

    @classmethod
    def unpacked(cls, state: State) -> "Fitted":
        """From what ``pack`` returned."""
        return cls(**{**state, "p_values": state["p_values"] and PValues(*state["p_values"])})
