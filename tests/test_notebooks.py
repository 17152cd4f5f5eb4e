import re
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient
from PIL import Image
from sklearn.datasets import load_digits

from tests.helpers import downloaded, write_texts

ROOT = Path(__file__).parents[1]


def run(name):
    """The notebook's printed text, and the kinds of its other outputs."""
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    # From the checkout's root, the kernel imports this checkout.
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert "image/png" in kinds
    return "".join(output.get("text", "") for output in outputs), kinds


def coverages(text):
    return [float(x) for x in re.findall(r"cover(?:s|age) (\d\.\d+)", text)]


@pytest.mark.parametrize(("name", "target"), [("estimating_noise", 0.91), ("label_privacy", 0.8)])
def test_a_notebook_runs_and_shows_what_its_text_says(name, target):
    standard, adaptive = coverages(run(name)[0])
    assert standard > adaptive == pytest.approx(target, abs=0.05)


def test_the_image_notebook_runs_on_a_local_folder(tmp_path, monkeypatch):
    downloaded("timm/resnet18.a1_in1k")
    images, labels = load_digits(n_class=3, return_X_y=True)
    for index, (image, label) in enumerate(zip(images[:300], labels, strict=False)):
        (folder := tmp_path / f"digit {label}").mkdir(exist_ok=True)
        Image.fromarray((15 * image.reshape(8, 8)).astype("uint8")).save(folder / f"{index}.png")
    monkeypatch.setenv("DATA", str(tmp_path))
    text, kinds = run("images")
    standard, adaptive = coverages(text)
    assert standard >= adaptive > 0.8
    assert kinds.count("image/png") == 2


def test_the_text_notebook_runs_on_a_local_folder(tmp_path, monkeypatch):
    downloaded("google/flan-t5-small")
    write_texts(tmp_path / "texts.csv", 150)
    monkeypatch.setenv("DATA", str(tmp_path))
    text, kinds = run("texts")
    assert "text/html" in kinds
    assert float(re.search(r"Accepted and wrong: ([\d.]+)%", text)[1]) <= 10


def test_the_training_notebook_runs_on_a_local_file(tmp_path, monkeypatch):
    downloaded("sentence-transformers/all-MiniLM-L6-v2")
    monkeypatch.setenv("TEXTS", str(write_texts(tmp_path / "texts.csv", 900)))
    text = run("training")[0]
    weak, corrected = map(int, re.findall(r"right on (\d+)%", text))
    assert corrected > weak + 10
    assert len(coverages(text)) == 5
    assert min(coverages(text)) > 0.78  # 216 test rows, and 150 checks


def test_the_notebook_on_tags_runs_on_a_local_folder(tmp_path, monkeypatch):
    downloaded("sentence-transformers/all-MiniLM-L6-v2")
    table = pd.read_csv(write_texts(tmp_path / "texts.csv", 1600))
    table = table.assign(
        human_label=table.clean, gpt_label=table.clean.mask(table.index % 5 == 0, table.clean[0])
    )
    for part, start in (("val", 0), ("test", 1)):
        table[start::2].to_csv(tmp_path / f"goemotions_complete_{part}_annotations.csv")
    monkeypatch.setenv("DATA", str(tmp_path))
    assert min(coverages(run("tags")[0])[1:]) > 0.82
