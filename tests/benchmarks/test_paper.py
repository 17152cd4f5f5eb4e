import csv
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from benchmarks import cifar10h, data
from benchmarks.paper import __main__ as cli
from benchmarks.paper.runner import Context, Study, grid, run
from benchmarks.paper.studies import STUDIES
from torchcp_noise.lightning import estimate


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Simulated stand-ins for the public files."""
    path = tmp_path_factory.mktemp("data")
    logits, labels = data.simulated_logits(10_000, 10, 0, scale=8)
    np.save(path / "cifar10_test_set_pyx.npy", logits.double().softmax(1).numpy())
    np.save(path / "cifar10_test_set_original_labels.npy", labels.numpy().astype("u2"))
    np.save(path / "cifar10h-counts.npy", 1 + 90 * np.eye(10, dtype=int)[labels])
    return path


def test_an_interrupted_study_resumes_where_it_stopped(tmp_path):
    calls = []

    def job(context, seed, n):
        calls.append((n, seed))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return [{"method": "m", "coverage": 0.9, "size": n + seed}]

    study = Study("toy", "Toy", job, grid(n=(10, 20)), panels=(), repetitions=2)
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            run(study, Context(False, "cpu", None), tmp_path, pool)
        journal = tmp_path / "toy.journal"
        journal.write_bytes(journal.read_bytes()[:-5])
        run(study, Context(False, "cpu", None), tmp_path, pool)
    assert calls[4:] == [(20, 0), (20, 1)]  # The line cut short, and the task interrupted.
    rows = csv.DictReader((tmp_path / "toy.csv").read_text().splitlines())
    assert [row["size"] for row in rows] == ["10", "11", "20", "21"]
    assert (tmp_path / "toy.png").stat().st_size > 1000


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.name)
def test_each_study_yields_the_columns_that_its_figure_needs(study, folder, monkeypatch):
    monkeypatch.setattr(estimate, "_MAX_EPOCHS", 2)
    setting, seed = study.tasks(quick=True)[0]
    records = [{**setting, **r} for r in study.job(Context(True, "cpu", folder), seed, **setting)]
    assert len({record["method"] for record in records}) > 1
    for record in records:
        assert {study.x, *study.panels} <= record.keys()
        assert all(math.isfinite(record[measure]) for measure in study.measures)
        assert record["method"] != "last_crossing" or record.get("coverage", 1) > 0.85


def test_the_real_data_study_is_skipped_with_its_sources(tmp_path, capsys):
    cli.main(["10", "--out", str(tmp_path)])
    assert "github.com/jcpeterson/cifar-10h" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="Cannot read"):
        cli.main(["cifar10h", "--data", str(tmp_path)])


def test_the_main_job_beats_standard_sets(folder):
    found = cifar10h.split(folder, False, 2000, seed=0)
    assert 0.88 < found["asymptotic+"]["coverage"] < found["standard"]["coverage"]
