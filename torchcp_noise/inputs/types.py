"""Names for the kinds of argument that the public calls take, so that an editor can show them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from torch import Tensor


class Table(Protocol):
    """A frame or a column of pandas, polars or Arrow, a sparse matrix, or ``Votes``."""

    def __len__(self) -> int: ...


class HasLogits(Protocol):
    """What a transformers model returns."""

    @property
    def logits(self) -> Any: ...


# Numbers, or for labels and groups also names. docs/interface.md lists every form.
ArrayLike: TypeAlias = Tensor | np.ndarray[Any, Any] | Sequence[Any] | Table
# ``[n, K]`` logits or probabilities, or a model's or a pipeline's result that holds them.
Outputs: TypeAlias = ArrayLike | Mapping[str, Any] | HasLogits
# One class for each row, as an index, a name or a one-hot row. Or ``Votes``.
Labels: TypeAlias = ArrayLike
# The names of the outputs' columns in their order, or Hugging Face's ``id2label``.
Classes: TypeAlias = ArrayLike | Mapping[Any, Any]
# One miscoverage rate, or one for each class.
Alpha: TypeAlias = float | Sequence[float] | Mapping[Any, float]
Inputs: TypeAlias = Literal["logits", "probabilities"]
