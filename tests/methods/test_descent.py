"""The descent rules: levels, reserves, a literal walk, and laws where a wrong reading fails."""

import math
import re
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcp_noise as tn
from benchmarks.data import pair_flips
from tests import literal
from tests.evidence.counters import counted_by
from tests.helpers import noisy_problem, quiet, random_noise, seeded
from torchcp_noise.bounds.reserves import Reserves
from torchcp_noise.devices import backend
from torchcp_noise.evidence.counting import Counter
from torchcp_noise.evidence.cpu.bunched import BracketCounter
from torchcp_noise.evidence.cpu.pruned import PrunedCounter
from torchcp_noise.evidence.matrix import ScoreMatrix
from torchcp_noise.evidence.walk import random_tie_keys
from torchcp_noise.methods.descent import Descent
from torchcp_noise.methods.descent_by_class import DescentByClass
from torchcp_noise.methods.table import METHODS

RR = tn.NoiseModel.randomized_response


def redraw(epsilon, shares):
    shares = torch.tensor(shares, dtype=torch.float64)
    return (1 - epsilon) * torch.eye(len(shares)).double() + epsilon * shares[:, None]


BLOCKS = torch.block_diag(redraw(0.3, [0.25, 0, 0.75]), redraw(0, [1]), redraw(0.1, [0.5, 0.5]))
NOISES = {
    "uniform": RR(3, 0.3),
    "none": RR(3, 0),
    "blocks": tn.NoiseModel(BLOCKS),
    "flips": pair_flips(3, 0.2),
    "dense": random_noise(4, 1),
}


def level(noise, rows, method="descent"):
    return rows * (0.1 - METHODS[method].planned(noise, rows, 0.1, None))


@pytest.mark.parametrize(
    ("noise", "levels", "reserves"),
    [
        (RR(4, 0.05), (98.02, 95), (3.43, 17.8)),
        (RR(10, 0.2), (97.65, 90), (6.79, 29.6)),
        (pair_flips(10, 0.2), (88, 88), (34.1, 135.6)),
    ],
)
def test_levels_and_reserves_have_the_stated_values(noise, levels, reserves):
    assert (level(noise, 1000), level(noise, 1000, "last_crossing")) == pytest.approx(
        levels, abs=0.005
    )
    found = [Reserves(noise.channel).at(rows)[0].item() for rows in (1000, 10_000)]
    assert found == pytest.approx(reserves, rel=0.003)


@given(st.integers(0, 1000), st.integers(2, 5), st.sampled_from([1, 7, 300, 5000]))
def test_the_reserve_is_the_literal_one_or_barely_above(seed, classes, rows):
    for noise in (random_noise(classes, seed, 0.4), RR(classes, seed / 1500)):
        found = Reserves(noise.channel).at(rows).expand(classes)
        for label in range(classes):
            exact = literal.reserve(noise.matrix.numpy(), label, rows)
            assert exact - 1e-7 <= found[label] <= 1.01 * exact + 1e-7


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (BLOCKS, True),
        (BLOCKS[[4, 0, 3, 2, 5, 1]][:, [4, 0, 3, 2, 5, 1]], True),
        (redraw(0.3, [0.1, 0.2, 0.7]).float(), True),
        (tn.NoiseModel.block(6, 0.2, 3).matrix, True),
        ([[0.9, 0.3], [0.1, 0.7]], True),
        ([[1.0, 0.3], [0.0, 0.7]], True),
        ([[0.2, 0.7], [0.8, 0.3]], False),
        (tn.NoiseModel.two_level(4, 0.2, 0.5).matrix, False),
        (pair_flips(3, 0.2).matrix, False),
        (redraw(0.3, [0.1, 0.2, 0.7]) + 1e-6 * torch.eye(3).roll(1, 0), False),
        (BLOCKS + 1e-12, False),
    ],
)
def test_redraw_noise_is_recognized_in_a_bare_matrix(matrix, expected):
    noise = tn.NoiseModel(matrix)
    assert noise.channel.redraw_jump == (
        pytest.approx(noise.inverse.max().item()) if expected else None
    )


def tied_problem(name, seed, rows, grid, dtype):
    noise, generator = NOISES[name], seeded(seed)
    clean = torch.randint(noise.num_classes, (rows,), generator=generator)
    scores = torch.rand(rows, noise.num_classes, generator=generator, dtype=dtype)
    scores[torch.arange(rows), clean] **= 3
    return (scores * grid - 1).round() / grid, noise.corrupt(clean, generator), noise


