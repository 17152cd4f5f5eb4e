"""``torchcp-noise plan``: from a table to a folder with the pages to check."""

import shutil
import uuid
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from ..audit.checking.shown import LABEL, ROW
from ..audit.workflow import AuditPlan, plan_audit
from ..inputs import tables
from ..inputs.names import listed
from ..inputs.tags import BETWEEN_TAGS
from ..inputs.warnings import warn
from . import columns, folder
from .table import Table, open_table

_MOST_FOUND_CLASSES = 1_000


class _Cells(Sequence[Any]):
    """A column as text, of which only the rows to check are ever read."""

    def __init__(self, column: pa.Array) -> None:
        self.column = column

    def __len__(self) -> int:
        return len(self.column)

    def __getitem__(self, row: Any) -> Any:
        return tables.as_cell(self.column[row].as_py())


@contextmanager
def _new_folder(path: Path) -> Iterator[Path]:
    """A folder to fill, whose files reach ``path`` only if all goes well, and replace none."""
    path.resolve().parent.mkdir(parents=True, exist_ok=True)
    (draft := path.resolve().with_name(f".{uuid.uuid4().hex}.part")).mkdir()
    try:
        yield draft
        if not path.exists():
            draft.rename(path)
            return
        if taken := [file.name for file in draft.iterdir() if (path / file.name).exists()]:
            raise ValueError(
                f"{path} already holds {listed(taken)}. Choose another folder for --out."
            )
        for file in list(draft.iterdir()):
            shutil.move(file, path / file.name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _check(options: Namespace, pattern: str | None) -> None:
    if (options.out / folder.PLAN).exists() or options.out.is_file():
        raise ValueError(
            f"{options.out} already {'exists' if options.out.is_file() else 'holds a plan'}, and "
            "was left alone. Choose another folder for --out."
        )
    if pattern is None and options.weak is None:
        raise ValueError(
            "There is nothing to audit. Pass --probabilities or --logits, or --weak, or both."
        )
    if pattern is not None and options.classes:
        raise ValueError("The model's columns name the classes. Leave --classes out.")
    if options.features and not options.learn:
        raise ValueError("--features is of use only with --learn. Try half of the budget.")
    if not (options.show or options.images or options.id):
        warn("The checkers will see nothing but row numbers. Pass --show, --images or --id.")


def _read(table: Table, places: list[int]) -> dict[int, pa.Array]:
    batches = list(table.batches(places))
    return {place: pa.chunked_array([x[place] for x in batches]) for place in batches[0]}


def _found_classes(options: Namespace, column: pa.Array) -> list[str]:
    classes = options.classes or columns.classes_in(column)
    if (
        not 2
        <= len(classes)
        <= (len(classes) if options.classes else min(_MOST_FOUND_CLASSES, len(column) // 2))
    ):
        raise ValueError(
            f"The column {options.weak!r} has {len(classes):,} different labels in {len(column):,} "
            "rows. Pass the column of the labels as --weak, or list them all with --classes."
        )
    return list(classes)


def _write_checks(
    plan: AuditPlan, options: Namespace, shown: dict[str, Any], images: Any, draft: Path
) -> list[str]:
    """A page and a sheet for each checker. Returns their names, less the suffix."""
    count = options.checkers
    stems = [f"check-{place + 1}" for place in range(count)] if count > 1 else ["check"]
    for place, stem in enumerate(stems, 1):
        part: dict[str, Any] = (
            {"part": (place, count), "overlap": options.overlap} if count > 1 else {}
        )
        pictures = images and (lambda row: options.table.parent / str(images[row]).strip())
        plan.write_page(
            draft / f"{stem}.html",
            shown,
            images=pictures,
            instructions=options.instructions,
            **part,
        )
        in_sheet = {options.images: images} if images and options.images not in shown else {}
        plan.write_worksheet(draft / f"{stem}.csv", shown | in_sheet, **part)
    return stems


def run(options: Namespace) -> None:
    _check(options, pattern := options.probabilities or options.logits)
    named = {key: getattr(options, key) for key in ("id", "weak", "images", "clusters")}
    fit = columns.fit_of([*named.values(), *options.show], pattern)
    table = open_table(options.table, fit, options.encoding)
    places = {key: columns.place_of(table, name, f"--{key}") for key, name in named.items() if name}
    shown = [places["id"]] if "id" in places else []
    for name in options.show:
        known = tables.folded(name) in map(tables.folded, table.headings)
        shown += [
            columns.place_of(table, x, "--show") for x in ([name] if known else name.split(","))
        ]
    model = {} if pattern is None else columns.of_model(table, pattern, [*places.values(), *shown])
    cells = _read(table, [*places.values(), *shown, *model.values()])
    classes = list(model) or _found_classes(options, cells[places["weak"]])
    if barred := [name for name in classes if BETWEEN_TAGS in name]:
        raise ValueError(
            f"A bar stands between the classes of a set, so {barred[0]!r} cannot be one. Rename it."
        )
    inputs: Any = "logits" if options.logits else "probabilities"
    weak = (
        columns.labels(table, cells[places["weak"]].combine_chunks(), classes, 0)
        if options.weak
        else None
    )
    if weak is not None and not model:
        outputs = columns.stand_in(weak, len(classes))
    else:
        outputs = columns.outputs(
            table,
            {i: cells[i].combine_chunks() for i in model.values()},
            list(model.values()),
            inputs,
            0,
        )
    if options.features:
        folder.read_array(options.features, len(outputs))
    plan = plan_audit(
        outputs,
        None if weak is None else np.array([*classes, None], object)[weak.clamp(min=-1).numpy()],
        budget=options.budget,
        learn=options.learn,
        inputs=inputs,
        classes=classes,
        clusters=[x.strip() or None for x in columns.texts(cells[places["clusters"]])]
        if options.clusters
        else None,
        generator=None
        if options.seed is None
        else torch.Generator().manual_seed(options.seed % 2**63),
    )
    unlabelled = 1.0 if weak is None else float((weak < 0).float().mean())
    others = [table.headings[place] for place in (*places.values(), *shown)]
    settings = folder.Settings(
        options.table.name, pattern, inputs, classes, options.weak, options.id, others, unlabelled
    )
    # The worksheet has columns of its own under these two headings.
    headings = {
        place: (x := table.headings[place]) + " in the table" * (tables.folded(x) in (ROW, LABEL))
        for place in shown
    }
    with _new_folder(options.out) as draft:
        texts = {heading: _Cells(cells[place]) for place, heading in headings.items()}
        stems = _write_checks(
            plan, options, texts, options.images and _Cells(cells[places["images"]]), draft
        )
        plan.save(draft / folder.PLAN)
        np.save(draft / folder.OUTPUTS, outputs.numpy())
        (draft / folder.SETTINGS).write_text(settings.to_json(), "utf-8")
        if options.features:
            shutil.copyfile(options.features, draft / folder.FEATURES)
    print(f"Picked {len(plan.rows):,} of {len(outputs):,} rows. The classes are {listed(classes)}.")
    for stem in stems:
        print(f"To check: open {options.out / stem}.html, or fill in {options.out / stem}.csv")
    print(f"Then run: torchcp-noise report {options.out} FILES-OF-ANSWERS")
