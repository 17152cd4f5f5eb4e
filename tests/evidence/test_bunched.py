"""Scores that are counted as they are made give what held scores give, to the bit."""

import math
from unittest import mock

import pytest
import torch

import torchcp_noise as tn
from tests.evidence.counters import counted_by
from tests.helpers import QUICK, noisy_problem, quiet, random_noise, seeded
from torchcp_noise.devices import backend, workers
from torchcp_noise.evidence import grouped, signed_cdf
from torchcp_noise.evidence.counting import Counter
from torchcp_noise.evidence.cpu import float_table
from torchcp_noise.evidence.cpu.bracket import Bracket
from torchcp_noise.evidence.cpu.bunched import BracketCounter
from torchcp_noise.evidence.cpu.pruned import PrunedCounter
from torchcp_noise.evidence.matrix import LazyScores, Recipe, ScoreMatrix
from torchcp_noise.evidence.walk import weight_up_to
from torchcp_noise.probabilities import top_of

NOISES = {"uniform": tn.NoiseModel.randomized_response(60, 0.2), "dense": random_noise(60, 0, 0.1)}
each_noise = pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
LOGITS = {
    "smooth": lambda logits: logits,
    "saturated": lambda logits: 5 * logits,
    "half": lambda logits: logits.bfloat16(),
    "repeated": lambda logits: logits[torch.arange(len(logits)) % 40].round(),
}


@pytest.fixture
def streamed(monkeypatch):
    """Once called, small inputs take the path of large ones, in many chunks on three threads."""

    def start():
        monkeypatch.setattr(signed_cdf, "_MAX_PLAIN", 0)
        monkeypatch.setattr(float_table, "suits", lambda _: True)
        monkeypatch.setattr(workers, "_MIN_SIZE", 0)
        monkeypatch.setattr(backend, "CPU_CHUNK", 1 << 12)
        torch.set_num_threads(3)

    before = torch.get_num_threads()
    yield start
    torch.set_num_threads(before)


@each_noise
@pytest.mark.parametrize("kind", LOGITS)
@pytest.mark.parametrize("score", ["aps", tn.APS(randomized=False), "lac"], ids=str)
def test_thresholds_and_p_values_are_those_of_the_plain_path(noise, kind, score, streamed):
    logits, noisy, _, _ = noisy_problem(1200, noise=noise)
    logits = LOGITS[kind](logits)

    def run():
        for method in (QUICK, "last_crossing", "descent", "standard"):
            layer = tn.ConformalLayer(noise, score=score, method=method, generator=seeded(0))
            with quiet():
                yield layer.calibrate(logits, noisy).threshold
            if method is not QUICK:
                yield layer.p_values(logits)

    expected = list(run())
    streamed()
    assert all(map(torch.equal, run(), expected))


@each_noise
@pytest.mark.parametrize("kind", LOGITS)
@pytest.mark.filterwarnings("ignore:.*no better than chance")
def test_groups_taken_in_turn_get_what_one_pass_gives(noise, kind, streamed, monkeypatch):
    logits, noisy, _, _ = noisy_problem(1500, noise=noise)
    logits, groups = LOGITS[kind](logits), torch.randint(3, (1500,))

    def run():
        layer = tn.ConformalLayer(noise, method="last_crossing", generator=seeded(0))
        with quiet():
            found = layer.calibrate(logits, noisy, groups=groups)
        return found.threshold, layer.p_values(logits, groups)

    expected = run()
    streamed()
    monkeypatch.setattr(grouped, "_MAX_SCORES", 0)
    monkeypatch.setattr(grouped, "_LARGE_GROUP", 0)
    monkeypatch.delattr(grouped.GroupedRows, "_staircase")
    assert expected[0].isfinite().all()
    assert all(map(torch.equal, run(), expected))


def awkward_scores(rows=500):
    """At the edges of the bins and counters, outside them, and tied."""
    edges = torch.tensor([-math.inf, -1, -0.0, 0, 1e-9, 0.5, 0.75, 1 - 2**-9, 1, 2, math.inf])
    edges = torch.cat([edges, edges.nextafter(edges[0]), edges.nextafter(edges[-1])])
    scores = 1 - torch.rand(rows, 60) ** 8
    return torch.where(torch.rand(rows, 60) < 0.2, edges[torch.randint(33, (rows, 60))], scores)


