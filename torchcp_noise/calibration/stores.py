"""The two ways in which a stream keeps its rows: all of them, or as sketches."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..devices import backend, distributed, sorting
from ..evidence.grouped import Grouped
from ..evidence.sketch import Sketch
from ..inputs.groups import Groups
from ..inputs.names import Name, Names, Naming
from ..inputs.warnings import NoiseMismatchWarning, warn
from ..methods.method import IgnoresNoise, SamplesRows
from ..noise.model import NoiseModel
from ..probabilities import Top, top_of
from .examples import Examples
from .settings import Settings
from .sources import Gathered, Scoring


class Layout(NamedTuple):
    """What all the rows of a stream share."""

    settings: Settings
    naming: Naming
    dtype: torch.dtype
    device: torch.device
    groups: Names | None


class Store(Protocol):
    def add(
        self,
        layout: Layout,
        rows: Examples,
        positions: Tensor | None,
        generator: torch.Generator | None,
    ) -> None:
        """Take in checked rows. ``positions`` orders them among those of the other ranks."""

    def evidence(self, layout: Layout, generator: torch.Generator | None) -> Gathered:
        """What a method solves on."""

    def pooled(self, layout: Layout, sizes: list[int]) -> "Store":
        """A store of the rows of every rank whose entry in ``sizes`` is not zero."""

    def pack(self) -> Any:
        """Plain values, for a pickle."""

    def unpack(self, layout: Layout, state: Any) -> None:
        """Take up what ``pack`` returned."""


class RowStore:
    """Keeps the outputs, and scores them last, so that the batching cannot affect the draws."""

    def __init__(self, copies: bool) -> None:
        self._copies = copies
        # Outputs, labels, positions, and places in `_names`, which are in order of appearance.
        self._blocks: list[tuple[Tensor, ...]] = []
        self._names: Names = ()

    def add(
        self,
        layout: Layout,
        rows: Examples,
        positions: Tensor | None,
        generator: torch.Generator | None,
    ) -> None:
        values, labels = rows.values, rows.labels
        if self._copies:  # The caller may reuse its buffers.
            values = values.to(layout.device, layout.dtype, copy=True)
            labels = labels.to(layout.device, copy=True)
        member_of = zeros = torch.zeros_like(labels)
        if rows.groups is not None:
            self._names = tuple(dict.fromkeys(self._names + rows.groups.names))
            member_of = rows.groups.renamed(self._names).to(layout.device)
        positions = zeros if positions is None else positions.to(layout.device)
        self._blocks.append((values, labels, positions, member_of))

    def _joined(self, layout: Layout) -> tuple[Tensor, ...]:
        """All rows, with their places in the layout's groups."""
        if not self._blocks:
            shape = (0, layout.settings.noise.num_classes)
            none = torch.empty(0, dtype=torch.int64, device=layout.device)
            return torch.empty(shape, dtype=layout.dtype, device=layout.device), none, none, none
        if len(self._blocks) > 1:
            self._blocks = [tuple(torch.cat(parts) for parts in zip(*self._blocks, strict=True))]
        *rest, member_of = self._blocks[0]
        if layout.groups:
            member_of = Groups(self._names, member_of).renamed(layout.groups)
        return *rest, member_of

    def evidence(self, layout: Layout, generator: torch.Generator | None) -> Gathered:
        (values, labels, _, member_of), settings = self._joined(layout), layout.settings
        rows = Examples(values, labels, Groups(layout.groups, member_of) if layout.groups else None)
        scoring = Scoring(settings.score, settings.inputs, settings.checked_method, generator)
        return settings.source.evidence(rows, layout.naming, scoring)

    def pooled(self, layout: Layout, sizes: list[int]) -> "RowStore":
        columns = [distributed.gather_rows(column, sizes) for column in self._joined(layout)]
        store, order = RowStore(copies=False), columns[2].argsort(stable=True)
        store.unpack(layout, ([tuple(column[order] for column in columns)], layout.groups or ()))
        return store

    def pack(self) -> Any:
        return self._blocks, self._names

    def unpack(self, layout: Layout, state: Any) -> None:
        self._blocks, self._names = list(state[0]), state[1]


