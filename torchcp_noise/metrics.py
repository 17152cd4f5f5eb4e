"""torchmetrics metrics for prediction sets. Each takes ``update(sets, labels)``.

Sets are boolean, as ``ConformalLayer`` returns them, and labels come in any form that it takes.
Every metric accepts ``dim`` and ``ignore_index`` as the layer does, and torchmetrics' own options.
With no rows, a metric is NaN.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from .devices.backend import CPU, lasting_tensors, wide_device
from .inputs.arguments import whole
from .inputs.arrays import IGNORE_INDEX, as_tensor
from .inputs.outputs import attach_labels, to_rows
from .noise.channel import Dense, weighted_hits
from .noise.model import NoiseModel, check_noise

__all__ = [
    "ClassCoverage",
    "CleanCoverage",
    "Coverage",
    "EmptyRate",
    "SetSize",
    "SingletonRate",
    "SizeStratifiedCoverage",
]


class _SetMetric(Metric):
    """A ratio of two integer counts, which no cast rounds and any number of processes sum."""

    is_differentiable = False
    full_state_update = False
    _needs_labels = True
    total: Tensor
    rows: Tensor

    def __init__(self, *, dim: int = 1, ignore_index: int = IGNORE_INDEX, **options: Any) -> None:
        super().__init__(**options)
        self.dim = whole(dim, "dim", -64, 63)
        self.ignore_index = whole(ignore_index, "ignore_index", -(1 << 63))
        self.num_classes: int | None = None
        self._add_counts({"total": (), "rows": ()})
        self._identify()

    def _identify(self, *settings: object) -> None:
        # A MetricCollection lets metrics share their state if it is equal after the first batch,
        # which counts can be by chance. This entry differs whenever the metrics do.
        text = repr((type(self).__name__, self.dim, self.ignore_index, *settings))
        digest = torch.tensor(list(hashlib.sha256(text.encode()).digest()[:8]))
        self.add_state("identity", digest, dist_reduce_fx="max")

    def _add_counts(self, shapes: dict[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            self.add_state(name, torch.zeros(shape, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, sets: Any, labels: Any = None) -> None:
        """Take in a batch of sets and their labels."""
        sets = as_tensor(sets, "sets")
        if sets.dtype != torch.bool and not ((sets == 0) | (sets == 1)).all():
            raise ValueError("`sets` must be boolean. Pass `layer(outputs)`, not the outputs.")
        rows = to_rows(sets.bool(), self.num_classes, self.dim, "sets")
        sets = rows.values
        if labels is not None:
            labels, kept = attach_labels(rows, labels, self.ignore_index)
            if kept is not None:
                sets, labels = sets[kept], labels[kept]
        elif self._needs_labels:
            raise ValueError(f"{type(self).__name__} needs labels: call `update(sets, labels)`.")
        with lasting_tensors():
            total, count = self._count(sets, labels)
            self.total = self.total + total.to(self.total.device)
            self.rows = self.rows + (
                count if isinstance(count, int) else count.to(self.rows.device)
            )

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
    """The share of sets that hold their label. For noisy labels, see ``CleanCoverage``."""

    higher_is_better = True

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, int]:
        return _hits(sets, labels).sum(), len(sets)


class SetSize(_SetMetric):
    """The mean number of labels in a set. Labels are optional, and mark rows to leave out."""

    higher_is_better = False
    _needs_labels = False

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, int]:
        return sets.sum(), len(sets)


class SingletonRate(_SetMetric):
    """The share of sets with exactly one label. Labels are optional."""

    higher_is_better = True
    _needs_labels = False

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, int]:
        return (sets.sum(1) == 1).sum(), len(sets)


class EmptyRate(_SetMetric):
    """The share of empty sets. Labels are optional."""

    higher_is_better = False
    _needs_labels = False

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, int]:
        return (~sets.any(1)).sum(), len(sets)


class ClassCoverage(_SetMetric):
    """``[K]`` coverage among the rows of each label."""

    def __init__(self, num_classes: int, **options: Any) -> None:
        super().__init__(**options)
        self.num_classes = size = whole(num_classes, "num_classes", 2)
        self._add_counts({"total": (size,), "rows": (size,)})

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        return _by_group(_hits(sets, labels), labels, sets.shape[1])


class SizeStratifiedCoverage(_SetMetric):
    """Coverage among the sets of each range of sizes.

    Args:
        edges: the largest size in each stratum but the last. The default gives the five strata
            0–1, 2–3, 4–10, 11–100, and 101 or more.
    """

    def __init__(self, edges: Sequence[int] = (1, 3, 10, 100), **options: Any) -> None:
        super().__init__(**options)
        self.edges = [whole(edge, "edges", 0) for edge in edges]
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
    """

    higher_is_better = True

    def __init__(self, noise: NoiseModel, **options: Any) -> None:
        super().__init__(**options)
        self.noise = check_noise(noise)
        self.num_classes = noise.num_classes
        # Sums of hits and of their squares, each as a whole part and 2^-32ths.
        self._add_counts({"total": (2, 2)})
        dense = isinstance(noise.channel, Dense)
        self._identify(noise.epsilon, dense and noise.matrix.detach().cpu().numpy().tobytes())

    def _count(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, int]:
        device = wide_device(sets.device)
        hits = weighted_hits(self.noise.channel.to(device), sets.to(device), labels.to(device))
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
