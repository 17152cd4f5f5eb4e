"""``torchcp-noise predict``: a label and a set for each row of a table of any length."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor
from tqdm import tqdm

from ..audit.workflow import Audit
from ..correction.module import Correction
from ..inputs import tables
from ..inputs.names import listed
from ..inputs.warnings import warn
from ..layer import ConformalLayer
from . import columns, folder, writing
from .table import Table, open_table

# Drift is judged on a uniform sample of up to this many outputs, and reported below this p-value.
_DRIFT_SAMPLE, _DRIFT = 1 << 19, 1e-3


class _Places(NamedTuple):
    """Where the ids are, and the model's classes in the plan's order, or else the weak label."""

    id: int | None
    outputs: list[int]


def _places(table: Table, settings: folder.Settings, id_name: str | None) -> _Places:
    own = None if id_name is None else columns.place_of(table, id_name, "--id")
    if settings.pattern is None:
        return _Places(own, [columns.place_of(table, settings.weak or "", "the plan's --weak")])
    others = {tables.folded(x) for x in settings.others}
    taken = [own, *(place for place, x in enumerate(table.headings) if tables.folded(x) in others)]
    found = columns.of_model(table, settings.pattern, taken)
    find = tables.class_finder(settings.classes)
    places = {find(name): place for name, place in found.items()}
    missing = [name for index, name in enumerate(settings.classes) if index not in places]
    if missing or len(found) > len(settings.classes):
        problem = (
            f"lacks a column for {listed(missing)}"
            if missing
            else f"has columns for {listed(found)}"
        )
        raise ValueError(
            f"{table.path} {problem}, but the audit's classes are {listed(settings.classes)}. Pass "
            "the same model's outputs, or audit the new model."
        )
    return _Places(own, [places[index] for index in range(len(settings.classes))])


def _read_correction(options: Namespace) -> Correction | None:
    correction = None
    if (options.folder / folder.CORRECTION).exists():
        correction = Correction.from_state_dict(
            folder.read_state(options.folder, folder.CORRECTION)
        )
    needed = correction is not None and correction.fitted.num_features > 0
    if needed != bool(options.features):
        raise ValueError(
            "This audit learnt from features. Pass those of the new rows with --features."
            if needed
            else "This audit learnt from no features. Leave --features out."
        )
    return correction


def _features(path: Path | None, start: int, count: int) -> np.ndarray | None:
    """Mapping the file anew for each batch keeps what has been read from piling up in memory."""
    if path is None:
        return None
    if len(found := np.array(folder.read_array(path)[start : start + count])) < count:
        raise ValueError(
            f"{path} has fewer rows than the table. Give it one for each, in the same order."
        )
    return found


class _Sample:
    """A uniform sample of the rows that pass: those with the least of some random keys."""

    def __init__(self, size: int) -> None:
        self.most, self.generator = (
            max(_DRIFT_SAMPLE // size, 500),
            torch.Generator().manual_seed(0),
        )
        self.keys, self.rows = torch.zeros(0, dtype=torch.float64), torch.zeros(0, size)

    def add(self, rows: Tensor) -> None:
        keys = torch.cat(
            [self.keys, torch.rand(len(rows), generator=self.generator, dtype=torch.float64)]
        )
        self.keys, places = keys.topk(min(self.most, len(keys)), largest=False, sorted=False)
        self.rows = torch.cat([self.rows, rows])[places]


def run(options: Namespace) -> None:
    settings = folder.Settings.of_folder(options.folder)
    layer = ConformalLayer.from_state_dict(folder.read_state(options.folder, folder.LAYER))
    correction, id_name = _read_correction(options), options.id or settings.id
    fit = columns.fit_of([id_name, settings.weak], settings.pattern)
    table, size = open_table(options.table, fit, options.encoding), len(settings.classes)
    places, sample = _places(table, settings, id_name), _Sample(size)

    def predictions(advance: Callable[[int], object]) -> Iterator[writing.Predictions]:
        start = 0
        for batch in table.batches(places.outputs + ([] if places.id is None else [places.id])):
            if settings.pattern is None:
                weak = columns.labels(table, batch[places.outputs[0]], settings.classes, start)
                outputs = columns.stand_in(weak, size)
            else:
                outputs = columns.outputs(table, batch, places.outputs, settings.inputs, start)
            sample.add(outputs)
            if correction is not None:
                outputs = correction(
                    outputs, features=_features(options.features, start, len(outputs))
                )
            ids = (
                pa.array(np.arange(start, start + len(outputs)))
                if places.id is None
                else batch[places.id]
            )
            # A row of which nothing is known has no top class.
            tops = outputs.argmax(1).masked_fill(outputs.amax(1) == outputs.amin(1), -1)
            yield writing.Predictions(ids, tops, layer(outputs))
            start += len(outputs)
            advance(len(outputs))
        if options.features:
            folder.read_array(options.features, start)

    heading = "row" if places.id is None else table.headings[places.id]
    with tqdm(total=table.rows, unit=" rows", unit_scale=True, leave=False, disable=None) as bar:
        count = writing.write(options.out, heading, settings.classes, predictions(bar.update))
    print(f"Wrote {count:,} rows to {options.out}.")
    audit = layer.noise
    if isinstance(audit, Audit) and audit.design.sample.clusters is not None:
        print("Drift was not tested, since the rows come in clusters.")
    elif (
        isinstance(audit, Audit)
        and (chance := audit.drift(sample.rows, inputs=settings.inputs)) < _DRIFT
    ):
        warn(
            "These rows show drift: their outputs are unlike those that were audited (p = "
            f"{chance:.1g}). The sets may then miss more often than promised. Plan a new audit on "
            "rows like these."
        )
