import numpy as np
import pytest
from scipy import special, stats

import daskrecon as dr
from tests.builders import (
    PAIR,
    TREE,
    assert_adds_up,
    bernoulli,
    dataset,
    density,
    enumerate_outcomes,
    gaussian,
    nbinom,
    pmf,
    poisson,
    reconciled,
    samples,
)


def probabilities(forecasts, hierarchy, most):
    base = dataset(forecasts)
    return dr.probabilities(base, hierarchy, method="top_down", max_count=most).isel(time=0)


def by_enumeration(forecasts, hierarchy, lowest, most):
    """Weight by the uppers, and divide out the bottoms' own view of each lowest total."""
    found = enumerate_outcomes(forecasts, hierarchy, most)
    bottoms = enumerate_outcomes({b: forecasts[b] for b in hierarchy.bottoms}, hierarchy, most)
    chances = found.chances.copy()
    for upper in lowest:
        totals = found.outcomes[:, hierarchy.series.index(upper)]
        chances /= np.maximum(np.bincount(totals, bottoms.chances), 1e-300)[totals]
    return found._replace(chances=chances / chances.sum())


@pytest.mark.parametrize("lowest", [("L", "R"), ("L",), ("T",), ()])
def test_an_unbalanced_tree_matches_enumeration(lowest):
    uppers = {"T": nbinom(7, 5), "L": poisson(4), "R": pmf(0.1, 0.2, 0.3, 0.1, 0.2, 0.1)}
    forecasts = {name: uppers[name] for name in {*lowest, "T"} if lowest}
    forecasts |= {name: pmf(0.5, 0.1, 0.3, 0.1) for name in "abe"}
    forecasts |= {"c": pmf(0.5, 0, 0.5), "d": pmf(0.2, 0, 0.8)}  # odd totals are out of reach
    truth = by_enumeration(forecasts, TREE, lowest, 3)
    np.testing.assert_allclose(probabilities(forecasts, TREE, 15), truth.pmfs(16), atol=1e-10)

    draws = dr.sample(dataset(forecasts), TREE, method="top_down", samples=100_000).isel(time=0)
    assert_adds_up(draws, TREE)
    codes = 4 ** np.arange(5)[::-1] @ draws.values[3:].astype(int)
    observed, possible = np.bincount(codes, minlength=4**5), truth.chances > 0
    assert not observed[~possible].any()
    assert stats.chisquare(observed[possible], truth.chances[possible] * 1e5).pvalue > 1e-4


def test_a_wide_upper_is_kept_far_into_the_tails_of_the_sum():
    """Poisson bottoms share any total binomially."""
    forecasts = {"U": nbinom(3000, 2), "B1": poisson(100), "B2": poisson(300)}
    result = reconciled(forecasts, PAIR, "top_down")
    variance = 3000 + 3000**2 / 2
    np.testing.assert_allclose(result.forecast_mean, [3000, 750, 2250], rtol=1e-8)
    shares = np.array([1, 0.25, 0.75])
    expected = shares**2 * variance + 3000 * shares * (1 - shares)
    np.testing.assert_allclose(result.forecast_variance, expected, rtol=1e-8)
    assert result.dropped_mass == 0

    draws = dr.sample(dataset(forecasts), PAIR, method="top_down", samples=5000).values[0]
    scores = (draws[1] - draws[0] / 4) / np.sqrt(draws[0] * 3 / 16)
    assert stats.kstest(scores, "norm").pvalue > 1e-4
    assert abs(np.corrcoef(draws[0, 1:], draws[0, :-1])[0, 1]) < 4.5 / np.sqrt(5000)


def test_heavy_tailed_bottoms_take_an_extreme_total_unevenly():
    forecasts = {"U": gaussian(900, 200), "B1": nbinom(3, 0.5), "B2": nbinom(20, 40)}
    found = probabilities(forecasts, PAIR, 2999)
    totals, parts = np.ogrid[:3000, :3000]
    first, second = (stats.nbinom(size, size / (size + mu)) for mu, size in ((3, 0.5), (20, 40)))
    logs = (
        first.logpmf(parts)
        + np.append(second.logpmf(parts), -np.inf)[np.maximum(totals - parts, -1)]
    )
    rounded = np.diff(stats.norm.cdf(np.arange(3001) - 0.5, 900, 200))
    expected = rounded @ special.softmax(logs, axis=1) / rounded.sum()
    np.testing.assert_allclose(found.sel(series="B1"), expected, atol=1e-10)


