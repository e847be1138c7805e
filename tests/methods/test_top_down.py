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
    extreme,
    gaussian,
    nbinom,
    pmf,
    poisson,
    quantiles,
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


@extreme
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


@extreme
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


@pytest.mark.parametrize("total", [6, 30])
@pytest.mark.parametrize("zero", [poisson(0), pmf(1), samples([0, 0, 0])])
def test_bottoms_that_are_certainly_zero_share_the_total_evenly(total, zero):
    forecasts = {"U": poisson(total), "B1": zero, "B2": zero}
    rates = np.array([[total], [total / 2], [total / 2]])
    expected = stats.poisson.pmf(np.arange(61), rates)
    np.testing.assert_allclose(probabilities(forecasts, PAIR, 60), expected, atol=1e-9)


def test_zeros_share_evenly_only_where_nothing_else_can_take_the_total():
    zeros = dict.fromkeys(TREE.series, poisson(0))
    result = reconciled(zeros | {"T": poisson(10)}, TREE, "top_down")
    expected = TREE.aggregate(np.full(5, 2.0))
    np.testing.assert_allclose(result.forecast_mean, expected)

    live = {name: poisson(0) for name in "abcde"} | {"L": poisson(4), "R": poisson(3)}
    means = reconciled(live | {"c": poisson(1)}, TREE, "top_down").forecast_mean
    np.testing.assert_allclose(means.sel(series=list("abcde")), [2, 2, 3, 0, 0], atol=1e-9)

    mixed = live | {"c": gaussian(1, 1), "L": gaussian(4, 1)}
    means = reconciled(mixed, TREE, "top_down").forecast_mean
    np.testing.assert_allclose(means.sel(series=list("abcde")), [2, 2, 3, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("upper", "bottom"),
    [
        (poisson(6), bernoulli(0.1)),
        (gaussian(6, 2), pmf(0.9, 0.1)),
        (poisson(1), samples([4, 5, 6])),
        (gaussian(6, 2), gaussian(0, 0)),
        (pmf(0, 0, 1), poisson(0)),
    ],
)
def test_a_total_that_is_mostly_out_of_range_is_flagged(upper, bottom):
    with pytest.warns(dr.DaskreconWarning, match="incompatible"):
        result = reconciled({"U": upper, "B1": bottom, "B2": bottom}, PAIR, "top_down")
    assert result.forecast_mean.isnull().all()


LEVELS = [0.05, 0.5, 0.95]
SKEWED = {
    "U": quantiles(LEVELS, [26.2, 30.5, 37.1]),
    "B1": quantiles(LEVELS, [8.2, 10.1, 13.3]),
    "B2": quantiles(LEVELS, [12.1, 14.2, 17.9]),
}


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("second", [SKEWED["B2"], gaussian(14, 2), poisson(14)])
def test_a_continuous_total_is_kept_and_shared_by_variance(second, nonnegative):
    base = dataset(SKEWED | {"B2": second})
    result = dr.reconcile(base, PAIR, methods=["top_down"], nonnegative=nonnegative).isel(time=0)
    (before, after), variance = result.forecast_mean.values, result.forecast_variance.values
    np.testing.assert_allclose(result.forecast_quantile[1, 0], [26.2, 30.5, 37.1])
    share = variance[0, 1:] / variance[0, 1:].sum()
    expected = before[1:] + share * (before[0] - before[1:].sum())
    np.testing.assert_allclose(after[1:], expected, atol=4.5 * np.sqrt(variance[1, 0] / 1e5))
    assert after[0] == pytest.approx(after[1:].sum(), rel=1e-12)
    spread = share**2 * variance[0, 0] + (1 - share) * variance[0, 1:]
    np.testing.assert_allclose(variance[1, 1:], spread, rtol=4.5 * np.sqrt(5e-5))

    draws = dr.sample(base, PAIR, method="top_down", samples=20_000, nonnegative=nonnegative)
    assert_adds_up(draws, PAIR)
    below = (draws.values[0, 0, :, None] <= [26.2, 30.5, 37.1]).mean(axis=0)
    np.testing.assert_allclose(below, LEVELS, atol=4.5 * np.sqrt(0.25 / 20_000))


def test_gaussians_given_as_quantiles_match_the_closed_form():
    given = {name: (index, 1 + index) for index, name in enumerate(TREE.bottoms)}
    given |= {"T": (20, 2), "L": (6, 3), "R": (4, 1)}
    levels = stats.norm.cdf(np.linspace(-4, 4, 161))
    curves = {
        name: quantiles(levels, stats.norm.ppf(levels, *pair)) for name, pair in given.items()
    }
    residual = np.random.default_rng(0).normal(size=(60, 8)) + np.sin(np.arange(60))[:, None]
    found, truth = (
        dr.reconcile(
            dataset(forecasts).assign(residual=(("residual_time", "series"), residual)),
            TREE,
            methods=["top_down"],
        ).isel(reconciler=1)
        for forecasts in (curves, {name: gaussian(*pair) for name, pair in given.items()})
    )
    np.testing.assert_allclose(found.forecast_mean, truth.forecast_mean, atol=1e-3)
    np.testing.assert_allclose(
        found.forecast_variance, truth.forecast_variance, rtol=4.5 * np.sqrt(2 / 65_000)
    )


def test_nonnegative_takes_the_nearest_shares_that_are_not_negative():
    """With two bottoms, that is the Gaussian share of one, clipped to [0, total]."""
    forecasts = {"U": gaussian(10, 0), "B1": gaussian(2, 6), "B2": gaussian(20, 3)}
    assert reconciled(forecasts, PAIR, "top_down").forecast_mean[1] == pytest.approx(-7.6)
    result = reconciled(forecasts | {"B2": gaussian(9, 3)}, PAIR, "top_down", nonnegative=True)
    clipped = np.clip(stats.norm.ppf((np.arange(1e5) + 0.5) / 1e5, 1.2, np.sqrt(7.2)), 0, 10)
    error = 4.5 * clipped.std() / np.sqrt(1e5)
    np.testing.assert_allclose(
        result.forecast_mean, [10, clipped.mean(), 10 - clipped.mean()], atol=error
    )


def test_nonnegative_holds_on_a_tree_and_respects_pins():
    forecasts = {name: gaussian(index, 4) for index, name in enumerate(TREE.series)}
    base = dataset(forecasts | {"a": gaussian(2, 0)})
    draws = dr.sample(base, TREE, method="top_down", nonnegative=True)
    assert_adds_up(draws, TREE)
    assert draws.min() == 0
    assert (draws.sel(series="a") == 2).all()
    result = dr.reconcile(base, TREE, methods=["top_down"], nonnegative=True).isel(reconciler=1)
    assert result.forecast_quantile.min() == 0
    assert_adds_up(result.forecast_mean, TREE)


def test_many_leaves_in_any_order_of_width_keep_their_own_results():
    """Given their total, Poisson counts are multinomial."""
    rates = np.random.default_rng(0).permutation(np.geomspace(0.05, 30, 100))
    names = [f"b{index:03}" for index in range(100)]
    flat = dr.Hierarchy.from_edges([("T", name) for name in names])
    base = dataset({"T": poisson(700)} | dict(zip(names, map(poisson, rates), strict=True)))
    expected = flat.aggregate(700 * rates / rates.sum())
    result = dr.reconcile(base, flat, methods=["top_down"]).isel(reconciler=1, time=0)
    np.testing.assert_allclose(result.forecast_mean, expected, rtol=1e-8)
    draws = dr.sample(base, flat, method="top_down", samples=4000).isel(time=0)
    assert_adds_up(draws, flat)
    for values, rate in zip(draws.values.astype(int), expected, strict=True):
        observed = np.bincount(values).cumsum() / values.size
        gap = np.abs(observed - stats.poisson.cdf(np.arange(observed.size), rate)).max()
        assert gap < stats.kstwo.isf(1e-5, values.size)
