"""The public edge for features: an ``[n, d]`` table, of which only the rows asked for are read."""

from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from ..devices import backend
from ..devices.backend import CPU
from . import frames
from .arrays import as_tensor, first_true
from .names import Names, column_names, is_unnamed, listed


class Features(NamedTuple):
    """A user's features, not yet read.

    Attributes:
        source: a tensor, or anything that has a shape and can be indexed by rows, such as a memory
            map, an HDF5 data set or a sparse matrix.
        names: the headings, if the features came in a frame that has some.
    """

    source: Any
    names: Names | None = None

    @classmethod
    def checked(cls, features: Any, count: int) -> Self:
        """From ``features=``, which must have ``count`` rows."""
        names = None
        if not isinstance(features, Tensor):
            if hasattr(features, "tocsr"):
                features = features.tocsr()  # SciPy's other formats cannot be indexed by rows.
            elif frames.is_tabular(features) or not hasattr(features, "shape"):
                names, features = column_names(features), as_tensor(features, "features")
        shape = features.shape
        if not backend.is_traced() and (len(shape) != 2 or shape[0] != count or shape[1] == 0):
            raise ValueError(
                f"`features` has shape {list(features.shape)}, but the outputs have {count:,} "
                "rows. Pass [n, d] features with one row for each of those, in the same order."
            )
        named = names is not None and len(names) == features.shape[1] and not is_unnamed(names)
        return cls(features, names if named else None)

    @property
    def width(self) -> int:
        """d."""
        return int(self.source.shape[1])

    def lined_up(self, names: Names | None) -> Self:
        """With the columns in the order of ``names``, if both they and these have names."""
        if names is None or self.names is None or names == self.names:
            return self
        if missing := sorted(set(names) - set(self.names), key=names.index):
            raise ValueError(
                f"`features` lacks the columns {listed(missing)}, which the correction was learnt "
                "with. Pass a frame with the same headings, or an array in their order."
            )
        places = {name: place for place, name in enumerate(self.names)}
        return type(self)(self.source[:, [places[name] for name in names]], names)

    def read(self, rows: slice | Tensor) -> Tensor:
        """Some of the rows, by a slice or by ascending indices. A tensor keeps its graph."""
        source = self.source
        if isinstance(source, Tensor):
            if source.is_sparse or source.is_sparse_csr:
                source = source.to_dense()
            return source[rows if isinstance(rows, slice) else rows.to(source.device)]
        part = source[rows if isinstance(rows, slice) else rows.to(CPU).numpy()]
        return as_tensor(part.toarray() if hasattr(part, "toarray") else part, "features")

    def read_finite(self, rows: slice | Tensor) -> Tensor:
        """``read``, with an error for NaN or infinity. That waits for the device."""
        values = self.read(rows)
        if (place := first_true(~values.isfinite().all(1))) is not None:
            row = np.arange(self.source.shape[0])[rows] if isinstance(rows, slice) else rows
            raise ValueError(
                f"Row {int(row[place])} of `features` holds NaN or infinity. Fill such entries in, "
                "for example with the column's mean, in the same way for every row."
            )
        return values
