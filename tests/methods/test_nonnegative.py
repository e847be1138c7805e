import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import daskrecon as dr
from tests.builders import (
    PAIR,
    TREE,
    assert_adds_up,
    dataset,
    gaussian,
    poisson,
    quantiles,
    reconciled,
    samples,
)
from tests.methods.test_gaussian import base_covariance, crossed, random_base

LOW = {"U": gaussian(5, 1), "B1": gaussian(0.5, 1), "B2": gaussian(10, 1)}
LEVELS = [0.1, 0.5, 0.9]
SKEWED = {
    "U": quantiles(LEVELS, [2.5, 4.5, 7]),
    "B1": quantiles(LEVELS, [0.03, 0.3, 1.5]),
    "B2": quantiles(LEVELS, [4.5, 7.5, 12]),
}


def near_zero(hierarchy, seed):
    base = random_base(hierarchy, seed, n_residuals=40)
    rng = np.random.default_rng(seed)
    return base.assign(mu=base.mu * rng.uniform(-0.2, 1, base.mu.size) ** 3)


def least_squares(hierarchy, mean, covariance):
    summing = hierarchy.aggregate(np.eye(len(hierarchy.bottoms))).T
    known = ~np.isnan(mean)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(known, known)]))
    return summing @ optimize.nnls(whitener @ summing[known], whitener @ mean[known])[0]


def test_a_negative_mean_is_held_at_zero():
    result = reconciled(LOW, PAIR, "gaussian", nonnegative=True)
    np.testing.assert_allclose(result.forecast_mean, [7.5, 0, 7.5])
    assert (result.forecast_quantile[1] == 0).all()


# Among random forecasts, one is now and then near the sum of its siblings.
@pytest.mark.filterwarnings("ignore:.* so it may be their total")
@given(
    st.integers(0, 2**32),
    st.sampled_from(["independent", "shrink", "sample", "ols"]),
    st.booleans(),
)
def test_the_means_solve_the_constrained_least_squares(seed, choice, weighted):
    hierarchy = crossed(3, 4)
    base = near_zero(hierarchy, seed)
    if weighted:
        matrix = hierarchy.matrix * np.random.default_rng(seed).uniform(0.2, 2, (8, 12))
        hierarchy = dr.Hierarchy.from_matrix(matrix, hierarchy.uppers, hierarchy.bottoms)
        base["mu"][seed % 8] = np.nan
    base = base.drop_vars("time").assign(mu=base.mu.expand_dims(time=[0, 1]))
    base["mu"] = base.mu.fillna(base.time.where(base.time > 0))  # an upper is missing only at first
    method = {"name": "gaussian", "covariance": choice}
    result = dr.reconcile(base, hierarchy, methods=[method], nonnegative=True).isel(time=0)
    weights = np.eye(20) if choice == "ols" else base_covariance(base, choice, "forecast")
    expected = least_squares(hierarchy, base.mu.values[0], weights)
    np.testing.assert_allclose(result.forecast_mean[1], expected, rtol=1e-5, atol=1e-5)
    assert not (result.forecast_quantile < 0).any() and not (result.forecast_mean < 0).any()


def test_the_draws_have_the_stored_means_and_the_bottoms_stored_quantiles():
    base, size = near_zero(TREE, 4), 50_000
    result = dr.reconcile(base, TREE, methods=["gaussian"], nonnegative=True).isel(
        reconciler=1, time=0
    )
    draws = dr.sample(base, TREE, method="gaussian", samples=size, nonnegative=True).isel(time=0)
    assert_adds_up(draws, TREE)
    assert draws.min() == 0
    error = draws.std("sample") / np.sqrt(size)
    assert (abs(draws.mean("sample") - result.forecast_mean) <= 4.5 * error).all()
    top = result.forecast_quantile.sel(quantile_level=0.95)[3:]
    held = (draws[3:] <= top).mean("sample")[top > 0]
    assert held.size and (abs(held - 0.95) < 4.5 * np.sqrt(0.0475 / size)).all()


@pytest.mark.parametrize("method", ["gaussian", "bottom_up", "importance"])
def test_far_from_zero_nothing_changes(method):
    far = {"U": gaussian(210, 3), "B1": gaussian(100, 2), "B2": gaussian(105, 1)}
    actual, settings = {"B1": 101, "B2": 103}, {"samples": 1000}
    floored = reconciled(far, PAIR, method, actual, nonnegative=True, **settings)
    assert floored.equals(reconciled(far, PAIR, method, actual, **settings))


