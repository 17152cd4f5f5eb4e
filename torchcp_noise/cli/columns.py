"""Finding a table's columns by name, and reading their cells as numbers, labels or text."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import torch
from pyarrow import compute
from torch import Tensor

from ..inputs import tables
from ..inputs.arrays import IGNORE_INDEX, first_true
from ..inputs.names import listed, nearest
from .table import Fit, Table

# Probabilities that were rounded for a table may miss a sum of one by this much.
_ROUNDING = 0.05


def class_in(heading: str, pattern: str) -> str | None:
    """What the pattern's star matches in a heading, whatever the letter case, or None."""
    before, _, after = map(re.escape, pattern.strip().partition("*"))
    match = re.fullmatch(f"{before}(.+){after}", heading.strip(), re.IGNORECASE | re.DOTALL)
    return match and match[1].strip()


def fit_of(names: Sequence[str | None], pattern: str | None) -> Fit:
    """How many of these columns a line names. Those of the pattern count as one."""
    wanted = {tables.folded(name) for name in names if name}

    def fit(cells: list[str]) -> int:
        matching = pattern is not None and sum(class_in(x, pattern) is not None for x in cells) > 1
        return len(wanted & {tables.folded(cell) for cell in cells if len(cell) < 1_000}) + matching

    return fit


def place_of(table: Table, name: str, option: str) -> int:
    """The column with this heading or, failing that, with it in another letter case."""
    for form in (str.strip, tables.folded):
        places = [
            place for place, heading in enumerate(table.headings) if form(heading) == form(name)
        ]
        if len(places) > 1:
            raise ValueError(f"{table.path} has the column {name!r} twice. Rename one of them.")
        if places:
            return places[0]
    if not table.headings:
        raise ValueError(f"{table.path} is empty. Pass a table with a line of headings, and rows.")
    raise ValueError(
        f"{table.path} has no column {name!r}, which {option} names. Its columns are "
        f"{listed(x[:40] for x in table.headings)}. The nearest is "
        f"{nearest(name, table.headings)!r}."
    )


def of_model(table: Table, pattern: str, taken: Sequence[int | None]) -> dict[str, int]:
    """The classes that the pattern finds in the columns not ``taken``, each with its place."""
    if pattern.count("*") != 1:
        raise ValueError(
            f"The pattern {pattern!r} needs one *, which stands for the class, as in 'p_*'. Put it "
            "in quotes, so that the shell leaves it alone."
        )
    found = [
        (class_in(x, pattern), place)
        for place, x in enumerate(table.headings)
        if place not in taken
    ]
    names = [name for name, _ in found if name]
    if len(names) < 2:
        raise ValueError(
            f"{pattern!r} matches {len(names)} of the columns of {table.path} "
            f"({listed(x[:40] for x in table.headings)}). It must match one for each class, and "
            "two at least."
        )
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{table.path} has two columns for the class {twice[0]!r}. Remove one.")
    return {name: place for name, place in found if name}


def texts(column: pa.Array) -> list[str]:
    """The cells as text. A gap is empty."""
    return [str(tables.as_cell(cell)) for cell in column.to_pylist()]


def _numbers(column: pa.Array) -> np.ndarray:
    """float64 values, which are NaN where a cell holds no number."""
    try:
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    except pa.ArrowException:
        column = compute.utf8_trim_whitespace(
            pa.array(texts(column)) if column.type != pa.string() else column
        )
    percent = np.asarray(compute.ends_with(column, "%").fill_null(False))
    column = compute.utf8_rtrim(
        compute.replace_substring(compute.replace_substring(column, ",", "."), "−", "-"), "% \xa0"
    )
    valid = compute.match_substring_regex(
        column, r"^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$|^-inf$", ignore_case=True
    )
    values = compute.if_else(valid, column, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.asarray(np.where(percent, values / 100, values))


def outputs(
    table: Table, batch: dict[int, pa.Array], places: list[int], inputs: str, start: int
) -> Tensor:
    """``[n, K]`` outputs of the model. ``start`` counts the rows before this batch."""
    values = torch.from_numpy(np.stack([_numbers(batch[place]) for place in places], 1))
    if (found := first_true(values.isnan() | values.isposinf())) is not None:
        row, place = found // len(places), places[found % len(places)]
        raise ValueError(
            f"{table.path}: data row {start + row + 1:,} has "
            f"{texts(batch[place][row : row + 1])[0]!r:.60} under {table.headings[place]!r}. Fill "
            "in the model's number, or delete the row."
        )
    if inputs == "logits":
        return values.float()
    totals = values.sum(1, keepdim=True)
    if (
        odd := first_true(((totals - 1).abs() > _ROUNDING)[:, 0] | (values < 0).any(1))
    ) is not None:
        raise ValueError(
            f"{table.path}: the model's columns in data row {start + odd + 1:,} are no "
            f"probabilities. They sum to {float(totals[odd]):.4g}, and the least is "
            f"{float(values[odd].min()):.4g}. If they are logits, plan with --logits. Otherwise "
            "check that the pattern matches every class, and nothing else."
        )
    return (values / totals).float()


def classes_in(column: pa.Array) -> list[str]:
    """The labels that occur, each in its commonest spelling."""
    spellings: dict[str, str] = {}
    for label, _ in Counter(x.strip() for x in texts(column)).most_common():
        # "None" and "NA" are often classes, so only what can be nothing else is a gap.
        if label and (not tables.is_missing(label) or tables.folded(label) in ("none", "na")):
            spellings.setdefault(tables.folded(label), label)
    return [spellings[key] for key in sorted(spellings)]


def labels(table: Table, column: pa.Array, classes: Sequence[str], start: int) -> Tensor:
    """``[n]`` class indices of weak labels, with −100 for a gap."""
    if column.type != pa.string():
        column = pa.array(texts(column), pa.string())
    encoded = column.fill_null("").dictionary_encode()
    find = tables.class_finder(classes)
    indices = []
    codes = torch.tensor(encoded.indices.to_numpy()).long()
    for code, label in enumerate(encoded.dictionary.to_pylist()):
        if (index := find(label)) is None and not tables.is_missing(label):
            raise ValueError(
                f"{table.path}: data row {start + (first_true(codes == code) or 0) + 1:,} has the "
                f"weak label {label!r:.80}, which is none of the classes ({listed(classes)}). The "
                f"nearest is {nearest(label[:200], classes)!r}. Correct it, or leave the cell "
                "empty."
            )
        indices.append(IGNORE_INDEX if index is None else index)
    return torch.tensor(indices)[codes]


def stand_in(weak: Tensor, size: int) -> Tensor:
    """``[n, K]`` probabilities that lean to the weak label, for an audit that has no model."""
    return ((weak[:, None] == torch.arange(size)) + 1 / size) / (1 + (weak >= 0)[:, None])
