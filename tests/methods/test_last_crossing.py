import pytest
import torch

import torchcp_noise as tn
from tests.helpers import noisy_problem, quiet, random_noise, seeded
from torchcp_noise.bounds import levels

RR = tn.NoiseModel.randomized_response
NEXT = tn.NoiseModel(0.8 * torch.eye(10).double() + 0.2 * torch.eye(10).double().roll(1, 0))


@pytest.mark.parametrize(
    ("noise", "spread", "expected", "papers"),
    [
        (RR(4, 0), (0, 0), (901, 9001, 916), (920, 9062)),
        (RR(4, 0.05), (0.0420, 1.0395), (905, 9011, 924), (922, 9069)),
        (RR(10, 0.2), (0.3116, 1.2250), (910, 9026, 943), (929, 9094)),
        (tn.NoiseModel.two_level(20, 0.2, 0.8), (0.3162, 1.2271), (911, 9026, 943), (980, 9270)),
        (NEXT, (0.4444, 1.3333), (912, 9031, 949), (1042, 9490)),
    ],
)
def test_levels_match_the_table(noise, spread, expected, papers):
    found = noise.channel.spread
    assert found == pytest.approx(spread, abs=6e-5)
    settings = [(1000, None), (10_000, None), (1000, 0.95)]
    assert tuple(levels.least_level(n, 0.1, sure, found) for n, sure in settings) == expected
    theirs = [n * (0.9 + tn.FiniteSample().correction(noise, n).item()) for n in (1000, 10_000)]
    assert theirs == pytest.approx(papers, abs=1)


def test_a_thinned_tail_errs_upwards_and_barely(monkeypatch):
    spread = RR(10, 0.2).channel.spread
    exact = levels.Levels(10**8, *spread).least(0.1, None)
    monkeypatch.setattr(levels, "_MAX_POINTS", 500)
    assert exact < levels.Levels(10**8, *spread).least(0.1, None) < exact + 60
    assert 2200 < exact - 9 * 10**7 < 2400  # about √(nv / 2π)


@pytest.mark.parametrize("confidence", [None, 0.9])
def test_without_noise_it_is_standard_conformal_prediction(confidence):
    logits, labels, _, noise = noisy_problem(noise=tn.NoiseModel(torch.eye(4)))
    ours, standard = (
        tn.calibrate(logits.round(decimals=1), labels, noise, method=name, confidence=confidence)
        for name in ("last_crossing", "standard")
    )
    assert (ours.threshold, ours.correction) == (standard.threshold, standard.correction)


@pytest.mark.parametrize("method", ["last_crossing", "standard"])
@pytest.mark.parametrize("noise", [RR(4, 0.2), random_noise(4, 0)], ids=["uniform", "dense"])
@pytest.mark.parametrize(("score", "bins"), [("aps", None), ("lac", None), ("aps", 4096)])
def test_thresholding_p_values_gives_the_sets_at_any_alpha(method, noise, score, bins, device):
    logits, noisy, _, _ = noisy_problem(299, noise=noise)
    logits = logits.round().to(device)

    def calibrated(alpha):
        layer = tn.ConformalLayer(
            noise, alpha=alpha, score=score, method=method, bins=bins, generator=seeded(0)
        )
        with quiet():
            layer.calibrate(logits, noisy)
        return layer

    p_values = calibrated(0.1).p_values(logits)
    for alpha in (0.001, 0.05, 0.1, 0.5):
        assert (p_values > alpha).equal(calibrated(alpha)(logits))


def test_standard_p_values_are_the_usual_ones():
    logits, labels, _, noise = noisy_problem(50)
    layer = tn.ConformalLayer(noise, score="lac", method="standard")
    layer.calibrate(logits.round(), labels)
    scores = tn.LAC()(logits.round())
    at_least = (scores[torch.arange(50), labels] >= scores[:, :, None]).sum(2)
    assert layer.p_values(logits.round()).equal((1 + at_least).double() / 51)


@pytest.mark.parametrize(
    "options", [{"method": "clarkson"}, {"method": "standard", "confidence": 0.9}]
)
def test_p_values_are_refused_where_they_would_not_give_the_sets(options):
    logits, noisy, _, noise = noisy_problem()
    layer = tn.ConformalLayer(noise, **options)
    layer.calibrate(logits, noisy)
    with pytest.raises(ValueError, match="no p-values"):
        layer.p_values(logits)


@pytest.mark.parametrize(
    "method", ["asymptotic+", "finite_sample", "label_conditional", "clarkson"]
)
def test_other_methods_refuse_confidence_by_name(method):
    with pytest.raises(ValueError, match=f"{method[:8]}.*does not support `confidence`"):
        tn.ConformalLayer(RR(3, 0.1), method=method, confidence=0.9)


@pytest.mark.parametrize(
    "options",
    [{}, {"confidence": 0.9}, {"method": "standard"}, {"method": "finite_sample"}],
    ids=str,
)
def test_the_planned_size_is_where_the_correction_falls_below_the_margin(options):
    noise = RR(4, 0.1)
    size = tn.required_samples(noise, margin=0.02, **options)

    def correction(rows):
        logits, noisy, _, _ = noisy_problem(rows, noise=noise)
        return tn.calibrate(
            -logits, noisy, noise, **{"method": "last_crossing", **options}
        ).correction

    assert correction(size - 1) > 0.02
    assert all(correction(rows) <= 0.02 + 1e-9 for rows in range(size, size + 25))


def test_a_correction_that_depends_on_the_data_cannot_be_planned():
    with pytest.raises(ValueError, match="cannot be planned"):
        tn.required_samples(RR(4, 0.1), method="asymptotic")
