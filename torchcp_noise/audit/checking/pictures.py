"""A user's image, in any form, as a small file inside the page."""

import base64
import io
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

try:
    from PIL import Image
except ImportError as error:
    raise ImportError("A page with images needs Pillow: pip install pillow") from error

MAX_SIDE = 640
# Up to this side a picture is kept without loss, since it will be shown larger than it is.
_MAX_LOSSLESS = 128
_CHANNELS = (1, 3, 4)
# EXIF's tag for the orientation, and how each of its values is undone.
_ORIENTATION = 0x0112
_TURNS = (
    "FLIP_LEFT_RIGHT",
    "ROTATE_180",
    "FLIP_TOP_BOTTOM",
    "TRANSPOSE",
    "ROTATE_270",
    "TRANSVERSE",
    "ROTATE_90",
)


def _from_numbers(values: Any) -> Image.Image:
    """From ``[H, W]``, ``[C, H, W]`` or ``[H, W, C]`` values."""
    from_torch = isinstance(values, Tensor)
    if from_torch:
        values = values.detach().cpu()
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    pixels = np.asarray(values)
    # Where either end could hold the channels, torch has them first and NumPy last.
    leading = pixels.ndim == 3 and len(pixels) in _CHANNELS
    if leading and (from_torch or pixels.shape[2] not in _CHANNELS):
        pixels = pixels.transpose(1, 2, 0)
    if pixels.dtype.kind not in "biuf" or pixels.ndim < 2 or pixels.size == 0:
        raise ValueError("it is no path, PIL image, tensor or array of pixels")
    if pixels.shape[2:] not in ((), *((count,) for count in _CHANNELS)):
        raise ValueError(f"its shape is {list(pixels.shape)}. Give it 1, 3 or 4 channels")
    if pixels.dtype != np.uint8:
        pixels = np.nan_to_num(pixels.astype(np.float64), posinf=0, neginf=0)
        low, high = pixels.min(), pixels.max()
        # Normalized or deep values are stretched to the range that a screen has.
        low, high = (0, 1) if low >= 0 and high <= 1 else (low, high)
        pixels = ((pixels - low) * (255 / ((high - low) or 1))).round().astype(np.uint8)
    return Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)


def _upright(picture: Image.Image) -> Image.Image:
    """Pillow's own helper also writes the other tags anew, and fails on one of the wrong type."""
    if picture.format == "TIFF":
        # Pillow turns a TIFF as it loads, and older releases leave the tag in place.
        return picture.copy()
    turn = None
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        turn = dict(enumerate(_TURNS, 2)).get(picture.getexif()[_ORIENTATION])
    return picture.transpose(Image.Transpose[turn]) if turn else picture.copy()


def _picture(item: Any) -> Image.Image:
    if isinstance(item, Mapping):
        keys = ("image", "img", "pixel_values", "bytes", "path", *item)
        return _picture(next((item[key] for key in keys if item.get(key) is not None), ()))
    if (
        isinstance(item, tuple | list)
        and item
        and (isinstance(item, tuple) or not isinstance(item[0], list))
    ):
        return _picture(item[0])
    if getattr(item, "format", None) == "TIFF" and item.tile and item.filename and not item.tell():
        item = item.filename
    if isinstance(item, str | os.PathLike | bytes):
        # Given a path, Pillow maps a grey TIFF into memory, and then scrambles it if it is turned.
        with Image.open(
            io.BytesIO(item if isinstance(item, bytes) else Path(item).read_bytes())
        ) as opened:
            return _picture(opened)
    if not isinstance(item, Image.Image):
        return _from_numbers(item)
    upright = _upright(item)
    return _from_numbers(upright) if upright.mode.startswith(("I", "F")) else upright


def data_url(item: Any) -> str:
    """The picture that an item holds or starts with, shrunk to ``MAX_SIDE``."""
    picture = _picture(item)
    clear = picture.mode in ("RGBA", "LA", "PA") or "transparency" in picture.info
    picture = picture.convert("RGBA" if clear else "RGB")
    picture.thumbnail((MAX_SIDE, MAX_SIDE))
    picture.info.clear()  # Comments and camera data are not for the checker.
    kind = "png" if clear or max(picture.size) <= _MAX_LOSSLESS else "jpeg"
    picture.save(file := io.BytesIO(), kind, quality=85)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