problems = st.builds(
    tied_problem,
    st.sampled_from(list(NOISES)),
    st.integers(0, 10_000),
    st.sampled_from([1, 12, 60, 200]),
    st.sampled_from([3, 20, 10**6]),
    st.sampled_from([torch.float32, torch.float64]),
)


@given(problems, st.sampled_from([0.1, 0.3, 0.6]))
def test_both_rules_are_the_literal_walk(problem, alpha):
    (scores, labels, noise), rows = problem, len(problem[0])
    matrix, inverse = noise.matrix.numpy(), noise.inverse
    keys, weights = random_tie_keys(rows, seeded(0), scores.device), inverse.T[labels]
    with quiet():
        marginal, by_class = (
            tn.calibrate(*problem, alpha=alpha, method=method, generator=seeded(0)).threshold
            for method in ("descent", "descent_by_class")
        )
    crossing = literal.level(matrix, rows, alpha, None)
    height = -1 if crossing is None else rows - crossing
    if noise not in (NOISES["flips"], NOISES["dense"]):
        height = max(height, alpha * (rows + 1) - 2 * inverse.max().item() - 1e-7)
    assert marginal == literal.walk(scores.tolist(), weights.tolist(), keys.tolist(), height)
    for k, reserve in enumerate(Reserves(noise.channel).at(rows).expand(len(matrix))):
        height = (
            alpha * (weights[:, k].sum() + inverse[k][matrix[:, k] > 0].min() - reserve)
            - inverse[k].max()
        )
        column = scores[:, k, None].tolist(), weights[:, k, None].tolist()
        assert by_class[k] == literal.walk(*column, (-keys.argsort()).tolist(), height)


class Sweeping(PrunedCounter):
    staircase = PrunedCounter.sweep


@pytest.mark.parametrize("bunched", [False, True])
@given(problems, st.booleans())
def test_counting_gives_what_pruning_gives(bunched, problem, floored):
    scores, labels, noise = problem
    scores = scores / 2 + 0.6  # Below, among and above the numbers that have a counter.
    fast = BracketCounter if bunched and scores.dtype == torch.float32 else Counter
    kinds = Sweeping, fast
    pruned, counted = (
        counted_by(kind, ScoreMatrix(scores, labels), noise.channel) for kind in kinds
    )
    for wanted in torch.linspace(0.3, len(scores), 7).tolist():
        assert counted.first_crossing(wanted, 0.01) == pruned.first_crossing(wanted, 0.01)
        assert counted.staircase().thresholds([wanted]) == pruned.staircase().thresholds([wanted])
        walks = (data.walk(seeded(0), floored).thresholds([wanted]) for data in (counted, pruned))
        assert next(walks) == next(walks)


@given(problems, st.booleans())
def test_a_sweep_in_many_ranges_gives_the_walk_of_one(problem, floored):
    scores, labels, noise = problem

    def run():
        steps = counted_by(Sweeping, ScoreMatrix(scores, labels), noise.channel).walk(
            seeded(0), floored
        )
        return [steps.thresholds([x]) for x in torch.linspace(0.31, len(scores), 9).tolist()]

    expected = run()
    with mock.patch.object(backend, "CPU_CHUNK", 1):
        assert run() == expected


@pytest.mark.parametrize(("rows", "alpha"), [(27, 0.1), (57, 0.1), (297, 0.29), (600, 0.07)])
def test_without_noise_each_is_its_standard_counterpart(rows, alpha):
    labels, noise = torch.arange(rows) % 3, RR(3, 0)
    scores = (torch.rand(rows, 3) - torch.eye(3)[labels]).mul(200).round()

    def run(method, part=slice(None)):
        return tn.calibrate(scores[part], labels[part], noise, alpha=alpha, method=method).threshold

    assert run("descent") == run("standard")
    assert run("descent_by_class").tolist() == [run("standard", labels == k) for k in range(3)]


