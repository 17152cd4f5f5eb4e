"""The saved form of a ``ConformalLayer``. docs/lightning.md describes the format.

Every entry is an integer tensor, with floats stored as their float64 bits. So no cast of a
``state_dict`` can round them, and the file opens on devices that lack float64.
"""

import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._backend import CPU
from .calibration.core import Calibration
from .calibration.method import Method, PValues
from .calibration.registry import METHODS
from .noise.channel import Uniform
from .noise.model import NoiseModel
from .scores import Custom, Score

FORMAT_VERSION = 1
_ARRAYS = ("matrix", "threshold", "correction", "p_value_points", "p_values")
KEYS = ("format_version", "settings", *_ARRAYS)
_DTYPES = {"torch.float32": torch.float32, "torch.float64": torch.float64}


class State(NamedTuple):
    """All that decides a layer's sets, but for its score."""

    noise: NoiseModel
    alpha: float
    method: Method
    confidence: float | None
    allow_empty: bool
    calibration: Calibration | None
    p_values: PValues | None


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


def identity(score: Score, inputs: str, num_classes: int) -> dict[str, Any]:
    """What a layer must share with a saved state for its threshold to mean the same."""
    described = {"callable": _describe(score.function)} if isinstance(score, Custom) else None
    return {"score": described or _describe(score), "inputs": inputs, "num_classes": num_classes}


def _bits(values: Tensor | None) -> Tensor:
    if values is None:
        return torch.empty(0, dtype=torch.int64, device=CPU)
    return values.detach().to(CPU).to(torch.float64, copy=True).view(torch.int64)


def encode(state: State, signature: dict[str, Any]) -> dict[str, Tensor]:
    """The entries of a ``state_dict``."""
    noise, result = state.noise, state.calibration
    uniform = noise._channel.epsilon if isinstance(noise._channel, Uniform) else None
    settings = {
        **signature,
        "alpha": state.alpha,
        "method": state.method.name,
        "options": dataclasses.asdict(state.method),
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
        *(state.p_values or (None, None)),
    )
    return {
        "format_version": torch.tensor(FORMAT_VERSION, device=CPU),
        "settings": torch.tensor(list(text.encode()), dtype=torch.uint8, device=CPU),
        **{key: _bits(values) for key, values in zip(_ARRAYS, arrays, strict=True)},
    }


def check_version(version: Tensor) -> None:
    """Refuse a format that this release does not know."""
    if version.flatten().tolist() != [FORMAT_VERSION]:
        raise ValueError(
            f"The saved calibration has format version {version.tolist()}, and this release reads "
            f"version {FORMAT_VERSION}. Upgrade torchcp_noise, or calibrate again."
        )


def decode(entries: Mapping[str, Tensor], signature: dict[str, Any]) -> State:
    """The state in a ``state_dict``'s entries, if it suits a layer with this ``identity``."""
    damaged = "The saved calibration is damaged ({}). Load the original file, or calibrate again."
    for key in KEYS[1:]:
        if entries[key].dtype != (torch.uint8 if key == "settings" else torch.int64):
            raise ValueError(damaged.format(f"`{key}` was cast to {entries[key].dtype}"))
    try:
        settings = json.loads(bytes(entries["settings"].tolist()))
        differing = [key for key, value in signature.items() if settings[key] != value]
        if not differing:
            arrays = {key: entries[key].to(CPU, copy=True).view(torch.float64) for key in _ARRAYS}
            return _rebuild(settings, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(damaged.format(repr(error))) from error
    key = differing[0]
    raise ValueError(
        f"The calibration was saved with {key}={settings[key]!r}, but this layer has "
        f"{key}={signature[key]!r}, where its threshold would mean something else. Build the "
        "layer with the same score, inputs and number of classes, or calibrate again."
    )


def _rebuild(settings: dict[str, Any], arrays: dict[str, Tensor]) -> State:
    size, epsilon = settings["num_classes"], settings["randomized_response"]
    if epsilon is None:
        noise = NoiseModel(arrays["matrix"])
    else:
        noise = NoiseModel.randomized_response(size, epsilon)
    noise._epsilon = settings["epsilon"]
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
    return State(noise, alpha, method, confidence, settings["allow_empty"], result, table)
