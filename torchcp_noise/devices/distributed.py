"""Collectives on the default process group, for shards of any size."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .backend import CPU, lasting_tensors, spawn
from .torch_private import uncompiled

T = TypeVar("T")


def active() -> bool:
    """Whether this is one of several processes."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def rank() -> int:
    return dist.get_rank() if active() else 0


def transport() -> torch.device:
    """A device that the backend can send tensors from."""
    # Such as "cpu:gloo,cuda:nccl". The backend's own name is "undefined" if none was asked for.
    kinds = [entry.partition(":")[0] for entry in str(dist.get_backend_config()).split(",")]
    if "cpu" in kinds:
        return CPU
    kind = kinds[0]
    return torch.device(kind, getattr(torch, kind).current_device())


def gather_objects(value: T) -> list[T]:
    """Every rank's value, in rank order."""
    values: list[Any] = [None] * dist.get_world_size()
    with lasting_tensors():  # Under inference_mode, gloo's threads may not write the buffers.
        dist.all_gather_object(values, value)
    return values


def object_from_first_rank(value: T) -> T:
    """Rank 0's value."""
    box = [value]
    with lasting_tensors():
        dist.broadcast_object_list(box, 0)
    return box[0]


@lasting_tensors()
def from_first_rank(tensor: Tensor) -> Tensor:
    """Rank 0's tensor, which has the same shape and dtype."""
    shared = tensor.to(transport(), copy=True).contiguous()
    dist.broadcast(shared, 0)
    return shared.to(tensor.device)


@lasting_tensors()
def add_up(tensor: Tensor) -> Tensor:
    """The sum over ranks."""
    total = tensor.to(transport(), copy=True)
    dist.all_reduce(total)
    return total.to(tensor.device)


@lasting_tensors()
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
    return spawn(generator, rank(), device)


def unwrap_ddp(model: Any, shared: bool) -> Any:
    """The model inside a DDP wrapper, whose own forward would hang on uneven shards."""
    wrapper = uncompiled(model)
    if not isinstance(wrapper, DistributedDataParallel):
        return model
    inner: nn.Module = wrapper.module
    if shared and wrapper.broadcast_buffers:
        # As the wrapper would: all ranks must score with the same batch-norm statistics. Its own
        # list of buffers is stale once a module has rebound one.
        for name, buffer in inner.named_buffers():
            if name not in wrapper.parameters_to_ignore:
                with torch.inference_mode(buffer.is_inference()), torch.no_grad():
                    buffer.copy_(from_first_rank(buffer))
    return inner
