"""Agreement with the literal formulas, and invariances, on generated problems."""

from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import torchcp_noise as tn
from tests import literal
from tests.helpers import DETERMINISTIC, METHODS, QUICK, quiet, random_noise, seeded
from torchcp_noise.bounds import bridge
from torchcp_noise.devices import backend
from torchcp_noise.evidence import signed_cdf
from torchcp_noise.evidence.matrix import ScoreMatrix
from torchcp_noise.evidence.signed_cdf import SignedCDF


class Case(NamedTuple):
    rows: int
    classes: int
    seed: int
    noise_kind: str
    law: str
    absent: bool
    alpha: float

    def build(self):
        generator = seeded(self.seed)
        noise = {
            "dense": random_noise(self.classes, self.seed, 0.15),
            "uniform": tn.NoiseModel.randomized_response(self.classes, 0.2),
            "none": tn.NoiseModel.randomized_response(self.classes, 0),
        }[self.noise_kind]
        clean = torch.randint(self.classes, (self.rows,), generator=generator)
        labels = noise.corrupt(clean, generator).clamp(max=self.classes - 1 - self.absent)
        scores = torch.rand(self.rows, self.classes, generator=generator, dtype=torch.float64)
        scores[torch.arange(self.rows), clean] **= 2
        scores = {
            "smooth": scores,
            "tied": (scores * 6).round() / 6,
            "wide": (scores - 0.5) * 1e9,
            "bunched": 1000 + scores * 1e-6,
        }[self.law]
        return scores, labels, noise


cases = st.builds(
    Case,
    rows=st.sampled_from([1, 2, 9, 19, 60, 150]),
    classes=st.integers(2, 4),
    seed=st.integers(0, 10_000),
    noise_kind=st.sampled_from(["dense", "uniform", "none"]),
    law=st.sampled_from(["smooth", "tied", "wide", "bunched"]),
    absent=st.booleans(),
    alpha=st.sampled_from([0.1, 0.25, 0.5, 0.7]),
)


def run(scores, labels, noise, alpha, method, **options):
    if str(method).startswith("asymptotic"):
        method = tn.Asymptotic(steps=20, samples=200, optimistic=method.endswith("+"))
    with quiet():
        return tn.calibrate(
            scores, labels, noise, alpha=alpha, method=method, generator=seeded(0), **options
        )


@given(cases)
@example(Case(1, 2, 0, "dense", "smooth", False, 0.7))
@example(Case(150, 4, 1, "dense", "tied", True, 0.5))
@example(Case(150, 2, 2, "uniform", "bunched", False, 0.25))
def test_every_method_of_the_paper_matches_its_formula(case):
    scores, labels, noise = case.build()
    arrays, alpha = (scores.numpy(), labels.numpy(), noise.inverse.numpy()), case.alpha
    standard = literal.order_statistic(literal.labelled(*arrays[:2]), alpha)
    deltas = {
        "finite_sample": literal.delta_finite_sample(arrays[2], case.rows),
        "simplified": literal.delta_simplified(arrays[2], case.rows, noise.epsilon),
        "asymptotic": run(scores, labels, noise, alpha, "asymptotic").correction.item(),
    }
    expected = {"standard": standard, "clarkson": literal.clarkson(*arrays, alpha)}
    for name, delta in deltas.items():
        found = run(scores, labels, noise, alpha, name)
        assert found.correction.item() == pytest.approx(delta, rel=1e-5)
        expected[name] = literal.adaptive(*arrays, alpha, delta)
        expected[name + "+"] = min(expected[name], standard)
    for plus in (False, True):
        name = "label_conditional" + "+" * plus
        expected[name] = literal.label_conditional(*arrays, alpha, plus).tolist()
    assert {
        m: run(scores, labels, noise, alpha, m).threshold.tolist() for m in expected
    } == expected


@given(cases, st.sampled_from([None, 0.8]))
def test_last_crossing_matches_its_definition(case, confidence):
    scores, labels, noise = case.build()
    level = literal.level(noise.matrix.numpy(), case.rows, case.alpha, confidence)
    expected = literal.last_crossing(scores.numpy(), labels.numpy(), noise.inverse.numpy(), level)
    found = run(scores, labels, noise, case.alpha, "last_crossing", confidence=confidence)
    assert found.threshold.item() == expected


@given(cases)
def test_the_staircase_holds_every_level_even_in_tiny_batches(case):
    scores, labels, noise = case._replace(rows=min(case.rows, 60)).build()
    with (
        mock.patch.object(backend, "CPU_CHUNK", 4),
    ):
        points, levels, _ = SignedCDF.of(ScoreMatrix(scores, labels), noise.channel).staircase()
    arrays = scores.numpy(), labels.numpy(), noise.inverse.numpy()
    for level in range(1, len(scores) + 1):
        assert points[levels < level].max().item() == literal.last_crossing(*arrays, level)


@pytest.mark.parametrize("classes", [2, 5, 40])
def test_the_covariance_matches_its_formula(classes):
    scores, labels, noise = Case(50, classes, 0, "dense", "tied", True, 0.1).build()
    grid = torch.linspace(0, 1, 13, dtype=torch.float64)
    expected = literal.covariance(
        scores.numpy(), labels.numpy(), noise.inverse.numpy(), grid.numpy()
    )
    assert np.allclose(bridge.covariance(scores, labels, noise.channel, grid), expected, atol=1e-12)


@given(cases)
def test_shuffling_rows_changes_nothing(case):
    scores, labels, noise = case.build()
    order = torch.randperm(case.rows, generator=seeded(1))
    for method in DETERMINISTIC:
        shuffled = run(scores[order], labels[order], noise, case.alpha, method)
        assert shuffled.threshold.equal(run(scores, labels, noise, case.alpha, method).threshold)


@given(cases)
def test_relabelling_classes_with_the_matrix_changes_nothing(case):
    scores, labels, noise = case.build()
    old = torch.randperm(case.classes, generator=seeded(case.seed))
    renamed = scores[:, old], old.argsort()[labels], tn.NoiseModel(noise.matrix[old][:, old])
    for method in DETERMINISTIC:
        before = scores <= run(scores, labels, noise, case.alpha, method).threshold
        assert (renamed[0] <= run(*renamed, case.alpha, method).threshold).equal(before[:, old])


@given(cases)
def test_sets_grow_as_alpha_falls(case):
    scores, labels, noise = case.build()
    for method in METHODS:
        strict, loose = (run(scores, labels, noise, case.alpha * f, method) for f in (0.6, 1))
        assert (strict.threshold >= loose.threshold).all()


@given(cases)
def test_an_increasing_map_of_the_scores_keeps_the_sets(case):
    scores, labels, noise = case.build()
    ranks = scores.unique(return_inverse=True)[1].double()
    mapped = (ranks - 20) ** 3
    for method in METHODS:
        before = scores <= run(scores, labels, noise, case.alpha, method).threshold
        assert (mapped <= run(mapped, labels, noise, case.alpha, method).threshold).equal(before)


@given(cases)
def test_the_paths_for_large_inputs_change_nothing(case):
    problem = (*case.build(), case.alpha)
    for method in (*DETERMINISTIC, QUICK):
        with (
            mock.patch.object(backend, "CPU_CHUNK", 50),
            mock.patch.object(signed_cdf, "_MAX_PLAIN", 0),
        ):
            chunked = run(*problem, method)
        assert chunked.threshold.equal(run(*problem, method).threshold)
