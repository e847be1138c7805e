import numpy as np
import pytest
import xarray as xr

import daskrecon as dr
from tests.builders import PAIR

POINTS = np.array([130.0, 52.0, 66.0])


def points(residuals=None):
    base = xr.Dataset(
        {"mu": ("series", POINTS)}, {"time": [0], "series": list(PAIR.series), "family": "point"}
    )
    if residuals is not None:
        base["residual"] = ("residual_time", "series"), residuals
    return base


def backtest(n_times):
    rng = np.random.default_rng(0)
    actual = PAIR.aggregate(rng.normal(50, 10, (n_times, 2)))
    errors = PAIR.aggregate(rng.normal(size=(n_times, 2))) + rng.normal(size=(n_times, 3))
    return xr.Dataset(
        {"mu": (("time", "series"), actual - errors), "actual": (("time", "series"), actual)},
        {"time": np.arange(n_times), "series": list(PAIR.series), "family": "point"},
    )


def test_without_errors_a_point_is_a_point_mass():
    methods = [{"name": "gaussian", "covariance": "ols"}, "bottom_up"]
    result = dr.reconcile(points(), PAIR, methods=methods).isel(time=0)
    np.testing.assert_allclose(result.forecast_mean, [POINTS, [126, 56, 70], [118, 52, 66]])
    assert (result.forecast_variance == 0).all()


@pytest.mark.parametrize("method", ["gaussian", "importance", "top_down"])
def test_methods_that_need_a_spread_refuse_a_point_with_no_residuals(method):
    with pytest.raises(dr.InputError, match="'U' is a point forecast"):
        dr.reconcile(points(), PAIR, methods=[method])
    residuals = np.random.default_rng(0).normal(size=(30, 3)) * [1, 1, np.nan]
    with pytest.raises(dr.InputError, match="'B2' is a point forecast with no residuals"):
        dr.reconcile(points(residuals), PAIR, methods=[method])


def test_the_distribution_is_the_point_plus_its_residuals():
    residuals = np.random.default_rng(1).exponential(size=(2000, 3)) * [4, 1, 2]
    residuals[:500, 1] = np.nan
    residuals -= np.nanmean(residuals, axis=0)
    base = dr.reconcile(points(residuals), PAIR, methods=[]).isel(reconciler=0, time=0)
    np.testing.assert_allclose(base.forecast_mean, POINTS, rtol=1e-14)
    np.testing.assert_allclose(base.forecast_variance, np.nanmean(residuals**2, axis=0))
    expected = POINTS + np.nanquantile(residuals, [0.05, 0.5, 0.95], axis=0)
    gap = (base.forecast_quantile.values.T - expected) / np.nanstd(residuals, axis=0)
    assert np.abs(gap).max() < 0.1  # a Gaussian would be off by 0.7


@pytest.mark.parametrize("bias", [np.zeros(40), np.random.default_rng(2).normal(size=40)])
def test_a_bias_counts_as_spread_and_gives_classical_mint(bias):
    residuals = np.outer(3 + bias, [2, 1, 0.5])
    method = {"name": "gaussian", "covariance": "diagonal"}
    result = dr.reconcile(points(residuals), PAIR, methods=[method]).isel(time=0)
    weights = (residuals**2).mean(axis=0)
    expected = POINTS - 12 * weights / weights.sum() * [1, -1, -1]
    np.testing.assert_allclose(result.forecast_mean, [POINTS, expected])


@pytest.mark.parametrize("method", ["bottom_up", "importance", "top_down", "gaussian"])
def test_every_method_takes_points_with_residuals(method):
    residuals = np.random.default_rng(3).normal(0, 6, (200, 3))
    result = dr.reconcile(points(residuals), PAIR, methods=[method], samples=20_000).isel(time=0)
    total = {"bottom_up": 118, "top_down": 130}.get(method, 126)
    assert result.forecast_mean[1, 0] == pytest.approx(total, abs=1)
    assert result.status[1] == 1


def test_past_errors_give_intervals_that_cover_and_never_look_ahead():
    base, settings = backtest(400), {"past_errors": True, "methods": [], "energy_betas": [2]}
    result = dr.reconcile(base, PAIR, **settings).isel(reconciler=0)
    assert (result.forecast_variance[:2] == 0).all()
    errors = (base.actual - base.mu).values
    np.testing.assert_allclose(result.forecast_variance[300], (errors[50:300] ** 2).mean(axis=0))
    covered = result.covered[50:].mean(["time", "coverage"])
    assert (abs(covered - 0.9) < 3 * np.sqrt(0.09 / 350)).all()
    base["actual"][200:] *= 2
    changed = dr.reconcile(base, PAIR, **settings).isel(reconciler=0)
    xr.testing.assert_equal(changed.forecast_quantile[:201], result.forecast_quantile[:201])
