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

Part = TypeVar("Part")
Result = TypeVar("Result")

# Smaller tensors do not repay starting threads.
_MIN_SIZE = 1 << 21
# Each thread holds a chunk's temporaries and perhaps a table, so this bounds the memory.
_MAX_THREADS = 6
# Chunks are this much larger than usual, since every call hands Python's lock to another thread.
_CHUNK_SCALE = 2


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


def _threads(like: Tensor) -> int:
    worthwhile = backend.on_host(like) and like.numel() >= _MIN_SIZE
    return min(torch.get_num_threads(), _MAX_THREADS) if worthwhile else 1


def each_chunk(
    work: Callable[[Part], Result], parts: Iterable[Part], like: Tensor
) -> Iterator[Result]:
    """``work`` on each part of ``like``, with the results in order."""
    if (threads := _threads(like)) == 1:
        yield from map(work, parts)
        return
    inference = torch.is_inference_mode_enabled()

    def run(part: Part) -> Result:
        with torch.inference_mode(inference), torch.no_grad():
            return work(part)

    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads, initializer=_work_alone) as pool:
        for part in parts:
            pending.append(pool.submit(run, part))
            # A short queue bounds the memory that results take.
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def fill(work: Callable[[slice], object], parts: Iterable[slice], like: Tensor) -> None:
    """``each_chunk``, for work that writes its own part of a result."""
    deque(each_chunk(work, parts, like), maxlen=0)


def each_share(work: Callable[[slice], Result], like: Tensor) -> Iterator[Result]:
    """``work`` on one run of the rows for each thread, for work that fills a table of its own."""
    rows, count = len(like), min(_threads(like), len(like))
    return each_chunk(
        work, (slice(rows * i // count, rows * (i + 1) // count) for i in range(count)), like
    )


def chunks_of(share: slice, like: Tensor) -> Iterator[slice]:
    """The chunks of a run of the rows of an ``[n, K]`` tensor."""
    start, stop, _ = share.indices(like.shape[0])
    for part in backend.chunks(stop - start, like.shape[1], like.device, _CHUNK_SCALE):
        yield slice(start + part.start, start + part.stop)
