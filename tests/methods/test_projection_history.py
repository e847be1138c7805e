"""What projection learns from residuals and past errors, and that it never looks ahead."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from tests.builders import PAIR, TREE, assert_adds_up, dataset, gaussian
from tests.job.helpers import assert_same_store, on_days, simulate
from tests.methods.test_projection import dense_projection, implied_covariance, method

MU, SIGMA = np.array([30.0, 10.0, 14.0]), np.array([4.0, 2.0, 3.0])
ALL = np.ones(3, bool)


def with_residuals(residuals, sigma=SIGMA):
    base = dataset({s: gaussian(*p) for s, *p in zip(PAIR.series, MU, sigma, strict=True)})
    return base.assign(residual=(("residual_time", "series"), residuals))


def means(base, **options):
    return dr.reconcile(base, PAIR, methods=[method(**options)]).forecast_mean.values[1, 0]


def assert_covariance(base, expected, **options):
    n, scale = 40_000, np.sqrt(expected.diagonal())
    found = np.cov(dr.sample(base, PAIR, method=method(**options), samples=n).values[0])
    assert (abs(found - expected) < 4.5 * np.sqrt(3 / n) * np.outer(scale, scale)).all()


@pytest.mark.parametrize("dependence", ["errors", "auto"])
def test_draws_take_the_correlations_of_the_errors(dependence):
    residuals = np.random.default_rng(0).normal(size=(30, 3)) @ [[1, 1, -1], [0, 1, 0], [0, 0, 1]]
    products = residuals.T @ residuals
    scale = SIGMA / np.sqrt(products.diagonal())
    covariance = products * np.outer(scale, scale)
    if dependence == "auto":
        covariance = (covariance + implied_covariance(PAIR, SIGMA)) / 2
    matrix = dense_projection(PAIR, np.eye(3), ALL)
    expected = matrix @ covariance @ matrix.T
    assert_covariance(with_residuals(residuals), expected, weights="ols", dependence=dependence)


def test_series_without_errors_follow_their_bottoms_or_are_independent():
    residuals = np.random.default_rng(0).normal(size=(30, 3)) * [np.nan, 1, np.nan]
    summing = np.array([[4 / 13**0.5] * 2, [1, 0], [0, 1]])
    matrix = dense_projection(PAIR, np.eye(3), ALL) @ summing
    expected = matrix @ np.diag(SIGMA[1:] ** 2) @ matrix.T
    assert_covariance(with_residuals(residuals), expected, weights="ols", dependence="errors")
    # With so many bottoms unknown, `auto` does not rely on the errors at all.
    balanced = means(with_residuals(residuals), weights="balanced")
    np.testing.assert_allclose(means(with_residuals(residuals)), balanced)


def test_shrunk_weights_give_the_means_of_gaussian():
    base = with_residuals(np.random.default_rng(0).normal(size=(40, 3)).cumsum(axis=1)[:, ::-1])
    expected = dr.reconcile(base, PAIR, methods=["gaussian"]).forecast_mean.values[1, 0]
    np.testing.assert_allclose(means(base, weights="shrink"), expected)
    assert abs(means(base, weights="variance") - expected).max() > 0.1


def test_auto_moves_as_far_as_the_evidence_goes():
    """The total's forecasts are poor, so that it is best to trust each series by its variance."""
    residuals = np.random.default_rng(1).normal(size=(400, 3))
    residuals[:, 0] = residuals[:, 1:].sum(axis=1) + 4 * residuals[:, 0]
    few, many = (means(with_residuals(residuals[:n]))[0] for n in (5, 400))
    balanced, variance = (
        means(with_residuals(residuals), weights=w)[0] for w in ("balanced", "variance")
    )
    assert few == pytest.approx(balanced)
    assert many == pytest.approx(variance)
    noisy = np.random.default_rng(1).normal(size=(20, 3)) * [1.7, 1, 1]
    assert variance + 0.01 < means(with_residuals(noisy))[0] < balanced - 0.01


def test_auto_learns_to_trust_the_total():
    """The bottoms share a bias that the total does not have."""
    residuals = np.random.default_rng(0).normal(size=(200, 3)) * 2.5
    residuals[:, 1:] = residuals[:, :1] / 2 + 1
    base = with_residuals(residuals)
    assert means(base)[0] > means(base, weights="balanced")[0] + 0.1


def test_an_upper_that_is_wider_than_any_sum_of_its_bottoms_gives_way():
    coherent = PAIR.aggregate(np.random.default_rng(0).normal(size=(30, 2)))  # nothing to learn
    for excess in (2.5, 4):
        expected = dense_projection(PAIR, np.diag([5 * excess**2, 2, 3]), ALL) @ MU
        np.testing.assert_allclose(means(with_residuals(coherent, [5.0 * excess, 2, 3])), expected)
    alone = with_residuals(coherent, [12.5, 2.0, 3.0]).drop_vars("residual")
    assert means(alone)[0] == pytest.approx(27)  # with no history, the weights are balanced


def test_a_partly_observed_total_that_is_too_wide_gives_way():
    """In mid-quarter two months are left, whose σ add up to a quarter of the total's."""
    forecasts = pd.DataFrame(
        {
            "period": ["month", "month", "quarter"],
            "time": pd.to_datetime(["2025-02-01", "2025-03-01", "2025-01-01"]),
            "mu": [10.0, 14.0, 37.0],
            "sigma": [2.0, 3.0, 20.0],
        }
    ).assign(series="a", origin=pd.Timestamp("2025-01-31"))
    actuals = pd.DataFrame({"time": [pd.Timestamp("2025-01-01")], "series": "a", "actual": 7.0})
    base = dr.read_forecasts(forecasts, actuals, periods=["month", "quarter"])
    found = dr.reconcile(base, None, methods=["projection"]).forecast_mean[1]
    persistence = 20.0**2 / (2.0**2 + 3.0**2)  # which exceeds the ratio of the σ, 4
    expected = dense_projection(PAIR, np.diag([5 * persistence**2, 2, 3]), ALL) @ MU + [7, 0, 0]
    np.testing.assert_allclose(np.unique(found.values[~np.isnan(found.values)]), np.sort(expected))


