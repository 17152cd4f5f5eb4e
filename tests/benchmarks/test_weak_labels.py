import numpy as np
import pytest

from benchmarks import certified, data, weak_labels


def test_a_users_own_file_shows_the_failure_beside_the_fix(tmp_path):
    logits, clean = data.simulated_logits(3000, 4, 0, scale=2)
    noisy = logits.argmax(1).masked_fill(logits[:, 0] > 3, -1)
    arrays = {"probabilities": logits.softmax(1), "clean": clean, "noisy": noisy}
    np.savez(tmp_path / "mine.npz", **arrays)
    np.savez(tmp_path / "other.npz", features=logits)
    np.savez(tmp_path / "shifted.npz", **{**arrays, "clean": clean + 1})
    assert weak_labels.names_in(tmp_path) == ["mine", "shifted"]
    runs = [weak_labels.run(tmp_path, "mine", 2000, 300, 30, seed) for seed in range(4)]
    coverage = {
        arm: np.mean([run[arm]["coverage"] for run in runs]) for arm in ("audit", "descent")
    }
    assert coverage["descent"] < 0.8 < 0.87 < coverage["audit"]
    assert "LAC, learn=30" in weak_labels.report({"mine": runs}, 300, 30)
    record = certified.run(tmp_path, "mine", 2000, 100, 0)
    assert record["by class"]["size"] > 1
    assert record["report"]["width"] < record["report, skipping"]["width"]
    assert "defer, alone" in certified.report({"mine": [record]})
    sizes = certified.by_budget(tmp_path, "mine", 2000, 0)
    assert sizes["2,000"]["width"] < sizes["100"]["width"]
    assert "| 1,000" in certified.budget_report({"mine": [sizes]})
    certified.budget_plot({"mine": [sizes]}, tmp_path / "budgets.png")
    assert (tmp_path / "budgets.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit, match="from 0 to 3"):
        weak_labels.load(tmp_path, "shifted")
