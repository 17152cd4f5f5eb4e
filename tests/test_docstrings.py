"""The examples in the docstrings run, and print what they say."""

import doctest

import pytest
import torch

import torchcp_noise as tn
from tests.correction import cases
from torchcp_noise import lightning, metrics, plots

PUBLIC = {
    x: getattr(module, x) for module in (tn, lightning, metrics, plots) for x in module.__all__
}


def given():
    """What the examples take for granted: 3,000 held-out rows of four classes."""
    rows = cases.SEEN
    names = {"logits": cases.LOGITS[rows], "embeddings": cases.FEATURES[rows]}
    names |= {"true_labels": cases.CLEAN[rows], "weak_labels": cases.WEAK[rows]}
    return {**names, "tn": tn, "torch": torch}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for test in doctest.DocTestFinder().find(PUBLIC[name], module=False, globs=given()):
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
