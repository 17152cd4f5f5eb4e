"""Sorting the scores that can matter gives the staircase of a sort of everything."""

import math
from unittest import mock

import pytest
import torch

import torchcp_noise as tn
from tests.evidence.counters import counted_by
from tests.helpers import noisy_problem, quiet, random_noise, seeded
from torchcp_noise.devices import backend
from torchcp_noise.evidence import signed_cdf
from torchcp_noise.evidence.counting import Counter
from torchcp_noise.evidence.cpu import float_table
from torchcp_noise.evidence.cpu.bunched import FloatCounter
from torchcp_noise.evidence.cpu.pruned import PrunedCounter
from torchcp_noise.evidence.matrix import ScoreMatrix
from torchcp_noise.evidence.walk import random_tie_keys, slack, weight_up_to

CYCLE = torch.eye(8, dtype=torch.float64).roll(1, 0)
NOISES = {
    "mild": random_noise(8, 0),
    "alternating signs": tn.NoiseModel(0.6 * torch.eye(8).double() + 0.4 * CYCLE),
    "labelled weight negative": tn.NoiseModel(0.1 * torch.eye(8).double() + 0.9 * CYCLE),
    "redraw": tn.NoiseModel(0.5 * torch.eye(8) + torch.block_diag(*torch.ones(2, 4, 4)) / 8),
}
EDGES = torch.tensor([-math.inf, -1e30, -0.0, 0, 1e-30, 1, 3, 1e30, math.inf])
SCORES = {
    "smooth": lambda scores: scores,
    "double": lambda scores: scores.double() + 1e-9 * torch.rand(scores.shape),
    "tied": lambda scores: scores.mul(40).round(),
    "all in one bin": lambda scores: 0.5 + 1e-5 * scores,
    "extreme": lambda scores: scores.where(scores < 0.9, EDGES[torch.randint(9, scores.shape)]),
    "bunched ties": lambda scores: scores.mul(40).round() / 128 + 0.7,
    "by columns": lambda scores: scores.T.contiguous().T,
}


def least_from(points, sheet, channel, tie_keys):
    """The least G from just below each point on, by a walk over every score."""
    size = len(sheet.labels)
    rows = zip(sheet.values.tolist(), channel.weights(sheet.labels).tolist(), strict=True)
    events = {}
    for row, (scores, weights) in enumerate(rows):
        for score, weight in zip(scores, weights, strict=True):
            key = score, 0 if tie_keys is None else int(tie_keys[row])
            events[key] = events.get(key, 0) + weight
    keys = sorted(events)
    passed = torch.tensor([0, *(events[key] for key in keys)], dtype=torch.float64).cumsum(0)
    least = passed.flip(0).cummin(0).values.flip(0)
    first = torch.searchsorted(torch.tensor([key[0] for key in keys], dtype=points.dtype), points)
    return (least[first] + slack(size)).clamp(0, size)


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
@pytest.mark.parametrize("kind", SCORES)
@pytest.mark.parametrize(("ranked", "floored"), [(False, True), (True, True), (True, False)])
@pytest.mark.parametrize("chunk", [64, 1 << 18])
@pytest.mark.parametrize("counter", [Counter, FloatCounter])
def test_every_level_is_that_of_a_walk_over_all_scores(
    noise, kind, ranked, floored, chunk, counter
):
    logits, noisy, _, _ = noisy_problem(300, noise=noise)
    sheet = ScoreMatrix(SCORES[kind](tn.APS()(logits)), noisy)
    counter = counter if sheet.dtype == torch.float32 else PrunedCounter
    with mock.patch.object(backend, "CPU_CHUNK", chunk):
        data = counted_by(counter, sheet, noise.channel)
        steps = data.walk(seeded(0), floored) if ranked else data.staircase()
    at_labelled = weight_up_to(*sheet.all_rows(), noise.channel, sheet.ascending, (True,))[0]
    torch.testing.assert_close(data.counter.at(sheet.ascending), at_labelled)
    points = sheet.values.unique()
    tie_keys = random_tie_keys(300, seeded(0), backend.CPU) if ranked else None
    expected = least_from(points, sheet, noise.channel, tie_keys)
    levels = torch.nn.functional.pad(steps.levels, (0, 1), value=300)
    found = levels[torch.searchsorted(steps.points, points)]
    torch.testing.assert_close(found, expected.floor() if floored else expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", ["last_crossing", "descent"])
def test_a_layer_gets_the_threshold_and_p_values_of_the_histogram(method, monkeypatch):
    logits, noisy, _, noise = noisy_problem(2000, noise=random_noise(40, 0))

    def run():
        layer = tn.ConformalLayer(noise, method=method, generator=seeded(0))
        with quiet():
            return layer.calibrate(logits.round(), noisy).threshold, layer.p_values(logits.round())

    expected = run()
    monkeypatch.setattr(signed_cdf, "choose_counter", lambda *_: FloatCounter)
    monkeypatch.delattr(Counter, "sweep")
    assert expected[0].isfinite()
    assert all(map(torch.equal, run(), expected))


def test_few_scores_are_left_to_sort():
    logits, noisy, _, noise = noisy_problem(5000, noise=random_noise(200, 0))
    sheet = ScoreMatrix(tn.APS()(logits), noisy)
    table = float_table.FloatTable.of(sheet, noise.channel, torch.arange(5000))
    selection = table.selection(5000, floored=True)
    assert len(selection.find(sheet.values.flatten())) < 0.1 * sheet.values.numel()
