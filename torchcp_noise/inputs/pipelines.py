"""What transformers' classification pipelines return: each row's scores, sorted, with names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .frames import Columns

TOP_K = (
    "Call the pipeline with `top_k=model.config.num_labels`, so that it scores every class of "
    "every row. For images, `top_k=None` gives only five."
)


def _is_entry(value: Any) -> bool:
    return isinstance(value, Mapping) and "label" in value and "score" in value


def _pairs(row: Any) -> list[tuple[Any, float]] | None:
    """One row's labels with their scores, or None if it is not from a pipeline."""
    if isinstance(row, Mapping) and "labels" in row and "scores" in row:
        return list(zip(row["labels"], row["scores"], strict=True))
    entries = [row] if _is_entry(row) else row
    if isinstance(entries, list | tuple) and entries and all(map(_is_entry, entries)):
        return [(entry["label"], entry["score"]) for entry in entries]
    return None


def _is_one_row(pairs: list[tuple[Any, float]]) -> bool:
    """Whether a flat list has all classes of one input, and not the top class of many."""
    return len(dict(pairs)) == len(pairs) or sum(score for _, score in pairs) <= 1.01


def read_pipeline(outputs: Any) -> Columns | None:
    """The result for one input or for many as a frame, or None if it is not from a pipeline.

    A model may give two classes one label, as ImageNet's "crane". Their scores are added up.
    """
    rows = outputs if isinstance(outputs, list | tuple) else [outputs]
    if not rows or _pairs(rows[0]) is None:
        return None
    flat = _pairs(rows) if _is_entry(rows[0]) else None
    found = [flat] if flat and _is_one_row(flat) else [_pairs(row) or [] for row in rows]
    names = tuple(dict.fromkeys(name for row in found for name, _ in row))
    places, table = (
        {name: place for place, name in enumerate(names)},
        np.zeros((len(found), len(names))),
    )
    longest = max(map(len, found))
    for index, row in enumerate(found):
        if len(dict(row)) < max(len(names), 2) or len(row) < longest:
            raise ValueError(f"Row {index} of the pipeline's result lacks some classes. {TOP_K}")
        np.add.at(table[index], [places[name] for name, _ in row], [score for _, score in row])
    return Columns(table, names)
