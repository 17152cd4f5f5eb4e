"""The saved form of a plan or an audit: NumPy's .npz, which opens without running code."""

import errno
import hashlib
import io
import json
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from ..devices.backend import CPU
from ..inputs.pickling import FORMAT_VERSION, check_version
from ..inputs.warnings import warn

PathLike = str | os.PathLike[str]

_KEPT = ".replaced-"
_DAMAGE = (
    KeyError,
    TypeError,
    ValueError,
    EOFError,
    OSError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


class WouldOverwriteError(FileExistsError, ValueError):
    """The path holds work that writing would destroy."""


@contextmanager
def atomically(given: PathLike, like: Path | None = None) -> Iterator[IO[bytes]]:
    """A file to write, after which the path holds the whole of it, or else what it held before.

    The new file gets the mode of the old one, or that of ``like``.
    """
    path = Path(given).resolve()
    draft, like = path.with_name(f".{uuid.uuid4().hex}.part"), like or path
    try:
        with draft.open("xb") as file:
            if like.is_file():
                draft.chmod(stat.S_IMODE(like.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        if error.filename != str(draft):
            raise
        raise type(error)(error.errno or errno.EIO, error.strerror, os.fspath(given)) from None
    finally:
        with suppress(OSError):
            draft.chmod(stat.S_IRUSR | stat.S_IWUSR)  # Windows deletes no file that is read-only.
            draft.unlink()


def write_atomically(path: PathLike, content: bytes, like: Path | None = None) -> None:
    """Write the content through ``atomically``."""
    with atomically(path, like) as file:
        file.write(content)


def save(path: Path, content: bytes, rewritten: Callable[[bytes], bytes]) -> None:
    """Write a plan or an audit, and keep any other that it replaces.

    ``rewritten`` gives an older file as this release would write it, or raises ValueError.
    """
    kept, old = None, path.read_bytes() if path.is_file() else b""
    if old and not (old.startswith(b"PK") and b"header.npy" in old):
        raise WouldOverwriteError(
            f"{path} is no saved plan or audit, so it was left alone. Save to another path."
        )
    same = not old
    with suppress(ValueError):
        same = same or rewritten(old) == content
    if not same:
        mark = hashlib.sha256(old).hexdigest()[:8]
        kept = path.with_name(f"{path.stem}{_KEPT}{mark}{path.suffix}")
        write_atomically(kept, old, like=path)
    write_atomically(path, content)
    if kept:
        warn(
            f"{path} held another plan or audit, which is kept as {kept}. Answers that people have "
            "already given belong to that one. Load a plan, and do not draw it again."
        )


def kept_in(folders: Iterable[Path]) -> Iterator[tuple[Path, dict[str, Tensor]]]:
    """The arrays of what ``save`` has kept in these folders, and that still opens."""
    for path in sorted({path for folder in folders for path in folder.glob(f"*{_KEPT}*")}):
        with suppress(OSError, ValueError):
            yield path, from_bytes(path.read_bytes(), "")[1]


def to_bytes(header: dict[str, Any], tensors: dict[str, Tensor | None]) -> bytes:
    """The file that holds these plain values, and those of the tensors that are not None."""
    text = json.dumps({"format_version": FORMAT_VERSION, **header})
    arrays: dict[str, Any] = {
        name: x.detach().to(CPU).numpy() for name, x in tensors.items() if x is not None
    }
    # Labels of masks or tokens take much room, and shrink a hundredfold.
    save = np.savez_compressed if any(x.dtype == np.int8 for x in arrays.values()) else np.savez
    save(file := io.BytesIO(), header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return file.getvalue()


@contextmanager
def reading(subject: str) -> Iterator[None]:
    """Turn whatever goes wrong inside the block into one error about a damaged file."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"{subject} is not a saved plan or audit, or is damaged ({error}). Load the original."
        ) from None


def from_bytes(content: bytes, subject: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What ``to_bytes`` was given, on the CPU."""
    with reading(subject):
        if not content.startswith(b"PK"):
            raise ValueError("it is no .npz archive")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            arrays = {name: torch.from_numpy(archive[name]) for name in archive if name != "header"}
        # Damage to the archive's directory can hide an array. Its last record still counts them.
        if len(arrays) + 1 != int.from_bytes(
            content[content.rindex(b"PK\x05\x06") + 10 :][:2], "little"
        ):
            raise ValueError("an array is missing")
        version = header["format_version"]
    check_version(version, subject)
    return header, arrays
