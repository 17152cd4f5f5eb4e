import numpy as np

from benchmarks.learning import known_noise, sources, study
from tests.correction import cases


def write_set(folder):
    arrays = {"outputs": cases.LOGITS.softmax(1), "features": cases.FEATURES, "clean": cases.CLEAN}
    np.savez(folder / "made_features.npz", **arrays, noisy=cases.WEAK.clamp(min=-1))


def test_the_study_shows_the_correction_beside_its_baselines(tmp_path):
    write_set(tmp_path)
    record = study.run(tmp_path, "made", 0)
    assert record[study.CORRECTED]["size"] < record[study.OWN]["size"] < record[study.ALONE]["size"]
    assert record[study.RELABELLED]["right"] > record[study.WEAK]["right"]
    assert f"{record[study.CORRECTED]['size']:.2f}" in study.report({"made": [record]})


def test_every_loss_covers_under_a_known_noise(tmp_path, monkeypatch):
    write_set(tmp_path)
    monkeypatch.setattr(known_noise, "_DECAYS", (1e-3,))
    record = known_noise.run(tmp_path, "made", 0.3, 0)
    assert len(record) == 3
    assert all(0.85 < found["coverage"] < 0.95 for found in record.values())


def test_trec_takes_the_majority_of_its_rules_and_each_question_once(tmp_path):
    (folder := tmp_path / "Learning-From-Rules" / "data" / "TREC").mkdir(parents=True)
    (folder / "rule.txt").write_text("HUMAN\twho\tx\nNUMERIC\tmany\tx\nNUMERIC\thow\tx\n")
    (folder / "train.txt").write_text("NUM:how many who ?\nLOC:where: here ?\n")
    (folder / "valid.txt").write_text("NUM:How many who ?\nHUM:who ?\n")
    texts, clean, noisy, _ = sources.trec(tmp_path)
    assert (texts[1], clean, noisy) == ("where: here ?", [5, 4, 3], [5, -1, 3])
