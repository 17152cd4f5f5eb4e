"""Class names, and how the names on a frame's axes line up with them."""

import difflib
import os
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import frames
from .arguments import integer
from .arrays import IGNORE_INDEX, as_cells, is_gap, plain
from .warnings import warn

Name = str | int | float
Names = tuple[Name, ...]

_MAX_LISTED = 10


def _in_column_order(classes: Any) -> Any:
    """The names in Hugging Face's ``ClassLabel``, ``id2label`` or ``label2id``. Others pass."""
    if hasattr(classes := getattr(classes, "feature", classes), "int2str"):
        return classes.names
    if isinstance(classes, Mapping):
        # JSON holds the indices as text.
        places = list(map(str, range(len(classes))))
        for pairs in (classes.items(), zip(classes.values(), classes, strict=True)):
            by_place = {str(place): name for place, name in pairs}
            if by_place.keys() == set(places):
                return [by_place[place] for place in places]
    return classes


def read_classes(value: Any, size: int | None = None) -> Names | None:
    """``classes=`` as a tuple of distinct strings or numbers."""
    if value is None:
        return None
    value = _in_column_order(value)
    cells = None if isinstance(value, str | Set | Mapping) else as_cells(value, "classes")
    if cells is None or cells.ndim != 1 or len(cells) < 2:
        raise ValueError(
            "`classes` must list two or more names in the order of the outputs' columns, such as "
            f"scikit-learn's `classes_` or transformers' `id2label`, but got {value!r:.80}."
        )
    names, seen = tuple(map(plain, cells)), set()
    for name in names:
        if not isinstance(name, Name) or is_gap(name) or name == IGNORE_INDEX:
            raise ValueError(f"`classes` holds {name!r}. Use strings, or numbers other than -100.")
        if name in seen:
            raise ValueError(
                f"`classes` holds {name!r} twice. For a model's own outputs, give each column a "
                "name of its own, or leave `classes` out. A pipeline's result has the scores of "
                "one name added up: for that, pass `list(dict.fromkeys(names))`, and give the "
                "labels as names, since the indices shift."
            )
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


def axis_names(axis: Any) -> Names | None:
    """The labels of a frame's axis, if they can name classes."""
    names = tuple(map(plain, () if axis is None else axis))
    usable = all(isinstance(name, Name) and not is_gap(name) for name in names)
    return names if usable and len(set(names)) == len(names) > 0 else None


def column_names(value: Any) -> Names | None:
    """The names of a frame's columns, or None for anything else."""
    return axis_names(frames.headings(value))


def is_unnamed(axis: Names | None) -> bool:
    """Whether an axis has no names of its own: it counts up from zero, whatever holds it."""
    return axis is None or axis == tuple(range(len(axis)))


def check_unambiguous(axis: Names | None, naming: "Naming", subject: str, reading: str) -> None:
    """Warn if an axis that counts from zero meets declared classes that are those very numbers."""
    classes = naming.declared_classes or ()
    if axis and is_unnamed(axis) and classes != axis and set(classes) == set(axis):
        warn(
            f"The columns of {subject} count from zero, and the classes are those numbers in "
            f"another order ({listed(classes)}). They were taken {reading}. To "
            "say that they are in the classes' order, pass an array. If they are the classes "
            "0, 1, 2 and so on, put them in that order first, as in `frame[classes]`."
        )


def _texts(names: Sequence[Name], prefixed: bool = True) -> list[str]:
    """Names as text, less any shared prefix such as ``pd.get_dummies`` puts before them."""
    texts = [str(int(n) if isinstance(n, float) and n.is_integer() else n) for n in names]
    prefix = re.match(r".*[_ =:]|", os.path.commonprefix(texts))  # noqa: RUF071
    return [text[prefix.end() if prefix and prefixed else 0 :] for text in texts]


def places_among(names: Sequence[Name], target: Sequence[Name]) -> list[int] | None:
    """Where in ``target`` each of ``names`` is, if all of them are there."""
    plain_target = _texts(target, prefixed=False)
    for own, other in (
        (names, target),
        (_texts(names, prefixed=False), plain_target),
        (_texts(names), plain_target),
        (_texts(names), _texts(target)),
    ):
        places = {name: place for place, name in enumerate(other)}
        if len(places) == len(other) and len(set(own) & places.keys()) == len(own):
            return [places[name] for name in own]
    return None


def positions(names: Sequence[Name], target: Sequence[Name]) -> list[int] | None:
    """Where in ``names`` each of ``target`` is, if the two name the same classes."""
    places = places_among(names, target) if len(names) == len(target) else None
    return None if places is None else np.argsort(places).tolist()


def partly_matched(names: Names, target: Names) -> list[int]:
    """``positions`` by name for the words that both have. The rest keep their order."""
    shared = {n: place for place, n in enumerate(names) if isinstance(n, str) and n in target}
    rest = (place for place, name in enumerate(names) if name not in shared)
    return [shared[name] if name in shared else next(rest) for name in target]


