"""The n × K scores of a calibration: held in memory, or made from the outputs when asked for."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..devices import backend, sorting, workers
from ..inputs.arrays import working_dtype
from ..probabilities import Top, top_of
from ..scores import Custom, Given, Score


def _take(values: Tensor, rows: slice | Tensor) -> Tensor:
    return values[rows] if isinstance(rows, slice) else values.index_select(0, rows)


class Block(NamedTuple):
    """``[m, K]`` scores, and the ``[m]`` columns that hold those of the noisy labels.

    Randomized response tells only the labelled score from the rest, so there a row's scores may
    come in any order. Otherwise the columns are the labels.
    """

    scores: Tensor
    columns: Tensor

    def labelled(self) -> Tensor:
        """``[m]`` scores at the noisy labels."""
        return self.scores.gather(1, self.columns[:, None])[:, 0]


class ScoreMatrix:
    """``[n, K]`` checked scores and ``[n]`` noisy labels, on a device that has float64.

    Attributes:
        values: the ``[n, K]`` tensor that is held.
        dtype: that of the scores.
    """

    def __init__(
        self, scores: Tensor, labels: Tensor, columns: Tensor | None = None, top: Top | None = None
    ) -> None:
        self.device, self.dtype = backend.wide_device(scores.device), scores.dtype
        self.values, self.labels = scores.to(self.device), labels.to(self.device)
        self._columns = self.labels if columns is None else columns
        self._given_top = top

    def all_rows(self) -> Block:
        """The scores of all the rows, held in memory from then on."""
        return Block(self.values, self._columns)

    def rows(self, rows: slice | Tensor) -> Block:
        """Some of the rows."""
        return Block(*(_take(part, rows) for part in self.all_rows()))

    def select(self, rows: Tensor) -> "ScoreMatrix":
        """A matrix of some of the rows."""
        scores, columns = self.rows(rows)
        return ScoreMatrix(scores, self.labels[rows], columns)

    def labelled(self) -> Tensor:
        """``[n]`` scores at the noisy labels."""
        return self.all_rows().labelled()

    @cached_property
    def ascending(self) -> Tensor:
        """The ``labelled`` scores, sorted."""
        return sorting.sort_values(self.labelled())

    def top(self) -> Top | None:
        """Each row's top class and its probability, unless the scores are all that is known."""
        return self._given_top


class Recipe(NamedTuple):
    """How outputs become scores. The same row always gets the same scores, to the bit."""

    score: Score
    inputs: str
    any_order: bool


class LazyScores(ScoreMatrix):
    """Scores a chunk of outputs when it is asked for, so that a pass need hold no more than that.

    Each row's labelled score and top class are noted on the way, which saves a pass for each.
    """

    def __init__(self, values: Tensor, labels: Tensor, draws: Tensor, recipe: Recipe) -> None:
        self.device, self.dtype = backend.wide_device(values.device), working_dtype(values)
        self.values, self.labels = values, labels.to(self.device)
        self._labels, self._draws, self._recipe = labels, draws.to(self.dtype), recipe
        self._labelled = torch.empty_like(labels, dtype=self.dtype)
        self._top = Top(torch.empty_like(labels), torch.empty_like(self._labelled))
        self._seen = torch.zeros_like(labels, dtype=torch.bool)
        self._held: Block | None = None

    def _score(self, rows: slice | Tensor) -> Block:
        (score, inputs, any_order), (classes, chances) = self._recipe, self._top
        values = _take(self.values, rows).to(self.dtype).contiguous()
        prepared = score.prepare(values, inputs)
        classes[rows], chances[rows] = Top.of(prepared)
        if any_order and prepared is values:  # It may be the caller's memory.
            prepared = prepared.clone()
        block = Block(*score.block(prepared, self._labels[rows], self._draws[rows], any_order))
        self._labelled[rows], self._seen[rows] = block.labelled(), self._seen.new_ones(())
        return block

    def all_rows(self) -> Block:
        self._held = self._held or self._score_all()
        return self._held

    def _score_all(self) -> Block:
        scores = backend.empty(self.values, self.dtype)
        columns = torch.empty_like(self._labels)

        def work(part: slice) -> None:
            scores[part], columns[part] = self._score(part)

        workers.fill(work, workers.chunks_of(self.values), self.values)
        return Block(scores.to(self.device), columns.to(self.device))

    def _streams(self) -> bool:
        """Off the CPU the scores are held, since many small steps cost more there than memory."""
        return backend.numpy_safe(self.values) and self._held is None

    def rows(self, rows: slice | Tensor) -> Block:
        return self._score(rows) if self._streams() else super().rows(rows)

    def select(self, rows: Tensor) -> ScoreMatrix:
        if not self._streams():
            return super().select(rows)
        return LazyScores(
            _take(self.values, rows), self._labels[rows], self._draws[rows], self._recipe
        )

    def labelled(self) -> Tensor:
        if not self._streams():
            return super().labelled()
        if not self._seen.all():
            workers.fill(self._score, workers.chunks_of(self.values), self.values)
        return self._labelled

    def top(self) -> Top:
        """Each row's top class and its probability."""
        self.labelled()  # Scores any rows that no pass has.
        return self._top


def score_matrix(
    score: Score,
    inputs: str,
    values: Tensor,
    labels: Tensor,
    any_order: bool,
    generator: torch.Generator | None,
) -> ScoreMatrix:
    """The scores of checked ``[n, K]`` outputs. With ``any_order``, no one tells classes apart."""
    if isinstance(score, Given):
        return ScoreMatrix(values, labels)
    # A user's function is called once for each row, since it may draw numbers or keep state.
    if isinstance(score, Custom):
        scores = score.for_calibration(values, inputs, working_dtype(values), generator)
        return ScoreMatrix(scores, labels, top=top_of(values, inputs))
    return LazyScores(
        values, labels, score.draws(values, generator), Recipe(score, inputs, any_order)
    )