@pytest.mark.parametrize("upper", [poisson(2), gaussian(1.2, 1)])
def test_totals_out_of_reach_are_dropped_and_reported(upper):
    result = reconciled({"U": upper, "B1": bernoulli(0.5), "B2": bernoulli(0.1)}, PAIR, "top_down")
    rounded = np.diff(stats.norm.cdf(np.arange(4) - 0.5, 1.2))
    kept = density(upper, np.arange(3)) if upper[0] == "poisson" else rounded
    assert result.dropped_mass == pytest.approx(1 - kept.sum())
    assert result.forecast_mean[0] == pytest.approx(kept @ np.arange(3) / kept.sum())


def test_a_single_uppers_draws_are_kept_as_they_are():
    forecasts = {"U": samples([1, 1, 4, 9]), "B1": poisson(1), "B2": poisson(2)}
    found = probabilities(forecasts, PAIR, 9).sel(series="U")
    np.testing.assert_allclose(found, np.bincount([1, 1, 4, 9]) / 4, atol=1e-12)


def test_gaussian_uppers_are_reconciled_among_themselves_and_rounded():
    hierarchy = dr.Hierarchy.from_keys(
        {"g": list("LLRR"), "i": list("abcd")}, [[], ["g"], ["g", "i"]]
    )
    uppers = {"total": gaussian(130, 6), "L": gaussian(50, 4), "R": gaussian(70, 8)}
    forecasts = uppers | {name: poisson(1 + i) for i, name in enumerate(hierarchy.bottoms)}
    result = reconciled(forecasts, hierarchy, "top_down")
    left, right = 50 + 10 * 16 / 116, 70 + 10 * 64 / 116
    means = [left + right, left, right, left / 3, 2 * left / 3, 3 * right / 7, 4 * right / 7]
    np.testing.assert_allclose(result.forecast_mean, means, rtol=1e-9)
    assert result.forecast_variance[1] == pytest.approx(16 - 16**2 / 116 + 1 / 12)
    total = 80 - 80**2 / 116 + 2 / 12
    assert result.forecast_variance[0] == pytest.approx(total, rel=4.5 * np.sqrt(2e-5))
    assert_adds_up(dr.sample(dataset(forecasts), hierarchy, method="top_down"), hierarchy)


def test_all_gaussian_is_in_closed_form():
    forecasts = {name: gaussian(index, 1 + index) for index, name in enumerate(TREE.bottoms)}
    forecasts |= {"T": gaussian(20, 2), "L": gaussian(6, 3), "R": gaussian(4, 1)}
    result = reconciled(forecasts, TREE, "top_down")
    uppers = dr.Hierarchy.from_edges([("T", "L"), ("T", "R"), ("T", "e")])
    first = reconciled({name: forecasts[name] for name in uppers.series}, uppers, "gaussian")
    for name in ("forecast_mean", "forecast_variance"):
        np.testing.assert_allclose(result[name].sel(series=first.series), first[name])
    share = 4 / (4 + 9)  # of L's variance that is a's
    mean, variance = first.forecast_mean[1], first.forecast_variance[1]
    assert result.forecast_mean.sel(series="a") == pytest.approx(1 + share * (mean - 3))
    assert result.forecast_variance.sel(series="a") == pytest.approx(
        share**2 * variance + 9 * share
    )

    draws = dr.sample(dataset(forecasts), TREE, method="top_down", samples=100_000).isel(time=0)
    assert_adds_up(draws, TREE)
    np.testing.assert_allclose(
        draws.var("sample"), result.forecast_variance, rtol=4.5 * np.sqrt(2e-5)
    )
    error = np.sqrt(result.forecast_variance / 1e5)
    assert (abs(draws.mean("sample") - result.forecast_mean) < 4.5 * error).all()