@pytest.fixture(scope="module")
def backtest():
    rng, shape = np.random.default_rng(0), (45, 2, len(TREE.series))
    level = TREE.aggregate(np.full(5, 4.0))
    actual = TREE.aggregate(rng.poisson(4.0, (45, 5)))
    actual[:30, -1] = np.nan  # a series that starts late
    return xr.Dataset(
        {
            "mu": (("time", "horizon", "series"), level * rng.lognormal(0, 0.3, shape)),
            "actual": (("time", "series"), actual),
        },
        {"time": range(45), "horizon": [1, 3], "series": list(TREE.series), "family": "poisson"},
    )


def rolling(base):
    methods = [method(draws=100)]
    return dr.reconcile(base, TREE, methods=methods, past_errors=True, energy_samples=20)


def test_it_never_looks_ahead(backtest):
    changed = backtest.assign(actual=backtest.actual.where(backtest.time < 36, 0))
    before, after = (rolling(base).isel(reconciler=1) for base in (backtest, changed))
    same = (before.forecast_variance == after.forecast_variance).all("series")
    assert (same == (backtest.time - backtest.horizon < 36)).all()
    assert (before.n_residuals == np.maximum(backtest.time - backtest.horizon + 1, 0)).all()


def test_chunks_and_later_forecasts_change_nothing(backtest):
    whole = rolling(backtest)
    xr.testing.assert_identical(rolling(backtest.chunk(time=16, horizon=1)).compute(), whole)
    xr.testing.assert_identical(rolling(backtest.isel(time=slice(38))), whole.isel(time=slice(38)))


def test_points_take_their_spread_from_the_residuals():
    base = dataset({name: ("point", {"mu": mu}) for name, mu in zip(PAIR.series, MU, strict=True)})
    residuals = np.random.default_rng(0).normal(size=(200, 3)) * SIGMA
    base["residual"] = ("residual_time", "series"), residuals
    variance = (residuals**2).mean(axis=0)
    chosen = method(weights="variance", dependence="independent", draws=40_000)
    found = dr.reconcile(base, PAIR, methods=[chosen]).isel(reconciler=1, time=0)
    matrix = dense_projection(PAIR, np.diag(variance), ALL)
    error = np.sqrt(matrix**2 @ variance / 20_000)
    assert (abs(found.forecast_mean - matrix @ MU) < 4.5 * error).all()
    np.testing.assert_allclose(found.forecast_variance, matrix**2 @ variance, rtol=4.5 * 0.01)


def test_points_have_no_spread_until_there_are_past_errors(backtest):
    found = rolling(backtest.assign_coords(family="point")).isel(reconciler=1, horizon=0)
    assert (found.status == 1).all()
    assert ((found.forecast_variance.sel(series="T") > 1e-9) == (found.n_residuals >= 2)).all()
    structural = dr.reconcile(
        backtest, TREE, methods=[{"name": "gaussian", "covariance": "structural"}]
    )
    np.testing.assert_allclose(found.forecast_mean[:2], structural.forecast_mean[1, :2, 0])


def test_night_by_night_equals_one_run(new_job):
    forecasts, actuals = simulate(26, horizon=[1, 2])
    keys = {"methods": [method(draws=100)], "residuals": "past_errors", "chunk": 8}
    once, nightly = new_job("once", **keys), new_job("nightly", **keys)
    once.run(forecasts=forecasts, actuals=actuals)
    nightly.run(forecasts=on_days(forecasts, *range(24)), actuals=on_days(actuals, *range(22)))
    nightly.run(forecasts=on_days(forecasts, 24), actuals=on_days(actuals, 22))
    nightly.run(forecasts=on_days(forecasts, 25), actuals=on_days(actuals, 23, 24, 25))
    assert_same_store(nightly.output, once.output)


@pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")
@pytest.mark.parametrize(("name", "most"), [("swiss", 0.98), ("infant", 1.02), ("districts", 0.98)])
def test_it_is_no_worse_than_base_on_real_data(data, name, most):
    files = [data / name / f"{table}.csv.gz" for table in ("forecasts", "actuals", "residuals")]
    hierarchy = dr.Hierarchy.from_edges(pd.read_csv(data / name / "hierarchy.csv", dtype=str))
    base = dr.read_forecasts(*files)
    found = dr.reconcile(base, hierarchy, methods=[method(draws=1000)], energy_betas=[2])
    scores = found[["crps", "covered"]]
    means = scores.mean(set(scores.dims) - {"reconciler", "series"})
    group = np.where(means.series.isin(hierarchy.bottoms), 2, np.minimum(hierarchy.level, 1))
    means = means.groupby(xr.DataArray(group, dims="series", name="group")).mean()
    assert (means.crps[1] / means.crps[0]).mean() <= most
    assert means.covered.sel(group=0).diff("reconciler") >= -0.08


@pytest.mark.parametrize("n", [1, 2, 3])
def test_very_few_draws(n):
    base = with_residuals(np.random.default_rng(0).normal(size=(30, 3)))
    assert_adds_up(dr.sample(base, PAIR, method="projection", samples=n), PAIR)
    assert means(base, draws=2 * n) == pytest.approx(means(base))
