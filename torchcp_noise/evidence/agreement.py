"""How the labels agree with the model's top class, by how sure the model is.

The table is small and adds up over batches and ranks. The checks on T and on the labels read it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..devices import backend, sorting, workers
from ..inputs.outputs import working_dtype
from ..noise.channel import Channel, Dense

_BUCKETS = 256
# The log-odds of the top probability that the buckets span.
_LOW, _HIGH = -12.0, 17.0


class Top(NamedTuple):
    """Each row's ``[n]`` top class, and its probability if that is known."""

    classes: Tensor
    chances: Tensor | None


def top_of(values: Tensor, inputs: str) -> Top:
    """The top class and probability of ``[n, K]`` outputs."""
    dtype = working_dtype(values)
    classes, chances = (
        values.new_empty(len(values), dtype=torch.int64),
        values.new_empty(len(values), dtype=dtype),
    )

    def work(part: slice) -> None:
        rows = values[part].to(dtype)
        classes[part] = sorting.top_class(rows)
        chances[part] = (rows.softmax(1) if inputs == "logits" else rows).amax(1)

    workers.fill(work, workers.chunks_of(values), values)
    return Top(classes, chances)


def _bucket(chances: Tensor) -> Tensor:
    chances = chances.float().clamp(0, 1)
    odds = (
        (chances / (1 - chances)).clamp_(1e-30, 1e30).log_().nan_to_num_(_LOW).clamp_(_LOW, _HIGH)
    )
    return ((odds - _LOW) * ((_BUCKETS - 1) / (_HIGH - _LOW))).long()


class Tally(NamedTuple):
    """An ``Agreement`` on the host. The three subsets are all rows, the surer half and quarter.

    Attributes:
        kept, left_out: ``[buckets]`` rows with a label and without, by their top probability.
        hits: rows whose label is the top class.
        claimed: the summed top probability.
        switches: neighbouring rows of which just one was left out.
        bottom_hits: with scores alone, rows whose label has the highest score.
        excess: ``[3]`` sums of ``W[top, label] − 1``.
        subsets: ``[3, K]`` counts of the top classes, or ``[3, 1]`` under randomized response.
        tops, labels, clean: ``[K]`` counts of the top classes, the labels, and W times that.
        peak: the highest value of G.
    """

    kept: Tensor
    left_out: Tensor
    hits: Tensor
    claimed: Tensor
    switches: Tensor
    bottom_hits: Tensor
    excess: Tensor
    subsets: Tensor
    tops: Tensor
    labels: Tensor
    clean: Tensor
    peak: Tensor


class Agreement:
    """Sums over the rows seen so far, in one flat ``table``."""

    def __init__(self, channel: Channel, device: torch.device) -> None:
        device, size = backend.wide_device(device), channel.num_classes
        self._channel, self._width = channel.to(device), size if isinstance(channel, Dense) else 1
        self._lengths = [_BUCKETS * self._width, _BUCKETS, _BUCKETS, size, size, 4]
        self.table = torch.zeros(sum(self._lengths), dtype=torch.float64, device=device)
        self._later: list[tuple[Callable[[], Top], Tensor]] = []

    def add(self, top: Top, labels: Tensor) -> None:
        """Count rows that have a label."""
        rows, excess, _, tops, counts, totals = self.table.split(self._lengths)
        classes, labels = top.classes.to(rows.device), labels.to(rows.device)
        chances = torch.zeros_like(labels) if top.chances is None else top.chances.to(rows.device)
        bucket, ones = _bucket(chances), rows.new_ones(1).expand(len(labels))
        rows.scatter_add_(0, bucket * self._width + classes % self._width, ones)
        excess.scatter_add_(0, bucket, self._channel.entries(classes, labels) - 1)
        tops.scatter_add_(0, classes, ones)
        counts.scatter_add_(0, labels, ones)
        totals[:2] += torch.stack([(classes == labels).sum(), chances.double().sum()])

    def add_later(self, top: Callable[[], Top], labels: Tensor) -> None:
        """``add``, put off until the ``tally``, when the top classes may be known for free."""
        self._later.append((top, labels))

    def add_scores(self, scores: Tensor, labels: Tensor) -> None:
        """Count rows of which only the ``[n, K]`` scores are known. The least marks the top."""
        self.add(Top(scores.argmin(1), None), labels)
        self.table[-1:] += (sorting.top_class(scores) == labels).sum().to(self.table.device)

    def leave_out(self, chances: Tensor, kept: Tensor) -> None:
        """Count the rows outside the ``[n]`` mask by their top probabilities, which may be NaN."""
        _, _, left_out, _, _, totals = self.table.split(self._lengths)
        chances = chances.to(left_out.device)
        left_out.scatter_add_(0, _bucket(chances), chances.isfinite().double())
        totals[2:3] += (kept[1:] != kept[:-1]).sum().to(totals.device)

    def tally(self, peak: Tensor) -> Tally:
        """All that the checks need, with the ``peak`` of G, in one read from the device."""
        while self._later:
            top, labels = self._later.pop()
            self.add(top(), labels)
        rows, excess, left_out, tops, counts, totals = self.table.split(self._lengths)
        rows = rows.view(_BUCKETS, self._width)
        kept = rows.sum(1)
        surer = kept.sum() - kept.cumsum(0)
        chosen = torch.stack([surer < kept.sum() / share for share in (1, 2, 4)]).double()
        parts = [kept, left_out, *totals, chosen @ excess, chosen @ rows, tops, counts]
        parts += [self._channel.unmix(counts), peak]
        flat = torch.cat([part.flatten() for part in parts]).to(backend.CPU)
        pieces = flat.split([part.numel() for part in parts])
        return Tally(*(piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)))
