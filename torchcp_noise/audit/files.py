"""The saved form of a plan or an audit: NumPy's .npz, which opens without running code."""

import io
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices.backend import CPU
from ..inputs.labels import LabelReader
from ..inputs.names import Naming
from ..inputs.pickling import FORMAT_VERSION, check_version
from ..noise.model import NoiseModel, noise_from_saved, saved_noise
from .design import Design

PathLike = str | os.PathLike[str]

_PER_CHECK = ("rows", "weights")
_PER_ROW = ("counted", "ranks", "weak", "guesses", "tops", "chances", "row_names")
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


def write_atomically(path: PathLike, content: bytes) -> None:
    """Leave either the old file or the whole new one, whatever happens."""
    path = Path(path).resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def to_bytes(design: Design, answers: Tensor | None) -> bytes:
    """A plan or, with its ``answers``, an audit."""
    described, matrix = saved_noise(design.noise)
    header = {
        "format_version": FORMAT_VERSION,
        "num_classes": design.reader.num_classes,
        "naming": design.reader.naming,
        "ignore_index": design.reader.ignore_index,
        "ceiling": design.ceiling,
        "draw": design.draw,
        **described,
    }
    tensors = {name: getattr(design, name) for name in (*_PER_CHECK, *_PER_ROW)}
    tensors |= {"matrix": matrix, "answers": answers}
    arrays = {name: x.detach().to(CPU).numpy() for name, x in tensors.items() if x is not None}
    file = io.BytesIO()
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return file.getvalue()


def _rebuild(header: dict[str, Any], arrays: dict[str, Tensor]) -> Design:
    size, total, rows = header["num_classes"], len(arrays["counted"]), arrays["rows"]
    reader = LabelReader(size, Naming.restored(header["naming"]), header["ignore_index"], gaps=True)
    noise: NoiseModel = noise_from_saved(header, arrays.get("matrix"))
    tensors = {name: arrays[name] for name in (*_PER_CHECK, *_PER_ROW)}
    design = Design(reader, noise, header["ceiling"], header["draw"], **tensors)
    sound = (
        all(len(arrays[name]) == total for name in _PER_ROW)
        and design.weights.shape == arrays.get("answers", rows).shape == rows.shape
        and ((rows >= 0) & (rows < total) & (design.weights <= design.ceiling)).all()
        and (rows.diff() > 0).all()
        and (arrays.get("answers", design.guesses) < size).all()
        and 0 <= design.draw < 1
    )
    if not sound:
        raise ValueError("its parts do not fit together")
    return design


def from_bytes(content: bytes, subject: str) -> tuple[Design, Tensor | None]:
    """What ``to_bytes`` was given, on the CPU."""
    damaged = f"{subject} is not a saved plan or audit, or is damaged ({{}}). Load the original."
    try:
        if not content.startswith(b"PK"):
            raise ValueError("it is no .npz archive")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            arrays = {name: torch.from_numpy(archive[name]) for name in archive if name != "header"}
        version = header["format_version"]
    except _DAMAGE as error:
        raise ValueError(damaged.format(error)) from None
    check_version(version, subject)
    try:
        return _rebuild(header, arrays), arrays.get("answers")
    except _DAMAGE as error:
        raise ValueError(damaged.format(error)) from None
