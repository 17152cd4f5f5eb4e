"""Running one function over the chunks of a large tensor.

On a CPU, each thread takes whole chunks. Splitting every small operation among the threads instead
ends each at a barrier, where one busy core holds up all.
"""

import ctypes
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from . import backend

Result = TypeVar("Result")

# Smaller tensors do not repay starting threads.
_MIN_SIZE = 1 << 21


@cache
def _thread_limiter() -> Callable[[int], object] | None:
    """OpenMP's limit for the calling thread alone. ``torch.set_num_threads`` would be global."""
    try:
        return ctypes.CDLL(vars(torch)["_C"].__file__).omp_set_num_threads
    except (OSError, AttributeError):
        return None


def _work_alone() -> None:
    torch.get_num_threads()  # torch sets a thread's limit on first use, so that must come first.
    if limiter := _thread_limiter():
        limiter(1)


def each_chunk(
    work: Callable[[slice], Result], parts: Iterable[slice], like: Tensor
) -> Iterator[Result]:
    """``work`` on each part of ``like``, with the results in order."""
    threads = torch.get_num_threads() if backend.on_host(like) and like.numel() >= _MIN_SIZE else 1
    if threads == 1:
        yield from map(work, parts)
        return
    inference = torch.is_inference_mode_enabled()

    def run(part: slice) -> Result:
        with torch.inference_mode(inference), torch.no_grad():
            return work(part)

    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads, initializer=_work_alone) as pool:
        for part in parts:
            pending.append(pool.submit(run, part))
            # A short queue bounds the memory that results take.
            if len(pending) > 4 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def fill(work: Callable[[slice], object], parts: Iterable[slice], like: Tensor) -> None:
    """``each_chunk``, for work that writes its own part of a result."""
    deque(each_chunk(work, parts, like), maxlen=0)
