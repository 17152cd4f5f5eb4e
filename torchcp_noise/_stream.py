"""Calibration data that arrives in batches, perhaps in several processes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from . import _distributed as distributed
from ._backend import CPU, wide_device
from ._outputs import check_not_nan, working_dtype
from .calibration.evidence import Evidence
from .calibration.signed_cdf import SignedCDF
from .calibration.sketch import Sketch
from .noise.channel import Channel, Uniform
from .scores import Custom, Ranked, Score


@dataclass(frozen=True)
class Scorer:
    """Turns checked ``[n, K]`` outputs into scores. ``by_class`` if the method tells them apart."""

    score: Score
    inputs: str
    by_class: bool

    def __call__(
        self, values: Tensor, dtype: torch.dtype, generator: torch.Generator | None
    ) -> Tensor:
        scores = self.score._apply(values, self.inputs, dtype, self.score._draws(values, generator))
        if isinstance(self.score, Custom):
            check_not_nan(scores, "score(logits)")
        return scores

    def signed_cdf(
        self, values: Tensor, labels: Tensor, channel: Channel, generator: torch.Generator | None
    ) -> SignedCDF:
        dtype = working_dtype(values)
        if isinstance(self.score, Ranked) and isinstance(channel, Uniform) and not self.by_class:
            draws = self.score._draws(values, generator)
            scores, columns = self.score._by_rank(values, labels, self.inputs, dtype, draws)
            return SignedCDF(scores, labels, channel, columns)
        return SignedCDF(self(values, dtype, generator), labels, channel)


class _Shard(NamedTuple):
    """What a rank tells the others of its rows. The totals ignore the order of the rows."""

    size: int
    dtype: torch.dtype
    label_total: float
    output_total: float

    def repeats(self, other: "_Shard") -> bool:
        same = (self.size, self.label_total) == (other.size, other.label_total)
        return same and math.isclose(self.output_total, other.output_total, rel_tol=1e-7)


class Stream:
    """The rows seen so far. Reading the evidence leaves them as they are."""

    def __init__(self, channel: Channel, scorer: Scorer) -> None:
        self.channel, self.scorer = channel, scorer
        self.size = 0
        # The first rows decide the precision and the device.
        self.dtype, self.device = torch.float32, CPU
        self._totals: Tensor | None = None

    def settings(self) -> tuple[object, ...]:
        """What the rows were taken in under."""
        return self.channel, self.scorer

    def add(
        self,
        values: Tensor,
        labels: Tensor,
        generator: torch.Generator | None,
        positions: Tensor | None = None,
    ) -> None:
        """Take in checked rows. ``positions`` orders them among those of the other ranks."""
        if len(labels) == 0:
            return
        if self.size == 0:
            self.dtype, self.device = working_dtype(values), values.device
        values, labels = values.to(self.device), labels.to(self.device)
        self._keep(values, labels, generator, positions)
        self.size += len(labels)
        pair = torch.stack([values.amax(1), values.gather(1, labels[:, None])[:, 0]])
        top, own = pair.to(wide_device(self.device)).double().nan_to_num(neginf=0)
        numbers = labels.to(top.device).double()
        totals = torch.stack([numbers.sum(), top.sum() + own @ (numbers + 2).sqrt()])
        self._totals = totals if self._totals is None else self._totals + totals

    def evidence(self, generator: torch.Generator | None, shared: bool) -> Evidence:
        """The evidence of this rank's rows or, if ``shared``, of every rank's."""
        if not shared:
            return self._evidence(generator)
        totals = (0.0, 0.0) if self._totals is None else self._totals.tolist()
        shards = distributed.gather_objects(_Shard(self.size, self.dtype, *totals))
        # Ranks that all read the same unsharded data must not multiply n.
        sizes = [
            0 if any(map(shard.repeats, shards[:index])) else shard.size
            for index, shard in enumerate(shards)
        ]
        dtypes = {shard.dtype for shard in shards if shard.size}
        if len(dtypes) > 1:
            raise ValueError("Some ranks hold float64 outputs and others do not. Use one dtype.")
        if self.size == 0:
            self.dtype, self.device = next(iter(dtypes), self.dtype), distributed.transport()
        return self._merged(sizes, generator)

    def _keep(
        self,
        values: Tensor,
        labels: Tensor,
        generator: torch.Generator | None,
        positions: Tensor | None,
    ) -> None:
        raise NotImplementedError

    def _evidence(self, generator: torch.Generator | None) -> Evidence:
        raise NotImplementedError

    def _merged(self, sizes: list[int], generator: torch.Generator | None) -> Evidence:
        raise NotImplementedError


class ExactStream(Stream):
    """Keeps the outputs, and scores them last, so that the batching cannot affect the draws."""

    def __init__(self, channel: Channel, scorer: Scorer) -> None:
        super().__init__(channel, scorer)
        self._blocks: list[tuple[Tensor, ...]] = []

    def _keep(
        self,
        values: Tensor,
        labels: Tensor,
        generator: torch.Generator | None,
        positions: Tensor | None,
    ) -> None:
        positions = torch.zeros_like(labels) if positions is None else positions.to(self.device)
        # Copies, since the caller may reuse its buffers.
        self._blocks.append((values.to(self.dtype, copy=True), labels.clone(), positions))

    def _joined(self) -> tuple[Tensor, ...]:
        if not self._blocks:
            shape = (0, self.channel.num_classes)
            none = torch.empty(0, dtype=torch.int64, device=self.device)
            return torch.empty(shape, dtype=self.dtype, device=self.device), none, none
        if len(self._blocks) > 1:
            self._blocks = [tuple(torch.cat(parts) for parts in zip(*self._blocks, strict=True))]
        return self._blocks[0]

    def _evidence(self, generator: torch.Generator | None) -> Evidence:
        values, labels, _ = self._joined()
        return self.scorer.signed_cdf(values, labels, self.channel, generator)

    def _merged(self, sizes: list[int], generator: torch.Generator | None) -> Evidence:
        values, labels, positions = (distributed.gather_rows(x, sizes) for x in self._joined())
        order = positions.argsort(stable=True)
        values, labels = values[order], labels[order]
        return self.scorer.signed_cdf(values, labels, self.channel, generator)


class SketchStream(Stream):
    """Scores each batch as it comes, and keeps only the sketch."""

    def __init__(self, channel: Channel, scorer: Scorer, bins: int, sampled: bool) -> None:
        super().__init__(channel, scorer)
        self._bins, self._sampled = bins, sampled
        self._sketch: Sketch | None = None

    def settings(self) -> tuple[object, ...]:
        return *super().settings(), self._bins, self._sampled

    def _blank(self) -> Sketch:
        return Sketch(self._bins, self.channel, self.dtype, self.device, self._sampled)

    def _keep(
        self,
        values: Tensor,
        labels: Tensor,
        generator: torch.Generator | None,
        positions: Tensor | None,
    ) -> None:
        if distributed.active():
            generator = distributed.own_generator(generator, wide_device(self.device))
        scores = self.scorer(values, self.dtype, generator)
        self._sketch = self._sketch or self._blank()
        self._sketch.add(scores, labels, generator)

    def _evidence(self, generator: torch.Generator | None) -> Evidence:
        return self._sketch or self._blank()

    def _merged(self, sizes: list[int], generator: torch.Generator | None) -> Evidence:
        merged = self._blank()
        own = self._sketch if self._sketch and sizes[distributed.rank()] else self._blank()
        merged.num_samples = sum(sizes)
        merged.histogram.table = distributed.add_up(own.histogram.table)
        merged.label_counts = distributed.add_up(own.label_counts)
        # One rank's sample at a time, so that memory does not grow with the number of ranks.
        for source in range(len(sizes) if self._sampled else 0):
            only = [len(own.keys) * (index == source) for index in range(len(sizes))]
            parts = (own.keys, own.scores, own.labels)
            merged.offer(*(distributed.gather_rows(part, only) for part in parts))
        return merged
