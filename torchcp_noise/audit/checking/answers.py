"""Answers in any form that ``complete`` takes become one class index for each row."""

import math
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...devices.backend import CPU
from ...inputs import frames, no_class, tables
from ...inputs.arrays import IGNORE_INDEX, as_cells, concrete, factorize, is_gap, plain, unmasked
from ...inputs.labels import LabelReader, label_rows
from ...inputs.names import Naming, listed
from ...inputs.no_class import NONE_OF_THESE
from ...inputs.votes import Votes
from ...inputs.warnings import warn
from ..design import Design
from . import ballots
from .ballots import Settled
from .placing import Placing, of_keys, placings

_LISTS = (list, tuple, np.ndarray)

Reading = TypeVar("Reading")


def _hits(design: Design, answers: Iterable[tuple[int, int | None]]) -> int:
    """How many of these pairs of a row and its answer agree with the plan's guess."""
    rows, labels = (
        torch.tensor([x for x in answers if x[1] is not None], device=CPU).long().view(-1, 2).T
    )
    return int((design.guesses.to(CPU)[rows] == labels).sum())


def by_name_or_place(
    design: Design,
    decode: Callable[[LabelReader], Reading],
    pairs: Callable[[Reading], list[tuple[int, int]]],
) -> Reading:
    """Answers by the plan's reader or, if a frame named the columns, by those names.

    ``pairs`` lists the rows and the classes in what ``decode`` returns.
    """
    reader = design.reader
    if reader.naming.classes or not reader.naming.columns:
        return decode(reader)
    readings, errors = [], []
    for candidate in (reader, reader._replace(naming=Naming(reader.naming.columns, True))):
        try:
            readings.append(decode(candidate))
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[-1]
    if (first := pairs(readings[0])) == (second := pairs(readings[-1])):
        return readings[0]
    by_name = _hits(design, second) > _hits(design, first)
    warn(
        f"The answers could be the columns' names ({listed(reader.naming.columns)}) or their "
        f"places from zero. They were taken as {'names' if by_name else 'places'}, which agree "
        "better with the model."
    )
    return readings[by_name]


def _several(row: Any, chosen: Iterable[Any]) -> ValueError:
    return ValueError(
        f"Row {row} has several answers ({listed(chosen)}). Settle on one. If they are different "
        "checkers', pass a table with a column for each to `Votes.from_annotators`."
    )


def _only(value: Any, row: Any) -> Any:
    """One label or None, from a label or a tool's list of the labels that were chosen."""
    if isinstance(value := unmasked(value, None), np.ndarray | Tensor):
        value = value.tolist()
    if not isinstance(value, _LISTS):
        return None if is_gap(value) else plain(value)
    if len(chosen := {_only(item, row) for item in value} - {None}) > 1:
        raise _several(row, chosen)
    return next(iter(chosen), None)


def _numbers_for_text(labels: Any, reader: LabelReader) -> Any:
    """With ``"1"`` as 1 where the classes are numbers. Annotation tools export labels as text."""
    classes = reader.naming.classes or range(reader.num_classes)
    if isinstance(labels, Tensor) or any(isinstance(name, str) for name in classes):
        return labels
    if (cells := as_cells(labels, "true_labels")).dtype.kind not in "OUS":
        return labels
    (distinct, codes), known = factorize(cells), {x: x for x in (*classes, reader.ignore_index)}
    numbers = [known.get(tables.parse_number(x), x) if isinstance(x, str) else x for x in distinct]
    return np.array(numbers, object)[codes.numpy()]


