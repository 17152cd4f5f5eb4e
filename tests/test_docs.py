"""The code in the README and the docs runs, block after block, and their links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch

import torchcp_noise as tn
from tests.helpers import noisy_problem
from torchcp_noise import lightning, metrics, plots

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
CODE = {path: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for path, text in PAGES.items()}


@pytest.mark.parametrize("path", [path for path in CODE if CODE[path]], ids=lambda path: path.name)
def test_a_pages_code_runs_and_its_sets_cover(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logits, noisy, clean, _ = noisy_problem(6000, noise=tn.NoiseModel.randomized_response(10, 0.2))
    # What the README's first lines take for granted.
    names = {"logits": logits[:3000], "noisy_labels": noisy[:3000], "test_logits": logits[3000:]}
    names |= {"test_labels": clean[3000:], "true_labels": clean[:3000], "weak_labels": noisy[:3000]}
    embeddings = logits + torch.randn_like(logits)
    names |= {"embeddings": embeddings[:3000], "test_embeddings": embeddings[3000:]}
    for block in CODE[path]:
        exec(compile(block, str(path), "exec"), names)
    assert 0.87 < metrics.Coverage()(names["sets"], names["test_labels"]) < 0.96


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_to_files_and_headings(path):
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[path])
    assert [target for target in targets if not (path.parent / target).exists()] == []
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", PAGES[path]):
        headings = re.findall(
            r"^#+ (.*)", (path.parent / (file or path.name)).read_text("utf-8"), re.M
        )
        assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_every_public_name_is_documented():
    text = "".join(PAGES.values())
    names = [name for module in (tn, lightning, metrics, plots) for name in module.__all__]
    assert [name for name in names if name not in text] == []
