"""The code in the README and the docs runs, block after block, and their links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchcp_noise as tn
from tests.helpers import downloaded, noisy_problem, write_texts
from torchcp_noise import lightning, metrics, plots

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
TUTORIAL = ROOT / "docs" / "tutorial.md"
CODE = {path: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for path, text in PAGES.items()}


@pytest.mark.parametrize(
    "path", [x for x in CODE if CODE[x] and x != TUTORIAL], ids=lambda path: path.name
)
def test_a_pages_code_runs_and_its_sets_cover(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logits, noisy, clean, _ = noisy_problem(6000, noise=tn.NoiseModel.randomized_response(10, 0.2))
    # What the README's first lines take for granted.
    names = {"logits": logits[:3000], "noisy_labels": noisy[:3000], "test_logits": logits[3000:]}
    names |= {"test_labels": clean[3000:], "true_labels": clean[:3000], "weak_labels": noisy[:3000]}
    embeddings = logits + torch.randn_like(logits)
    names |= {"embeddings": embeddings[:3000], "test_embeddings": embeddings[3000:]}
    names["test_weak_labels"] = noisy[3000:]
    names["class_names"] = list("abcdefghij")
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


def test_the_tutorial_runs_on_a_local_table(tmp_path, monkeypatch, capsys):
    downloaded("sentence-transformers/all-MiniLM-L6-v2")
    monkeypatch.chdir(tmp_path)
    write_texts(tmp_path / "trec_texts.csv", 1000)
    exec("".join(CODE[TUTORIAL]), {})
    covered = re.findall(r"covers ([\d.]+)", capsys.readouterr().out)
    assert len(covered) == 2
    assert min(map(float, covered)) > 0.8  # 200 test rows, and 150 checks


def test_the_manual_builds_with_no_warning_and_has_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", str(tmp_path)]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert "WARNING" not in built.stderr
    page = (tmp_path / "reference.html").read_text("utf-8")
    modules = tn, tn.multilabel, lightning, metrics, plots
    names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert [name for name in names - {tn.multilabel.__name__} if f'id="{name}"' not in page] == []
