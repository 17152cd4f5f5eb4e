"""torchmetrics metrics for prediction sets. Each takes ``update(sets, labels)``.

Sets are boolean, as ``ConformalLayer`` returns them, and labels come in any form that it takes.
Every metric accepts ``dim``, ``ignore_index`` and ``classes`` as the layer does, and torchmetrics'
own options. With no rows, a metric is NaN.
"""

import hashlib
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from .calibration.examples import Examples
from .devices.backend import CPU, lasting_tensors, wide_device
from .inputs.arguments import flag, integer
from .inputs.arrays import IGNORE_INDEX
from .inputs.groups import read_groups
from .inputs.labels import LabelReader, read_labels
from .inputs.names import Name, Names, Naming, listed, read_classes
from .inputs.outputs import kept_rows, read_sets
from .inputs.types import ArrayLike, Classes, Labels
from .noise.channel import weighted_hits
from .noise.model import NoiseModel, check_noise

__all__ = [
    "ClassCoverage",
    "CleanCoverage",
    "Coverage",
    "EmptyRate",
    "GroupCoverage",
    "SetSize",
    "SingletonRate",
    "SizeStratifiedCoverage",
]


class _SetMetric(Metric):
    """A ratio of two integer counts, which no cast rounds and any number of processes sum."""

    is_differentiable = False
    full_state_update = False
    _needs_labels = True
    classes: Names | None = None
    total: Tensor
    rows: Tensor

    def __init__(
        self,
        *,
        dim: int = 1,
        ignore_index: int = IGNORE_INDEX,
        classes: Classes | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.classes = read_classes(classes)
        self.dim = integer(dim, "dim", -64, 63)
        self.ignore_index = integer(ignore_index, "ignore_index", -(1 << 63))
        self.num_classes: int | None = None
        self._add_counts({"total": (), "rows": ()})
        self._identify()

    def _identify(self, *settings: object) -> None:
        # A MetricCollection lets metrics share their state if it is equal after the first batch,
        # which counts can be by chance. This entry differs whenever the metrics do.
        text = repr(
            (type(self).__name__, self.dim, self.ignore_index, *settings, *(self.classes or ()))
        )
        digest = torch.tensor(list(hashlib.sha256(text.encode()).digest()[:8]))
        self.add_state("identity", digest, dist_reduce_fx="max")

    def _add_counts(self, shapes: dict[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            self.add_state(name, torch.zeros(shape, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, sets: ArrayLike, labels: Labels | None = None) -> None:
        """Take in a batch of sets and their labels."""
        self._update(sets, labels, None)

    def _update(self, sets: Any, labels: Any, groups: Any) -> None:
        rows = read_sets(sets, self.num_classes, self.dim)
        naming = Naming.of(read_classes(self.classes, rows.values.shape[1]), sets)
        reader = LabelReader(rows.values.shape[1], naming, self.ignore_index)
        if labels is not None:
            labels = read_labels(rows, sets, labels, reader, None)
            found = Examples.of(rows, sets, naming, labels, groups, kept_rows(labels)).counted()
        elif self._needs_labels:
            raise ValueError(f"{type(self).__name__} needs labels: call `update(sets, labels)`.")
        else:
            found = Examples.of(rows, sets, naming, rows.values[:, 0], None, None)
        with lasting_tensors():
            total, count = self._tally(found, naming)
            self.total = self.total + total.to(self.total.device)
            self.rows = self.rows + (
                count if isinstance(count, int) else count.to(self.rows.device)
            )

    def _tally(self, rows: Examples, naming: Naming) -> tuple[Tensor, Tensor | int]:
        return self._count(rows.values, rows.labels)

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, Tensor | int]:
        raise NotImplementedError

    def compute(self) -> Any:
        """The value over all rows since ``reset``."""
        return self.total.float() / self.rows.float()


def _hits(sets: Tensor, labels: Tensor) -> Tensor:
    return sets.gather(1, labels[:, None])[:, 0].long()


def _by_group(hits: Tensor, groups: Tensor, size: int) -> tuple[Tensor, Tensor]:
    zeros = hits.new_zeros(size)
    return zeros.scatter_add(0, groups, hits), zeros.scatter_add(0, groups, torch.ones_like(hits))


class Coverage(_SetMetric):
    """The share of sets that hold their label. For noisy labels, see ``CleanCoverage``.

    Examples:
        >>> sets = torch.tensor([[True, False, False], [True, True, False]])
        >>> tn.metrics.Coverage()(sets, [1, 1]).tolist()
        0.5
    """

    higher_is_better = True

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, int]:
        return _hits(sets, labels).sum(), len(sets)


class SetSize(_SetMetric):
    """The mean number of labels in a set. Labels are optional, and mark rows to leave out.

    Examples:
        >>> sets = torch.tensor([[True, False, False], [True, True, False]])
        >>> tn.metrics.SetSize()(sets).tolist()
        1.5
    """

    higher_is_better = False
    _needs_labels = False

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, int]:
        return sets.sum(), len(sets)


class SingletonRate(_SetMetric):
    """The share of sets with exactly one label. Labels are optional.

    Examples:
        >>> sets = torch.tensor([[True, False, False], [True, True, False]])
        >>> tn.metrics.SingletonRate()(sets).tolist()
        0.5
    """

    higher_is_better = True
    _needs_labels = False

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, int]:
        return (sets.sum(1) == 1).sum(), len(sets)


