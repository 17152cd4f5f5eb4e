"""Every public class and function has an example, which runs and prints what it says."""

import doctest
import inspect

import pytest
import torch
from matplotlib import pyplot

import torchcp_noise as tn
from tests.correction import cases
from tests.helpers import seeded
from torchcp_noise import lightning, metrics, plots

PUBLIC = {
    f"{module.__name__.removeprefix('torchcp_noise')}.{name}"[1:]: getattr(module, name)
    for module in (tn, tn.multilabel, lightning, metrics, plots)
    for name in module.__all__
    if callable(getattr(module, name))
}


def given():
    """What the examples take for granted, as docs/reference.md says."""
    rows, noise = cases.SEEN, tn.NoiseModel.randomized_response(4, 0.2)
    names = {"logits": cases.LOGITS[rows], "embeddings": cases.FEATURES[rows]}
    names |= {"true_labels": cases.CLEAN[rows], "weak_labels": cases.WEAK[rows]}
    names |= {"noise": noise, "noisy_labels": noise.corrupt(cases.CLEAN[rows], seeded(0))}
    true_tags = torch.rand(3000, 4, generator=seeded(0)) < (names["logits"] - 1).sigmoid()
    names |= {
        "tag_logits": names["logits"] - 1,
        "true_tags": true_tags,
        "weak_tags": names["logits"] > 2,
    }
    plan = tn.plan_audit(names["logits"], names["weak_labels"], budget=300, generator=seeded(0))
    return {**names, "audit": plan.complete(names["true_labels"]), "tn": tn, "torch": torch}


def docstrings(public):
    """Its own, and those of its methods, be they inherited from this package or not."""
    yield public.__doc__ or ""
    bases = public.__mro__ if inspect.isclass(public) else ()
    for base in (base for base in bases if base.__module__.startswith("torchcp_noise")):
        members = (getattr(x, "__func__", x) for x in vars(base).values())
        yield from (x.__doc__ or "" for x in members if callable(x) or isinstance(x, property))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ">>>" in PUBLIC[name].__doc__
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for text in (text for text in docstrings(PUBLIC[name]) if ">>>" in text):
        torch.manual_seed(0)
        runner.run(
            doctest.DocTestParser().get_doctest(text, given(), name, None, 0), out=report.append
        )
    pyplot.close("all")
    assert not runner.failures, "".join(report)
