import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special, stats

import daskrecon as dr
from daskrecon.distributions.counts import TruncatedPmf
from daskrecon.methods.counts.messages import convolve, correlate
from tests.builders import (
    PAIR,
    TREE,
    assert_adds_up,
    bernoulli,
    dataset,
    density,
    enumerate_outcomes,
    extreme,
    gaussian,
    nbinom,
    pmf,
    poisson,
    reconciled,
)

SMALL_EXAMPLES = [
    (
        (pmf(0.1, 0.2, 0.7), bernoulli(0.3), bernoulli(0.2)),
        (0.174, [0.9195, 0.5172, 0.4023], [0.5567, 0.2497, 0.2405]),
    ),
    (map(poisson, (6, 0.5, 0.8)), (0.03117, [2.5286, 0.9726, 1.5561], [1.4060, 0.8065, 1.1309])),
    (map(poisson, (1.5, 0.5, 0.8)), (0.25137, [1.1080, 0.4261, 0.6818], [0.7224, 0.3691, 0.5358])),
    (map(poisson, (18, 5, 7)), (0.04031, [14.4447, 6.0186, 8.4261], [7.3496, 4.7868, 6.0118])),
]


@pytest.mark.parametrize(("forecasts", "answers"), SMALL_EXAMPLES)
def test_the_papers_small_examples(forecasts, answers):
    result = reconciled(dict(zip(PAIR.series, forecasts, strict=True)), PAIR, "exact")
    assert np.exp(result.log_coherence) == pytest.approx(answers[0], abs=6e-6)
    assert result.forecast_mean.values == pytest.approx(answers[1], abs=6e-5)
    assert result.forecast_variance.values == pytest.approx(answers[2], abs=6e-5)