class SketchStore:
    """Scores each batch as it comes, and keeps only a sketch for each group."""

    def __init__(self) -> None:
        self.sketches: dict[Name | None, Sketch] = {}
        self._aligned: NoiseModel | None = None

    def _noise(self, layout: Layout) -> NoiseModel:
        """T, in the order of the stream's columns."""
        noise = layout.settings.noise
        assert isinstance(noise, NoiseModel)
        self._aligned = self._aligned or noise.aligned(layout.naming)
        return self._aligned

    def _blank(self, layout: Layout, sampled: bool = True) -> Sketch:
        bins, channel = layout.settings.bins, self._noise(layout).channel
        assert bins is not None
        sampled = sampled and isinstance(layout.settings.checked_method, SamplesRows)
        return Sketch(bins, channel, layout.dtype, layout.device, sampled)

    def add(
        self,
        layout: Layout,
        rows: Examples,
        positions: Tensor | None,
        generator: torch.Generator | None,
    ) -> None:
        if distributed.active():
            generator = distributed.own_generator(generator, backend.wide_device(layout.device))
        values, labels = rows.values.to(layout.device), rows.labels.to(layout.device)
        scores = layout.settings.score.for_calibration(
            values, layout.settings.inputs, layout.dtype, generator
        )
        classes, chances = top_of(values, layout.settings.inputs)
        parts: dict[Name | None, Any] = {None: slice(None)}
        if rows.groups is not None:
            members = sorting.stable_order(rows.groups.member_of.to(layout.device))
            parts = dict(zip(rows.groups.names, members.split(rows.groups.sizes()), strict=True))
        for name, part in parts.items():
            sketch = self.sketches[name] = self.sketches.get(name) or self._blank(layout)
            sketch.add(scores[part], labels[part], generator)
            sketch.agreement().add(Top(classes[part], chances[part]), labels[part])

    def evidence(self, layout: Layout, generator: torch.Generator | None) -> Gathered:
        noise = self._noise(layout)
        if noise.needs_cap and not isinstance(layout.settings.checked_method, IgnoresNoise):
            warn(
                "With `bins`, the layer keeps no rows to cap an estimate of T by, and one that is "
                "not capped can lose coverage. Pass `noise.capped(outputs, labels)`, with a few "
                "thousand held-out rows.",
                NoiseMismatchWarning,
            )
        if layout.groups is None:
            return Gathered(self.sketches[None], noise, self.sketches[None])
        parts = [self.sketches[name] for name in layout.groups]
        pooled = self._blank(layout, sampled=False)
        for part in parts:
            pooled.add_sums(part.sums())
        return Gathered(Grouped(layout.groups, parts), noise, pooled)

    def pooled(self, layout: Layout, sizes: list[int]) -> "SketchStore":
        store, counted = SketchStore(), self.sketches if sizes[distributed.rank()] else {}
        for name in layout.groups or (None,):
            own, merged = counted.get(name) or self._blank(layout), self._blank(layout)
            merged.add_sums([distributed.add_up(part) for part in own.sums()])
            # One rank's sample at a time, so that memory does not grow with the number of ranks.
            for source in range(len(sizes) if len(own.keys) else 0):
                only = [len(own.keys) * (index == source) for index in range(len(sizes))]
                parts = (own.keys, own.scores, own.labels)
                merged.offer(*(distributed.gather_rows(part, only) for part in parts))
            store.sketches[name] = merged
        return store

    def pack(self) -> Any:
        return {name: sketch.pack() for name, sketch in self.sketches.items()}

    def unpack(self, layout: Layout, state: Any) -> None:
        for name, packed in state.items():
            self.sketches[name] = self._blank(layout)
            self.sketches[name].unpack(packed)
