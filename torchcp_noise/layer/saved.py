"""The saved form of a ``ConformalLayer``. docs/lightning.md describes the format.

Every entry is an integer tensor, with floats stored as their float64 bits. So no cast of a
``state_dict`` can round them, and the file opens on devices that lack float64.
"""

import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..calibration.core import Calibration
from ..devices.backend import CPU, lasting_tensors
from ..inputs.pickling import FORMAT_VERSION, check_version
from ..inputs.warnings import warn
from ..methods.method import PValues
from ..methods.table import METHODS
from ..noise.channel import Uniform
from ..noise.model import NoiseModel
from ..scores import Custom
from .fitted import Fitted
from .settings import Settings

_ARRAYS = ("matrix", "threshold", "correction", "p_value_points", "p_values")
KEYS = ("format_version", "settings", *_ARRAYS)
_DTYPES = {"torch.float32": torch.float32, "torch.float64": torch.float64}


def _describe(function: Any) -> dict[str, Any]:
    """A callable's name and plain settings. Its code cannot be compared."""
    if isinstance(function, functools.partial):
        name = _describe(function.func)["name"]
        settings = {**{str(i): value for i, value in enumerate(function.args)}, **function.keywords}
    else:
        name = getattr(function, "__name__", type(function).__name__)
        settings = getattr(function, "__dict__", {})
    plain = {
        key: value
        for key, value in settings.items()
        if isinstance(value, bool | int | float | str) and key != "training"
    }
    return {"name": name, "settings": plain}


def _identity(settings: Settings) -> dict[str, Any]:
    """What a layer must share with a saved state for its threshold to mean the same."""
    score, size = settings.score, settings.noise.num_classes
    described = {"callable": _describe(score.function)} if isinstance(score, Custom) else None
    return {"score": described or _describe(score), "inputs": settings.inputs, "num_classes": size}


def _bits(values: Tensor | None) -> Tensor:
    if values is None:
        return torch.empty(0, dtype=torch.int64, device=CPU)
    return values.detach().to(CPU).to(torch.float64, copy=True).view(torch.int64)


def encode(state: Settings, fitted: Fitted | None) -> dict[str, Tensor]:
    """The entries of a ``state_dict``."""
    noise, method = state.noise, state.rule()
    result, table = fitted[1:] if fitted else (None, None)
    uniform = noise.channel.epsilon if isinstance(noise.channel, Uniform) else None
    settings = {
        **_identity(state),
        "alpha": state.alpha,
        "method": method.name,
        "options": dataclasses.asdict(method),
        "confidence": state.confidence,
        "allow_empty": state.allow_empty,
        "epsilon": noise.epsilon,
        "randomized_response": uniform,
        "calibration": result
        and {
            "alpha": result.alpha,
            "method": result.method,
            "num_samples": result.num_samples,
            "confidence": result.confidence,
            "dtype": str(result.threshold.dtype),
        },
    }
    text = json.dumps(settings, sort_keys=True)
    arrays = (
        noise.matrix if uniform is None else None,
        *((result.threshold, result.correction) if result else (None, None)),
        *(table or (None, None)),
    )
    return {
        "format_version": torch.tensor(FORMAT_VERSION, device=CPU),
        "settings": torch.tensor(list(text.encode()), dtype=torch.uint8, device=CPU),
        **{key: _bits(values) for key, values in zip(_ARRAYS, arrays, strict=True)},
    }


def select(
    state_dict: Mapping[str, Tensor], prefix: str, missing: list[str], unexpected: list[str]
) -> dict[str, Tensor] | None:
    """A layer's entries, unless some are missing. Keys are reported as torch does."""
    entries = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
    if "format_version" in entries:
        check_version(entries["format_version"].tolist(), "The saved calibration")
    unexpected.extend(prefix + key for key in entries if key not in KEYS)
    absent = [prefix + key for key in KEYS if key not in entries]
    missing.extend(absent)
    return None if absent else entries


@lasting_tensors()
def decode(entries: Mapping[str, Tensor], own: Settings) -> tuple[Settings, Fitted | None]:
    """What a layer with these settings becomes on loading, if the state suits it."""
    signature = _identity(own)
    damaged = "The saved calibration is damaged ({}). Load the original file, or calibrate again."
    for key in KEYS[1:]:
        if entries[key].dtype != (torch.uint8 if key == "settings" else torch.int64):
            raise ValueError(damaged.format(f"`{key}` was cast to {entries[key].dtype}"))
    try:
        settings = json.loads(bytes(entries["settings"].tolist()))
        differing = [key for key, value in signature.items() if settings[key] != value]
        if not differing:
            arrays = {key: entries[key].to(CPU, copy=True).view(torch.float64) for key in _ARRAYS}
            return _rebuild(settings, arrays, own)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(damaged.format(repr(error))) from error
    key = differing[0]
    raise ValueError(
        f"The calibration was saved with {key}={settings[key]!r}, but this layer has "
        f"{key}={signature[key]!r}, where its threshold would mean something else. Build the "
        "layer with the same score, inputs and number of classes, or calibrate again."
    )


def _rebuild(
    settings: dict[str, Any], arrays: dict[str, Tensor], own: Settings
) -> tuple[Settings, Fitted | None]:
    size, epsilon = settings["num_classes"], settings["randomized_response"]
    if epsilon is None:
        noise = NoiseModel(arrays["matrix"])
    else:
        noise = NoiseModel.randomized_response(size, epsilon)
    noise = noise.described_as(settings["epsilon"])
    result = table = None
    if saved := settings["calibration"]:
        dtype = _DTYPES[saved.pop("dtype")]
        threshold, points = arrays["threshold"].to(dtype), arrays["p_value_points"].to(dtype)
        if threshold.shape not in ((), (size,)) or threshold.isnan().any():
            raise ValueError("the threshold is neither one number nor one per class")
        result = Calibration(threshold, arrays["correction"], **saved)
        if len(arrays["p_values"]):
            if len(arrays["p_values"]) != len(points) + 1:
                raise ValueError("the table of p-values is incomplete")
            table = PValues(points, arrays["p_values"])
    method = dataclasses.replace(METHODS[settings["method"]], **settings["options"])
    alpha, confidence = settings["alpha"], settings["confidence"]
    if (alpha, confidence) != (own.alpha, own.confidence):
        warn(
            f"The saved layer has alpha={alpha} and confidence={confidence}, which replace this "
            f"layer's alpha={own.alpha} and confidence={own.confidence}."
        )
    loaded = own.changed(noise=noise, alpha=alpha, method=method, confidence=confidence)
    loaded = loaded.changed(allow_empty=settings["allow_empty"])
    return loaded, None if result is None else Fitted(loaded, result, table)
