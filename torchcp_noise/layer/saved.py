"""The saved form of a ``ConformalLayer``. docs/saving.md describes the format."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..calibration.settings import Settings
from ..calibration.sources import load_source, source_of
from ..devices.backend import CPU, lasting_tensors
from ..inputs import states
from ..inputs.names import Naming, listed
from ..methods.table import find_method
from ..noise.model import NoiseModel
from ..scores import rebuild_score
from .fitted import Fitted, agreeing, announce

_FLOATS = ("matrix", "threshold", "correction", "p_value_points", "p_values", "learnt")
_TYPES = {"settings": torch.uint8, "audit": torch.uint8, "p_value_keys": torch.int64}
_TYPES |= dict.fromkeys(_FLOATS, torch.int64)
KEYS = ("format_version", *_TYPES)
_PROMISE = ("alpha", "confidence", "allow_empty")
_DAMAGED = "The saved calibration is damaged ({}). Load the original file, or calibrate again."

# Version 1 lacks these entries, which stand empty, and these settings.
_SINCE_2 = ("audit", "learnt", "p_value_keys")
_DEFAULTS_2: dict[str, Any] = {
    "classes": None,
    "naming": Naming(),
    "noise_naming": Naming(),
    "reading": {},
}


def _identity(settings: Settings) -> dict[str, Any]:
    """What a layer must share with a saved state for its threshold to mean the same."""
    score, size = settings.score.settings(), settings.noise.num_classes
    return {"score": score, "inputs": settings.inputs, "num_classes": size}


def _empty(key: str) -> Tensor:
    return torch.empty(0, dtype=_TYPES[key], device=CPU)


def encode(settings: Settings, fitted: Fitted | None) -> dict[str, Tensor]:
    """The entries of a ``state_dict``."""
    method = settings.chosen_method()
    # The source as the user gave it, whatever order the layer's `classes` put it in.
    of_source, source_entries = source_of(settings.noise).saved()
    of_calibration, calibration_entries = fitted.saved() if fitted else (None, {})
    header = {
        **_identity(settings),
        **{name: getattr(settings, name) for name in (*_PROMISE, "classes")},
        "reading": {name: getattr(settings, name) for name in ("dim", "ignore_index", "bins")},
        "method": method.name,
        "options": dataclasses.asdict(method),
        "naming": fitted.naming
        if fitted and not settings.declared
        else Naming.of(settings.declared),
        "calibration": of_calibration,
        **of_source,
    }
    entries = {key: _empty(key) for key in _TYPES} | source_entries | calibration_entries
    entries["settings"] = states.json_entry(header)
    return {"format_version": states.version_entry(), **entries}


def upgraded(entries: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """A layer's entries in today's format."""
    version = entries.get("format_version")
    if version is not None and states.read_version(version, "The saved calibration") == 1:
        return {**{key: _empty(key) for key in _SINCE_2}, **entries}
    return entries


def _header(entries: Mapping[str, Tensor]) -> dict[str, Any]:
    for key, dtype in _TYPES.items():
        if entries[key].dtype != dtype:
            raise ValueError(_DAMAGED.format(f"`{key}` was cast to {entries[key].dtype}"))
    try:
        return {**_DEFAULTS_2, **states.read_json(entries["settings"])}
    except (TypeError, ValueError) as error:
        raise ValueError(_DAMAGED.format(repr(error))) from error


def blank_arguments(
    state: Mapping[str, Any], score: Any
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The settings of a layer that can load the one layer's state in here, and that state."""
    entries = upgraded(states.entries_of_one(state, "threshold", "ConformalLayer"))
    if not entries.keys() >= set(KEYS):
        raise ValueError("`state` must hold the whole state of exactly one ConformalLayer.")
    header = _header(entries)
    arguments = {name: header[name] for name in ("alpha", "confidence", "inputs")}
    arguments["score"] = rebuild_score(header["score"]) if score is None else score
    arguments["noise"] = NoiseModel.randomized_response(header["num_classes"], 0)
    return {**arguments, **header["reading"]}, {k: entries[k] for k in KEYS}


@lasting_tensors()
def decode(entries: Mapping[str, Tensor], own: Settings) -> tuple[Settings, Fitted | None]:
    """What a layer with these settings becomes on loading, if the state suits it."""
    header = _header(entries)
    for key, value in _identity(own).items():
        if header.get(key) != value:
            raise ValueError(
                f"The calibration was saved with {key}={header.get(key)!r}, but this layer has "
                f"{key}={value!r}, where its threshold would mean something else. Build the layer "
                "with the same score, inputs and number of classes, or use `from_state_dict`."
            )
    if own.contradicts(naming := Naming.restored(header["naming"])):
        raise ValueError(
            f"The calibration was saved with the classes {listed(naming.columns or ())}, but this "
            f"layer has {listed(own.classes or ())}. Give it the same, or none."
        )
    try:
        loaded, fitted = _rebuild(header, entries, own, naming)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(_DAMAGED.format(repr(error))) from error
    announce(own, loaded, "The saved layer")
    return loaded, fitted


def _rebuild(
    header: dict[str, Any], entries: Mapping[str, Tensor], own: Settings, naming: Naming
) -> tuple[Settings, Fitted | None]:
    loaded = own.changed(
        noise=load_source(header, dict(entries)),
        method=dataclasses.replace(find_method(header["method"]), **header["options"]),
        classes=header["classes"] or own.classes,
        **{name: header[name] for name in _PROMISE},
    )
    if not header["calibration"]:
        return loaded, None
    fitted = Fitted.loaded(header["calibration"], entries, loaded, naming)
    return agreeing(loaded, fitted.calibration), fitted
