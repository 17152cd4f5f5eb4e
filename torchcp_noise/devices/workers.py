"""Running one function over the chunks of a large tensor.

On a CPU, each thread takes whole chunks. Splitting every small operation among the threads instead
ends each at a barrier, where one busy core holds up all.
"""

import ctypes
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from . import backend, torch_private

Part = TypeVar("Part")
Result = TypeVar("Result")

# Smaller tensors do not repay starting threads.
_MIN_SIZE = 1 << 21
# Each thread holds a chunk's temporaries and perhaps a table, so this bounds the memory.
_MAX_THREADS = 6


@cache
def _thread_limiter() -> Callable[[int], object] | None:
    """OpenMP's limit for the calling thread alone. ``torch.set_num_threads`` would be global."""
    try:
        return ctypes.CDLL(torch_private.extension_file()).omp_set_num_threads
    except (OSError, AttributeError):
        return None


def _work_alone() -> None:
    torch.get_num_threads()  # torch sets a thread's limit on first use, so that must come first.
    if limiter := _thread_limiter():
        limiter(1)


def _threads(like: Tensor) -> int:
    worthwhile = backend.numpy_safe(like) and like.numel() >= _MIN_SIZE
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
            try:
                pending.append(pool.submit(run, part))
            except RuntimeError:  # Once the main thread has ended, no pool takes work.
                pending.append(Future())
                pending[-1].set_result(run(part))
            # A short queue bounds the memory that results take.
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def fill(work: Callable[[slice], object], parts: Iterable[slice], like: Tensor) -> None:
    """``each_chunk``, for work that writes its own part of a result."""
    deque(each_chunk(work, parts, like), maxlen=0)


def joined_on_cpu(results: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    """Each chunk's 1-dim tensors, end to end with those in the same place of the other results.

    Their bytes are copied out at once. If small tensors were kept from each chunk, they would stop
    the allocator from reusing the memory of its large temporaries.
    """
    piles: dict[tuple[int, str], bytearray] = defaultdict(bytearray)
    for result in results:
        for place, tensor in enumerate(result):
            array = tensor.to(backend.CPU).numpy()
            piles[place, array.dtype.str] += array.tobytes()
    return [torch.from_numpy(np.frombuffer(pile, kind)) for (_, kind), pile in piles.items()]


def _chunks(start: int, stop: int, like: Tensor, threads: int) -> list[slice]:
    # Every call hands Python's lock to another thread, so chunks are large while memory allows.
    parts = backend.chunks(stop - start, like.shape[1], like.device, 2 if threads <= 2 else 1)
    return [slice(start + part.start, start + part.stop) for part in parts]


def chunks_of(like: Tensor) -> list[slice]:
    """The rows of an ``[n, K]`` tensor, in chunks that suit the threads."""
    return _chunks(0, len(like), like, _threads(like))


def each_share(
    work: Callable[[list[slice]], Result], like: Tensor, most: int = _MAX_THREADS
) -> Iterator[Result]:
    """``work`` on the chunks of one run of the rows for each thread, to fill a table of its own."""
    count = min(_threads(like), most, len(like))
    ends = pairwise(len(like) * index // count for index in range(count + 1))
    return each_chunk(work, [_chunks(start, stop, like, count) for start, stop in ends], like)
