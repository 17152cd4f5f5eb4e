"""The rules of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "torchcp_noise"
ORDER = [
    "devices",
    "inputs",
    "probabilities",
    "scores",
    "noise",
    "evidence",
    "bounds",
    "sampling",
    "correction",
    "audit",
    "methods",
]
ORDER += [
    "calibration",
    "layer",
    "multilabel",
    "features",
    "lightning",
    "metrics",
    "plots",
    "demo",
    "cli",
    "compat",
]
ORDER += ["__init__", "__main__"]
TREES = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}
NAMED_TUPLES = {"_asdict", "_fields", "_make", "_replace"}

each_file = pytest.mark.parametrize("path", sorted(TREES), ids=str)


def nodes(path, kind):
    return [node for node in ast.walk(TREES[path]) if isinstance(node, kind)]


def private(name):
    return name.startswith("_") and not name.startswith("__")


@each_file
def test_no_folder_imports_from_one_below_it(path):
    for node in nodes(path, ast.ImportFrom):
        assert node.level or node.module.partition(".")[0] != "torchcp_noise"
        for alias in node.names if node.level else ():
            base = path.parts[: len(path.parts) - node.level]
            target = (*base, *(node.module or alias.name).split("."))[0]
            assert ORDER.index(target) <= ORDER.index(Path(path.parts[0]).stem), target


@each_file
def test_no_file_reaches_for_the_underscore_names_of_another(path):
    attributes = nodes(path, ast.Attribute)
    own = {node.name for node in nodes(path, ast.FunctionDef)}
    own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.id for node in nodes(path, ast.Name) if isinstance(node.ctx, ast.Store)}
    if path.stem.endswith("_private"):
        return
    used = {node.attr for node in attributes} - own - NAMED_TUPLES
    imported = {alias.name for node in nodes(path, ast.ImportFrom) for alias in node.names}
    assert not set(filter(private, used | imported))
