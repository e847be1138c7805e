"""Against the reference answers that come with the real data."""

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from tests.builders import assert_adds_up, assert_within_errors, load


def reference(folder, keys, like):
    table = pd.read_csv(folder / "reference.csv", dtype={"series": str}).set_index(keys)
    return table.to_xarray().sel(series=like.series.values)


@pytest.fixture(scope="module")
def market(data):
    result = dr.reconcile(*load(data / "market"), methods=["exact", "importance"])
    return result, reference(data / "market", ["time", "series"], result)


def test_exact_matches_the_market_reference(market):
    result, truth = market[0].sel(reconciler="exact"), market[1]
    for ours, theirs in (
        ("forecast_mean", "mean"),
        ("forecast_variance", "variance"),
        ("crps",) * 2,
    ):
        np.testing.assert_allclose(result[ours], truth[theirs], rtol=0, atol=1e-9)
    np.testing.assert_allclose(result.log_coherence, truth.log_coherence[:, 0], rtol=0, atol=1e-9)
    expected = np.stack([truth.q05, truth.q50, truth.q95], axis=-1)
    np.testing.assert_array_equal(result.forecast_quantile, expected)


@pytest.mark.parametrize(
    ("method", "slack", "width_slack"), [("exact", 6e-5, 6e-5), ("importance", 0.01, 0.03)]
)
def test_the_papers_tables(market, method, slack, width_slack):
    means = market[0].mean("time").squeeze("coverage")
    base, found = means.sel(reconciler="base"), means.sel(reconciler=method)
    for values, expected, tolerance in [
        (found.interval_score_skill, [0.8655, 1.1472, 0.2019, 1.0666, 0.2191, 0.1819], slack),
        (found.squared_error_skill, [0.8212, 1.1028, 1.1127, 1.0706, 1.1211, 1.1115], slack),
        (-found.absolute_error_skill, [0.0176, 0.0159, 0.0179, 0.0168, 0.0272, 0.0218], slack),
        (base.interval_width, [6.9133, 3.2047, 1.1271, 1.8911, 1.2551, 0.9173], 6e-5),
        (found.interval_width, [3.3281, 2.0958, 0.9441, 1.2483, 1.0416, 0.7660], width_slack),
        (base.covered, [0.9621, 0.9769, 0.9792, 0.9795, 0.9789, 0.9855], 6e-5),
        (found.covered, [0.9111, 0.9547, 0.9715, 0.9678, 0.9738, 0.9798], slack),
        (found.energy_score_skill.sel(beta=2), 0.8852, slack),
    ]:
        np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance)


def test_the_papers_findings(market):
    base, exact = (market[0].sel(reconciler=name) for name in ("base", "exact"))
    errors = [exact.absolute_error, exact.coherent_absolute_error, base.absolute_error]
    assert [float(e[:, 0].mean()) for e in errors] == pytest.approx(
        [1.1049, 1.2434, 1.3253], abs=6e-5
    )
    assert (exact.effect[:, 0] == 2).mean() == pytest.approx(0.9584, abs=6e-5)
    assert exact.effect[[123, 1699], 0].values.tolist() == [2, 1]
    fell = (exact.forecast_variance < base.forecast_variance).all("series")
    assert fell.mean() == pytest.approx(0.9715, abs=6e-5)


def test_importances_daily_means_are_within_monte_carlo_error(market):
    result, truth = market[0].sel(reconciler="importance"), market[1]
    scores = (result.forecast_mean - truth["mean"]) / np.sqrt(truth["variance"] / result.ess)
    assert abs(scores).max() < 6
    assert 0.3 < scores.std() < 1.2
    assert_within_errors(scores, 0)


def test_importance_on_overlapping_temporal_totals(data):
    base, hierarchy = load(data / "monthly", actuals=None)
    base = base.isel(time=0, drop=True).assign_coords(time=np.arange(12))
    result = dr.reconcile(base, hierarchy).isel(reconciler=1)
    truth = reference(data / "monthly", "series", result)
    assert_within_errors(result.forecast_mean, truth["mean"].values, slack=0.007)
    np.testing.assert_allclose(result.forecast_variance.mean("time"), truth["variance"], rtol=0.02)
    assert_adds_up(dr.sample(base.isel(time=[0]), hierarchy), hierarchy)


def test_m5(data):
    files = ["forecasts_upper.csv", "forecasts_items.csv.gz"]
    base, hierarchy = load(data / "m5", files, residuals=data / "m5" / "residuals.csv.gz")
    methods = [
        {"name": name, "scale": "residuals"} for name in ("importance", "top_down", "gaussian")
    ]
    result = dr.reconcile(base, hierarchy, methods=methods).isel(time=0)
    truth = reference(data / "m5", "series", result)
    closed = result.sel(reconciler="gaussian")
    np.testing.assert_allclose(closed.forecast_mean, truth.gaussian_mean, rtol=1e-6)
    np.testing.assert_allclose(closed.forecast_variance, truth.gaussian_variance, rtol=1e-6)
    for name, most in (("importance", 0.05), ("top_down", 1e-3)):
        found = result.sel(reconciler=name)
        gap = abs(found.forecast_mean - truth[f"{name}_mean"])
        assert (gap <= most * np.sqrt(found.forecast_variance)).all()
    assert np.isfinite(result.energy_score).all()


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("ols", {"covariance": "ols"}),
        ("wls_struct", {"covariance": "structural"}),
        ("wls_var", {"covariance": "diagonal", "scale": "residuals"}),
    ],
)
def test_tourism_matches_hierarchicalforecasts_mint(data, column, options):
    folder = data / "tourism"
    base = dr.read_forecasts(folder / "forecast.csv", residuals=folder / "fitted.csv")
    hierarchy = dr.Hierarchy.from_matrix(pd.read_csv(folder / "summing_matrix.csv", index_col=0))
    result = dr.reconcile(base, hierarchy, methods=[{"name": "gaussian", **options}])
    truth = pd.read_csv(folder / "reference.csv").pivot(index="ds", columns="unique_id")[column]
    found = result.forecast_mean[1].squeeze()
    np.testing.assert_allclose(found, truth[list(hierarchy.series)], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*differ from the sum")
def test_top_down_keeps_the_national_flu_forecast(data):
    base, hierarchy = load(data / "flu", "forecasts.csv.gz")
    base = base.sel(time=["2025-02-08"], horizon=[0, 3])
    result = dr.reconcile(base, hierarchy, methods=["top_down"], energy_betas=[2])
    national = result.sel(series="US")
    given = base.quantile_value.sel(series="US", quantile_level=[0.05, 0.5, 0.95])
    np.testing.assert_array_equal(
        national.forecast_quantile[1], given.transpose("time", "horizon", ...)
    )
    np.testing.assert_allclose(national.crps[1], national.crps[0], rtol=1e-7)
    np.testing.assert_allclose(
        result.forecast_mean[1, ..., 1:].sum("series"), national.forecast_mean[1]
    )
