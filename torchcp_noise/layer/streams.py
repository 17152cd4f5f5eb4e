"""Calibration data that arrives in batches, perhaps in several processes."""

import torch
from torch import Tensor

from ..devices import distributed
from ..devices.backend import CPU, wide_device
from ..evidence.protocol import Evidence
from ..evidence.sketch import Sketch
from ..inputs.outputs import working_dtype
from ..inputs.pickling import State
from .ranks import Shard, compare_shards
from .settings import Settings


class Stream:
    """The rows seen so far. Reading the evidence leaves them as they are."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.channel, self.scorer = settings.noise.channel, settings.scorer()
        self.size = 0
        # The first rows decide the precision and the device.
        self.dtype, self.device = torch.float32, CPU
        self._totals: Tensor | None = None

    def serves(self, settings: Settings) -> bool:
        """Whether these settings would have taken in the rows just as they were."""

        def relevant(of: Settings) -> tuple[object, ...]:
            return of.noise.channel, of.scorer(), of.bins, of.bins and of.rule().needs_sample

        return relevant(settings) == relevant(self.settings)

    def pack(self) -> State:
        """The stream as plain values, for a pickle."""
        names = ("settings", "size", "dtype", "device")
        return {"totals": self._totals, **{name: getattr(self, name) for name in names}}

    def unpack(self, state: State) -> None:
        """Take up what ``pack`` returned."""
        self.size, self.dtype, self.device = state["size"], state["dtype"], state["device"]
        self._totals = state["totals"]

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
        sizes, dtype = compare_shards(Shard(self.size, self.dtype, *totals))
        if self.size == 0:
            self.dtype, self.device = dtype, distributed.transport()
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

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._blocks: list[tuple[Tensor, ...]] = []

    def pack(self) -> State:
        return {**super().pack(), "blocks": self._blocks}

    def unpack(self, state: State) -> None:
        super().unpack(state)
        self._blocks = list(state["blocks"])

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

    def __init__(self, settings: Settings, bins: int) -> None:
        super().__init__(settings)
        self._bins, self._sampled = bins, settings.rule().needs_sample
        self._sketch: Sketch | None = None

    def pack(self) -> State:
        return {**super().pack(), "sketch": self._sketch and self._sketch.pack()}

    def unpack(self, state: State) -> None:
        super().unpack(state)
        if state["sketch"]:
            self._sketch = self._blank()
            self._sketch.unpack(state["sketch"])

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


def new_stream(settings: Settings) -> Stream:
    """An empty stream of the kind that the settings ask for."""
    return ExactStream(settings) if settings.bins is None else SketchStream(settings, settings.bins)
