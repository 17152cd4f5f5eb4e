"""Collectives on the default process group, for shards of any size."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .backend import CPU

T = TypeVar("T")


def active() -> bool:
    """Whether this is one of several processes."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def rank() -> int:
    return dist.get_rank() if active() else 0


def transport() -> torch.device:
    """A device that the backend can send tensors from."""
    backend = dist.get_backend()
    if "gloo" in backend or "mpi" in backend:
        return CPU
    kind = "xpu" if "xccl" in backend else "cuda"
    return torch.device(kind, getattr(torch, kind).current_device())


def gather_objects(value: T) -> list[T]:
    """Every rank's value, in rank order."""
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def object_from_first_rank(value: T) -> T:
    """Rank 0's value."""
    box = [value]
    dist.broadcast_object_list(box, 0)
    return box[0]


def from_first_rank(tensor: Tensor) -> Tensor:
    """Rank 0's tensor, which has the same shape and dtype."""
    shared = tensor.to(transport(), copy=True).contiguous()
    dist.broadcast(shared, 0)
    return shared.to(tensor.device)


def add_up(tensor: Tensor) -> Tensor:
    """The sum over ranks."""
    total = tensor.to(transport(), copy=True)
    dist.all_reduce(total)
    return total.to(tensor.device)


def gather_rows(rows: Tensor, sizes: Sequence[int]) -> Tensor:
    """The first ``sizes[r]`` rows of each rank r, in rank order, with no padding."""
    gathered = rows.new_empty((sum(sizes), *rows.shape[1:]), device=transport())
    for source, piece in enumerate(gathered.split(list(sizes))):
        if len(piece):
            if source == dist.get_rank():
                piece.copy_(rows[: len(piece)])
            dist.broadcast(piece, source)
    return gathered.to(rows.device)


@contextmanager
def failing_together(shared: bool) -> Iterator[None]:
    """If the block fails on one rank, fail on all, so that none waits for it."""
    try:
        yield
    except Exception as error:
        if shared:
            gather_objects(f"{type(error).__name__}: {error}")
        raise
    for source, failure in enumerate(gather_objects(None) if shared else ()):
        if failure is not None:
            raise RuntimeError(f"Calibration failed on rank {source}. {failure}")


def own_generator(generator: torch.Generator | None, device: torch.device) -> torch.Generator:
    """A generator whose draws differ between ranks that were seeded alike.

    Rows that share their draws are not independent, and would count for more than they are worth.
    """
    source = CPU if generator is None else generator.device
    seed = int(torch.randint(1 << 62, (), generator=generator, device=source))
    return torch.Generator(device).manual_seed(seed + rank())


def unwrap_ddp(model: Any, shared: bool) -> Any:
    """The model inside a DDP wrapper, whose own forward would hang on uneven shards."""
    if not isinstance(model, DistributedDataParallel):
        return model
    inner: nn.Module = model.module
    if shared and model.broadcast_buffers:
        # As the wrapper would: all ranks must score with the same batch-norm statistics.
        with torch.no_grad():
            for buffer in model.modules_buffers:
                buffer.copy_(from_first_rank(buffer))
    return inner
