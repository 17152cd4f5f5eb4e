"""Running one function over the chunks of a large tensor."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from torch import Tensor

Result = TypeVar("Result")


def each_chunk(
    work: Callable[[slice], Result], parts: Iterable[slice], like: Tensor
) -> Iterator[Result]:
    """``work`` on each part, in order."""
    return map(work, parts)


def fill(work: Callable[[slice], object], parts: Iterable[slice], like: Tensor) -> None:
    """``each_chunk``, for work that writes its own part of a result."""
    for _ in each_chunk(work, parts, like):
        pass