def reordering(names: Names | None, target: Names | None, subject: str) -> list[int] | None:
    """The columns to take so that ``names`` line up with ``target``, or None if they need not move.

    Unless they are the target's, the names 0 to K − 1 stand for those classes.
    """
    if names is None:
        return None
    order, counting = positions(names, target) if target else None, list(range(len(names)))
    if order is None and set(_texts(names, prefixed=False)) == set(map(str, counting)):
        order = positions(names, counting)
    if order is None and target and len(target) == len(names):
        order = partly_matched(names, target)
        if order != counting:
            warn(
                f"The classes of {subject} ({listed(names)}) are only partly those expected "
                f"({listed(target)}). The others are matched in their order. Give both the same "
                "names."
            )
    return None if order == counting else order


def null_columns(names: Names | None, target: Names | None = None) -> list[int]:
    """Where a frame of dummies or votes has the column that its library adds for missing labels.

    Such a heading is a class only if ``target`` has a class of that name.
    """
    if names is None or (target and places_among(names, target)):
        return []
    nulls = (place for place, name in enumerate(names) if frames.is_null_heading(name))
    return [place for place in nulls if names[place] not in (target or ())]


def without_nulls(names: Names | None, target: Names | None = None) -> Names | None:
    """The names less their ``null_columns``."""
    nulls = null_columns(names, target)
    return names and tuple(name for place, name in enumerate(names) if place not in nulls)


def in_class_order(
    values: Tensor, names: Names | None, target: Names | None, size: int, subject: str
) -> Tensor:
    """``[n, size]`` counts from a frame of votes or dummies, which may lack some classes.

    A frame that cannot be placed is returned as it is.
    """
    if nulls := null_columns(names, target):
        values = values[:, [place for place in range(values.shape[1]) if place not in nulls]]
        names = without_nulls(names, target)
    if values.shape[1] == size:
        order = reordering(names, target, subject)
        return values if order is None else values[:, order]
    places = names and (places_among(names, target or ()) or places_among(names, range(size)))
    if not places:
        return values
    filled = values.new_zeros(len(values), size)
    filled[:, places] = values
    return filled


def lost_class(classes: Names | None, counts: Tensor) -> str:
    """What to add about gaps if a class that has no label is a word which CSV readers drop."""
    words = [(i, name) for i, name in enumerate(classes or ()) if name in frames.READ_AS_GAPS]
    if not (lost := [name for index, name in words if counts[index] == 0]):
        return ""
    return (
        f"No row has the class {listed(lost)}, which `pandas.read_csv` reads as a gap. If that "
        "happened, read the file with `keep_default_na=False`. "
    )


class Naming(NamedTuple):
    """The names of the outputs' columns, and whether ``classes=`` declared them or a frame did."""

    columns: Names | None = None
    declared: bool = False

    @classmethod
    def of(cls, classes: Names | None, outputs: Any = None) -> "Naming":
        """The declared classes, or else the columns of outputs that are a frame."""
        plain_array = outputs is None or isinstance(outputs, Tensor)
        if classes or plain_array or (columns := column_names(outputs)) is None or len(columns) < 2:
            return cls(classes, classes is not None)
        # polars, Arrow and CSV files hold the headings 3, 2, 0, 1 as text.
        if set(columns) == set(map(str, range(len(columns)))):
            columns = tuple(map(int, columns))
        return cls(None if is_unnamed(columns) else columns)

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
        return classes_of(self)


def classes_of(naming: Naming) -> Names | None:
    """``naming.classes``. The compiler of torch 2.4 cannot read a property of a named tuple."""
    if naming.columns is None or naming.declared:
        return naming.columns
    # Columns called 3, 2, 0, 1 are those classes.
    numbered = naming.columns and set(naming.columns) == set(range(len(naming.columns)))
    return naming.columns if numbered else None


def row_names(value: Any) -> Tensor | None:
    """``[n]`` integers that stand for a frame's row index, or None if there is none."""
    keys = frames.row_keys(value)
    return None if keys is None else torch.from_numpy(keys)


def reordered(first: Tensor | None, second: Tensor | None) -> bool:
    """Whether two ``row_names`` hold the same values in different orders."""
    if first is None or second is None or first.shape != second.shape or first.equal(second):
        return False
    return first.sort().values.equal(second.sort().values)


def check_row_order(first: Tensor | None, second: Tensor | None, subject: str) -> None:
    """Warn if two ``row_names`` are ``reordered``."""
    if reordered(first, second):
        warn(
            f"The indexes of {subject} hold the same values in different orders. Rows are matched "
            "by position, not by index. If the index is right, align them first with `.loc`."
        )


def sized_classes(num_classes: Any, classes: Any) -> tuple[int, Names | None]:
    """K and the names, from a user's ``num_classes=`` and ``classes=``. One may be None."""
    size = None if num_classes is None else integer(num_classes, "num_classes", 2)
    names = read_classes(classes, size)
    if size is None and names is None:
        raise ValueError("Pass `num_classes` or `classes`: the labels may lack some class.")
    return size or len(names or ()), names
