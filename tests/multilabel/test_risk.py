"""The thresholds: their rules to the letter, and the risk that they promise."""

import pytest
import torch
from scipy.stats import binom

import torchcp_noise as tn
from tests.helpers import seeded

from .cases import ALL_LOGITS, ALL_TRUE, LOGITS, TRUE, WEAK, calibrated, plan, risk


@pytest.mark.parametrize(
    "outputs", [LOGITS, LOGITS.round(), LOGITS.double().sigmoid(), LOGITS.half()]
)
def test_the_threshold_is_the_highest_that_conformal_risk_control_allows(outputs, device):
    if outputs.dtype == torch.float64 and device.type != "cpu":
        outputs = outputs.float()
    audit = plan(outputs=outputs.to(device)).complete(TRUE.to(device))
    rows = audit.rows.cpu()[TRUE[audit.rows.cpu()].any(1)]
    values, true = outputs[rows].double(), TRUE[rows]
    losses = ((values < values[true][:, None, None]) & true).sum(2) / true.sum(1).double()
    expected = values[true][losses.sum(1) + 1 <= 0.1 * (len(rows) + 1) + 1e-9].max()
    layer = calibrated(audit, outputs.to(device))
    assert layer.calibration.threshold.cpu() == expected
    assert layer(outputs.to(device)).cpu().equal(outputs >= expected)


def test_with_one_tag_each_a_confidence_gives_the_binomial_rule():
    true = torch.eye(5, dtype=torch.bool)[TRUE.float().argmax(1)]
    audit = plan().complete(true)
    allowed = max(misses for misses in range(200) if binom.cdf(misses, 200, 0.1) <= 0.05)
    expected = LOGITS[audit.rows][true[audit.rows]].sort().values[allowed]
    assert calibrated(audit, confidence=0.95).calibration.threshold == expected


def runs(count, true=ALL_TRUE, **options):
    found = []
    for seed in range(count):
        rows = torch.randint(20_000, (1000,), generator=seeded(seed))
        audit = plan(seed, ALL_LOGITS[rows], None, budget=options.get("budget", 200)).complete(
            true[rows]
        )
        layer = calibrated(
            audit, ALL_LOGITS[rows], **{k: x for k, x in options.items() if k != "budget"}
        )
        found.append(risk(layer(ALL_LOGITS), true, layer.control))
    return torch.tensor(found)


def test_the_recall_holds_on_average_and_with_a_confidence():
    # One run has a standard deviation of 0.02. Calibrating on the weak tags would miss 0.6.
    assert 0.085 < runs(100).mean() < 0.104
    assert (runs(60, confidence=0.95) > 0.1).sum() <= 7


@pytest.mark.filterwarnings("ignore::torchcp_noise.SmallSampleWarning")
def test_the_precision_holds_also_when_most_examples_have_no_true_tag():
    options = {"control": "precision", "confidence": 0.95, "alpha": 0.3, "budget": 600}
    emptied = ALL_TRUE & (ALL_LOGITS.amax(1, keepdim=True) > 1.5)
    assert emptied.any(1).float().mean() < 0.4
    for true in (ALL_TRUE, emptied):
        found = runs(30, true, **options)
        assert (found > 0.3).sum() <= 4
        assert found.nanmean() > 0.18


def test_what_cannot_be_certified_returns_everything_or_nothing():
    with pytest.warns(tn.SmallSampleWarning, match="at least 29 checked examples"):
        assert calibrated(plan(budget=20).complete(TRUE), confidence=0.95)(LOGITS).all()
    with pytest.warns(tn.SmallSampleWarning, match="no tag is returned"):
        layer = calibrated(control="precision", confidence=0.95, alpha=0.01)
    assert not layer(LOGITS * torch.inf).any()


def test_an_unanswered_example_is_wholly_missed_and_one_with_no_tags_does_not_count():
    planned = plan()
    empty = planned.rows[~TRUE[planned.rows].any(1)][:9]
    with pytest.warns(UserWarning, match="9 of 200 checks are unanswered, 9 of them"):
        gaps = planned.complete(TRUE.long().index_put((empty, torch.tensor(0)), torch.tensor(-100)))
    assert calibrated(gaps).calibration.num_samples == calibrated().calibration.num_samples + 9
    assert calibrated(gaps).calibration.threshold < calibrated().calibration.threshold - 0.2
    with pytest.warns(tn.SmallSampleWarning, match="Answer them"):
        assert calibrated(gaps, alpha=0.03)(LOGITS).all()


@pytest.mark.parametrize("options", [{}, {"control": "precision", "confidence": 0.9, "alpha": 0.4}])
def test_padding_plays_no_part(options):
    def padded(values, fill):
        return torch.stack([values, torch.full_like(values, fill)], 1)

    outputs = padded(LOGITS, torch.nan)
    weak = padded(WEAK.long(), 255)
    true = padded(TRUE.long(), 255)
    layer = calibrated(
        plan(0, outputs, weak, ignore_index=255).complete(true.byte()), outputs, **options
    )
    assert layer.calibration.threshold == calibrated(**options).calibration.threshold
    with pytest.warns(UserWarning, match="taken as padding"):
        plan(0, outputs, None, ignore_index=255).complete(true)


def test_large_masks_give_the_threshold_of_their_pixels_as_tags(monkeypatch):
    outputs, true = ALL_LOGITS.view(250, 20, 20), ALL_TRUE.view(250, 20, 20)
    expected = calibrated(
        plan(0, outputs.flatten(1), None).complete(true.flatten(1)), outputs.flatten(1)
    )
    monkeypatch.setattr("torchcp_noise.devices.backend.CPU_CHUNK", 400)
    found = calibrated(plan(0, outputs, None).complete(true), outputs)
    assert found.calibration.threshold == expected.calibration.threshold


def test_the_report_holds_the_true_figures(device):
    report = plan(budget=600).complete(TRUE).report(LOGITS.to(device), threshold=-1)
    pairs = {"": ALL_LOGITS >= -1, "label_": ALL_LOGITS > 1}
    for prefix, of in ((prefix, of) for prefix in pairs for of in ("recall", "precision")):
        _, low, high = getattr(report, prefix + of)
        assert low < 1 - risk(pairs[prefix], ALL_TRUE, of) < high < low + 0.1
        assert report.to_dict()[prefix + of]["low"] == low
    assert "weak tags' recall" in str(report)
    with pytest.raises(ValueError, match="inputs='probabilities'"):
        plan().complete(TRUE).report(LOGITS.sigmoid())


def test_a_correction_undoes_each_tags_bias_and_shrinks_the_sets():
    biased = ALL_LOGITS + torch.tensor([4.0, -4, 0, 3, -3])
    audit = plan(0, biased[:1000], budget=450, learn=150).complete(TRUE)
    learnt = audit.learn(biased[:1000].sigmoid(), features=LOGITS, inputs="probabilities")
    corrected = tn.Correction.from_state_dict(learnt.state_dict())(
        biased.sigmoid(), features=ALL_LOGITS
    )
    before, after = (calibrated(audit, x[:1000])(x) for x in (biased, corrected))
    assert after.sum() < 0.8 * before.sum()
    assert risk(after, ALL_TRUE) < 0.14
    assert audit.training_checks[1].equal(TRUE[audit.training_checks[0]].long())
