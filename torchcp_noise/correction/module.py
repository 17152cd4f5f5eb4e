"""``Correction``: the module that ``Audit.learn`` returns."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..devices import backend
from ..devices.backend import CPU, lasting_tensors
from ..devices.torch_private import FixedModule
from ..inputs import states, tags
from ..inputs.arrays import IGNORE_INDEX, working_dtype
from ..inputs.features import Features
from ..inputs.labels import label_rows
from ..inputs.names import check_row_order, classes_of, row_names
from ..inputs.outputs import check_outputs, read_outputs, unwrap
from ..inputs.pickling import State, Versioned, exported
from ..inputs.types import ArrayLike, Labels, Outputs
from ..inputs.votes import Votes
from .fitted import KEYS, FittedCorrection, read_probabilities
from .linear import in_chunks


@exported
class Correction(Versioned, FixedModule):
    """Turns a model's outputs into logits that lie closer to the true labels.

    Get one from ``audit.learn`` or ``Correction.from_state_dict``. It has no parameters or buffers.
    Its coefficients follow ``.to(device)`` and travel in ``state_dict``, but no cast rounds them
    and no optimizer moves them. Gradients pass through it to the outputs and the features.

    Examples:
        >>> plan = tn.plan_audit(logits, weak_labels, budget=300, learn=150)
        >>> correction = plan.complete(true_labels).learn(logits, features=embeddings)
        >>> correction(logits[:5], features=embeddings[:5]).shape
        torch.Size([5, 4])
    """

    def __init__(self, fitted: FittedCorrection) -> None:
        super().__init__()
        if not isinstance(fitted, FittedCorrection):
            raise ValueError("Get a Correction from `audit.learn` or `Correction.from_state_dict`.")
        self.fitted, self._device = fitted, CPU

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Self:
        """A correction from its saved state alone, or from a whole model's if that holds one."""
        entries = states.entries_of_one(state, "coefficients", "Correction")
        with lasting_tensors():
            return cls(FittedCorrection.from_entries(entries))

    def forward(
        self, outputs: Outputs, *, features: ArrayLike | None = None, labels: Labels | None = None
    ) -> Tensor:
        """``[n, K]`` corrected logits, with the columns in the order of the audit's classes.

        Args:
            outputs: ``[n, K]`` outputs on any rows, of the kind that ``learn`` was given.
            features: their ``[n, d]`` features, if ``learn`` was given features.
            labels: their weak labels or ``Votes``. The result then takes those into account, which
                makes better targets to train on. Calibrate on it only if new rows will come with
                weak labels too.
        """
        fitted, source = self.fitted, unwrap(outputs)
        values = self._read_outputs(source)
        table = self._read_features(features, values, source)
        weak = None if labels is None else self._read_labels(labels, values, source)
        device, checking = backend.wide_device(values.device), backend.numpy_safe(values)

        def run(rows: slice) -> Tensor:
            probabilities = read_probabilities(
                values[rows].to(device), fitted.inputs, fitted.is_of_tags()
            )
            # Off the CPU a check would wait for the device. NaN then gives logits of NaN, which a
            # layer refuses to calibrate on, and answers with every label.
            own = table.read_finite(rows) if checking else table.read(rows)
            own_weak = None if weak is None else weak[rows].to(device)
            # The last bits of a matrix product depend on the size of the batch. Rounding them off
            # gives a row the same logits in any batch, so that ties with a threshold hold.
            return fitted.logits(probabilities, own.to(device).double(), own_weak).float()

        width = fitted.reader.num_classes + fitted.num_features
        return in_chunks(run, values, width).to(working_dtype(values))

    def _read_outputs(self, source: Any) -> Tensor:
        reader, inputs = self.fitted.reader, self.fitted.inputs
        if self.fitted.is_of_tags():
            return self._read_tag_outputs(source)
        rows = read_outputs(source, reader.num_classes, 1, inputs, detach=False)
        if len(rows.shape) > 1:
            raise ValueError(
                f"`outputs` has {list(rows.shape)} rows. Pass [n, K] outputs, a row per example."
            )
        if not isinstance(source, Tensor):
            rows = rows.following(source, reader.naming)
        if backend.numpy_safe(rows.values):
            check_outputs(rows.values.detach(), inputs)
        return rows.values

    def _read_tag_outputs(self, source: Any) -> Tensor:
        reader = self.fitted.reader
        values = tags.read_outputs(source, reader.naming, detach=False)
        if not backend.is_traced() and values.shape[1:] != (reader.num_classes,):
            raise ValueError(
                f"`outputs` has shape {list(values.shape)}. Pass [n, {reader.num_classes}] "
                "outputs, with one for each tag."
            )
        if backend.numpy_safe(values) and values.numel() and self.fitted.inputs == "probabilities":
            tags.check_probabilities(values)
        return values

    def _read_features(self, features: Any, values: Tensor, source: Any) -> Features:
        width = self.fitted.num_features
        if features is None and width:
            raise ValueError(
                f"This correction was learnt with {width:,} features for each row. Pass those of "
                "these rows as `features=`, or wrap the network in `CorrectedModel`."
            )
        if features is None:
            return Features(values[:, :0])
        if not width:
            raise ValueError(
                "This correction was learnt without features, so it cannot use any. Leave them "
                "out, or learn it again with `audit.learn(outputs, features=...)`."
            )
        if not isinstance(features, Tensor):
            check_row_order(row_names(source), row_names(features), "`outputs` and `features`")
        table = Features.checked(features, values.shape[0]).lined_up(self.fitted.feature_names)
        if not backend.is_traced() and table.width != width:
            raise ValueError(
                f"`features` has {table.width:,} columns, but the correction was learnt with "
                f"{width:,}. Pass features from the same encoder or layer as then."
            )
        return table

    def _read_labels(self, labels: Any, values: Tensor, source: Any) -> Tensor:
        reader = self.fitted.reader
        if self.fitted.is_of_tags():
            raise ValueError(
                "A correction of several tags a row takes no `labels`. Leave them out."
            )
        if self.fitted.labelled is None:
            raise ValueError(
                "The plan had no weak labels, so this correction cannot tell how far to trust "
                "them. Leave `labels` out, or pass them to `plan_audit` too."
            )
        if backend.is_traced() and isinstance(labels, Tensor) and labels.ndim == 1:
            # Compiled code cannot raise on a value, so there a label of no class counts as none.
            names = classes_of(reader.naming) or ()
            numbered = len(names) > 0 and not any(isinstance(name, str) for name in names)
            known = torch.tensor(names if numbered else list(range(reader.num_classes)))
            matches = labels[:, None] == known.to(labels.device)
            return torch.where(matches.any(1), matches.long().argmax(1), IGNORE_INDEX)
        check_row_order(row_names(source), label_rows(labels), "`outputs` and `labels`")
        if isinstance(labels, Votes):
            return reader.counts(labels, len(values))
        return reader.read(labels, (len(values),))

    def extra_repr(self) -> str:
        sizes = f"num_classes={self.fitted.reader.num_classes}"
        return f"{sizes}, num_features={self.fitted.num_features}, inputs={self.fitted.inputs!r}"

    def held_on(self) -> torch.device:
        return self._device

    @lasting_tensors()
    def move_to(self, device: torch.device) -> None:
        self.fitted, self._device = self.fitted.to(device), device

    def saved_entries(self) -> Mapping[str, Tensor]:
        return self.fitted.entries()

    @lasting_tensors()
    def load_entries(self, entries: Mapping[str, Tensor]) -> tuple[list[str], list[str]]:
        if not (missing := [key for key in KEYS if key not in entries]):
            loaded = FittedCorrection.from_entries(entries)
            self._check_reads_alike(loaded)
            self.fitted = loaded.to(self._device)
        return missing, [key for key in entries if key not in KEYS]

    def _check_reads_alike(self, loaded: FittedCorrection) -> None:
        """Refuse a state under which the same arguments would mean something else."""

        def described(fitted: FittedCorrection) -> str:
            classes = fitted.reader.naming.columns or fitted.reader.num_classes
            kind = "tags" if fitted.is_of_tags() else "classes"
            return f"{fitted.inputs} of the {kind} {classes} and {fitted.num_features} features"

        if described(loaded) != described(self.fitted):
            raise ValueError(
                f"The saved correction takes {described(loaded)}, but this one takes "
                f"{described(self.fitted)}. Open it with `Correction.from_state_dict`."
            )

    def pack(self) -> State:
        return {**nn.Module.__getstate__(self), "fitted": self.fitted.entries(), "_device": CPU}

    def unpack(self, state: State) -> None:
        nn.Module.__setstate__(self, state)
        with lasting_tensors():
            self.fitted = FittedCorrection.from_entries(state["fitted"])
