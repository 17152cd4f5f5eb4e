"""The layer as a module: its settings and calibration, and how they move, save and pickle."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..audit.workflow import Audit
from ..calibration.pipeline import Outcome
from ..calibration.result import Calibration
from ..calibration.settings import CHECKS, Settings
from ..calibration.streams import Stream
from ..devices.backend import CPU
from ..devices.torch_private import FixedModule
from ..inputs.names import Names
from ..inputs.pickling import State, Versioned
from ..inputs.warnings import warn
from ..methods.method import Method
from ..noise.model import NoiseModel
from ..scores import Score
from . import saved
from .fitted import Fitted, adopt


def _setting(name: str) -> Any:
    return property(lambda layer: getattr(layer.settings, name))


class LayerState(Versioned, FixedModule):
    """Never pairs a threshold with settings that it was not made under."""

    noise: NoiseModel | Audit = _setting("noise")
    alpha: float | tuple[float, ...] = _setting("alpha")
    score: Score = _setting("score")
    confidence: float | None = _setting("confidence")
    inputs: str = _setting("inputs")
    dim: int = _setting("dim")
    allow_empty: bool = _setting("allow_empty")
    ignore_index: int = _setting("ignore_index")
    bins: int | None = _setting("bins")
    generator: torch.Generator | None = _setting("generator")
    classes: Names | None = _setting("declared")
    method: Method[Any] | str = _setting("shown_method")

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.waiting: Stream | None = None
        self._device = CPU
        self._hold(settings, None)

    def _hold(self, settings: Settings, fitted: Fitted | None) -> None:
        self.settings, self._fitted = settings, fitted
        # Worked out here, so that compiled code reads one flag and no setting.
        self._outdated = fitted.outdated(settings) if fitted else ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in CHECKS:
            self._hold(self.settings.changed(**{name: value}), self._fitted)
        else:
            super().__setattr__(name, value)

    @property
    def calibration(self) -> Calibration | None:
        """The latest ``Calibration``, or None if there is none for the present settings."""
        return self._fitted.calibration if self._fitted and not self._outdated else None

    @calibration.setter
    def calibration(self, result: Calibration | None) -> None:
        if result is None:
            self._hold(self.settings, None)
        elif result is not self.calibration:
            fitted = adopt(self.settings, result)
            self._hold(fitted.settings, fitted)

    def install(self, outcome: Outcome) -> Calibration:
        """Take a calibration that was just made under the present settings."""
        self._fitted, self._outdated = Fitted.of(self.settings, outcome), ()
        self._device = outcome.calibration.threshold.device
        return outcome.calibration

    def current(self, free: str | None = None) -> Fitted:
        """The calibration, which must suit every setting but ``free``."""
        if self._fitted is None:
            raise RuntimeError(
                "This ConformalLayer is not calibrated. First call `calibrate(outputs, labels)`, "
                "`fit(model, loader)`, or `update` and then `compute`, or load a calibrated state."
            )
        if self._outdated and self._outdated != (free,):
            raise RuntimeError(
                f"This ConformalLayer is not calibrated for its settings: {self._changes()}. Call "
                "`calibrate`, `fit` or `compute` again, or restore the old value."
            )
        return self._fitted

    def _changes(self) -> str:
        return " and ".join(f"`{name}`" for name in self._outdated) + " changed after calibrating"

    def held_on(self) -> torch.device:
        return self._fitted.calibration.threshold.device if self._fitted else self._device

    def move_to(self, device: torch.device) -> None:
        self._device, self._fitted = device, self._fitted and self._fitted.to(device)

    def saved_entries(self) -> Mapping[str, Tensor]:
        if self._outdated:
            warn(f"The layer's {self._changes()}, so it is saved without its calibration.")
        return saved.encode(self.settings, None if self._outdated else self._fitted)

    def load_entries(self, entries: Mapping[str, Tensor]) -> tuple[list[str], list[str]]:
        entries = saved.upgraded(entries)
        if not (missing := [key for key in saved.KEYS if key not in entries]):
            settings, fitted = saved.decode(entries, self.settings)
            self._hold(settings, fitted and fitted.to(self._device))
        return missing, [key for key in entries if key not in saved.KEYS]

    def pack(self) -> State:
        state = {**nn.Module.__getstate__(self), "waiting": self.waiting and self.waiting.pack()}
        return {**state, "_fitted": self._fitted and self._fitted.pack()}

    def unpack(self, state: State) -> None:
        nn.Module.__setstate__(self, state)
        self.waiting = state["waiting"] and Stream.unpacked(state["waiting"])
        self._hold(self.settings, state["_fitted"] and Fitted.unpacked(state["_fitted"]))