@pytest.mark.parametrize("choice", ["independent", "ols"])
def test_a_pin_holds_in_the_means_and_in_every_draw(choice):
    forecasts, method = LOW | {"U": gaussian(5, 0)}, {"name": "gaussian", "covariance": choice}
    result = reconciled(forecasts, PAIR, method, nonnegative=True)
    np.testing.assert_allclose(result.forecast_mean, [5, 0, 5], rtol=1e-14)
    forecasts["B2"] = gaussian(4, 1)
    draws = dr.sample(dataset(forecasts), PAIR, method=method, nonnegative=True)
    assert draws.min() >= 0
    np.testing.assert_allclose(draws.sel(series="U"), 5)
    with pytest.warns(dr.DaskreconWarning, match="incompatible"):
        reconciled(forecasts | {"B2": gaussian(6, 0)}, PAIR, method, nonnegative=True)


def test_a_kept_series_keeps_its_floored_base_distribution():
    method = {"name": "gaussian", "keep": ["U"]}
    base = dataset(LOW | {"U": gaussian(1, 2)}, {"B1": 0, "B2": 2})
    result = dr.reconcile(base, PAIR, methods=[method], nonnegative=True).sel(series="U", time=0)
    for name in ("forecast_mean", "forecast_variance", "forecast_quantile", "crps"):
        np.testing.assert_allclose(result[name][1], result[name][0], atol=1e-9)


@pytest.mark.parametrize("actual", [-1.0, 0.0, 0.7])
@pytest.mark.parametrize("forecast", [gaussian(0.5, 2), gaussian(-3, 2)])
def test_a_floored_gaussian_against_quadrature(forecast, actual):
    base = dataset(LOW | {"B1": forecast}, {"B1": actual})
    result = dr.reconcile(base, PAIR, methods=[], nonnegative=True).isel(reconciler=0, time=0)
    result, law = result.sel(series="B1"), stats.norm(*forecast[1].values())
    mean = integrate.quad(law.sf, 0, 40)[0]
    square = integrate.quad(lambda x: 2 * x * law.sf(x), 0, 40)[0]
    crps = max(-actual, 0) + integrate.quad(lambda x: law.cdf(x) ** 2, 0, max(actual, 0))[0]
    crps += integrate.quad(lambda x: law.sf(x) ** 2, max(actual, 0), 40)[0]
    found = [result.forecast_mean, result.forecast_variance, result.crps]
    np.testing.assert_allclose(found, [mean, square - mean**2, crps], rtol=1e-7)
    np.testing.assert_allclose(result.forecast_quantile, law.ppf([0.05, 0.5, 0.95]).clip(0))


@pytest.mark.parametrize(
    "forecast",
    [
        quantiles(LEVELS, [0.5, 2.5, 4.5]),
        quantiles(LEVELS, [-1.5, 0.5, 4.5]),
        quantiles(LEVELS, [0, 0, 4.5]),
        quantiles(LEVELS, [-4.5, -2.5, -0.5]),
        samples([-2.5, -1.5, 0.5, 3]),
        samples([-2.5, -1.5]),
    ],
)
def test_a_floored_curve_has_the_floored_quantiles(forecast):
    base, levels = dataset(SKEWED | {"B1": forecast}), np.linspace(0.0005, 0.9995, 1000)
    plain, floored = (
        dr.reconcile(base, PAIR, methods=[], quantiles=levels, nonnegative=floor).sel(series="B1")
        for floor in (False, True)
    )
    expected = plain.forecast_quantile.clip(0)
    np.testing.assert_allclose(floored.forecast_quantile, expected, atol=1e-3)
    assert floored.forecast_mean.item() == pytest.approx(expected.mean().item(), abs=2e-3)


@pytest.mark.parametrize("forecasts", [LOW | {"U": gaussian(9, 1)}, SKEWED])
@pytest.mark.parametrize("method", ["bottom_up", "importance", "gaussian"])
def test_no_quantile_or_draw_is_negative(method, forecasts):
    assert reconciled(forecasts, PAIR, method, samples=5000).forecast_quantile.min() < 0
    result = reconciled(forecasts, PAIR, method, samples=5000, nonnegative=True)
    assert result.forecast_quantile.min() == 0
    assert_adds_up(result.forecast_mean, PAIR)
    draws = dr.sample(dataset(forecasts), PAIR, method=method, nonnegative=True)
    assert draws.min() == 0
    assert_adds_up(draws, PAIR)


def test_a_negative_weight_is_refused():
    net = dr.Hierarchy.from_edges([("U", "B1", 1), ("U", "B2", -1)])
    with pytest.raises(dr.InputError, match="'U' is never negative, since it has a negative"):
        reconciled(LOW, net, "gaussian", nonnegative=True)


def test_counts_need_no_floor():
    counts = {"U": poisson(1), "B1": poisson(0.1), "B2": poisson(3)}
    for method in ("exact", "importance", "bottom_up"):
        floored = reconciled(counts, PAIR, method, nonnegative=True)
        assert floored.equals(reconciled(counts, PAIR, method))
