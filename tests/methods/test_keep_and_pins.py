import numpy as np
import pytest

import daskrecon as dr
from tests.builders import PAIR, TREE, assert_adds_up, dataset, gaussian, quantiles, reconciled
from tests.methods.test_gaussian import base_covariance, crossed, random_base, solver  # noqa: F401

PINNED = {"U": gaussian(30, 0), "B1": gaussian(10, 1), "B2": gaussian(14, 1)}


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("choice", ["independent", "shrink", "sample", "structural"])
@pytest.mark.parametrize("keep", [["total"], ["r0", "p1", "r2/p3"], {"level": 1}, {"level": 3}])
def test_keep_matches_the_dense_formula(choice, keep):
    hierarchy = crossed(3, 4)
    base, n_uppers = random_base(hierarchy, 1, n_residuals=40), len(hierarchy.uppers)
    kept = np.isin(hierarchy.series, keep)
    if isinstance(keep, dict):
        kept = hierarchy.level == keep["level"]
    assert kept.any()
    prior = base_covariance(base, choice, "forecast")
    weights = np.diag(hierarchy.aggregate(np.ones(12))) if choice == "structural" else prior
    weights = weights * np.outer(~kept, ~kept)
    gaps = np.hstack([np.eye(n_uppers), -hierarchy.matrix.toarray()])
    move = np.eye(kept.size) - weights @ gaps.T @ np.linalg.solve(gaps @ weights @ gaps.T, gaps)

    method = {"name": "gaussian", "covariance": choice, "keep": keep}
    result = dr.reconcile(base, hierarchy, methods=[method]).isel(time=0)
    np.testing.assert_allclose(result.forecast_mean[1], move @ base.mu.values, rtol=1e-8)
    expected = move @ prior @ move.T
    np.testing.assert_allclose(result.forecast_variance[1], expected.diagonal(), rtol=1e-7)
    np.testing.assert_allclose(
        dr.covariance(base, hierarchy, method=method)[0], expected, atol=1e-7
    )
    np.testing.assert_allclose(*result.forecast_quantile[:, kept], rtol=1e-14)


def test_a_kept_series_keeps_its_own_sigma_whatever_the_scale():
    method = {"name": "gaussian", "scale": "residuals", "keep": ["L"]}
    result = dr.reconcile(random_base(TREE, 2), TREE, methods=[method]).sel(series="L")
    np.testing.assert_allclose(*result.forecast_quantile, rtol=1e-14)


@pytest.mark.parametrize(
    ("keep", "message"),
    [(["T", "L", "R", "e"], "already fix it"), (["l"], "hierarchy lacks"), ({"level": 5}, "0, 1")],
)
def test_what_cannot_be_kept_is_refused(keep, message):
    with pytest.raises(dr.InputError, match=message):
        dr.reconcile(random_base(TREE, 0), TREE, methods=[{"name": "gaussian", "keep": keep}])


@pytest.mark.parametrize(
    "method",
    [
        {"name": "gaussian", "covariance": "ols"},
        {"name": "gaussian", "covariance": "structural"},
        {"name": "gaussian", "covariance": "diagonal", "scale": "residuals"},
        {"name": "top_down", "covariance": "diagonal", "scale": "residuals"},
        {"name": "importance", "scale": "residuals"},
        {"name": "importance"},
    ],
)
def test_every_covariance_honours_a_pin(method):
    base = dataset(PINNED)
    base["residual"] = ("residual_time", "series"), np.outer([1, -1, 1, -1], [2.0, 1, 1])
    result = dr.reconcile(base, PAIR, methods=[method]).isel(reconciler=1, time=0)
    np.testing.assert_allclose(result.forecast_mean, [30, 13, 17])
    np.testing.assert_allclose(result.forecast_variance, [0, 0.5, 0.5])
    draws = dr.sample(base, PAIR, method=method, samples=50)
    assert_adds_up(draws, PAIR)
    np.testing.assert_allclose(draws.sel(series="U"), 30)


def test_importance_refuses_a_pin_that_no_draw_can_meet():
    forecasts = PINNED | {"B1": quantiles([0.1, 0.9], [8.5, 11.5])}
    with pytest.raises(dr.InputError, match=r"cannot honour the pin of 'U'.*gaussian"):
        reconciled(forecasts, PAIR, "importance")
