"""The entries of a ``state_dict``. docs/saving.md describes the formats.

Every entry is an integer tensor, with floats stored as their float64 bits. So no cast of a
``state_dict`` can round them, and the file opens on devices that lack float64.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices.backend import CPU
from .pickling import FORMAT_VERSION, check_version


def version_entry() -> Tensor:
    """The ``format_version`` that this release writes."""
    return torch.tensor(FORMAT_VERSION, device=CPU)


def read_version(entry: Tensor, subject: str) -> int:
    """A saved ``format_version``, unless this release does not know it."""
    version = entry.flatten().tolist()
    check_version(version[0] if len(version) == 1 else version, subject)
    return int(version[0])


def floats_entry(values: Tensor) -> Tensor:
    """The bits of the values in float64, as int64 of the same shape."""
    return values.detach().to(CPU).to(torch.float64, copy=True).contiguous().view(torch.int64)


def read_floats(entry: Tensor) -> Tensor:
    """What ``floats_entry`` was given, in float64 on the CPU."""
    return entry.to(CPU, copy=True).view(torch.float64)


def bytes_entry(content: bytes) -> Tensor:
    """The bytes as a uint8 tensor."""
    return torch.from_numpy(np.frombuffer(content, np.uint8).copy())


def read_bytes(entry: Tensor) -> bytes:
    """What ``bytes_entry`` was given."""
    return entry.to(CPU).numpy().tobytes()


def json_entry(header: Mapping[str, Any]) -> Tensor:
    """Plain values, as the bytes of their JSON."""
    return bytes_entry(json.dumps(header, sort_keys=True).encode())


def read_json(entry: Tensor) -> dict[str, Any]:
    """What ``json_entry`` was given."""
    return {**json.loads(read_bytes(entry))}


def entries_of_one(state: Mapping[str, Any], marker: str, kind: str) -> dict[str, Tensor]:
    """The entries of the one module of a ``kind`` in a state, which may be a whole model's.

    ``marker`` is a key that no other kind of module saves beside its ``format_version``.
    """
    prefixes = [key.removesuffix("format_version") for key in map(str, state)]
    found = [x for x in prefixes if f"{x}format_version" in state and x + marker in state]
    if len(found) != 1:
        raise ValueError(
            f"`state` must hold the whole state of exactly one {kind}, but holds {len(found)}. "
            f"Pass the `state_dict()` of the {kind} itself, or of a model that has one."
        )
    prefix = found[0]
    own = {str(k).removeprefix(prefix): v for k, v in state.items() if str(k).startswith(prefix)}
    return {key: value for key, value in own.items() if "." not in key}
