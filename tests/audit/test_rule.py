"""The audit's threshold: against a literal walk, and on laws where a wrong reading undercovers."""

import math
import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcp_noise as tn
from tests import literal
from tests.audit.cases import CLEAN, LOGITS, WEAK, audit, calibrated, one_in_ten, plan, threshold
from tests.helpers import quiet, seeded
from torchcp_noise.correction.built_in import Learnt
from torchcp_noise.devices import sorting
from torchcp_noise.methods.audited import Audited

SCORES = [tn.APS(), tn.APS(randomized=False), tn.LAC(), tn.RAPS(), tn.SAPS(), tn.Margin()]


@given(st.integers(0, 10_000), st.sampled_from([0.2, 0.5]), st.booleans(), st.booleans())
@pytest.mark.filterwarnings("ignore:.*unanswered")
def test_it_is_the_literal_walk_in_each_group_with_ties_and_gaps(seed, alpha, tied, grouped):
    generator, clean = seeded(seed), CLEAN[:150]
    logits = (LOGITS[:150] / 3).round() if tied else LOGITS[:150]
    planned = plan(seed, logits, WEAK[:150], budget=50)
    answers = clean[planned.rows].masked_fill(
        torch.rand(len(planned.rows), generator=generator) < 0.05, -100
    )
    groups = torch.randint(2, (150,), generator=generator) * grouped
    with quiet():
        found = threshold(
            planned.complete(answers), logits, groups if grouped else None, score="lac", alpha=alpha
        )
    design = planned.design
    scores = torch.cat([tn.LAC()(logits), torch.full((150, 1), math.inf)], 1)
    weights = torch.eye(5, dtype=torch.float64)[design.guesses]
    for row, answer, weight in zip(
        design.sample.picks, answers, design.sample.weights, strict=True
    ):
        weights[row] *= 1 - weight
        weights[row, 4 if answer < 0 else answer] += weight
    for group, own in enumerate(found.reshape(-1)):
        rows = design.sample.counted & (groups == group)
        level = (
            alpha * (int(rows.sum()) + 1)
            - 1
            - design.sample.level_offset * design.sample.max_weight
        )
        assert own == literal.walk(
            scores[rows].tolist(),
            weights[rows].tolist(),
            design.sample.tie_keys[rows].tolist(),
            level,
        )


@pytest.mark.filterwarnings("ignore:The weak labels agree")
def test_the_plan_has_the_stated_chances_guesses_and_ceiling():
    design, size = plan().design, 1800
    likelihood = torch.where(WEAK[:, None] < 0, 1, 0.05 + 0.8 * torch.eye(4)[WEAK.clamp(min=0)])
    posterior = (LOGITS.softmax(1) * likelihood).log().softmax(1)
    doubt = (1 - posterior.amax(1)).double().sqrt()
    chances = 200 / size * (3 + doubt / doubt[~design.sample.counted].mean()) / 4
    assert (design.sample.counted.sum(), design.sample.max_weight) == (size, 4 * size / 600)
    assert torch.allclose(design.sample.weights, 1 / chances[design.sample.picks], rtol=1e-3)
    assert design.sample.counted[design.sample.picks].all()
    wrong = plan(labels=(CLEAN + 1) % 4).design
    posterior = (LOGITS.softmax(1) * (0.05 + 0.8 * torch.eye(4)[(CLEAN + 1) % 4])).log().softmax(1)
    assert wrong.guesses.equal(
        torch.where(posterior.amax(1) > 0.75, posterior.argmax(1), LOGITS.argmax(1))
    )
    counts = [len(plan(seed).rows) for seed in range(30)]
    assert sum(counts) / 30 == pytest.approx(200, abs=8)  # three standard errors
    assert len({plan(generator=None).design.sample.level_offset for _ in range(5)}) == 5


