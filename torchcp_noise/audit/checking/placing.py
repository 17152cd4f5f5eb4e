"""Which of the plan's rows each entry of a user's answers is for."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor

from ...inputs import tables
from ...inputs.arrays import plain
from ...inputs.names import listed, reordered
from ..record import Planned


class StrayRowError(ValueError):
    """Some answers are for rows that are not in the plan. ``rows`` are all that were given."""

    def __init__(self, message: str, rows: Iterable[int | None] = ()) -> None:
        super().__init__(message)
        self.rows = {row for row in rows if row is not None}


class Placing(NamedTuple):
    """The row that each entry is for, and the places of the entries whose rows were checked."""

    rows: list[int]
    wanted: list[int]


def _as_row(key: Any) -> Any:
    """A key as a row number, however it is typed: 17, 17.0 or "17". Any other key stays."""
    if type(key := plain(key)) is int:
        return key
    return key if (number := tables.parse_index(str(key))) is None else number


def of_keys(keys: Iterable[Any], known: set[int]) -> Placing:
    """For entries that name their rows, which must all be ``known``."""
    rows = list(map(_as_row, keys))
    if strays := [row for row in dict.fromkeys(rows) if row not in known]:
        raise StrayRowError(
            f"{len(strays)} of the answers are for rows that are not among this plan's `rows` "
            f"({listed(strays)}). A key must be a row's position, and not a tool's own id. For "
            "labels of other rows too, pass a column of all the rows.",
            [row for row in rows if isinstance(row, int)],
        )
    return Placing(rows, list(range(len(rows))))


def placings(
    design: Planned, rows: list[int], known: set[int], count: int, names: Tensor | None, index: Any
) -> list[Placing]:
    """For ``count`` entries in a row. There are two if both their index and their order make sense.

    Args:
        design: the plan's.
        rows: the rows that were asked about, in their order.
        known: those, and the rows of earlier rounds.
        count: how many entries there are.
        names, index: the entries' ``row_names`` and pandas index, where they have them.
    """
    total, own = design.sample.total, design.row_names

    def among_all(entries: list[int]) -> Placing:
        return Placing(entries, [place for place, row in enumerate(entries) if row in known])

    in_order = [among_all(x) for x in (rows, range(total)) if len(x) == count][:1]  # type: ignore[arg-type]
    if names is not None and not (
        in_order and names.equal(own[rows] if count == len(rows) else own)
    ):
        keys = names.tolist() if index is None else list(map(_as_row, index))
        counting = keys == list(range(count))
        if count == total:
            if reordered(own, names) and len(own.unique()) == total:
                by_name = own.argsort()[names.argsort().argsort()]
                return [among_all(by_name.tolist()), *in_order]
            if not counting and set(keys) == set(range(total)):
                return [among_all(keys), *in_order]
        if not (counting and in_order):
            by_own_name = dict(zip(own[sorted(known)].tolist(), sorted(known), strict=True))
            for given in (names.tolist(), keys):
                if len(by_own_name) == len(known) and by_own_name.keys() >= set(given):
                    return [among_all([by_own_name[key] for key in given])]
            # An index that has nothing to do with the plan meets its rows only by chance.
            share = len(set(keys) & known) / max(len(set(keys)), 1)
            if not in_order or share == 1 or share > (1 + len(known) / total) / 2:
                return [of_keys(keys, known)]
    if not in_order:
        raise ValueError(
            f"`true_labels` has {count:,} labels for {len(rows):,} rows to check, of {total:,}. "
            "Pass a label for each of `rows` in their order, a label or a gap for each of all the "
            "rows, or a mapping from row to label."
        )
    return in_order
