"""What the imports and pickles of format versions 1 to 3 need. Nothing else depends on this."""

import dataclasses
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import torch

from .audit.questions import report
from .calibration import pipeline
from .calibration.settings import CHECKS, Settings
from .evidence.agreement import BUCKETS
from .inputs import warnings
from .inputs.pickling import MIGRATIONS, PACKAGE, State
from .layer import ConformalLayer
from .layer.fitted import agreeing, announce
from .methods import last_crossing, method, standard
from .methods.paper import asymptotic, clarkson, finite_sample, label_conditional, simplified
from .noise import channel
from .noise.channel import Channel, RandomizedResponse
from .noise.model import NoiseModel
from .sampling import search


def _records(*names: str) -> ModuleType:
    """Stands in for a module of internal classes. Their attributes are read below."""
    module = ModuleType("records")
    vars(module).update(dict.fromkeys(names, SimpleNamespace))
    return module


_MOVED = {
    "_warnings": warnings,
    "_stream": _records("ExactStream", "SketchStream", "Scorer"),
    "audit.interval": search,
    "audit.figures": _records(),
    "audit.figures.intervals": search,
    "audit.figures.report": report,
    "calibration.core": pipeline,
    "calibration.histogram": _records("Histogram"),
    "calibration.sketch": _records("Sketch"),
    "calibration.asymptotic": asymptotic,
    "calibration.clarkson": clarkson,
    "calibration.finite_sample": finite_sample,
    "calibration.label_conditional": label_conditional,
    "calibration.last_crossing": last_crossing,
    "calibration.method": method,
    "calibration.simplified": simplified,
    "calibration.standard": standard,
}


def _channel(old: Channel) -> State:
    return {field.name: getattr(old, field.name) for field in dataclasses.fields(old)}


def _noise(old: State) -> State:
    state = {"channel": _channel(old["_channel"]), "epsilon": old["_epsilon"]}
    return {**state, "device": old["_device"], "naming": ()}


def _stream(old: Any, settings: Settings) -> State:
    """The waiting batches, with settings that would have taken them in as they were."""
    noise, bins = settings.noise, getattr(old, "_bins", None)
    assert isinstance(noise, NoiseModel)
    if old.channel != noise.channel:
        noise = NoiseModel.__new__(NoiseModel)
        noise.unpack({**settings.noise.pack(), "channel": _channel(old.channel)})
    sampled = "asymptotic" if getattr(old, "_sampled", False) else "standard"
    settings = settings.changed(
        noise=noise, score=old.scorer.score, inputs=old.scorer.inputs, bins=bins, confidence=None
    ).changed(method="label_conditional" if old.scorer.by_class else sampled)
    state = {"settings": settings, "size": old.size, "dtype": old.dtype, "device": old.device}
    state |= {"naming": (), "groups": None, "agreement": None, "totals": vars(old)["_totals"]}
    if bins is None:
        blocks = [(*block, block[1].new_zeros(len(block[1]))) for block in vars(old)["_blocks"]]
        return {**state, "store": (blocks, ())}
    sketch = dict(vars(vars(old)["_sketch"]))
    sketch["table"] = sketch.pop("histogram").table
    del sketch["channel"]
    return {**state, "store": {None: sketch}}


def _layer(old: State) -> State:
    settings = Settings.checked(**{name: old.pop(name) for name in CHECKS if name in old})
    result, table, stream = (old.pop(name) for name in ("_calibration", "_p_values", "_stream"))
    waiting = _stream(stream, settings) if stream.size else None
    if result is not None:
        # A setting that was changed after calibrating had no effect on the sets.
        own, settings = settings, agreeing(settings, result)
        announce(own, settings, "The saved layer's calibration")
    fitted = result and {"settings": settings, "calibration": result, "p_values": table}
    return {**old, "settings": settings, "_fitted": fitted, "waiting": waiting}


def _split_agreement(old: State) -> State:
    """Version 2 kept the checks' sums in the stream. Now only a sketch holds any but one part."""
    if not (waiting := old["waiting"]):
        return old
    waiting, size = dict(waiting), waiting["settings"].noise.num_classes
    table, waiting["left_out"] = waiting.pop("agreement"), None
    if table is not None:
        cells = len(table) - 2 * BUCKETS - 2 * size - 4
        rows, excess, left_out, classes, totals = table.split(
            [cells, BUCKETS, BUCKETS, 2 * size, 4]
        )
        waiting["left_out"] = torch.cat([left_out, totals[2:3]])
        # The checks read the sum over all groups, so the first may hold it. Its hits by class were
        # not counted, and with none that check stays silent.
        for first in list(waiting["store"].values())[:1] if waiting["settings"].bins else ():
            first["agreement"] = torch.cat([rows, 0 * rows, excess, classes, totals[[0, 1, 3]]])
    return {**old, "waiting": waiting}


def install() -> None:
    """Make the old module paths importable, and the old pickles readable."""
    MIGRATIONS.update({(NoiseModel, 1): _noise, (ConformalLayer, 1): _layer})
    MIGRATIONS[ConformalLayer, 2] = _split_agreement
    vars(channel)["Uniform"] = RandomizedResponse
    for path, module in _MOVED.items():
        parent, _, name = f"{PACKAGE}.{path}".rpartition(".")
        sys.modules[f"{parent}.{name}"] = module
        setattr(sys.modules[parent], name, module)