def hostile_coverages(guessed, runs, sample=None):
    """True scores are uniform, so a threshold's coverage is its value. Each guess is class 0."""
    generator, results = seeded(0), []
    outputs, true = torch.tensor([[0.0, -0.5]]).repeat(500, 1), torch.ones(500, dtype=torch.long)
    base = plan(0, outputs, None).design
    for _ in range(runs):
        scores = torch.stack([torch.full((500,), guessed), torch.rand(500, generator=generator)], 1)
        if sample:
            rows = torch.randperm(500, generator=generator)[:sample]
            checked = tn.Audit.from_sample(
                outputs, rows=rows, true_labels=true[rows], generator=generator
            )
        else:
            rows = (torch.rand(500, generator=generator) < 0.1).nonzero()[:, 0]
            offset = torch.rand((), generator=generator).item()
            design = one_in_ten(base, rows, level_offset=offset)
            checked = tn.Audit(design, true[rows])
        with quiet():
            results.append(threshold(checked, outputs, score=lambda _, s=scores: s).clamp(0, 1))
    return torch.stack(results)


@pytest.mark.parametrize(("guessed", "expected"), [(-1.0, 0.902), (0.95, 0.921)])
def test_hostile_guesses_give_the_stated_coverage(guessed, expected):
    assert hostile_coverages(guessed, 1000).mean() == pytest.approx(
        expected, abs=0.005
    )  # 3.5 errors


def test_the_level_alpha_n_undercovers(monkeypatch):
    monkeypatch.setattr(Audited, "level", lambda _, problem, size: size * (1 - problem.alpha))
    assert hostile_coverages(-1.0, 600).mean() == pytest.approx(0.880, abs=0.006)


def test_checking_only_at_the_end_of_a_run_of_ties_undercovers(monkeypatch):
    from torchcp_noise.evidence.walk import Staircase

    original = Staircase.from_limits

    def at_ends(points, limits, *rest, **options):
        return original(points, limits[torch.searchsorted(points, points)], *rest, **options)

    monkeypatch.setattr(Staircase, "from_limits", at_ends)
    assert hostile_coverages(0.95, 1000).mean() == pytest.approx(0.891, abs=0.005)


def test_a_sample_that_was_already_checked_covers():
    assert 0.895 < hostile_coverages(-1.0, 500, sample=80).mean() < 0.915


def test_a_sample_of_every_row_is_at_most_one_rank_above_standard():
    checked = tn.Audit.from_sample(LOGITS, WEAK, rows=range(2000), true_labels=CLEAN)
    own = tn.LAC()(LOGITS).gather(1, CLEAN[:, None]).flatten().sort().values
    assert threshold(checked, score="lac") in own[1800:1802]


@pytest.mark.parametrize(
    "labels", [WEAK, None, tn.Votes(LOGITS.softmax(1))], ids=["copies", "none", "soft"]
)
def test_it_covers_whatever_the_weak_labels_are(labels):
    # The APS score of a calibrated model is uniform. The layer is seeded as the plan is.
    found = [threshold(audit(s, labels=labels), generator=seeded(s)) for s in range(120)]
    assert torch.stack(found).mean() == pytest.approx(0.903, abs=0.012)


@pytest.mark.parametrize("score", [*SCORES, torch.neg])
def test_p_values_give_the_sets_on_any_device(score, device):
    logits = LOGITS.to(device)
    layer = calibrated(audit(outputs=logits), logits, score=score)
    assert layer.calibration.threshold.device == layer.noise.rows.device == device
    assert layer.calibration.threshold.item() == pytest.approx(
        threshold(score=score).item(), abs=1e-5
    )
    layer.generator = seeded(2)
    p_values = layer.p_values(logits)
    for layer.alpha in (0.03, 0.1, 0.5):
        layer.generator = seeded(1)
        layer.calibrate(logits)
        layer.generator = seeded(2)
        assert layer(logits).equal(p_values > layer.alpha)


