"""The folder of one audit. docs/command-line.md lists its files."""

import json
import pickle
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from ..inputs.pickling import FORMAT_VERSION, check_version
from ..inputs.types import Inputs

PLAN, SETTINGS, OUTPUTS, FEATURES = "plan.npz", "settings.json", "outputs.npy", "features.npy"
AUDIT, LAYER, CORRECTION = "audit.npz", "layer.pt", "correction.pt"
REPORT_JSON, REPORT_HTML = "report.json", "report.html"


@dataclass(frozen=True)
class Settings:
    """How ``plan`` read its table, which ``predict`` must do alike.

    Attributes:
        table: the file's name.
        pattern: of the model's columns, or None for an audit of the labeller alone.
        weak, id: headings, or None.
        others: the headings of all columns that were named one by one, and so are no class.
        unlabelled: the share of rows without a weak label.
    """

    table: str
    pattern: str | None
    inputs: Inputs
    classes: list[str]
    weak: str | None
    id: str | None
    others: list[str]
    unlabelled: float

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=2)

    @classmethod
    def of_folder(cls, folder: Path) -> Self:
        saved = read_json(folder, SETTINGS, "plan")
        check_version(saved.pop("format_version", None), str(folder / SETTINGS))
        try:
            return cls(**saved)
        except TypeError:
            raise _damaged(folder / SETTINGS) from None


def _damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged. Restore it from a copy.")


def existing(folder: Path, name: str, command: str) -> Path:
    """The path of a file that this command writes."""
    if not (folder / name).is_file():
        raise ValueError(
            f"{folder} holds no {name}. Pass the folder of an audit, on which `torchcp-noise "
            f"{command}` has been run."
        )
    return folder / name


def read_json(folder: Path, name: str, command: str) -> dict[str, Any]:
    path = existing(folder, name, command)
    try:
        return {**json.loads(path.read_text("utf-8-sig"))}
    except (ValueError, TypeError):
        raise _damaged(path) from None


def read_state(folder: Path, name: str) -> dict[str, Any]:
    """A ``state_dict`` that ``report`` wrote. Opening it runs no code."""
    try:
        return {**torch.load(existing(folder, name, "report"), "cpu", weights_only=True)}
    except (RuntimeError, EOFError, pickle.UnpicklingError, KeyError, IndexError):
        raise ValueError(f"{folder / name} is damaged. Run `torchcp-noise report` again.") from None


def read_array(path: Path, rows: int | None = None) -> np.ndarray:
    """An ``[n, d]`` .npy file, as a memory map."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        array = None
    if not isinstance(array, np.ndarray) or array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{path} is no .npy file of numbers in rows and columns. Write it with numpy.save."
        )
    if rows is not None and len(array) != rows:
        raise ValueError(
            f"{path} has {len(array):,} rows, and the table has {rows:,}. Give it one for each of "
            "the table's, in the same order."
        )
    return array
