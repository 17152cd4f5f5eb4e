"""Class names, and the names that pandas objects carry. pandas is recognized, never imported."""

import difflib
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arguments import whole
from .arrays import IGNORE_INDEX, as_cells, is_gap, plain
from .warnings import warn

Name = str | int | float
Names = tuple[Name, ...]

_MAX_LISTED = 10


def read_classes(value: Any, size: int | None = None) -> Names | None:
    """``classes=`` as a tuple of distinct strings or numbers."""
    if value is None:
        return None
    cells = None if isinstance(value, str | Set | Mapping) else as_cells(value, "classes")
    if cells is None or cells.ndim != 1 or len(cells) < 2:
        raise ValueError(
            "`classes` must list two or more names in the order of the outputs' columns, such as "
            f"scikit-learn's `classes_`, but got {value!r:.80}."
        )
    names, seen = tuple(map(plain, cells)), set()
    for name in names:
        if not isinstance(name, Name) or is_gap(name) or name == IGNORE_INDEX:
            raise ValueError(f"`classes` holds {name!r}. Use strings, or numbers other than -100.")
        if name in seen:
            raise ValueError(f"`classes` holds {name!r} twice. Give each column its own name.")
        seen.add(name)
    if size is not None and len(names) != size:
        raise ValueError(f"`classes` has {len(names)} names for {size} classes. Give one for each.")
    return names


def listed(names: Iterable[Any]) -> str:
    """The first few names, for a message."""
    names = list(names)
    return ", ".join(map(repr, names[:_MAX_LISTED])) + ", ..." * (len(names) > _MAX_LISTED)


def named(indices: Iterable[int], classes: Sequence[Name] | None) -> str:
    """The first few classes, by name if they have names."""
    return listed(index if classes is None else classes[index] for index in indices)


def nearest(label: Any, classes: Sequence[Name]) -> Name:
    """The class that an unknown label most likely meant."""
    numbers = [name for name in classes if not isinstance(name, str)]
    if numbers and isinstance(label, int | float):
        return min(numbers, key=lambda name: abs(name - label))
    by_text = {str(name).casefold(): name for name in classes}
    return by_text[difflib.get_close_matches(str(label).casefold(), by_text, 1, 0)[0]]


def is_pandas(value: Any, kind: str) -> bool:
    """Whether the value is pandas' ``"DataFrame"`` or ``"Series"``."""
    return not isinstance(value, Tensor) and isinstance(
        value, getattr(sys.modules.get("pandas"), kind, ())
    )


def axis_names(axis: Any) -> Names | None:
    """The labels of a frame's axis, if they can name classes."""
    names = tuple(map(plain, axis))
    usable = all(isinstance(name, Name) and not is_gap(name) for name in names)
    return names if usable and len(set(names)) == len(names) > 1 else None


def column_names(value: Any) -> Names | None:
    """The names of a frame's columns, or None for anything else."""
    return axis_names(value.columns) if is_pandas(value, "DataFrame") else None


def _texts(names: Sequence[Name]) -> list[str]:
    """Names as text, less a shared prefix such as ``pd.get_dummies`` puts before them."""
    texts = [str(int(n) if isinstance(n, float) and n.is_integer() else n) for n in names]
    prefix = re.match(r".*[_ =:]|", os.path.commonprefix(texts))  # noqa: RUF071
    return [text[prefix.end() if prefix else 0 :] for text in texts]


def positions(names: Sequence[Name], target: Sequence[Name]) -> list[int] | None:
    """Where in ``names`` each of ``target`` is, if the two name the same classes."""
    for own, other in ((names, target), (_texts(names), _texts(target))):
        places = {name: place for place, name in enumerate(own)}
        if len(places) == len(other) and places.keys() == set(other):
            return [places[name] for name in other]
    return None


def reordering(names: Names | None, target: Names | None, subject: str) -> list[int] | None:
    """The columns to take so that ``names`` line up with ``target``, or None if they need not move.

    Unless they are the target's, the names 0 to K − 1 stand for those classes.
    """
    if names is None:
        return None
    order = positions(names, target) if target else None
    if order is None and set(names) == set(range(len(names))):
        order = positions(names, range(len(names)))
    if order is None:
        places = {name: place for place, name in enumerate(target or ())}
        if any(isinstance(n, str) and places.get(n, i) != i for i, n in enumerate(names)):
            warn(
                f"The classes of {subject} ({listed(names)}) are only partly those expected "
                f"({listed(target or ())}), and are matched by position. Give both the same names."
            )
    return None if order == list(range(len(names))) else order


class Naming(NamedTuple):
    """The names of the outputs' columns, and whether ``classes=`` declared them or a frame did."""

    columns: Names | None = None
    declared: bool = False

    @classmethod
    def of(cls, classes: Names | None, outputs: Any = None) -> "Naming":
        """The declared classes, or else the columns of outputs that are a frame."""
        columns = classes or column_names(outputs)
        if not classes and columns == tuple(range(len(columns or ()))):
            columns = None
        return cls(columns, classes is not None)

    @classmethod
    def restored(cls, saved: Sequence[Any]) -> "Naming":
        """From its form in JSON."""
        return cls(None if saved[0] is None else tuple(saved[0]), saved[1])

    @property
    def declared_classes(self) -> Names | None:
        """What ``classes=`` said, if it was given."""
        return self.columns if self.declared else None

    @property
    def classes(self) -> Names | None:
        """The values that labels take, if they are not the columns' positions."""
        # Columns called 3, 2, 0, 1 are those classes.
        numbered = self.columns and set(self.columns) == set(range(len(self.columns)))
        return self.columns if self.declared or numbered else None


def row_names(value: Any) -> Tensor | None:
    """``[n]`` integers that stand for a pandas object's index, or None for anything else."""
    if not (is_pandas(value, "DataFrame") or is_pandas(value, "Series")):
        return None
    index = np.asarray(value.index)
    if index.dtype.kind not in "iu":
        index = sys.modules["pandas"].util.hash_pandas_object(value.index).to_numpy()
    return torch.from_numpy(index.astype(np.int64))


def check_row_order(first: Tensor | None, second: Tensor | None, subject: str) -> None:
    """Warn if two ``row_names`` hold the same values in different orders."""
    if first is None or second is None or first.shape != second.shape or first.equal(second):
        return
    if first.sort().values.equal(second.sort().values):
        warn(
            f"The indexes of {subject} hold the same values in different orders. Rows are matched "
            "by position, not by index. If the index is right, align them first with `.loc`."
        )


def sized_classes(num_classes: Any, classes: Any) -> tuple[int, Names | None]:
    """K and the names, from a user's ``num_classes=`` and ``classes=``. One may be None."""
    size = None if num_classes is None else whole(num_classes, "num_classes", 2)
    names = read_classes(classes, size)
    if size is None and names is None:
        raise ValueError("Pass `num_classes` or `classes`: the labels may lack some class.")
    return size or len(names or ()), names
