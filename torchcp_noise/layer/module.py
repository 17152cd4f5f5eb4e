"""The post-hoc layer: model outputs in, prediction sets out."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..calibration.core import Calibration
from ..devices import backend, distributed
from ..evidence.protocol import Evidence
from ..inputs import batches
from ..inputs.arrays import IGNORE_INDEX
from ..inputs.pickling import State, Versioned, exported
from ..inputs.warnings import warn
from ..methods.method import Method
from ..noise.model import NoiseModel
from ..scores import Score
from . import fitting, prediction, saved
from .fitted import Fitted
from .settings import CHECKS, Settings
from .streams import Stream, new_stream


def _setting(name: str) -> Any:
    return property(lambda layer: getattr(layer.settings, name))


@exported
class ConformalLayer(Versioned, nn.Module):
    """Turns model outputs into sets that hold the clean label with probability 1 − α.

    The layer has no parameters or buffers. Its calibration follows ``.to(device)`` and travels in
    ``state_dict``, but no cast can round it and DDP does not broadcast over it.

    Args:
        noise: how the calibration labels were corrupted.
        alpha: the miscoverage rate. 0.1 asks for 90% coverage.
        score: ``"aps"``, ``"lac"``, ``"raps"``, ``"saps"``, ``"margin"``, a score object, or any
            callable from ``[n, K]`` logits to ``[n, K]`` scores that treats rows separately.
        method: a name, or an object that carries options, such as ``Asymptotic(order=2)``.
        confidence: make coverage hold for this calibration set with this probability, and not
            only on average. For ``"last_crossing"`` and ``"standard"``.
        inputs: ``"logits"`` or ``"probabilities"``. It is never guessed.
        dim: the class axis of the outputs.
        allow_empty: if false, an empty set gets the top class.
        ignore_index: rows with this label are left out.
        bins: summarize the scores in a sketch of this many bins, whose size does not grow with n.
        generator: the source of all random draws. Compiled code uses the global one instead.
    """

    noise: NoiseModel = _setting("noise")
    alpha: float = _setting("alpha")
    score: Score = _setting("score")
    method: Method | str = _setting("method")
    confidence: float | None = _setting("confidence")
    inputs: str = _setting("inputs")
    dim: int = _setting("dim")
    allow_empty: bool = _setting("allow_empty")
    ignore_index: int = _setting("ignore_index")
    bins: int | None = _setting("bins")
    generator: torch.Generator | None = _setting("generator")

    def __init__(
        self,
        noise: NoiseModel,
        *,
        alpha: float = 0.1,
        score: str | Score | Callable[[Tensor], Tensor] = "aps",
        method: str | Method = "asymptotic+",
        confidence: float | None = None,
        inputs: str = "logits",
        dim: int = 1,
        allow_empty: bool = True,
        ignore_index: int = IGNORE_INDEX,
        bins: int | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        settings = Settings.checked(
            noise=noise, alpha=alpha, score=score, method=method, confidence=confidence,
            inputs=inputs, dim=dim, allow_empty=allow_empty, ignore_index=ignore_index, bins=bins,
            generator=generator,
        )  # fmt: skip
        self.settings = settings.changed(method=settings.rule())
        if 0 <= self.ignore_index < noise.num_classes:
            warn(
                f"ignore_index={ignore_index} is one of the classes. Leaving rows out by their "
                "noisy label biases the correction, unless noise never moves a label to or from it."
            )
        self._fitted: Fitted | None = None
        self._stream: Stream | None = None
        self._device = backend.CPU

    def __setattr__(self, name: str, value: Any) -> None:
        if name in CHECKS:
            name, value = "settings", self.settings.changed(**{name: value})
        super().__setattr__(name, value)

    @property
    def calibration(self) -> Calibration | None:
        """The latest ``Calibration``, or None."""
        return self._fitted.calibration if self._fitted else None

    @calibration.setter
    def calibration(self, result: Calibration | None) -> None:
        self._fitted = None if result is None else Fitted(self.settings, result)

    def calibrate(self, outputs: Any, labels: Any) -> Calibration:
        """Calibrate on these outputs and noisy labels alone, in this process alone."""
        return self._install(fitting.from_outputs(self.settings, outputs, labels))

    def fit(
        self,
        model: Callable[..., Any],
        loader: Iterable[Any],
        *,
        progress: bool = True,
        sync: bool = True,
    ) -> Calibration:
        """Run the model over a loader of held-out data with noisy labels, and calibrate on that.

        Args:
            model: the network, without this layer. It runs in eval mode, which is then undone.
            loader: yields ``(inputs, labels, ...)``, or dicts with a ``"labels"`` entry.
            progress: show a progress bar.
            sync: under ``torch.distributed``, pool the rows of all ranks. All must then call.
        """
        shared = sync and distributed.active()
        model = distributed.unwrap_ddp(model, shared)
        shown = batches.progress_bar(loader, "Calibrating", progress and distributed.rank() == 0)
        with batches.evaluating(model):
            outputs = batches.run_model(model, shown)
            return self.fit_batches(outputs, loader, self.generator, shared)[0]

    def fit_batches(
        self,
        outputs: Iterable[batches.Batch],
        loader: Any,
        generator: torch.Generator | None,
        shared: bool,
    ) -> tuple[Calibration, Evidence]:
        """The seam for callers that run the model over ``loader`` themselves. It is not public."""
        settings = self.settings.changed(generator=generator)
        fitted, data = fitting.from_batches(
            settings, outputs, batches.unpadded_size(loader), shared
        )
        return self._install(fitted), data

    def update(self, outputs: Any, labels: Any) -> None:
        """Accumulate a batch for ``compute``."""
        with backend.lasting_tensors():
            values, labels, _ = fitting.read_batch(self.settings, outputs, labels)
            self._current_stream().add(values, labels, self.generator)

    def compute(self, *, sync: bool = True) -> Calibration:
        """Calibrate on every batch since ``reset``. With ``sync``, all ranks must call."""
        shared = sync and distributed.active()
        return self._install(fitting.from_stream(self.settings, self._current_stream(), shared)[0])

    def reset(self) -> None:
        """Forget the accumulated batches. The calibration stays."""
        self._stream = None

    def forward(self, outputs: Any) -> Tensor:
        """Boolean prediction sets, shaped like the outputs. One logit gives two columns."""
        return prediction.sets(self.settings, self._calibrated(), outputs)

    def p_values(self, outputs: Any) -> Tensor:
        """A p-value for each label. The set at any α is ``p_values(outputs) > α``.

        They are for the clean label under ``"last_crossing"``, and the noisy one under
        ``"standard"``.
        """
        return prediction.p_values(self.settings, self._calibrated(), outputs)

    def extra_repr(self) -> str:
        state = "calibrated" if self.calibration else "not calibrated"
        name = self.settings.rule().name
        return f"{self.noise}, alpha={self.alpha}, {self.score}, {name!r}, {state}"

    def _calibrated(self) -> Fitted:
        if self._fitted is None:
            raise RuntimeError(
                "This ConformalLayer is not calibrated. First call `calibrate(outputs, labels)`, "
                "`fit(model, loader)`, or `update` and then `compute`, or load a calibrated state."
            )
        return self._fitted

    def _current_stream(self) -> Stream:
        """The accumulated batches, unless they were taken in under other settings."""
        if self._stream is None or self._stream.size == 0:
            self._stream = new_stream(self.settings)
        elif not self._stream.serves(self.settings):
            raise RuntimeError("The layer's settings changed since `update`. Call `reset` first.")
        return self._stream

    def _install(self, fitted: Fitted) -> Calibration:
        self._fitted, self._device = fitted, fitted.calibration.threshold.device
        return fitted.calibration

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Learn where `fn` sends tensors, without letting it cast the threshold.
        device = self._fitted.calibration.threshold.device if self._fitted else self._device
        self._device = fn(torch.empty(0, dtype=torch.uint8, device=device)).device
        self._fitted = self._fitted and self._fitted.to(self._device)
        return self

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        for key, value in saved.encode(self.settings, self._fitted).items():
            destination[prefix + key] = value

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        if entries := saved.select(state_dict, prefix, missing_keys, unexpected_keys):
            self.settings, fitted = saved.decode(entries, self.settings)
            self._fitted = fitted and fitted.to(self._device)

    def pack(self) -> State:
        state = {**nn.Module.__getstate__(self), "_stream": self._stream and self._stream.pack()}
        return {**state, "_fitted": self._fitted and self._fitted.pack()}

    def unpack(self, state: State) -> None:
        nn.Module.__setstate__(self, state)
        self._fitted = state["_fitted"] and Fitted.unpacked(state["_fitted"])
        if waiting := state["_stream"]:
            self._stream = new_stream(waiting["settings"])
            self._stream.unpack(waiting)
