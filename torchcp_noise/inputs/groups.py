"""The public edge for groups and clusters: one integer or string for each row."""

import datetime
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..devices.backend import CPU
from .arrays import as_cells, as_tensor, factorize, first_true
from .names import Names


class Groups(NamedTuple):
    """The ascending ``names`` of the groups, and the ``[n]`` place of each row's among them."""

    names: Names
    member_of: Tensor

    def renamed(self, names: Names) -> Tensor:
        """The ``[n]`` places among other names, or ``len(names)`` for a group that is not there."""
        places = {name: place for place, name in enumerate(names)}
        table = [places.get(name, len(names)) for name in self.names]
        found = torch.tensor(table, dtype=torch.int64, device=CPU)
        return found.to(self.member_of.device)[self.member_of]

    def select(self, rows: Tensor) -> Self:
        """The groups of some rows. A group that has none of them is dropped."""
        present, member_of = self.member_of[rows].unique(return_inverse=True)
        return type(self)(tuple(self.names[place] for place in present.tolist()), member_of)

    def sizes(self) -> list[int]:
        """The number of rows in each group."""
        return torch.bincount(self.member_of, minlength=len(self.names)).tolist()


def union(parts: Iterable[Iterable[Any]]) -> Names:
    """All the names, ascending."""
    names = {name for part in parts for name in part}
    if len({isinstance(name, str) for name in names}) > 1:
        raise ValueError("`groups` mixes integers and strings. Use one kind for every row.")
    return tuple(sorted(names))


def spread(groups: Tensor, shape: tuple[int, ...]) -> Tensor:
    """One entry for each row of outputs with this shape. An image's pixels share its entry."""
    if groups.ndim == 0 or (groups.ndim == 2 and groups.shape[1] == 1):
        groups = groups.reshape(-1)
    if groups.ndim == 1 and groups.shape[0] == shape[0]:
        groups = groups.reshape(-1, *[1] * (len(shape) - 1)).expand(shape)
    if tuple(groups.shape) != tuple(shape):
        raise ValueError(
            f"Mismatched shapes: `groups` has shape {list(groups.shape)}, where {list(shape)} is "
            "expected. Pass one integer or string for each row."
        )
    return groups.flatten()


def _lists_tensors(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and isinstance(value[0], Tensor)


def read_groups(groups: Any, shape: tuple[int, ...], device: torch.device) -> Groups:
    """The groups of the rows of outputs whose shape, without the class axis, is ``shape``."""
    if _lists_tensors(groups):
        groups = as_tensor(groups, "groups")
    distinct, codes = factorize(as_cells(groups, "groups"))
    codes = spread(codes, shape)
    for code, name in enumerate(distinct):
        if isinstance(name, bool) or (isinstance(name, float) and name.is_integer()):
            distinct[code] = int(name)
        elif hasattr(name, "closed") or isinstance(name, datetime.date):
            distinct[code] = str(name)  # An interval from `pd.cut`, or a day.
        elif not isinstance(name, int | str):
            raise ValueError(
                f"Row {int((codes == code).byte().argmax())} of `groups` is {name!r}. Give every "
                "row an integer or a string, and make rows of unknown origin a group of their own."
            )
    names = union([distinct])
    return Groups(names, Groups(tuple(distinct), codes).renamed(names).to(device))


def read_clusters(ids: Any, count: int) -> Tensor:
    """``[count]`` numbers from zero for a user's cluster ids, in the order of their first rows."""
    cells = as_cells(as_tensor(ids, "clusters") if _lists_tensors(ids) else ids, "clusters")
    if cells.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"`clusters` has shape {list(cells.shape)}. Pass one id for each of the {count:,} rows."
        )
    distinct, codes = factorize(cells.reshape(-1))
    blanks = [code for code, name in enumerate(distinct) if name is None or not str(name).strip()]
    if (row := first_true(torch.isin(codes, codes.new_tensor(blanks)))) is not None:
        raise ValueError(
            f"Row {row} of `clusters` has no id. Give every row one. Rows of unknown origin may "
            "depend on any others, so it is safest to leave them out."
        )
    # One numbering for all kinds of id, so that a seed gives the same plan for each.
    firsts = codes.new_full((len(distinct),), count)
    firsts.scatter_reduce_(0, codes, torch.arange(count, device=CPU), "amin")
    return firsts.argsort().argsort()[codes]