@each_noise
def test_the_bracket_holds_the_exact_value_and_is_narrow_inside_its_range(noise):
    scores, labels = awkward_scores(), torch.randint(60, (500,))
    points = scores.flatten().unique()
    exact = weight_up_to(scores, labels, noise.channel, points, (True,))[0]
    least, most = Bracket.of(ScoreMatrix(scores, labels), noise.channel).at(points)
    assert (least <= exact + 1e-9).all()
    assert (exact <= most + 1e-9).all()
    assert (most - least)[(points > 0.76) & (points < 0.998)].max() < 0.1
    assert (most == least)[(points > 0.999) & (points <= 1)].all()


@each_noise
def test_where_the_bracket_leaves_doubt_the_exact_count_decides(noise, streamed):
    streamed()
    sheet = ScoreMatrix(awkward_scores(), torch.randint(60, (500,)))
    plain = counted_by(Counter, sheet, noise.channel)
    values = weight_up_to(sheet.values, sheet.labels, noise.channel, sheet.ascending, (True,))[0]
    fast = counted_by(BracketCounter, sheet, noise.channel)
    for level in [*values.tolist(), *(values + 1e-3).tolist(), 1e4]:
        assert fast.first_crossing(level) == plain.first_crossing(level)
    for gap in (-1e-6, 1e-6):
        assert (fast.peak(values.max() + gap) > values.max() + gap) == (gap < 0)
    for point, value in zip(sheet.ascending[::9], values[::9], strict=True):
        assert fast.coverage(point).item() == pytest.approx(value.item() / 500, abs=1e-4)
    for found, expected in (
        (fast.staircase(), plain.staircase()),
        (fast.walk(seeded(0), True), plain.walk(seeded(0), True)),
    ):
        assert all(map(torch.equal, found[:2], expected[:2]))


@each_noise
def test_a_histogram_finds_one_level_as_counting_finds_all(noise):
    sheet = ScoreMatrix(awkward_scores(), torch.randint(60, (500,)))
    plain = counted_by(Counter, sheet, noise.channel)
    fast = counted_by(PrunedCounter, sheet, noise.channel)
    steps = plain.staircase()
    for level in range(1, 501, 7):
        assert fast.staircase(level).thresholds([level]) == steps.thresholds([level])
        assert fast.first_crossing(level) == plain.first_crossing(level)


@pytest.mark.parametrize("method", [None, "last_crossing", "descent"])
def test_each_row_is_scored_once_and_the_scores_are_not_held(method, streamed):
    logits, noisy, _, noise = noisy_problem(3000, noise=NOISES["uniform"])
    streamed()
    rows, prepare, hold = [], tn.APS.prepare, LazyScores._score_all
    with (
        mock.patch.object(
            tn.APS, "prepare", lambda *given: rows.append(len(given[1])) or prepare(*given)
        ),
        mock.patch("torchcp_noise.evidence.signed_cdf.sample_capacity", return_value=500),
        mock.patch("torchcp_noise.probabilities.as_probabilities", side_effect=AssertionError),
        mock.patch.object(LazyScores, "_score_all", autospec=True, side_effect=hold) as held,
    ):
        tn.ConformalLayer(noise, method=method, generator=seeded(0)).calibrate(logits, noisy)
    sampled = 500 * (method is None)
    assert sum(rows) == 3000 + sampled
    assert sum(len(call.args[0].values) for call in held.call_args_list) == sampled


@pytest.mark.parametrize("inputs", ["logits", "probabilities"])
def test_a_pass_finds_the_top_classes_and_leaves_the_outputs_alone(inputs, streamed):
    logits, noisy, _, _ = noisy_problem(400, 60)
    values = logits.round() if inputs == "logits" else logits.round().softmax(1)
    streamed()
    before, recipe = values.clone(), Recipe(tn.APS(), inputs, True)
    sheet = LazyScores(values, noisy, torch.rand(400, 1), recipe)
    sheet.labelled()
    assert values.equal(before)
    assert all(map(torch.equal, sheet.top(), top_of(values, inputs)))
