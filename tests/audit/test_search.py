"""The search for an interval's end, where p is not monotone and the first guess may be wrong."""

import pytest
import torch

from torchcp_noise.bounds.gaffke import p_value
from torchcp_noise.sampling import search
from torchcp_noise.sampling.figures import proportion


def figure(knots, counts, bend):
    """One figure whose X have these values at θ = 0, at the bend and at θ = 1, with b = 1."""
    knots, counts = (torch.tensor(x, dtype=torch.float64) for x in (knots, counts))
    bends = counts.new_full((1,), bend)
    terms = search.Terms(torch.zeros(len(counts), dtype=torch.int64), counts, knots, bends)
    bounds = counts.new_ones(1, 2, 2)
    return search.Figures(terms, terms.mirrored(), bounds, bounds, terms.roots())


def scanned_high(found):
    terms, thetas = found.high, torch.linspace(0, 1, 4001, dtype=torch.float64)
    first, bent, last = terms.knots.T
    down = (thetas / terms.bends)[:, None]
    up = ((thetas - terms.bends) / (1 - terms.bends))[:, None]
    values = torch.where(down < 1, first.lerp(bent, down), bent.lerp(last, up))
    p = p_value(values, terms.counts.expand_as(values), torch.ones_like(thetas))
    return thetas[p > 0.025].max().item()


FIGURES = {
    "monotone": figure([[1, 0.5, 0], [0, -0.5, -1]], [12, 28], 0.5),
    "some X rise": figure([[1, 0.3, -0.9], [0, -0.5, -1], [-0.4, 0, 0.6]], [40, 60, 50], 0.4),
    # p is small at both ends, and large around the bend alone.
    "a peak at the bend": figure([[-1, 0.05, -1], [0.2, 0.2, 0.2]], [100, 5], 0.6),
}


@pytest.mark.parametrize("name", FIGURES)
@pytest.mark.parametrize("guess", [None, 0.0, 0.1, 0.45, 0.9, 1.0])
def test_any_guess_gives_the_end_that_a_scan_finds(name, guess, monkeypatch):
    if guess is not None:
        monkeypatch.setattr(search, "_guess", lambda tests, _: torch.full_like(tests.bends, guess))
    high = search.intervals([FIGURES[name]], 0.95)[0][0].high
    assert 0 <= high - scanned_high(FIGURES[name]) < 5e-3


def test_the_guess_settles_most_monotone_ends_at_once(monkeypatch):
    tested = []

    def counted(values, *rest):
        tested.append(len(values))
        return p_value(values, *rest)

    monkeypatch.setattr(search, "p_value", counted)
    sizes = [(hits, trials) for trials in (5, 20, 100) for hits in range(1, trials)]
    search.intervals([proportion(*size) for size in sizes], 0.95)
    # One test improves the guess, and two confirm it.
    assert sum(tested) / (2 * len(sizes)) < 4