@st.composite
def small_forests(draw):
    """Up to five bottoms with holey pmfs, under uppers that may lack a forecast."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))

    def table(size):
        chances = rng.random(size) ** 3 * (rng.random(size) < 0.8)
        chances[rng.integers(size)] += 0.01
        return pmf(*chances / chances.sum())

    tops = [f"b{index}" for index in range(draw(st.integers(2, 5)))]
    forecasts, edges = {name: table(4) for name in tops}, []
    for upper in (f"u{index}" for index in range(draw(st.integers(1, 4)))):
        rng.shuffle(tops)
        size = rng.integers(1, len(tops) + 1)
        edges += [(upper, child) for child in tops[:size]]
        tops = [*tops[size:], upper]
        options = [
            table(12),
            poisson(rng.gamma(1, 8)),
            nbinom(5, 0.7),
            gaussian(rng.normal(4, 4), 1),
        ]
        if rng.random() < 0.8:
            forecasts[upper] = options[rng.integers(4)]
    hierarchy = dr.Hierarchy.from_edges(edges)
    return {name: forecasts[name] for name in hierarchy.series if name in forecasts}, hierarchy


@pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")
@given(small_forests())
def test_matches_enumeration_on_random_forests(case):
    forecasts, hierarchy = case
    truth = enumerate_outcomes(forecasts, hierarchy, 3)
    result = reconciled(forecasts, hierarchy, "exact")
    if truth.coherence == 0:
        assert result.status == 4
        assert result.forecast_mean.isnull().all()
        return
    assert result.log_coherence == pytest.approx(np.log(truth.coherence), abs=1e-10)
    found = dr.probabilities(dataset(forecasts), hierarchy, max_count=15).isel(time=0)
    np.testing.assert_allclose(found, truth.pmfs(16), atol=1e-12)


@pytest.mark.parametrize(
    ("lower", "upper"), [(10, 5000), (5000, 10), (200_000, 150_000), (1e-9, 40)]
)
@extreme
def test_the_poisson_closed_form_far_in_the_tails(lower, upper):
    forecasts = {"U": poisson(upper), "B1": poisson(0.3 * lower), "B2": poisson(0.7 * lower)}
    result = reconciled(forecasts, PAIR, "exact")
    r = np.sqrt(lower * upper)
    total = r * special.ive(1, 2 * r) / special.ive(0, 2 * r)
    np.testing.assert_allclose(result.forecast_mean, total * np.array([1, 0.3, 0.7]), rtol=1e-8)
    np.testing.assert_allclose(result.forecast_variance[0], r * r - total**2, rtol=1e-6)
    log_coherence = np.log(special.ive(0, 2 * r)) + 2 * r - lower - upper
    np.testing.assert_allclose(result.log_coherence, log_coherence, rtol=1e-8)


@extreme
def test_levels_that_pull_far_in_opposite_directions():
    """The answer is a sum over the two subtotals, done in logs."""
    hierarchy = dr.Hierarchy.from_edges([("T", "L"), ("T", "c"), ("L", "a"), ("L", "b")])
    forecasts = {"T": 3, "L": 4000, "a": 2, "b": 5, "c": 900}
    result = reconciled({name: poisson(mu) for name, mu in forecasts.items()}, hierarchy, "exact")
    left, c = np.ogrid[:400, :400]
    logs = sum(
        stats.poisson.logpmf(k, mu) for k, mu in [(left + c, 3), (left, 4000), (left, 7), (c, 900)]
    )
    log_coherence = special.logsumexp(logs)
    chances = np.exp(logs - log_coherence)
    assert log_coherence < -4000
    assert result.log_coherence == pytest.approx(log_coherence, rel=1e-12)
    means = [(chances * left).sum(), (chances * c).sum()]
    np.testing.assert_allclose(result.forecast_mean.sel(series=["L", "c"]), means, rtol=1e-10)


@pytest.mark.parametrize("upper", [nbinom(90_000, 400), nbinom(2000, 50), gaussian(70_000, 0)])
def test_heavy_tails_with_large_counts(upper):
    forecasts = {"U": upper, "B1": nbinom(8000, 2), "B2": nbinom(20_000, 30)}
    result = reconciled(forecasts, PAIR, "exact")
    counts = np.arange(140_000)
    first, second = (density(forecasts[name], counts) for name in ("B1", "B2"))
    weights = counts == 70_000 if upper[0] == "gaussian" else density(upper, counts)
    totals = np.flatnonzero(weights > 1e-45)
    totals = totals[:: max(totals.size // 1500, 1)]  # smooth, so a coarse sum is exact
    mass = np.array([first[: t + 1] @ second[t::-1] for t in totals])
    of_first = np.array([(first * counts)[: t + 1] @ second[t::-1] for t in totals])
    means = np.array([mass * totals, of_first]) @ weights[totals] / (mass @ weights[totals])
    np.testing.assert_allclose(result.forecast_mean[:2], means, rtol=1e-8)


def test_mass_in_a_valley_that_no_tilt_can_raise():
    """Both bottoms avoid the middle, which is all that the upper allows."""
    valley = np.full(4001, 1e-60)
    valley[[0, -1]] = 0.5
    forecasts = {"U": gaussian(2000, 0), "B1": pmf(*valley), "B2": pmf(*valley)}
    result = reconciled(forecasts, PAIR, "exact")
    assert result.log_coherence == pytest.approx(np.log(1e-60))
    np.testing.assert_allclose(result.forecast_variance, [0, 1e6, 1e6], rtol=1e-9)


def test_proposition_2_gives_the_reconciled_variance():
    forecasts = {"U": nbinom(9, 4), "B1": nbinom(2, 1.5), "B2": poisson(1.2)}
    result = reconciled(forecasts, PAIR, "exact")
    b1, b2 = np.ogrid[:200, :200]
    joint = density(forecasts["B1"], b1) * density(forecasts["B2"], b2)
    missed = joint * (1 - density(forecasts["U"], b1 + b2))
    p = float(np.exp(result.log_coherence))
    missed_mean = (missed * b1).sum() / (1 - p)
    missed_variance = (missed * (b1 - missed_mean) ** 2).sum() / (1 - p)
    gap = missed_mean - float(result.forecast_mean[1])
    variance = (2 + 4 / 1.5 - (1 - p) * missed_variance - p * (1 - p) * gap**2) / p
    assert result.forecast_variance[1] == pytest.approx(variance, rel=1e-9)


def test_joint_draws_follow_the_enumerated_joint_distribution():
    forecasts = {name: pmf(0.5, 0.2, 0.3) for name in TREE.bottoms}
    forecasts |= {"T": poisson(7), "L": nbinom(1, 2), "R": gaussian(3, 1)}
    truth = enumerate_outcomes(forecasts, TREE, 2)
    draws = dr.sample(dataset(forecasts), TREE, method="exact", samples=200_000).isel(time=0)
    assert_adds_up(draws, TREE)
    codes = 3 ** np.arange(5)[::-1] @ draws.values[3:].astype(int)
    assert stats.chisquare(np.bincount(codes, minlength=243), truth.chances * 200_000).pvalue > 1e-4


@pytest.mark.parametrize("scale", [30, 3000])
def test_wide_draws_have_the_exact_marginals(scale):
    forecasts = {name: nbinom(scale * (1 + i), 1 + 3 * i) for i, name in enumerate(TREE.bottoms)}
    base = dataset(forecasts | {"T": nbinom(25 * scale, 20)})
    draws = dr.sample(base, TREE, method="exact", samples=4000).isel(time=0)
    assert_adds_up(draws, TREE)
    cdfs = dr.probabilities(base, TREE, max_count=80 * scale).isel(time=0).values.cumsum(axis=1)
    for values, cdf in zip(draws.values.astype(int), cdfs, strict=True):
        observed = np.bincount(values, minlength=cdf.size).cumsum() / values.size
        assert np.abs(observed - cdf).max() < stats.kstwo.isf(1e-4, values.size)


@pytest.mark.parametrize("sizes", [(1, 1), (3, 50), (61, 7), (6000, 9000)])
def test_convolutions_stay_within_their_stated_error(sizes):
    rng = np.random.default_rng(1)
    one, other = (
        TruncatedPmf(3, rng.random(size) * stats.norm.pdf(np.linspace(-9, 9, size)))
        for size in sizes
    )
    truth = signal.convolve(one.values, other.values, method="direct")
    found, error = convolve(one, other, np.inf, True)
    assert (found.first, error > 0) == (6, sizes[0] > 1000)
    np.testing.assert_allclose(found.values, truth, rtol=1e-13, atol=error)
    found, error = correlate(TruncatedPmf(6, truth), other, one, True)
    expected = signal.correlate(truth, other.values, "valid", method="direct")
    np.testing.assert_allclose(found.values, expected, rtol=1e-13, atol=error)


def test_counts_past_the_limit_are_refused_with_a_method_that_works():
    forecasts = {"U": poisson(2e7), "B1": poisson(1e7), "B2": poisson(1e7)}
    with pytest.raises(dr.InputError, match=r"up to 5,000,000.*'U'.*gaussian"):
        reconciled(forecasts, PAIR, "exact")
    assert reconciled(forecasts, PAIR, "gaussian").forecast_mean[0] == 2e7


@extreme
def test_a_very_wide_gaussian_upper_changes_nothing():
    result = reconciled({"U": gaussian(5, 1e9), "B1": poisson(2), "B2": poisson(3)}, PAIR, "exact")
    np.testing.assert_allclose(result.forecast_mean, [5, 2, 3], rtol=1e-12)
