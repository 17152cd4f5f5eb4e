import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", ["post_hoc_layer", "estimating_noise", "label_privacy", "audit"])
def test_a_notebook_runs_and_shows_what_its_text_says(name):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    # From the checkout's root, the kernel imports this checkout.
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    text = "".join(output.get("text", "") for output in outputs)
    first, second = map(float, re.findall(r"cover(?:s|age) (\d\.\d+)", text))
    assert first > second
    if name == "audit":
        assert second < 0.8 < 0.85 < first
        return
    assert second == pytest.approx(0.8 if name == "label_privacy" else 0.91, abs=0.05)
