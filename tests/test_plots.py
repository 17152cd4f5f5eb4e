import pytest
import torch
from matplotlib.figure import Figure

import torchcp_noise as tn
from tests.audit import cases
from tests.helpers import noisy_problem, random_noise
from torchcp_noise import plots


def test_the_cdf_plot_shows_both_curves_their_thresholds_and_the_level():
    logits, noisy, clean, noise = noisy_problem(5000)
    scores, ax = tn.APS()(logits), Figure().subplots()
    assert plots.plot_cdf(scores, noisy, noise, method="last_crossing", ax=ax) is ax
    observed, standard, estimated, ours, level = ax.lines
    for curve, labels, tolerance in ((observed, noisy, 1e-6), (estimated, clean, 0.015)):
        own = scores.gather(1, labels[:, None])
        expected = (own <= torch.tensor(curve.get_xdata())).double().mean(0)
        assert list(curve.get_ydata()) == pytest.approx(expected.tolist(), abs=tolerance)
    for line, method in ((standard, "standard"), (ours, "last_crossing")):
        assert line.get_xdata()[0] == tn.calibrate(scores, noisy, noise, method=method).threshold
    assert level.get_ydata()[0] == 0.9


def test_the_heat_map_has_clean_labels_across():
    noise = random_noise(3, 0)
    ax = plots.plot_noise(noise, ["a", "b", "c"], ax=Figure().subplots())
    assert (ax.images[0].get_array() == noise.matrix.numpy()).all()
    assert (ax.get_xlabel(), ax.get_xticklabels()[2].get_text()) == ("clean label", "c")
    with pytest.raises(ValueError, match="2 `class_names` for 3"):
        plots.plot_noise(noise, ["a", "b"])


def test_set_sizes_are_shares():
    sets = [[True, False], [True, True], [False, True], [False, False]]
    ax = plots.plot_set_sizes(sets, ax=Figure().subplots())
    assert [bar.get_height() for bar in ax.patches] == [0.25, 0.5, 0.25]


def test_runs_are_averaged_by_method_and_size():
    runs = [
        {"method": "m", "n": n, "coverage": 0.9, "size": s} for n, s in ((9, 1), (9, 3), (5, 4))
    ]
    _, right = plots.plot_against_n(runs, axes=Figure().subplots(1, 2))
    assert right.lines[0].get_xydata().tolist() == [[5, 4], [9, 2]]
    with pytest.raises(ValueError, match="keys"):
        plots.plot_against_n([{"n": 1}])


def test_the_audits_curve_holds_the_true_coverage_within_its_band():
    scores = tn.APS()(cases.LOGITS)
    ax = plots.plot_audit(scores, cases.audit(), thresholds={"mine": 0.8}, ax=Figure().subplots())
    points, values = ax.lines[0].get_data()
    assert max(abs(x - y) for x, y in zip(points, values, strict=True) if x > 0.8) < 0.06
    assert [text.get_text() for text in ax.get_legend().texts][::2] == ["95% interval", "mine, 0.8"]
