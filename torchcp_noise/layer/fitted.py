"""What a layer keeps of a calibration."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..calibration.pipeline import Outcome
from ..calibration.result import Calibration
from ..calibration.settings import Settings
from ..correction.built_in import Learnt
from ..devices.backend import CPU, lasting_tensors
from ..inputs import states
from ..inputs.names import Naming
from ..inputs.pickling import State
from ..inputs.warnings import warn
from ..methods.method import PValues
from ..methods.table import ALL_METHODS


def _group_ids(result: Calibration) -> Tensor | None:
    # Hashes past int64 are looked up on the host, as strings are.
    if result.groups and all(isinstance(x, int) and abs(x) < 1 << 63 for x in result.groups):
        with lasting_tensors():
            return torch.tensor(result.groups, device=CPU).to(result.threshold.device)
    return None


class Fitted(NamedTuple):
    """A calibration, with the settings that it was made under and all else that prediction needs.

    Attributes:
        naming: the names that the outputs' columns had.
        learnt: the correction to apply before the score.
        group_ids: the names of integer groups, as a tensor.
    """

    settings: Settings
    calibration: Calibration
    p_values: PValues | None = None
    naming: Naming = Naming()
    learnt: Learnt | None = None
    group_ids: Tensor | None = None

    @classmethod
    def of(cls, settings: Settings, outcome: Outcome) -> Self:
        """From what ``pipeline.run`` found under these settings."""
        fitted = cls(settings.changed(generator=None), *outcome)
        return fitted._replace(group_ids=_group_ids(outcome.calibration))

    @lasting_tensors()
    def to(self, device: torch.device) -> Self:
        outcome = Outcome(*self[1:5]).to(device)
        return type(self)(self.settings, *outcome, _group_ids(outcome.calibration))

    def outdated(self, settings: Settings) -> tuple[str, ...]:
        """The settings under which this threshold would be wrong."""
        return settings.differences(self.settings) + ("classes",) * settings.contradicts(
            self.naming
        )

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Its part of a layer's JSON header, and its entries in the layer's state."""
        result, table = self.calibration, self.p_values
        names = ("alpha", "method", "num_samples", "confidence", "groups")
        header = {name: getattr(result, name) for name in names}
        floats = {"threshold": result.threshold, "correction": result.correction}
        floats |= {"learnt": self.learnt.table} if self.learnt else {}
        floats |= {"p_value_points": table.points, "p_values": table.values} if table else {}
        entries = {key: states.floats_entry(values) for key, values in floats.items()}
        if table is not None and table.keys is not None:
            entries["p_value_keys"] = table.keys.to(CPU, copy=True)
        return {**header, "dtype": str(result.threshold.dtype)}, entries

    @classmethod
    def loaded(
        cls,
        header: dict[str, Any],
        entries: Mapping[str, Tensor],
        settings: Settings,
        naming: Naming,
    ) -> Self:
        """From what ``saved`` returned, on the CPU. Raises ValueError if the parts do not fit."""
        threshold, correction, points, p_values, coefficients = (
            states.read_floats(entries[key])
            for key in ("threshold", "correction", "p_value_points", "p_values", "learnt")
        )
        dtype = {"torch.float32": torch.float32, "torch.float64": torch.float64}[header["dtype"]]
        groups, size = tuple(header.get("groups") or ()) or None, settings.noise.num_classes
        lead = (len(groups),) if groups else ()
        if threshold.shape not in (lead, (*lead, size)) or threshold.isnan().any():
            raise ValueError("the threshold is neither one number nor one per class")
        table, learnt = None, Learnt(coefficients) if len(coefficients) else None
        if len(p_values):
            keys = entries["p_value_keys"].to(CPU, copy=True) if groups else None
            if len(p_values) != len(points if keys is None else keys) + 1:
                raise ValueError("the table of p-values is incomplete")
            table = PValues(points.to(dtype), p_values, keys)
        alpha = tuple(header["alpha"]) if isinstance(header["alpha"], list) else header["alpha"]
        result = Calibration(
            threshold.to(dtype), correction, alpha, header["method"], header["num_samples"],
            header["confidence"], groups, settings.score.description(learnt is not None),
        )  # fmt: skip
        # Version 1 saved a setting that was changed after calibrating beside the old threshold.
        return cls.of(agreeing(settings, result), Outcome(result, table, naming, learnt))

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
    own = settings.score.description()
    # A user's own method is in no table.
    foreign = result.method in ALL_METHODS.keys() - settings.source.methods.by_name.keys()
    if result.scoring not in (None, own) or foreign:
        message = (
            f"This calibration by {result.method!r} is of the score {result.scoring}, and the "
            f"layer has {settings.noise} and {own}. Calibrate it, or load the other layer's "
            "`state_dict`."
        )
        # A callable may be a built-in score under another name, but not after a correction.
        if (
            foreign
            or "correction" in str(result.scoring)
            or "callable" not in f"{own}{result.scoring}"
        ):
            raise ValueError(message)
        warn(message)
    adopted = agreeing(settings, result)
    announce(settings, adopted, "The calibration")
    fitted = Fitted(adopted, result, naming=Naming.of(adopted.declared))
    return fitted.to(result.threshold.device)._replace(calibration=result)
