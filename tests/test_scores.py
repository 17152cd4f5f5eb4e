import math

import pytest
import torch

import torchcp_noise as tn
from tests.helpers import seeded
from torchcp_noise.devices import backend
from torchcp_noise.evidence.matrix import LazyScores, Recipe

SCORES = [
    tn.APS(),
    tn.APS(randomized=False),
    tn.LAC(),
    tn.RAPS(penalty=0.1, free_ranks=2),
    tn.SAPS(),
    tn.Margin(),
]


def tied_logits(rows=300, classes=9):
    logits = 3 * torch.randn(rows, classes, generator=seeded(0))
    logits[::2] = logits[::2].round()
    logits[::5, 1:4] = -math.inf
    logits[0] = 0
    return logits


@pytest.mark.parametrize(
    ("score", "expected"),
    [
        (tn.APS(), [0.8 - 0.075, 0.5 - 0.125, 1 - 0.05]),
        (tn.APS(randomized=False), None),
        (tn.LAC(), [0.7, 0.5, 0.8]),
        (tn.RAPS(penalty=0.1, free_ranks=1), [0.725 + 0.1, 0.375, 0.95 + 0.2]),
        (tn.SAPS(weight=0.4), [0.5 + 0.75 * 0.4, 0.75 * 0.5, 0.5 + 1.75 * 0.4]),
        (tn.Margin(), [0.2, -0.2, 0.3]),
    ],
)
def test_scores_match_values_worked_by_formula(score, expected, device):
    probabilities = torch.tensor([[0.3, 0.5, 0.2]]).to(device)
    draws = {"uniform": [0.25]} if expected else {}
    for outputs, inputs in ((probabilities, "probabilities"), (probabilities.log() + 3, "logits")):
        found = score(outputs, inputs=inputs, **draws)[0].tolist()
        assert found == pytest.approx(expected or [0.8, 0.5, 1.0], abs=1e-6)


def test_tied_classes_count_as_one_class():
    found = tn.APS()([[0.2, 0.6, 0.2, 0.0]], inputs="probabilities", uniform=[0.5])
    assert found[0].tolist() == pytest.approx([0.8, 0.3, 0.8, 1.0])


@pytest.mark.parametrize("score", SCORES, ids=repr)
def test_scores_ignore_how_classes_are_numbered(score):
    probabilities, order = tied_logits().softmax(1), torch.randperm(9)
    before = score(probabilities, inputs="probabilities", generator=seeded(1))
    after = score(probabilities[:, order], inputs="probabilities", generator=seeded(1))
    assert torch.allclose(after, before[:, order], atol=1e-7)


@pytest.mark.parametrize("score", SCORES, ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_cpu_shortcuts_give_the_pure_torch_result_to_the_bit(score, dtype, monkeypatch):
    logits = tied_logits().to(dtype)
    fast = score(logits, generator=seeded(1))
    monkeypatch.setattr(backend, "numpy_safe", lambda _: False)
    assert fast.equal(score(logits, generator=seeded(1)))


@pytest.mark.parametrize("chunk", [16, 1 << 18])
def test_scores_by_rank_are_each_rows_scores_in_another_order(chunk, device, monkeypatch):
    monkeypatch.setattr(backend, "CPU_CHUNK", chunk)
    logits, labels, score = tied_logits().to(device), (torch.arange(300) % 9).to(device), tn.RAPS()
    draws = score.draws(logits, seeded(1))
    expected = score.apply(logits, "logits", torch.float32, draws)
    found, columns = LazyScores(logits, labels, draws, Recipe(score, "logits", True)).all_rows()
    expected, labels = expected.to(found.device), labels.to(found.device)
    assert found.sort().values.equal(expected.sort().values)
    assert found.gather(1, columns[:, None]).equal(expected.gather(1, labels[:, None]))


@pytest.mark.parametrize("score", SCORES[:3], ids=repr)
def test_sets_are_exactly_the_scores_at_or_below_the_threshold(score, device):
    logits = tied_logits().to(device)
    draws = score.draws(logits, seeded(1))
    scores = score.apply(logits, "logits", torch.float32, draws)
    some = scores.flatten()[:60].cpu()
    edges = torch.tensor([-1.0, 0.0, 1.0, math.inf])
    for threshold in torch.cat([some, some.nextafter(edges[0]), edges]).to(device):
        sets = score.apply(logits, "logits", torch.float32, draws, threshold)
        assert sets.equal(scores <= threshold)


def test_confident_float32_logits_keep_distinct_lac_scores():
    top = tn.LAC()(torch.tensor([[20.0, 0.0], [30.0, 0.0]]))[:, 0]
    assert top.tolist() == pytest.approx([math.exp(-20), math.exp(-30)], rel=1e-5, abs=0)


def test_randomized_aps_is_uniform_for_a_calibrated_model_even_with_ties():
    logits = tied_logits(20_000)
    labels = torch.multinomial(logits.softmax(1), 1, generator=seeded(1))
    own = tn.APS()(logits, generator=seeded(2)).gather(1, labels).flatten().sort().values
    assert (own - torch.linspace(0, 1, len(own))).abs().max() < 0.014  # Kolmogorov, at 0.1%