def coverage(noise, rows, wrong, runs, method="descent", shares=None, by_label=False):
    """The clean score is uniform, so a threshold's coverage is its value."""
    generator, shares, total = seeded(0), torch.tensor(shares or [1.0] * noise.num_classes), 0
    for _ in range(runs):
        clean = torch.multinomial(shares, rows, True, generator=generator)
        scores = torch.full((rows, noise.num_classes), wrong)
        scores[torch.arange(rows), clean] = torch.rand(rows, generator=generator)
        noisy = noise.corrupt(clean, generator)
        order = (noisy == clean).argsort() if by_label else slice(None)
        with quiet():
            found = tn.calibrate(
                scores[order], noisy[order], noise, method=method, generator=generator
            )
        total += found.threshold.flatten()[0].clamp(0, 1).item()
    return total / runs


# Each tolerance is at least three standard errors.
def test_descent_covers_and_the_level_alpha_n_does_not(monkeypatch):
    assert coverage(RR(4, 0.3), 60, -1.0, 1200) == pytest.approx(0.936, abs=0.005)
    monkeypatch.setattr(Descent, "level", lambda _, problem, size: size * (1 - problem.alpha))
    assert coverage(RR(4, 0.3), 60, -1.0, 1200) == pytest.approx(0.894, abs=0.005)


@pytest.mark.parametrize("by_label", [False, True])
def test_ties_are_walked_in_a_random_order_however_the_rows_came(by_label):
    assert coverage(RR(4, 0.8), 500, 0.95, 800, by_label=by_label) == pytest.approx(
        0.922, abs=0.007
    )


def test_checking_only_at_the_end_of_a_run_of_ties_undercovers(monkeypatch):
    monkeypatch.setattr(
        "torchcp_noise.evidence.signed_cdf.random_tie_keys", lambda n, *_: torch.zeros(n).long()
    )
    assert coverage(RR(4, 0.8), 500, 0.95, 800) == pytest.approx(0.897, abs=0.009)


def test_a_rare_class_is_covered_and_the_level_alpha_n_does_not(monkeypatch):
    law = pair_flips(3, 0.3), 600, -1.0, 500, "descent_by_class", [0.1, 0.45, 0.45]
    assert coverage(*law) == pytest.approx(0.972, abs=0.005)
    monkeypatch.setattr(DescentByClass, "levels", lambda _, problem, counts: problem.alpha * counts)
    assert coverage(*law) == pytest.approx(0.892, abs=0.007)


@pytest.mark.parametrize("name", NOISES)
def test_p_values_give_the_sets_and_the_sketch_is_never_lower(name, device):
    logits, noisy, _, noise = noisy_problem(400, noise=NOISES[name])
    logits = logits.round().to(device)
    for alpha in (0.07, 0.2, 0.5):
        options = {"score": "lac", "method": "descent", "alpha": alpha}
        layer, sketch = (tn.ConformalLayer(noise, bins=bins, **options) for bins in (None, 4096))
        with quiet():
            assert (
                layer.calibrate(logits, noisy).threshold
                <= sketch.calibrate(logits, noisy).threshold
            )
        assert all(each(logits).equal(each.p_values(logits) > alpha) for each in (layer, sketch))


def test_the_correction_falls_as_one_over_n():
    noise = tn.NoiseModel.label_privacy(10, 1)
    needed = tn.required_samples(noise, margin=0.001, method="descent")
    assert needed == math.ceil((2 * noise.inverse.max().item() - 0.1) / 0.001)


def test_confidence_is_refused_with_a_pointer_and_so_are_bins_by_class():
    for method in ("descent", "descent_by_class"):
        with pytest.raises(ValueError, match="last_crossing"):
            tn.ConformalLayer(RR(3, 0.1), method=method, confidence=0.9)
    with pytest.raises(ValueError, match="bins"):
        tn.ConformalLayer(RR(3, 0.1), method="descent_by_class", bins=99)


def test_a_rare_class_is_in_every_set_with_the_rows_that_would_do():
    def run(count):
        clean = (torch.arange(2000) % 2).index_fill(0, torch.arange(count), 2)
        scores, options = torch.rand(2000, 3) - torch.eye(3)[clean], {"classes": ["a", "b", "c"]}
        return tn.calibrate(
            scores, RR(3, 0.2).corrupt(clean), RR(3, 0.2), method="descent_by_class", **options
        )

    with pytest.warns(tn.SmallSampleWarning, match=r"1 of 3 classes \('c'\)") as caught:
        assert run(5).threshold.isinf().tolist() == [False, False, True]
    assert len(caught) == 1
    assert run(int(re.search(r"About (\d+)", str(caught[0].message))[1])).threshold.isfinite().all()