class EmptyRate(_SetMetric):
    """The share of empty sets. Labels are optional.

    Examples:
        >>> sets = torch.tensor([[True, False, False], [True, True, False]])
        >>> tn.metrics.EmptyRate()(sets).tolist()
        0.0
    """

    higher_is_better = False
    _needs_labels = False

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, int]:
        return (~sets.any(1)).sum(), len(sets)


class Worst(NamedTuple):
    """The class or group with the least coverage, and how many rows that rests on."""

    name: Name
    coverage: float
    rows: int


class _PartCoverage(_SetMetric):
    """Coverage in each of several parts. With ``worst``, ``compute`` gives the least alone."""

    _least = False

    def _divide(self, size: int, worst: bool, *settings: object) -> None:
        self._least = flag(worst, "worst")
        self._add_counts({"total": (size,), "rows": (size,)})
        self._identify(*settings)

    def _names(self) -> Sequence[Name]:
        raise NotImplementedError

    def compute(self) -> Tensor:
        """The coverage of each part, or the least among those that have rows."""
        values: Tensor = super().compute()
        return values[values.nan_to_num(2).argmin()] if self._least else values

    def worst(self) -> Worst:
        """The least covered part. As with ``compute``, every process must call."""
        with self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self.sync_on_compute):
            values, rows = self.total.float() / self.rows.float(), self.rows
        place = int(values.nan_to_num(2).argmin())
        return Worst(self._names()[place], float(values[place]), int(rows[place]))


class GroupCoverage(_PartCoverage):
    """Coverage within each group, in their order. It takes ``update(sets, labels, groups)``.

    Args:
        groups: the groups' names, or their number if they are 0, 1, 2 and so on.
        worst: compute the least coverage alone, which can be logged.

    Examples:
        >>> sets = torch.tensor([[True, False, False], [True, True, False]])
        >>> tn.metrics.GroupCoverage(["a", "b"])(sets, [1, 1], ["a", "b"]).tolist()
        [0.0, 1.0]
    """

    def __init__(self, groups: ArrayLike, *, worst: bool = False, **options: Any) -> None:
        super().__init__(**options)
        listing = (
            list(range(integer(groups, "groups", 1))) if isinstance(groups, Integral) else groups
        )
        found = read_groups(listing, (len(listing),), CPU)
        self.groups = tuple(found.names[place] for place in found.member_of.tolist())
        if len(found.names) < len(self.groups):
            raise ValueError("`groups` must name each group once, and not the group of each row.")
        self._divide(len(self.groups), worst, self.groups)

    def update(
        self, sets: ArrayLike, labels: Labels | None = None, groups: ArrayLike | None = None
    ) -> None:
        """Take in a batch of sets, their labels and their groups."""
        self._update(sets, labels, groups)

    def _names(self) -> Sequence[Name]:
        return self.groups

    def _tally(self, rows: Examples, naming: Naming) -> tuple[Tensor, Tensor]:
        if rows.groups is None:
            raise ValueError("GroupCoverage needs groups: call `update(sets, labels, groups)`.")
        if unknown := [name for name in rows.groups.names if name not in self.groups]:
            raise ValueError(
                f"The metric was not made with the groups {listed(unknown)}. Add them."
            )
        hits = _hits(rows.values, rows.labels)
        return _by_group(hits, rows.groups.renamed(self.groups), len(self.groups))


