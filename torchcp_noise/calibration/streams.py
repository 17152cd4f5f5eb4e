"""Calibration data that arrives in batches, perhaps in several processes."""

import torch
from torch import Tensor

from ..devices import distributed
from ..devices.backend import CPU, wide_device
from ..evidence.agreement import BUCKETS, count_left_out
from ..inputs.arrays import working_dtype
from ..inputs.groups import union
from ..inputs.labels import LabelReader
from ..inputs.loaders.batches import Batch
from ..inputs.names import Names, Naming
from ..inputs.outputs import check_outputs, read_outputs, read_scores, unwrap
from ..inputs.pickling import State
from ..inputs.votes import VoteDraws
from ..methods.method import ClassWiseMethod, SamplesRows
from ..probabilities import top_of
from .examples import Examples
from .ranks import Shard, compare_shards
from .settings import Settings
from .sources import Gathered
from .stores import Layout, RowStore, SketchStore, Store

EMPTY = (
    "The calibration set is empty, or every label in it is marked as ignored. Pass labelled rows: "
    "to `calibrate`, to `fit`, or to `update` before `compute`."
)


def _added(total: Tensor | None, more: Tensor) -> Tensor:
    return more if total is None else total + more.to(total.device)


class Stream:
    """The rows seen so far. Reading the evidence leaves them as they are.

    The first rows decide the precision, the device, the columns' names and having groups.
    A stream that is not ``lasting`` is read at once, and need not copy its rows.
    """

    def __init__(self, settings: Settings, lasting: bool = True) -> None:
        self.settings, self._lasting = settings, lasting
        self.size, self.dtype, self.device = 0, torch.float32, CPU
        self.naming = Naming()
        self.groups: Names | None = None
        self._store: Store = RowStore(lasting) if settings.bins is None else SketchStore()
        self._left_out: Tensor | None = None
        self._totals: Tensor | None = None
        self._vote_draws: bytes | None = None

    def _layout(self) -> Layout:
        return Layout(self.settings, self.naming, self.dtype, self.device, self.groups)

    def serves(self, settings: Settings) -> bool:
        """Whether these settings would have taken in the rows just as they were."""

        def relevant(of: Settings) -> tuple[object, ...]:
            method = of.checked_method
            scoring = of.score, of.inputs, isinstance(method, ClassWiseMethod)
            sketch = of.bins and (of.bins, isinstance(method, SamplesRows))
            return of.source, scoring, of.declared, sketch

        return relevant(settings) == relevant(self.settings)

    def read(self, batch: Batch, draws: VoteDraws) -> tuple[Examples, Naming]:
        """A batch's checked rows, with columns in the stream's order, and those columns' names."""
        settings, size = self.settings, self.settings.noise.num_classes
        if settings.inputs == "scores":
            outputs, rows = batch.outputs, read_scores(batch.outputs, size)
        else:
            outputs = unwrap(batch.outputs)
            rows = read_outputs(outputs, size, settings.dim, settings.inputs)
        naming = self.naming if self.size else settings.source.naming(settings.declared, outputs)
        reader = LabelReader(size, naming, settings.ignore_index)
        labels, kept = settings.source.read_labels(rows, outputs, batch.labels, reader, draws)
        examples = Examples.of(rows, outputs, naming, labels, batch.groups, kept)
        kept = check_outputs(examples.values, settings.inputs, kept)
        if self.size and (batch.groups is None) != (self.groups is None):
            raise ValueError("Some batches have `groups` and others do not. Pass them with all.")
        return examples._replace(kept=kept), naming

    def add(self, batch: Batch, generator: torch.Generator | None) -> None:
        """Check a batch and take it in. A batch that is refused changes nothing."""
        draws, window, positions = VoteDraws(generator, self._vote_draws), batch.window, None
        try:
            examples, naming = self.read(batch, draws)
        except ValueError as error:
            if window is None:
                raise
            raise ValueError(f"In the batch from example {window.first}: {error}") from None
        self._vote_draws = draws.state
        if window is not None and window.end is not None:
            rows = torch.arange(len(examples.labels), device=examples.labels.device)
            positions = window.first + rows * batch.size // max(len(rows), 1)
            if window.first + batch.size > window.end:
                real = positions < window.end
                examples, positions = examples.select(real), positions[real]
            positions = positions if examples.kept is None else positions[examples.kept]
        counted = examples.counted()
        names = counted.groups and union([self.groups or (), counted.groups.names])
        if self.size == 0:
            self.naming = naming
            self.dtype, self.device = working_dtype(counted.values), counted.values.device
        if len(counted.labels):
            self._store.add(self._layout(), counted, positions, generator)
            self.size, self.groups = self.size + len(counted.labels), names
            if self._lasting:
                self._add_totals(counted.values, counted.labels.clamp(min=0))
        # Pixels and tokens without a label are padding, and no sign of a labeller who abstained.
        if examples.flat and examples.kept is not None and self.settings.inputs != "scores":
            chances = top_of(examples.values[~examples.kept], self.settings.inputs).chances
            self._left_out = _added(self._left_out, count_left_out(chances, examples.kept))

    def _add_totals(self, values: Tensor, labels: Tensor) -> None:
        """Two sums by which ranks that hold the very same rows know each other."""
        pair = torch.stack([values.amax(1), values.gather(1, labels[:, None])[:, 0]])
        top, own = pair.to(wide_device(self.device)).double().nan_to_num(neginf=0)
        numbers = labels.to(top.device).double()
        totals = torch.stack([numbers.sum(), top.sum() + own @ (numbers + 2).sqrt()])
        self._totals = _added(self._totals, totals)

    def evidence(self, generator: torch.Generator | None, shared: bool) -> Gathered:
        """The evidence of this process's rows or, if ``shared``, of every process's."""
        if not shared:
            if self.size == 0:
                raise ValueError(EMPTY)
            return self._store.evidence(self._layout(), generator)._replace(left_out=self._left_out)
        totals = (0.0, 0.0) if self._totals is None else self._totals.tolist()
        own = Shard(self.size, self.dtype, self.naming, self.groups, *totals)
        sizes, everyone = compare_shards(own)
        if everyone.size == 0:
            raise ValueError(EMPTY)
        if self.size == 0:
            self.dtype, self.device = everyone.dtype, distributed.transport()
            self.naming = everyone.naming
        layout = self._layout()._replace(groups=everyone.groups)
        store = self._store.pooled(layout, sizes)
        left_out = torch.zeros(BUCKETS + 1, dtype=torch.float64, device=wide_device(self.device))
        if self._left_out is not None and sizes[distributed.rank()]:
            left_out = self._left_out
        left_out = distributed.add_up(left_out)
        return store.evidence(layout, generator)._replace(left_out=left_out)

    def pack(self) -> State:
        """The stream as plain values, for a pickle."""
        names = ("settings", "size", "dtype", "device", "groups")
        state = {name: getattr(self, name) for name in names}
        state |= {"naming": tuple(self.naming), "totals": self._totals, "left_out": self._left_out}
        return {**state, "vote_draws": self._vote_draws, "store": self._store.pack()}

    @classmethod
    def unpacked(cls, state: State) -> "Stream":
        """From what ``pack`` returned."""
        stream = cls(state["settings"])
        stream.size, stream.dtype, stream.device = state["size"], state["dtype"], state["device"]
        stream.naming, stream.groups = Naming(*state["naming"]), state["groups"]
        stream._totals, stream._left_out = state["totals"], state["left_out"]
        stream._vote_draws = state.get("vote_draws")
        stream._store.unpack(stream._layout(), state["store"])
        return stream
