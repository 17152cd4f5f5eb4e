"""``RiskLayer``: one threshold on the outputs of every tag, token or pixel."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from ..audit.record import Record
from ..devices import backend
from ..devices.backend import CPU, lasting_tensors
from ..devices.torch_private import FixedModule
from ..inputs import states, tags
from ..inputs.arguments import choice, number, optional_confidence
from ..inputs.loaders import batches, samplers
from ..inputs.pickling import State, Versioned
from ..inputs.types import Outputs
from ..inputs.warnings import warn
from . import thresholds
from .checked import Checked
from .workflow import Audit

_KEYS = ("format_version", "risk", "audit", "threshold")


@dataclass(frozen=True)
class Control:
    """What a ``RiskLayer`` promises."""

    alpha: float
    control: str
    confidence: float | None


@dataclass(frozen=True)
class RiskCalibration(Versioned, pickled_as="risk_calibration"):
    """The result of calibrating a ``RiskLayer``. The tags are ``outputs >= threshold``.

    Attributes:
        threshold: 0-dim, in the outputs' units. −inf returns every tag, and +inf none.
        num_samples: the checked examples that bear on it.
        within_unit: whether the outputs lay in [0, 1], as probabilities do.
    """

    threshold: Tensor
    num_samples: int
    within_unit: bool


class RiskLayer(Versioned, FixedModule):
    """Turns one output for each tag, token or pixel into those to return, with a bounded risk.

    It takes logits or probabilities, of the same kind when it calibrates and predicts. It has no
    parameters or buffers. Its threshold follows ``.to(device)`` and travels in ``state_dict``.

    Args:
        audit: from ``multilabel.plan_audit(...).complete(...)``.
        alpha: the risk to stay under.
        control: with ``"recall"``, an example misses at most a share α of its true tags, on average
            over those that have any. With ``"precision"``, at most a share α of its returned tags
            is false, on average over those that return any.
        confidence: make that hold for this audit with this probability, and not only on average
            over audits. Precision needs one.

    Examples:
        >>> plan = tn.multilabel.plan_audit(tag_logits, weak_tags, budget=300)
        >>> layer = tn.multilabel.RiskLayer(plan.complete(true_tags), alpha=0.1)
        >>> calibration = layer.calibrate(tag_logits)
        >>> bool(layer(tag_logits)[true_tags].float().mean() > 0.8)
        True
    """

    def __init__(
        self,
        audit: Audit,
        alpha: float = 0.1,
        *,
        control: Literal["recall", "precision"] = "recall",
        confidence: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(audit, Audit):
            found = (
                f"{type(audit).__module__}.{type(audit).__name__}"
                if isinstance(audit, Record)
                else type(audit).__name__
            )
            raise ValueError(
                f"`audit` is a {found}. Pass the audit from "
                "`multilabel.plan_audit(...).complete(labels)`."
            )
        if (
            choice(control, "control", ("recall", "precision")) == "precision"
            and confidence is None
        ):
            raise ValueError(
                "control='precision' needs a `confidence`, such as 0.95: precision need not rise "
                "with the threshold, so each one is tested."
            )
        confidence = optional_confidence(confidence)
        self._audit, self._control = (
            audit,
            Control(number(alpha, "alpha", 0, 1, "()"), control, confidence),
        )
        self._calibration: RiskCalibration | None = None
        self._device = CPU

    @property
    def audit(self) -> Audit:
        """The checks. Like the other arguments it is fixed: for another, make a new layer."""
        return self._audit

    @property
    def alpha(self) -> float:
        """The risk to stay under."""
        return self._control.alpha

    @property
    def control(self) -> str:
        """``"recall"`` or ``"precision"``."""
        return self._control.control

    @property
    def confidence(self) -> float | None:
        """The chance with which the risk is bounded for this audit, or None for on average."""
        return self._control.confidence

    @property
    def calibration(self) -> RiskCalibration | None:
        """The latest result of ``calibrate`` or ``fit``, or None."""
        return self._calibration

    def calibrate(self, outputs: Outputs) -> RiskCalibration:
        """Find the threshold, from the outputs on all the plan's examples, in their order."""
        return self._calibrate([outputs], copy=False)

    def fit(
        self, model: Callable[..., Any], loader: Iterable[Any], *, progress: bool = True
    ) -> RiskCalibration:
        """Run the model over the plan's examples, and calibrate. Only the checked ones are kept.

        Args:
            model: the network, without this layer. It runs in eval mode, which is then undone.
            loader: yields all the examples in the plan's order, as inputs, as tuples that start
                with them, or as dicts. Under ``torch.distributed``, each rank needs all of them.
            progress: show a progress bar.
        """
        samplers.check_planned_order(loader)
        with batches.evaluating(model):
            found = batches.run_model(
                model, batches.progress_bar(loader, "Calibrating", progress), None, False
            )
            return self._calibrate((batch.outputs for batch in found), copy=True)

    def _calibrate(self, outputs: Iterable[Any], copy: bool) -> RiskCalibration:
        checked = Checked.of(self.audit.design, self.audit.answers, outputs, copy)
        with lasting_tensors():
            if self.control == "recall":
                threshold, count = thresholds.for_recall(checked, self.alpha, self.confidence)
            else:
                threshold, count = thresholds.for_precision(
                    checked, self.alpha, self.confidence or 0
                )
            self._calibration = RiskCalibration(
                threshold.clone(), count, tags.within_unit(checked.probes)
            )
        self.move_to(checked.outputs[0].device)
        return self._calibration

    def forward(self, outputs: Outputs) -> Tensor:
        """Booleans in the outputs' shape, which may be any. Mask your padding afterwards."""
        if self._calibration is None:
            raise RuntimeError("The layer is not calibrated. Call `calibrate` or `fit` first.")
        values = tags.read_outputs(outputs)
        if backend.numpy_safe(values) and values.numel():
            self._check_kind(values, self._calibration)
        # Rounding keeps the order of numbers, so a threshold that narrows loses no true tag.
        threshold = self._calibration.threshold.to(values.dtype).to(values.device)
        if self.control == "recall":
            return ~(values < threshold)  # NaN is no evidence against a tag.
        return (values >= threshold) & (threshold < math.inf)

    @staticmethod
    def _check_kind(values: Tensor, calibration: RiskCalibration) -> None:
        if calibration.within_unit == tags.within_unit(values):
            return
        if calibration.within_unit or values.numel() >= tags.LEAST_TO_TELL:
            then, now = ("logits", "probabilities")[:: -1 if calibration.within_unit else 1]
            warn(
                f"The layer was calibrated on what look like {then}, and these outputs look like "
                f"{now}. Its threshold does not hold for those. Pass the same kind both times."
            )

    def extra_repr(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in asdict(self._control).items())
        return f"{settings}, {'calibrated' if self._calibration else 'not calibrated'}"

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Self:
        """A layer from its saved state alone, or from a whole model's if that holds one."""
        entries = states.entries_of_one(state, "risk", "RiskLayer")
        audit, control, calibration = _read(entries)
        layer = cls(audit, **asdict(control))
        layer._calibration = calibration
        return layer

    def held_on(self) -> torch.device:
        return self._device

    @lasting_tensors()
    def move_to(self, device: torch.device) -> None:
        self._device = device
        if found := self._calibration:
            # A float64 threshold stays on the CPU if the device has no such type.
            home = backend.wide_device(device) if found.threshold.dtype == torch.float64 else device
            self._calibration = replace(found, threshold=found.threshold.to(home))

    def saved_entries(self) -> Mapping[str, Tensor]:
        header, found = asdict(self._control), self._calibration
        if found:
            header["found"] = [
                found.num_samples,
                found.within_unit,
                found.threshold.dtype == torch.float64,
            ]
        return {
            "format_version": states.version_entry(),
            "risk": states.json_entry(header),
            "audit": states.bytes_entry(self.audit.to_bytes()),
            "threshold": states.floats_entry(
                found.threshold if found else torch.zeros((), device=CPU)
            ),
        }

    def load_entries(self, entries: Mapping[str, Tensor]) -> tuple[list[str], list[str]]:
        if not (missing := [key for key in _KEYS if key not in entries]):
            audit, control, calibration = _read(entries)
            if control != self._control:
                raise ValueError(
                    f"The saved layer has {control}, but this one has {self._control}. Open it "
                    "with `RiskLayer.from_state_dict`."
                )
            self._audit, self._calibration = audit, calibration
            self.move_to(self._device)
        return missing, [key for key in entries if key not in _KEYS]

    def pack(self) -> State:
        own = ("_audit", "_control", "_calibration", "_device")
        state = {k: v for k, v in nn.Module.__getstate__(self).items() if k not in own}
        return {**state, "entries": self.saved_entries()}

    def unpack(self, state: State) -> None:
        found = _read(state.pop("entries"))
        nn.Module.__setstate__(self, state)
        (self._audit, self._control, self._calibration), self._device = found, CPU


@lasting_tensors()
def _read(entries: Mapping[str, Tensor]) -> tuple[Audit, Control, RiskCalibration | None]:
    """What ``saved_entries`` was given, on the CPU."""
    states.read_version(entries["format_version"], "The saved layer")
    try:
        if entries["threshold"].dtype != torch.int64:
            raise ValueError(f"`threshold` was cast to {entries['threshold'].dtype}")
        header, calibration = states.read_json(entries["risk"]), None
        if "found" in header:
            count, within_unit, wide = header.pop("found")
            threshold = states.read_floats(entries["threshold"])
            calibration = RiskCalibration(
                threshold if wide else threshold.float(), count, within_unit
            )
        audit = Audit.from_bytes(states.read_bytes(entries["audit"]), "Its audit")
        return audit, Control(**header), calibration
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"The saved layer is damaged ({error}). Load the original file."
        ) from error
