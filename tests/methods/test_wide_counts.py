"""Many wide counts under one upper, which take a spectrum instead of a tree of convolutions."""

from functools import reduce

import numpy as np
import pytest
from scipy import stats

import daskrecon as dr
from daskrecon.distributions.counts import TruncatedPmf, pack_in_python, take
from daskrecon.methods.counts import spectrum, wide
from daskrecon.methods.counts.spectrum import TailedPmfs
from tests.builders import assert_adds_up, dataset, gaussian, nbinom, poisson, quantiles

NAMES = [f"b{index:02}" for index in range(24)]
FLAT = dr.Hierarchy.from_edges([("T", name) for name in NAMES])
LEVELS = [0.02, 0.25, 0.5, 0.75, 0.98]
SHAPE = np.array([0.2, 0.7, 1.0, 1.4, 2.6])
BOTTOMS = {
    name: quantiles(LEVELS, np.rint(SHAPE * 8 * (1 + index))) if index % 3 else nbinom(9 * index, 6)
    for index, name in enumerate(NAMES)
}
UPPERS = {
    "wide": quantiles(LEVELS, SHAPE * 2500),
    "far above": poisson(9000),
    "far below": poisson(300),
    "pinned": gaussian(3000, 0),
}


@pytest.mark.parametrize("seed", range(8))
def test_a_spectrum_stays_within_its_stated_error(seed):
    rng, heads, full = np.random.default_rng(seed), [], []
    n_parts = rng.integers(14, 30)
    decay = np.where(rng.random(n_parts) < 0.7, np.exp(-1 / rng.uniform(2, 12, n_parts)), 0.0)
    n_tail = (decay > 0) * rng.choice([3, 40, 450], n_parts)  # some are cut short
    for ratio, length in zip(decay, n_tail, strict=True):
        steps = np.repeat(rng.random(4) + 0.1, rng.integers(1, 12 * (1 + seed), 4))
        values = np.append(steps, steps[-1] * ratio ** np.arange(1, length + 1))
        full.append(values / (steps.sum() + steps[-1] * ratio / (1 - ratio)))
        heads.append(TruncatedPmf(int(rng.integers(50)), full[-1][: steps.size]))
    found = spectrum.Spectrum(TailedPmfs(pack_in_python(heads), decay, n_tail))
    first, others = sum(head.first for head in heads), reduce(np.convolve, full[1:])
    truth = np.convolve(others, full[0])
    sums = found.pmf(first, truth.size)
    kept = truth[sums.first - first :][: sums.values.size]
    assert found.error < 1e-12 * found.peak
    assert np.abs(sums.values - kept).max() <= 2 * found.error
    assert (
        truth[: sums.first - first].sum() + truth[sums.first - first + kept.size :].sum()
        <= found.outside
    )

    weights = rng.random(kept.size)
    received = np.correlate(np.pad(weights, (sums.first - first, truth.size)), others, "valid")
    expected = full[0] * received[: full[0].size]
    given = take(found.parts_given(TruncatedPmf(sums.first, weights)), 0)
    assert np.abs(given.values - expected).sum() <= found.error * weights.sum()


@pytest.fixture
def spectra(monkeypatch):
    """Every spectrum that gets made."""
    made, make = [], spectrum.Spectrum.__init__
    monkeypatch.setattr(spectrum.Spectrum, "__init__", lambda *given: made.append(make(*given)))
    return made


@pytest.mark.filterwarnings("ignore:.*likely to be too narrow")
@pytest.mark.parametrize("method", ["exact", "top_down"])
@pytest.mark.parametrize("upper", UPPERS)
def test_it_agrees_with_the_tree_and_its_draws_follow_it(upper, method, spectra, monkeypatch):
    base = dataset({"T": UPPERS[upper]} | BOTTOMS)

    def answers():
        pmfs = dr.probabilities(base, FLAT, max_count=40_000, method=method).values[0]
        return pmfs, dr.reconcile(base, FLAT, methods=[method]).log_coherence.values[1, 0]

    found, log_coherence = answers()
    draws = dr.sample(base, FLAT, method=method, samples=3000).isel(time=0)
    assert spectra
    monkeypatch.setattr(wide, "_MOST_LEAVES", 0)
    truth, true_log_coherence = answers()
    assert np.abs(found - truth).sum(axis=1).max() < (1e-9 if method == "exact" else 1e-8)
    np.testing.assert_allclose(log_coherence, true_log_coherence, rtol=0, atol=1e-9)
    assert_follow(draws, truth)


@pytest.mark.filterwarnings("ignore:.*likely to be too narrow")
@pytest.mark.parametrize("method", ["exact", "top_down"])
def test_draws_that_rejection_gives_up_on_go_down_the_tree(method, monkeypatch):
    base, draw_parts = dataset({"T": UPPERS["wide"]} | BOTTOMS), wide.draw_parts

    def give_up_on_half(key, parts, probability, totals, wanted, out):
        return np.append(
            draw_parts(key, parts, probability, totals, wanted[::2].copy(), out), wanted[1::2]
        )

    monkeypatch.setattr(wide, "draw_parts", give_up_on_half)
    draws = dr.sample(base, FLAT, method=method, samples=3000).isel(time=0)
    assert_follow(draws, dr.probabilities(base, FLAT, max_count=40_000, method=method).values[0])


def assert_follow(draws, pmfs):
    assert_adds_up(draws, FLAT)
    for values, cdf in zip(draws.values.astype(int), pmfs.cumsum(axis=1), strict=True):
        observed = np.bincount(values, minlength=cdf.size).cumsum()[: cdf.size] / values.size
        assert np.abs(observed - cdf).max() < stats.kstwo.isf(1e-5, values.size)
