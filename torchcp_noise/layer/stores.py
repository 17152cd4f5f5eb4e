"""The two ways in which a stream keeps its rows: all of them, or as sketches."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..audit.checked import Checked
from ..audit.completed import Audit
from ..calibration.examples import Examples
from ..devices import backend, distributed, sorting
from ..evidence.bunched.cdf import exact_evidence
from ..evidence.grouped import Grouped, GroupedRows
from ..evidence.sketch import Sketch
from ..inputs.groups import Groups
from ..inputs.names import Name, Names
from ..noise.channel import Channel
from ..noise.model import NoiseModel
from .settings import Settings


class Basis(NamedTuple):
    """What all the rows of a stream share.

    ``noise`` is in the order of their columns, and ``channel`` is its copy on their device.
    """

    settings: Settings
    noise: NoiseModel
    channel: Channel
    dtype: torch.dtype
    device: torch.device
    groups: Names | None


class Store(Protocol):
    def add(
        self,
        basis: Basis,
        rows: Examples,
        positions: Tensor | None,
        generator: torch.Generator | None,
    ) -> None:
        """Take in checked rows. ``positions`` orders them among those of the other ranks."""

    def evidence(self, basis: Basis, generator: torch.Generator | None) -> Any:
        """What a method solves on."""

    def pooled(self, basis: Basis, sizes: list[int]) -> "Store":
        """A store of the rows of every rank whose entry in ``sizes`` is not zero."""

    def pack(self) -> Any:
        """Plain values, for a pickle."""

    def unpack(self, basis: Basis, state: Any) -> None:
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
        basis: Basis,
        rows: Examples,
        positions: Tensor | None,
        generator: torch.Generator | None,
    ) -> None:
        values, labels = rows.values, rows.labels
        if self._copies:  # The caller may reuse its buffers.
            values = values.to(basis.device, basis.dtype, copy=True)
            labels = labels.to(basis.device, copy=True)
        member_of = zeros = torch.zeros_like(labels)
        if rows.groups is not None:
            self._names = tuple(dict.fromkeys(self._names + rows.groups.names))
            member_of = rows.groups.renamed(self._names).to(basis.device)
        self._blocks.append(
            (values, labels, zeros if positions is None else positions.to(basis.device), member_of)
        )

    def _joined(self, basis: Basis) -> tuple[Tensor, ...]:
        """All rows, with their places in the basis's groups."""
        if not self._blocks:
            shape = (0, basis.noise.num_classes)
            none = torch.empty(0, dtype=torch.int64, device=basis.device)
            return torch.empty(shape, dtype=basis.dtype, device=basis.device), none, none, none
        if len(self._blocks) > 1:
            self._blocks = [tuple(torch.cat(parts) for parts in zip(*self._blocks, strict=True))]
        *rest, member_of = self._blocks[0]
        return *rest, Groups(self._names, member_of).renamed(
            basis.groups
        ) if basis.groups else member_of

    def evidence(self, basis: Basis, generator: torch.Generator | None) -> Any:
        (values, labels, _, member_of), settings = self._joined(basis), basis.settings
        groups = Groups(basis.groups, member_of) if basis.groups else None
        if isinstance(settings.noise, Audit):
            settings.noise.warn_of_gaps()
            scoring = settings.score, settings.inputs
            return Checked(settings.noise, values, labels, groups, scoring, generator)
        channel = basis.channel
        rows = exact_evidence(settings.scorer().sheet(values, labels, channel, generator), channel)
        return rows if groups is None else GroupedRows(rows, groups)

    def pooled(self, basis: Basis, sizes: list[int]) -> "RowStore":
        columns = [distributed.gather_rows(column, sizes) for column in self._joined(basis)]
        store, order = RowStore(copies=False), columns[2].argsort(stable=True)
        store.unpack(basis, ([tuple(column[order] for column in columns)], basis.groups or ()))
        return store

    def pack(self) -> Any:
        return self._blocks, self._names

    def unpack(self, basis: Basis, state: Any) -> None:
        self._blocks, self._names = list(state[0]), state[1]


def _blank(basis: Basis, sampled: bool = True) -> Sketch:
    settings = basis.settings
    assert settings.bins is not None
    sampled = sampled and settings.rule().needs_sample
    return Sketch(settings.bins, basis.channel, basis.dtype, basis.device, sampled)


class SketchStore:
    """Scores each batch as it comes, and keeps only a sketch for each group."""

    def __init__(self) -> None:
        self.sketches: dict[Name | None, Sketch] = {}

    def add(
        self,
        basis: Basis,
        rows: Examples,
        positions: Tensor | None,
        generator: torch.Generator | None,
    ) -> None:
        if distributed.active():
            generator = distributed.own_generator(generator, backend.wide_device(basis.device))
        scores = basis.settings.scorer()(rows.values.to(basis.device), basis.dtype, generator)
        parts: dict[Name | None, Any] = {None: slice(None)}
        if rows.groups is not None:
            members = sorting.stable_order(rows.groups.member_of.to(basis.device))
            parts = dict(zip(rows.groups.names, members.split(rows.groups.sizes()), strict=True))
        for name, part in parts.items():
            self.sketches[name] = self.sketches.get(name) or _blank(basis)
            self.sketches[name].add(scores[part], rows.labels.to(basis.device)[part], generator)

    def evidence(self, basis: Basis, generator: torch.Generator | None) -> Any:
        if basis.groups is None:
            return self.sketches[None]
        parts, whole = [self.sketches[name] for name in basis.groups], _blank(basis, sampled=False)
        for part in parts:
            whole.histogram.table += part.histogram.table
            whole.label_counts += part.label_counts
            whole.num_samples += part.num_samples
        return Grouped(basis.groups, parts, whole)

    def pooled(self, basis: Basis, sizes: list[int]) -> "SketchStore":
        store, counted = SketchStore(), self.sketches if sizes[distributed.rank()] else {}
        for name in basis.groups or (None,):
            own, merged = counted.get(name) or _blank(basis), _blank(basis)
            merged.histogram.table = distributed.add_up(own.histogram.table)
            merged.label_counts = distributed.add_up(own.label_counts)
            merged.num_samples = int(merged.label_counts.sum())
            # One rank's sample at a time, so that memory does not grow with the number of ranks.
            for source in range(len(sizes) if len(own.keys) else 0):
                only = [len(own.keys) * (index == source) for index in range(len(sizes))]
                parts = (own.keys, own.scores, own.labels)
                merged.offer(*(distributed.gather_rows(part, only) for part in parts))
            store.sketches[name] = merged
        return store

    def pack(self) -> Any:
        return {name: sketch.pack() for name, sketch in self.sketches.items()}

    def unpack(self, basis: Basis, state: Any) -> None:
        for name, packed in state.items():
            self.sketches[name] = _blank(basis)
            self.sketches[name].unpack(packed)
