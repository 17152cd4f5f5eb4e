"""What a layer keeps of a calibration."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..calibration.result import Calibration
from ..correction.built_in import Learnt
from ..devices.backend import CPU, deliver, lasting_tensors
from ..inputs.names import Naming
from ..inputs.pickling import State
from ..inputs.warnings import warn
from ..methods.method import PValues
from ..methods.table import ALL_METHODS
from .identity import scoring_text
from .settings import Settings


class Fitted(NamedTuple):
    """A calibration, with the settings that it was made under and all else that prediction needs.

    Attributes:
        naming: the names that the outputs' columns had.
        learnt: the correction to apply before the score.
        group_ids: the names of integer groups, as a tensor. ``to`` makes it.
    """

    settings: Settings
    calibration: Calibration
    p_values: PValues | None = None
    naming: Naming = Naming()
    learnt: Learnt | None = None
    group_ids: Tensor | None = None

    @lasting_tensors()
    def to(self, device: torch.device) -> Self:
        table, groups, ids = self.p_values, self.calibration.groups, None
        if table is not None:
            keys = None if table.keys is None else table.keys.to(device)
            table = PValues(deliver(table.points, device), deliver(table.values, device), keys)
        # Hashes past int64 are looked up on the host, as strings are.
        if groups and all(isinstance(name, int) and abs(name) < 1 << 63 for name in groups):
            ids = torch.tensor(groups, dtype=torch.int64, device=CPU).to(device)
        result, learnt = self.calibration.to(device), self.learnt and self.learnt.to(device)
        return self._replace(calibration=result, p_values=table, learnt=learnt, group_ids=ids)

    def outdated(self, settings: Settings) -> tuple[str, ...]:
        """The settings under which this threshold would be wrong."""
        return settings.differences(self.settings) + ("classes",) * settings.contradicts(
            self.naming
        )

    def pack(self) -> State:
        """Plain values, for a pickle."""
        return {name: tuple(x) if isinstance(x, tuple) else x for name, x in self._asdict().items()}

    @classmethod
    def unpacked(cls, state: State) -> "Fitted":
        """From what ``pack`` returned."""
        kinds = {"p_values": PValues, "naming": Naming, "learnt": Learnt}
        return cls(**{k: kinds[k](*x) if k in kinds and x else x for k, x in state.items()})


def agreeing(settings: Settings, result: Calibration) -> Settings:
    """The settings, with the α, confidence and method that this calibration was made with."""
    method = settings.method
    if settings.chosen_method().name != result.method:
        method = ALL_METHODS.get(result.method, method)
    return settings.changed(alpha=result.alpha, confidence=result.confidence, method=method)


def announce(own: Settings, loaded: Settings, subject: str) -> None:
    """Warn that a layer now promises something else."""
    if (loaded.alpha, loaded.confidence) != (own.alpha, own.confidence):
        warn(
            f"{subject} has alpha={loaded.alpha} and confidence={loaded.confidence}, which replace "
            f"this layer's alpha={own.alpha} and confidence={own.confidence}."
        )


def adopt(settings: Settings, result: Calibration) -> Fitted:
    """A calibration from outside, unless it is visibly of other scores."""
    own = scoring_text(settings.score)
    # A user's own method is in no table.
    foreign = result.method in ALL_METHODS.keys() - settings.source.methods.by_name.keys()
    if result.scoring not in (None, own) or foreign:
        message = (
            f"This calibration by {result.method!r} is of the score {result.scoring}, and the "
            f"layer has {settings.noise} and {own}. Calibrate it, or load the other layer's "
            "`state_dict`."
        )
        # A callable may be a built-in score under another name.
        audited = not settings.source.needs_labels
        if foreign or audited or "callable" not in f"{own}{result.scoring}":
            raise ValueError(message)
        warn(message)
    adopted = agreeing(settings, result)
    announce(settings, adopted, "The calibration")
    fitted = Fitted(adopted, result, naming=Naming.of(adopted.declared))
    return fitted.to(result.threshold.device)._replace(calibration=result)
