"""The one place that knows what a frame is: its values, its headings, its gaps and its row index.

pandas, polars and Arrow are read through narwhals, which is imported when the first frame arrives.
"""

import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]

_LIBRARIES = frozenset({"pandas", "polars", "pyarrow", "narwhals", "modin", "cudf"})
# What polars calls the columns that were given no names.
_DEFAULT_HEADING = re.compile(r"column_(\d+)")
# The columns in which Arrow, Dask and CSV files keep a frame's index.
_INDEX_HEADING = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?|")
# What `reset_index` and `with_row_index` call theirs. A class may have such a name too.
_COUNTER_HEADING = re.compile(r"index|level_\d+|row_nr")
# The dummies of a missing label, from polars' `to_dummies` and pandas' `dummy_na=True`.
_NULL_HEADING = re.compile(r"(.*[_ =:])?(null|nan|<NA>)")
# The words that `pandas.read_csv` takes for a gap, unless it is told not to.
READ_AS_GAPS = frozenset({"None", "NA", "N/A", "n/a", "NULL", "null", "NaN", "nan", "<NA>", "#N/A"})


@dataclass(frozen=True)
class Columns:
    """A frame of no library: ``[n, K]`` values whose order means nothing without the headings."""

    values: Array
    headings: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.values)


def is_tabular(value: Any) -> bool:
    """Whether this is a frame, or one column."""
    roots = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    sized = hasattr(value, "__len__") or hasattr(value, "collect")
    return isinstance(value, Columns) or (sized and not roots.isdisjoint(_LIBRARIES))


def is_frame(value: Any) -> bool:
    """Whether this has columns."""
    return isinstance(value, Columns) or (
        is_tabular(value) and (hasattr(type(value), "columns") or hasattr(value, "column_names"))
    )


def _is(value: Any, library: str, *kinds: str) -> bool:
    return isinstance(value, tuple(getattr(sys.modules.get(library), kind, ()) for kind in kinds))


def _narwhals() -> Any:
    import narwhals.stable.v2

    return narwhals.stable.v2


def _native(value: Any) -> Any:
    """What narwhals' own frame or series wraps. Its stable API may not take the wrapper."""
    wrapper = _is(value, "narwhals", "DataFrame", "LazyFrame", "Series")
    return value.to_native() if wrapper else value


def _wrapped(value: Any) -> Any:
    """narwhals' frame or series. The containers that it does not know become ones that it does."""
    narwhals, value = _narwhals(), _native(value)
    if _is(value, "pyarrow", "Array"):
        value = sys.modules["pyarrow"].chunked_array([value])
    elif _is(value, "pyarrow", "RecordBatch"):
        value = sys.modules["pyarrow"].table(value)
    elif _is(value, "pandas", "DataFrame"):
        value = value.set_axis(range(value.shape[1]), axis=1)  # Its headings may repeat.
    found = narwhals.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, narwhals.LazyFrame):
        raise ValueError("A lazy frame has no values yet. Call its `collect()` first.")
    if found is value and not isinstance(value, narwhals.DataFrame | narwhals.Series):
        # pandas' Index, Categorical and extension arrays.
        found = narwhals.from_native(sys.modules["pandas"].Series(value), series_only=True)
    return found


def _column(series: Any) -> Array:
    """``[n]`` numbers or, with None for every gap, objects."""
    numeric = series.dtype.is_integer() or series.dtype == _narwhals().Boolean
    if series.dtype.is_float() or (numeric and not series.null_count()):
        return np.asarray(series.to_numpy())
    # NumPy would turn a categorical's gaps into a class, and large integers into floats.
    objects = np.fromiter(series.to_list(), object, len(series))
    objects[series.is_null().to_numpy().astype(bool)] = None
    return objects


def columns(frame: Any) -> list[tuple[Any, Array]]:
    """Each of a frame's headings as it stands, with its ``[n]`` values."""
    values = map(_column, _wrapped(frame).iter_columns())
    return list(zip(_raw_headings(frame), values, strict=True))