class ClassCoverage(_PartCoverage):
    """``[K]`` coverage among the rows of each label or, with ``worst``, the least of them.

    Examples:
        >>> sets = torch.tensor([[True, False, False], [True, True, False]])
        >>> tn.metrics.ClassCoverage(3)(sets, [0, 2]).tolist()
        [1.0, nan, 0.0]
    """

    def __init__(
        self, num_classes: int | None = None, *, worst: bool = False, **options: Any
    ) -> None:
        super().__init__(**options)
        self.num_classes = size = LabelReader.checked(num_classes, self.classes).num_classes
        self._divide(size, worst)

    def _names(self) -> Sequence[Name]:
        return self.classes or range(len(self.rows))

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        return _by_group(_hits(sets, labels), labels, sets.shape[1])


class SizeStratifiedCoverage(_SetMetric):
    """Coverage among the sets of each range of sizes.

    Args:
        edges: the largest size in each stratum but the last. The default gives the five strata
            0–1, 2–3, 4–10, 11–100, and 101 or more.

    Examples:
        >>> sets = torch.tensor([[True, False, False], [True, True, False]])
        >>> tn.metrics.SizeStratifiedCoverage([1])(sets, [1, 1]).tolist()
        [0.0, 1.0]
    """

    def __init__(self, edges: Sequence[int] = (1, 3, 10, 100), **options: Any) -> None:
        super().__init__(**options)
        self.edges = [integer(edge, "edges", 0) for edge in edges]
        if self.edges != sorted(set(self.edges)):
            raise ValueError(f"`edges` must increase, but got {self.edges}.")
        self._add_counts({"total": (len(self.edges) + 1,), "rows": (len(self.edges) + 1,)})
        self._identify(self.edges)

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        strata = torch.bucketize(sets.sum(1), torch.tensor(self.edges, device=CPU).to(sets.device))
        return _by_group(_hits(sets, labels), strata, len(self.edges) + 1)


class CleanCoverage(_SetMetric):
    """Coverage of the true label, estimated from noisy labels and the noise model.

    The estimate is unbiased, so it can fall outside [0, 1]. ``compute`` returns it, and
    ``standard_error`` says how far to trust it.

    Examples:
        >>> sets = logits.softmax(1) > 0.05
        >>> estimate = tn.metrics.CleanCoverage(noise)(sets, noisy_labels)
        >>> bool(abs(estimate - tn.metrics.Coverage()(sets, true_labels)) < 0.03)
        True
    """

    higher_is_better = True

    def __init__(self, noise: NoiseModel, **options: Any) -> None:
        super().__init__(**options)
        self.noise = check_noise(noise)
        self.num_classes, self.classes = (
            noise.num_classes,
            self.classes or noise.naming.declared_classes,
        )
        # Sums of hits and of their squares, each as a whole part and 2^-32ths.
        self._add_counts({"total": (2, 2)})
        dense = not noise.channel.uniform
        self._identify(noise.epsilon, dense and noise.matrix.detach().cpu().numpy().tobytes())

    def _tally(self, rows: Examples, naming: Naming) -> tuple[Tensor, int]:
        sets, device = rows.values, wide_device(rows.values.device)
        channel = self.noise.aligned(naming).channel.to(device)
        hits = weighted_hits(channel, sets.to(device), rows.labels.to(device))
        sums = torch.stack([hits.sum(), hits.square().sum()])
        return torch.stack([sums.trunc(), (sums.frac() * 2**32).round()]).long(), len(sets)

    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        device = wide_device(self.total.device)
        total, rows = self.total.to(device).double(), self.rows.to(device).double()
        mean, square = (total[0] + total[1] / 2**32) / rows
        return mean, square, rows

    def compute(self) -> Tensor:
        """The estimate over all rows since ``reset``."""
        return self._moments()[0].float().to(self.total.device)

    def standard_error(self) -> Tensor:
        """The standard error of the estimate. As with ``compute``, every process must call."""
        with self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self.sync_on_compute):
            mean, square, rows = self._moments()
        return ((square - mean**2).clamp(min=0) / (rows - 1)).sqrt().float().to(self.total.device)
