"""The post-hoc layer: model outputs in, prediction sets out."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from . import _backend as backend
from . import _batches as batches
from . import _distributed as distributed
from . import _state
from ._arguments import choice, flag, miscoverage, random_source, whole
from ._outputs import (
    INPUTS,
    Rows,
    attach_labels,
    check_outputs,
    read_outputs,
)
from ._stream import ExactStream, Scorer, SketchStream, Stream
from ._tensors import IGNORE_INDEX
from ._warnings import warn
from .calibration.core import Calibration, solve
from .calibration.evidence import Evidence
from .calibration.method import Method, Problem, PValues
from .calibration.registry import resolve_method
from .calibration.sketch import MAX_BINS, MIN_BINS
from .noise.model import NoiseModel, check_noise
from .scores import Score, resolve_score


class ConformalLayer(nn.Module):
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
        self.noise = check_noise(noise)
        self.alpha = miscoverage(alpha)
        self.score = resolve_score(score)
        self.method, self.confidence = resolve_method(method, confidence)
        self.inputs = choice(inputs, "inputs", INPUTS)
        self.dim = whole(dim, "dim", -64, 63)
        self.allow_empty = flag(allow_empty, "allow_empty")
        self.ignore_index = whole(ignore_index, "ignore_index", -(1 << 63))
        self.bins = None if bins is None else whole(bins, "bins", MIN_BINS, MAX_BINS)
        self.generator = random_source(generator)
        if 0 <= self.ignore_index < noise.num_classes:
            warn(
                f"ignore_index={ignore_index} is one of the classes. Leaving rows out by their "
                "noisy label biases the correction, unless noise never moves a label to or from it."
            )
        self._calibration: Calibration | None = None
        self._p_values: PValues | None = None
        self._device = backend.CPU
        self._stream = self._new_stream()

    @property
    def calibration(self) -> Calibration | None:
        """The latest ``Calibration``, or None."""
        return self._calibration

    @calibration.setter
    def calibration(self, result: Calibration | None) -> None:
        self._calibration, self._p_values = result, None

    def calibrate(self, outputs: Any, labels: Any) -> Calibration:
        """Calibrate on these outputs and noisy labels alone, in this process alone."""
        with backend.lasting_tensors():
            values, labels, _ = self._read(outputs, labels)
            if self.bins is None:
                channel = self.noise._channel
                data: Evidence = self._scorer().signed_cdf(values, labels, channel, self.generator)
            else:
                stream = self._new_stream()
                stream.add(values, labels, self.generator)
                data = stream.evidence(self.generator, shared=False)
            return self._commit(data, values.device, self.generator, shared=False)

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
            return self._fit(outputs, batches.unpadded_size(loader), self.generator, shared)[0]

    def update(self, outputs: Any, labels: Any) -> None:
        """Accumulate a batch for ``compute``."""
        with backend.lasting_tensors():
            values, labels, _ = self._read(outputs, labels)
            self._current_stream().add(values, labels, self.generator)

    def compute(self, *, sync: bool = True) -> Calibration:
        """Calibrate on every batch since ``reset``. With ``sync``, all ranks must call."""
        shared = sync and distributed.active()
        with backend.lasting_tensors():
            stream = self._current_stream()
            data = stream.evidence(self.generator, shared)
            return self._commit(data, stream.device, self.generator, shared)

    def reset(self) -> None:
        """Forget the accumulated batches. The calibration stays."""
        self._stream = self._new_stream()

    def forward(self, outputs: Any) -> Tensor:
        """Boolean prediction sets, shaped like the outputs. One logit gives two columns."""
        threshold = self._calibrated().threshold
        rows, draws, unusable = self._prepare(outputs)
        threshold = backend.deliver(threshold, rows.values.device)
        # Scoring in the precision of the calibration keeps ties with the threshold intact.
        sets = self.score._apply(rows.values, self.inputs, threshold.dtype, draws, threshold)
        if unusable is not None:
            sets = sets | unusable
        if not self.allow_empty:
            top = rows.values.argmax(1, keepdim=True)
            sets = sets.scatter(1, top, sets.gather(1, top) | ~sets.any(1, keepdim=True))
        return rows.restore(sets)

    def p_values(self, outputs: Any) -> Tensor:
        """A p-value for each label. The set at any α is ``p_values(outputs) > α``.

        They are for the clean label under ``"last_crossing"``, and the noisy one under
        ``"standard"``.
        """
        calibration = self._calibrated()
        if self._p_values is None:
            raise ValueError(
                f"This calibration by {calibration.method!r} has no p-values. They need "
                "method='last_crossing' or 'standard', without `confidence`."
            )
        rows, draws, unusable = self._prepare(outputs)
        points, values = (backend.deliver(part, rows.values.device) for part in self._p_values)
        scores = self.score._apply(rows.values, self.inputs, points.dtype, draws)
        result = values[torch.searchsorted(points, scores)].masked_fill_(scores.isnan(), 1)
        return rows.restore(result if unusable is None else result.masked_fill_(unusable, 1))

    def extra_repr(self) -> str:
        state = "calibrated" if self.calibration else "not calibrated"
        return f"{self.noise}, alpha={self.alpha}, {self.score}, {self._rule()[0].name!r}, {state}"

    def _calibrated(self) -> Calibration:
        if self.calibration is None:
            raise RuntimeError(
                "This ConformalLayer is not calibrated. First call `calibrate(outputs, labels)`, "
                "`fit(model, loader)`, or `update` and then `compute`, or load a calibrated state."
            )
        return self.calibration

    def _prepare(self, outputs: Any) -> tuple[Rows, Tensor, Tensor | None]:
        """Rows to predict on, their draws, and which rows have no scores, if that is unchecked."""
        rows = read_outputs(outputs, self.noise.num_classes, self.dim, self.inputs)
        unusable = None
        if backend.on_host(rows.values):
            check_outputs(rows.values, self.inputs)
        else:
            # Raising would need a read from the device, so such rows get every label.
            unusable = ~rows.values.amax(1, keepdim=True).isfinite()
        generator = None if torch.compiler.is_compiling() else self.generator
        return rows, self.score._draws(rows.values, generator), unusable

    def _read(self, outputs: Any, labels: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Checked ``[n, K]`` outputs and ``[n]`` labels, and the mask of the rows they are."""
        rows = read_outputs(outputs, self.noise.num_classes, self.dim, self.inputs)
        labels, kept = attach_labels(rows, labels, self.ignore_index)
        check_outputs(rows.values, self.inputs, kept)
        if kept is None:
            return rows.values, labels, torch.ones_like(labels, dtype=torch.bool)
        return rows.values[kept], labels[kept], kept

    def _rule(self) -> tuple[Method, float | None]:
        # Checked on each use, since the attributes may have been set since construction.
        return resolve_method(self.method, self.confidence)

    def _scorer(self) -> Scorer:
        return Scorer(self.score, self.inputs, self._rule()[0].needs_all_rows)

    def _new_stream(self) -> Stream:
        if self.bins is None:
            return ExactStream(self.noise._channel, self._scorer())
        method = self._rule()[0]
        if method.needs_all_rows:
            raise ValueError(
                f"Method {method.name!r} needs every row, so it cannot use `bins`. Pass "
                "bins=None, or use a marginal method."
            )
        return SketchStream(self.noise._channel, self._scorer(), self.bins, method.needs_sample)

    def _current_stream(self) -> Stream:
        """The accumulated batches, unless they were taken in under other settings."""
        fresh = self._new_stream()
        if self._stream.size == 0:
            self._stream = fresh
        elif self._stream.settings() != fresh.settings():
            raise RuntimeError("The layer's settings changed since `update`. Call `reset` first.")
        return self._stream

    def _fit(
        self,
        outputs: Iterable[batches.Batch],
        unpadded: int | None,
        generator: torch.Generator | None,
        shared: bool,
    ) -> tuple[Calibration, Evidence]:
        """Calibrate on batches, of which only the first ``unpadded`` examples count."""
        stream, seen = self._new_stream(), 0
        with distributed.failing_together(shared):
            for batch in outputs:
                with backend.lasting_tensors():
                    try:
                        values, labels, kept = self._read(batch.outputs, batch.labels)
                    except ValueError as error:
                        raise ValueError(f"In the batch from example {seen}: {error}") from None
                    positions = None
                    if unpadded is not None:
                        positions = seen + kept.nonzero()[:, 0] * batch.size // len(kept)
                        real = positions < unpadded
                        values, labels, positions = values[real], labels[real], positions[real]
                    stream.add(values, labels, generator, positions)
                seen += batch.size
        with backend.lasting_tensors():
            data = stream.evidence(generator, shared)
            return self._commit(data, stream.device, generator, shared), data

    def _commit(
        self, data: Evidence, device: torch.device, generator: torch.Generator | None, shared: bool
    ) -> Calibration:
        """Solve, and only then replace the calibration."""
        method, confidence = self._rule()
        problem = Problem(data, self.noise, miscoverage(self.alpha), confidence, generator)
        with distributed.failing_together(shared):
            result, table = solve(method, problem), method._p_values(problem)
        if shared:
            # Ranks have their own generators, so only a broadcast makes them agree to the bit.
            on_cpu = table and PValues(*(part.cpu() for part in table))
            result, table = distributed.object_from_first_rank((result._to(backend.CPU), on_cpu))
        self._install(result, table, device)
        return self._calibrated()

    def _install(
        self, result: Calibration | None, table: PValues | None, device: torch.device
    ) -> None:
        with backend.lasting_tensors():
            self.calibration = result and result._to(device)
            self._p_values = table and PValues(*(backend.deliver(x, device) for x in table))
        self._device = device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Learn where `fn` sends tensors, without letting it cast the threshold.
        device = self.calibration.threshold.device if self.calibration else self._device
        probe = fn(torch.empty(0, dtype=torch.uint8, device=device))
        self._install(self.calibration, self._p_values, probe.device)
        return self

    def _identity(self) -> dict[str, Any]:
        return _state.identity(self.score, self.inputs, self.noise.num_classes)

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        method, confidence = self._rule()
        settings = (self.noise, self.alpha, method, confidence, self.allow_empty)
        state = _state.State(*settings, self.calibration, self._p_values)
        for key, value in _state.encode(state, self._identity()).items():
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
        entries = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        if "format_version" in entries:
            _state.check_version(entries["format_version"])
        unexpected_keys.extend(prefix + key for key in entries if key not in _state.KEYS)
        if missing := [prefix + key for key in _state.KEYS if key not in entries]:
            missing_keys.extend(missing)
            return
        with backend.lasting_tensors():
            state = _state.decode(entries, self._identity())
        if (state.alpha, state.confidence) != (self.alpha, self.confidence):
            warn(
                f"The saved layer has alpha={state.alpha} and confidence={state.confidence}, which "
                f"replace this layer's alpha={self.alpha} and confidence={self.confidence}."
            )
        self.noise, self.alpha, self.method, self.confidence, self.allow_empty = state[:5]
        self._install(state.calibration, state.p_values, self._device)