@pytest.mark.parametrize("score", SCORES, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_classs_score_needs_no_sort_and_is_never_too_low(score, dtype, monkeypatch):
    logits = torch.randn(300, 40, dtype=dtype).mul(3)
    logits[::2] = logits[::2].round()
    classes, draws = torch.randint(40, (300, 1)), torch.zeros(300, 1, dtype=dtype)
    expected = score(logits, uniform=draws).gather(1, classes)
    monkeypatch.delattr(sorting, "sort_with_order")
    excess = score.at(logits.softmax(1), classes, draws) - expected
    assert 0 <= excess.min() <= excess.max() < 3e-7
    assert threshold(score=score).isfinite()


def test_too_small_a_budget_gives_every_label_and_one_that_would_do():
    with pytest.warns(tn.SmallSampleWarning, match="too few checks") as caught:
        assert calibrated(audit(budget=10), alpha=0.01)(LOGITS).all()
    budget = int(re.search(r"budget of (\d+)", str(caught[0].message))[1])
    assert all(threshold(audit(seed, budget=budget), alpha=0.01).isfinite() for seed in range(20))


def test_unanswered_rows_say_what_they_cost():
    planned = plan()
    answers = CLEAN[planned.rows].index_fill(0, torch.arange(6), -100)
    cost = planned.design.sample.weights[:6].sum() / 1801
    with pytest.warns(UserWarning, match=f"6 of .* unanswered.*use up {cost:.3f} of alpha"):
        gaps = planned.complete(answers)
    with pytest.warns(UserWarning, match="unanswered"):
        assert threshold(gaps) > threshold()
    with (
        pytest.warns(tn.SmallSampleWarning, match="6 checks have no answer.*rules out"),
        pytest.warns(UserWarning, match="6 of"),
    ):
        assert threshold(gaps, alpha=0.02) == math.inf


def test_the_learnt_correction_minimizes_its_objective():
    logits, labels = 2 * torch.randn(12, 30, dtype=torch.float64), torch.randint(30, (12,))
    learnt, chances = Learnt.fit(logits, "logits", labels), logits.softmax(1)
    basis, mixing = learnt.table[2:].chunk(2)
    t, b, matrix = (
        x.clone().requires_grad_() for x in (learnt.table[0, 0], learnt.table[1], mixing.T @ basis)
    )
    fitted = t * (chances + 1e-6).log() + chances @ matrix.T + b
    loss = torch.nn.functional.cross_entropy(fitted, labels, reduction="sum")
    (loss + (t - 1) ** 2 + matrix.square().sum() + b.square().sum()).backward()
    assert max(x.grad.abs().max() for x in (t, b, matrix)) < 1e-4
    assert torch.allclose(learnt.logits(logits, "logits"), fitted)
    assert learnt.table.shape == (26, 30)


def test_learning_shrinks_a_biased_models_sets_and_still_covers(device):
    biased, results = (LOGITS + torch.tensor([5.0, 0, 0, -3])).to(device), {}
    for learn in (0, 60):
        runs = [
            audit(s, outputs=biased, budget=260, learn=learn)
            for s in range(20 if device.type == "cpu" else 2)
        ]
        sets = torch.stack([calibrated(run, biased, score="lac")(biased).cpu() for run in runs])
        results[learn] = sets.float().sum(2).mean()
        assert sets[:, torch.arange(2000), CLEAN].float().mean() == pytest.approx(
            0.903, abs=0.07 / len(runs) ** 0.5
        )
    assert (runs[0].design.sample.weights == 0).sum() == 60
    assert results[60] < 0.8 * results[0]


@pytest.mark.parametrize("rarity", [0.002, 0.02, 0.3])
def test_the_interval_is_honest_however_few_checks_disagree(rarity):
    top = LOGITS.argmax(1)
    clean = torch.where(torch.rand(2000) < rarity, (top + 1) % 4, top)
    sets = torch.eye(4, dtype=torch.bool)[top]
    true = (clean == top).double().mean().item()
    found = []
    for seed in range(150):
        planned = plan(seed, labels=None)
        found.append(planned.complete(clean[planned.rows]).coverage(sets))
    value, low, high = torch.tensor(found).T
    assert ((low <= true) & (true <= high)).float().mean() >= 0.95
    assert value.mean().item() == pytest.approx(true, abs=0.25 * value.std().item() + 1e-3)
    assert (high - low).mean() < 5 * value.std() + 0.02