def cells(value: Any) -> Array:
    """The ``[n, K]`` values of a frame, or the ``[n]`` of a column. A gap is None or NaN."""
    if isinstance(value, Columns):
        return value.values
    if not is_frame(value):
        return _column(_wrapped(value))
    skipped = _index_places(value)
    parts = [values for place, (_, values) in enumerate(columns(value)) if place not in skipped]
    return np.stack(parts, 1) if parts else np.empty((len(value), 0))


def _raw_headings(frame: Any) -> list[Any]:
    if isinstance(frame, Columns):
        return list(frame.headings)
    frame = _native(frame)
    return list(frame.columns if _is(frame, "pandas", "DataFrame") else _wrapped(frame).columns)


def _index_places(frame: Any) -> list[int]:
    """The columns that hold the frame's index or row numbers, and so are no class and no data."""
    if isinstance(frame, Columns):
        return []
    given, native = _raw_headings(frame), _wrapped(frame).to_native()
    # Arrow's metadata also tells of an index that has a name.
    metadata = native.schema.pandas_metadata if _is(native, "pyarrow", "Table") else None
    stored = (metadata or {}).get("index_columns", ())

    def is_index(place: int, heading: str) -> bool:
        if _COUNTER_HEADING.fullmatch(heading) and heading not in stored:
            # Unlike votes, row numbers never repeat, and unlike scores, they are integers.
            column = _wrapped(frame)[:, place]
            distinct = column.n_unique() == len(column) > 2 or _others_are_floats(frame, place)
            return bool(column.dtype.is_integer() and distinct)
        return heading in stored or bool(_INDEX_HEADING.fullmatch(heading))

    places = [i for i, name in enumerate(given) if isinstance(name, str) and is_index(i, name)]
    return places if len(places) < len(given) else []


def _others_are_floats(frame: Any, place: int) -> bool:
    kinds = _wrapped(frame).schema.dtypes()
    return all(kind.is_float() for other, kind in enumerate(kinds) if other != place)


def index_column(frame: Any) -> Array | None:
    """The ``[n]`` values of the one column that holds the frame's index, if there is one."""
    places = _index_places(frame)
    return _column(_wrapped(frame)[:, places[0]]) if len(places) == 1 else None


def is_null_heading(heading: Any) -> bool:
    """Whether a frame library would give this heading to the dummies of missing labels."""
    return isinstance(heading, str) and bool(_NULL_HEADING.fullmatch(heading))


def _is_gap_heading(heading: Any) -> bool:
    return not isinstance(heading, str) and str(heading) in ("None", "nan", "<NA>")


def headings(value: Any) -> list[Any] | None:
    """A frame's headings, or None for anything else. Columns without a name count from zero."""
    if not is_frame(value):
        return None
    skipped = _index_places(value)
    given = [name for place, name in enumerate(_raw_headings(value)) if place not in skipped]
    given = ["null" if _is_gap_heading(name) else name for name in given]
    defaults = [isinstance(name, str) and _DEFAULT_HEADING.fullmatch(name) for name in given]
    numbers = [int(match[1]) for match in defaults if match]
    return numbers if sorted(numbers) == list(range(len(given))) else given


def row_index(value: Any) -> Any:
    """The row index of pandas' frame or series, or None for anything else."""
    if not is_tabular(value) or isinstance(value, Columns) or not hasattr(value, "iloc"):
        return None
    return value.index


def row_keys(value: Any) -> Array | None:
    """``[n]`` integers that stand for the ``row_index``: itself, or else its hashes."""
    if (index := row_index(value)) is None:
        return None
    keys = np.asarray(index)
    if keys.dtype.kind not in "iu":
        keys = sys.modules["pandas"].util.hash_pandas_object(index).to_numpy()
    return keys.astype(np.int64)


def with_columns_at(frame: Any, order: list[int]) -> Any:
    """The frame with its columns in another order."""
    skipped = _index_places(frame)
    places = [place for place in range(len(_raw_headings(frame))) if place not in skipped]
    return _wrapped(frame)[:, [places[index] for index in order]].to_native()