def _labels(labels: Any, rows: list[int], reader: LabelReader) -> list[int]:
    """The class index in each entry of a column, where ``rows`` says what each entry is for."""
    cells = frames.cells(labels) if frames.is_tabular(labels) else labels
    if getattr(cells, "shape", ())[1:] == (1,):
        labels = cells = cells[:, 0]
    if isinstance(cells, _LISTS) and getattr(cells, "ndim", 1) == 1:
        lengths = {len(cell) for cell in cells if isinstance(cell, _LISTS)}
        # Anything longer is one-hot.
        if min(lengths, default=2) < 2 or any(isinstance(x, Tensor) and x.ndim == 0 for x in cells):
            labels = cells = list(map(_only, cells, rows))
    outside = torch.zeros(len(rows), dtype=torch.bool, device=CPU)
    if getattr(cells, "ndim", 1) == 1 and not (
        len(cells) and isinstance(cells[0], (*_LISTS, Tensor)) and np.ndim(cells[0])
    ):
        labels, outside = no_class.split_off(labels, reader.naming.classes, reader.ignore_index)
        labels = _numbers_for_text(labels, reader)
    found = reader.read(labels, (len(rows),), name="true_labels").to(CPU)
    return found.masked_fill(outside.to(CPU), NONE_OF_THESE).tolist()


def _of_labels(design: Design, labels: Any, placing: Placing) -> dict[int, dict[int, float]]:
    """The one vote of each row that has an answer."""

    def decode(reader: LabelReader) -> list[tuple[int, int]]:
        found = _labels(labels, placing.rows, reader)
        return [(placing.rows[i], found[i]) for i in placing.wanted if found[i] != IGNORE_INDEX]

    votes: dict[int, dict[int, float]] = {}
    for row, label in by_name_or_place(design, decode, list):
        if votes.setdefault(row, {label: 1}) != {label: 1}:
            names = design.reader.naming.columns
            raise _several(row, (names[x] if names and x >= 0 else x for x in (*votes[row], label)))
    return votes


def _of_votes(design: Design, given: Votes, placing: Placing) -> dict[int, dict[int, float]]:
    """Each row's votes by answer."""
    given, outside = given.without_no_class(design.reader.naming.columns)
    counts = design.reader.counts(given, len(given), "true_labels")
    counts = torch.cat([counts[placing.wanted], outside[placing.wanted, None]], 1).to(CPU)
    votes: dict[int, dict[int, float]] = {}
    for (place, column), count in zip(
        counts.nonzero().tolist(), counts[counts > 0].tolist(), strict=True
    ):
        own = votes.setdefault(placing.rows[placing.wanted[place]], {})
        answer = column if column < design.reader.num_classes else NONE_OF_THESE
        own[answer] = own.get(answer, 0) + count
    return votes


def read(
    design: Design, rows: list[int], answers: Any, earlier: Iterable[int] = ()
) -> Settled[int]:
    """The answers for ``rows``, and any for the rows of an ``earlier`` round, from any form."""
    answers, known = unmasked(concrete(answers), design.reader.ignore_index), {*rows, *earlier}
    answers = answers.to(CPU) if isinstance(answers, Tensor) else answers
    if isinstance(answers, Mapping):
        options, answers = [of_keys(answers, known)], [_only(x, row) for row, x in answers.items()]
    else:
        if not isinstance(answers, Sized) or getattr(answers, "ndim", None) == 0:
            answers = [plain(answers)]
        options = placings(
            design, rows, known, len(answers), label_rows(answers), frames.row_index(answers)
        )
    if not options[0].wanted:
        return Settled({})
    count = _of_votes if isinstance(answers, Votes) else _of_labels
    by_index, *by_position = (count(design, answers, placing) for placing in options)
    if by_position and by_position[0] != by_index:
        first, second = (
            _hits(design, ((row, max(x, key=x.__getitem__)) for row, x in votes.items()))
            for votes in (by_index, by_position[0])
        )
        if first - second < 2 * math.sqrt(first + second):
            way = "index" if first >= second else "position, and not by index"
            warn(
                "The indexes of the plan's rows and `true_labels` hold the same values in "
                f"different orders. The answers were matched by {way}, which agrees better with "
                "the model. To leave no doubt, pass a mapping from row to label."
            )
        by_index = by_index if first >= second else by_position[0]
    return ballots.settle(by_index)
