"""A method and a score that are written as docs/architecture.md says give the right coverage."""

import math
from dataclasses import dataclass

import pytest
import torch

import torchcp_noise as tn
from tests.helpers import noisy_problem
from torchcp_noise.methods.method import ClassWiseMethod, MarginalMethod, Solution
from torchcp_noise.scores import Score

LOGITS, NOISY, CLEAN, NOISE = noisy_problem(
    200_000, noise=tn.NoiseModel.randomized_response(10, 0.2)
)


@dataclass(frozen=True, kw_only=True)
class PlugIn(MarginalMethod, pickled_as="test_plug_in"):
    family = "plug_in"

    def solve(self, problem):
        level = (1 - problem.alpha) * problem.data.num_samples
        threshold = problem.data.first_crossing(level)
        return Solution(threshold, torch.zeros_like(threshold).double())


@dataclass(frozen=True, kw_only=True)
class PlugInByClass(ClassWiseMethod, pickled_as="test_plug_in_by_class"):
    family = "plug_in_by_class"

    def solve(self, problem):
        scores, labels = problem.data.matrix.all_rows()
        ascending, order = scores.sort(0)
        counts = problem.noise.inverse.T.to(scores.device)[labels].gather(0, order).cumsum(0)
        reached = counts >= (1 - problem.alpha_by_class(scores)) * counts[-1]
        threshold = ascending.gather(0, reached.int().argmax(0, keepdim=True))[0]
        return Solution(threshold, torch.zeros_like(threshold).double())


@dataclass(frozen=True, kw_only=True)
class Surprise(Score, pickled_as="test_surprise"):
    def _scores(self, probabilities, draws):
        return -probabilities.clamp(min=math.exp(-50)).log()


def covered(**options):
    layer = tn.ConformalLayer(NOISE, **options)
    layer.calibrate(LOGITS[:100_000], NOISY[:100_000])
    return layer(LOGITS[100_000:]).gather(1, CLEAN[100_000:, None])[:, 0].double()


@pytest.mark.parametrize(
    "options", [{"method": PlugIn()}, {"method": PlugIn(), "bins": 4096}, {"score": Surprise()}]
)
def test_a_new_marginal_method_or_score_covers(options):
    # The standard error is 0.002. Ignoring the noise would give 0.99.
    assert covered(**options).mean() == pytest.approx(0.9, abs=0.01)


def test_a_new_class_wise_method_covers_each_class_at_its_own_rate():
    alphas = [0.1, 0.3] * 5
    hits = covered(method=PlugInByClass(), alpha=alphas)
    by_class = [float(hits[CLEAN[100_000:] == k].mean()) for k in range(10)]
    # Each has a standard error of about 0.008.
    assert by_class == pytest.approx([1 - alpha for alpha in alphas], abs=0.03)


def test_what_a_methods_type_does_not_promise_is_refused():
    for options in (
        {"method": PlugIn(), "confidence": 0.9},
        {"method": PlugInByClass(), "bins": 4096},
    ):
        with pytest.raises(ValueError, match=r"confidence|bins"):
            tn.ConformalLayer(NOISE, **options)
    with pytest.raises(ValueError, match="each class"):
        tn.ConformalLayer(NOISE, method=PlugIn(), alpha=[0.1] * 10)
