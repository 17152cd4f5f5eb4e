"""The post-hoc layer: model outputs in, prediction sets out."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from ..audit.workflow import Audit
from ..calibration import pipeline
from ..calibration.result import Calibration
from ..calibration.settings import Settings
from ..calibration.streams import Stream
from ..devices import backend, distributed
from ..evidence.protocol import Data
from ..inputs.arrays import IGNORE_INDEX
from ..inputs.loaders import batches
from ..inputs.names import Name, listed
from ..inputs.outputs import read_sets
from ..inputs.pickling import exported
from ..inputs.types import Alpha, ArrayLike, Classes, Inputs, Labels, Outputs
from ..inputs.warnings import warn
from ..methods.method import Method
from ..methods.table import MethodName
from ..noise.model import NoiseModel
from ..scores import Score, ScoreName
from . import prediction, saved
from .state import LayerState


@exported
class ConformalLayer(LayerState):
    """Turns model outputs into sets that hold the clean label with probability 1 − α.

    The layer has no parameters or buffers. Its calibration follows ``.to(device)`` and travels in
    ``state_dict``, but no cast can round it and DDP does not broadcast over it. The arguments
    are attributes too. Changing one that the threshold depends on leaves the layer uncalibrated.

    Args:
        noise: how the calibration labels were corrupted, or an ``Audit`` if that is unknown.
        alpha: the miscoverage rate. 0.1 asks for 90% coverage. A method that covers each class
            also takes one for each: a mapping from the class, or a sequence of K.
        score: ``"aps"``, ``"lac"``, ``"raps"``, ``"saps"``, ``"margin"``, ``"defer"``, a score
            object, or a callable from ``[n, K]`` logits to scores that treats rows separately.
        method: a name, or an object that carries options, such as ``Asymptotic(order=2)``.
            None means ``"asymptotic+"``, or with an audit ``"audit"``. For each class's coverage
            under an audit, pass ``"audit_by_class"``.
        confidence: make coverage hold for this calibration set with this probability, and not
            only on average. For an audit, ``"last_crossing"`` and ``"standard"``.
        inputs: ``"logits"`` or ``"probabilities"``. It is never guessed.
        dim: the class axis of the outputs.
        allow_empty: if false, an empty set gets the top class.
        ignore_index: rows with this label are left out.
        bins: summarize the scores in a sketch of this many bins, whose size does not grow with n.
        generator: the source of all random draws. Compiled code uses the global one instead.
        classes: the values that labels take, in the order of the outputs' columns.

    Examples:
        >>> layer = tn.ConformalLayer(audit, alpha=0.1, score="lac")
        >>> calibration = layer.calibrate(logits)
        >>> sets = layer(logits[:5])
        >>> sets.shape, sets.dtype
        (torch.Size([5, 4]), torch.bool)
    """

    def __init__(
        self,
        noise: NoiseModel | Audit,
        *,
        alpha: Alpha = 0.1,
        score: ScoreName | Score | Callable[[Tensor], Tensor] = "aps",
        method: MethodName | Method[Any] | None = None,
        confidence: float | None = None,
        inputs: Inputs = "logits",
        dim: int = 1,
        allow_empty: bool = True,
        ignore_index: int = IGNORE_INDEX,
        bins: int | None = None,
        generator: torch.Generator | None = None,
        classes: Classes | None = None,
    ) -> None:
        settings = Settings.checked(
            noise=noise, alpha=alpha, score=score, method=method, confidence=confidence,
            inputs=inputs, dim=dim, allow_empty=allow_empty, ignore_index=ignore_index, bins=bins,
            generator=generator, classes=classes,
        )  # fmt: skip
        checked = settings.checked_method
        super().__init__(settings.changed(method=method and checked))
        if self.ignore_index in (self.classes or range(noise.num_classes)):
            warn(
                f"ignore_index={ignore_index} is one of the classes. Leaving rows out by their "
                "noisy label biases the correction, unless noise never moves a label to or from it."
            )

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any], score: Any = None) -> Self:
        """A layer from its saved state alone. ``score`` is for a callable, which cannot be saved.

        The state may be a whole model's, if that holds one layer.
        """
        arguments, entries = saved.blank_arguments(state, score)
        layer = cls(arguments["noise"])
        layer.settings = layer.settings.changed(**arguments)
        layer.load_state_dict(entries)
        return layer

    def calibrate(
        self, outputs: Outputs, labels: Labels | None = None, *, groups: ArrayLike | None = None
    ) -> Calibration:
        """Calibrate on these outputs and noisy labels alone, in this process alone.

        With an audit, pass the plan's rows in the plan's order, and no labels. With ``groups``, an
        integer or a string for each row, each group gets its own threshold.
        """
        stream, batch = Stream(self.settings, lasting=False), batches.Batch(outputs, labels, groups)
        return self.install(pipeline.run(stream, [batch], self.generator)[0])

    def fit(
        self,
        model: Callable[..., Any],
        loader: Iterable[Any],
        *,
        progress: bool = True,
        sync: bool = True,
        groups: batches.GroupPlace = None,
    ) -> Calibration:
        """Run the model over a loader of held-out data with noisy labels, and calibrate on that.

        Args:
            model: the network, without this layer. It runs in eval mode, which is then undone.
            loader: yields ``(inputs, labels, ...)``, or dicts with a ``"labels"`` entry.
            progress: show a progress bar.
            sync: under ``torch.distributed``, pool the rows of all ranks. All must then call.
            groups: where a batch holds its rows' groups: a key, an index, or a function of it.
        """
        shared, source = sync and distributed.active(), batches.check_group_place(groups)
        model = distributed.unwrap_ddp(model, shared)
        shown = batches.progress_bar(loader, "Calibrating", progress and distributed.rank() == 0)
        with batches.evaluating(model):
            outputs = batches.run_model(model, shown, source, self.settings.source.needs_labels)
            return self.fit_batches(outputs, loader, self.generator, shared)[0]

    def fit_batches(
        self,
        outputs: Iterable[batches.Batch],
        loader: Any,
        generator: torch.Generator | None,
        shared: bool,
    ) -> tuple[Calibration, Data]:
        """The seam for callers that run the model over ``loader`` themselves. It is not public.

        Returns the evidence too.
        """
        placed = pipeline.placed(outputs, loader, self.settings)
        outcome, data = pipeline.run(Stream(self.settings), placed, generator, shared)
        return self.install(outcome), data

    def update(
        self, outputs: Outputs, labels: Labels | None = None, *, groups: ArrayLike | None = None
    ) -> None:
        """Accumulate a batch for ``compute``."""
        with backend.lasting_tensors():
            self._current_stream().add(batches.Batch(outputs, labels, groups), self.generator)

    def compute(self, *, sync: bool = True) -> Calibration:
        """Calibrate on every batch since ``reset``. With ``sync``, all ranks must call."""
        shared = sync and distributed.active()
        return self.install(pipeline.run(self._current_stream(), [], self.generator, shared)[0])

    def reset(self) -> None:
        """Forget the accumulated batches. The calibration stays."""
        self.waiting = None

    def forward(self, outputs: Outputs, groups: ArrayLike | None = None) -> Tensor:
        """Boolean prediction sets, shaped like the outputs. One logit gives two columns."""
        return prediction.sets(self.settings, self.current(), outputs, groups)

    def p_values(self, outputs: Outputs, groups: ArrayLike | None = None) -> Tensor:
        """A p-value for each label. The set at any α is ``p_values(outputs) > α``.

        They are for the clean label under an audit, ``"descent"`` and ``"last_crossing"``, and the
        noisy one under ``"standard"``. There are none with ``confidence``.
        """
        return prediction.p_values(self.settings, self.current(free="alpha"), outputs, groups)

    def names(self, sets: ArrayLike) -> list[list[Name]]:
        """The classes in each of ``[n, K]`` sets, by name, or by index if they have no names."""
        rows = read_sets(sets, self.noise.num_classes, self.dim)
        classes = self.classes or range(self.noise.num_classes)
        found: list[list[Name]] = [[] for _ in range(len(rows.values))]
        for row, column in rows.values.nonzero().tolist():
            found[row].append(classes[column])
        return found

    def extra_repr(self) -> str:
        state = "calibrated" if self.calibration else "not calibrated"
        name = self.settings.chosen_method().name
        classes = f", classes=[{listed(self.classes)}]" if self.classes else ""
        return f"{self.noise}, alpha={self.alpha}, {self.score}, {name!r}{classes}, {state}"

    def _current_stream(self) -> Stream:
        """The accumulated batches, unless they were taken in under other settings."""
        _ = self.settings.checked_method  # Settings that do not suit one another fail here.
        if self.waiting is None or self.waiting.size == 0:
            self.waiting = Stream(self.settings)
        elif not self.waiting.serves(self.settings):
            raise RuntimeError("The layer's settings changed since `update`. Call `reset` first.")
        # The next batch is read with today's `dim` and `ignore_index`.
        self.waiting.settings = self.settings
        return self.waiting
