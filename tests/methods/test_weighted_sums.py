import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import daskrecon as dr
from daskrecon.linalg import conditioning
from tests.builders import assert_adds_up, dataset, gaussian, poisson, reconciled
from tests.methods.test_gaussian import base_covariance, crossed, random_base, solver  # noqa: F401

AVERAGE = dr.Hierarchy.from_edges([("T", "a", 0.5), ("T", "b", 0.5)])
NET = dr.Hierarchy.from_edges(
    [("net", "gross", 1), ("net", "returns", -1), ("value", "gross", 2.5)]
)


def test_an_average():
    forecasts = {"T": gaussian(30, 1), "a": gaussian(12, 1), "b": gaussian(18, 1)}
    result = reconciled(forecasts, AVERAGE, "gaussian", {"a": 10, "b": 20})
    np.testing.assert_allclose(result.forecast_mean, [20, 17, 23])
    np.testing.assert_allclose(result.actual, [15, 10, 20])


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("choice", ["independent", "shrink", "ols"])
def test_any_weights_match_generalised_least_squares(choice):
    plain = crossed(3, 4)
    matrix = plain.matrix * np.random.default_rng(0).normal(size=plain.matrix.shape)
    hierarchy = dr.Hierarchy.from_matrix(matrix, plain.uppers, plain.bottoms)
    base = random_base(plain, 1)
    prior, summing = base_covariance(base, choice, "forecast"), hierarchy.aggregate(np.eye(12)).T
    precision = np.eye(20) if choice == "ols" else np.linalg.inv(prior)
    move = summing @ np.linalg.solve(summing.T @ precision @ summing, summing.T @ precision)
    method = {"name": "gaussian", "covariance": choice}
    result = dr.reconcile(base, hierarchy, methods=[method]).isel(reconciler=1, time=0)
    np.testing.assert_allclose(result.forecast_mean, move @ base.mu.values, rtol=1e-8)
    np.testing.assert_allclose(result.forecast_variance, np.diag(move @ prior @ move.T), rtol=1e-8)


def test_bottom_up_of_signed_counts_against_enumeration():
    forecasts, actual = {"gross": poisson(4), "returns": poisson(2)}, {"gross": 3, "returns": 4}
    result = reconciled(forecasts, NET, "bottom_up", actual, energy_samples=100_000)
    np.testing.assert_allclose(result.forecast_mean, [2, 10, 4, 2])
    np.testing.assert_allclose(result.forecast_variance, [6, 25, 4, 2])
    levels = result.quantile_level.values
    np.testing.assert_array_equal(result.forecast_quantile[0], stats.skellam.ppf(levels, 4, 2))
    np.testing.assert_array_equal(result.forecast_quantile[1], 2.5 * stats.poisson.ppf(levels, 4))

    bottoms = np.array(list(itertools.product(range(22), range(16))))
    chances, outcomes = stats.poisson.pmf(bottoms, [4, 2]).prod(axis=1), NET.aggregate(bottoms)
    to_actual = np.linalg.norm(outcomes - [-1, 7.5, 3, 4], axis=1)
    apart = np.linalg.norm(outcomes - outcomes[:, None], axis=2)
    energy = chances @ to_actual - chances @ apart @ chances / 2
    error = np.sqrt(chances @ to_actual**2 / 100_000)  # an upper bound
    assert abs(result.energy_score.sel(beta=1) - energy) < 4.5 * error
    assert_adds_up(dr.sample(dataset(forecasts), NET, method="bottom_up"), NET)


@pytest.mark.parametrize("method", ["importance", "exact", "top_down"])
def test_methods_for_plain_sums_refuse(method):
    with pytest.raises(dr.InputError, match=r"needs plain sums, but 'T'.*gaussian"):
        reconciled({name: poisson(3) for name in AVERAGE.series}, AVERAGE, method)


def test_national_accounts_from_their_identities(data):
    folder = data / "gdp"
    hierarchy = dr.Hierarchy.from_constraints(pd.read_csv(folder / "constraints.csv"))
    base = dr.read_forecasts(folder / "forecasts.csv")
    result = dr.reconcile(base, hierarchy, methods=["gaussian"]).isel(reconciler=1)
    reference = pd.read_csv(folder / "reference.csv").set_index(["time", "series"]).to_xarray()
    reference = reference.sel(series=result.series)
    np.testing.assert_allclose(result.forecast_mean, reference.gaussian_mean, rtol=1e-8, atol=1e-5)
    np.testing.assert_allclose(result.forecast_variance, reference.gaussian_variance, rtol=1e-8)


@pytest.mark.parametrize("choice", ["independent", "shrink", "ols", "structural"])
@pytest.mark.parametrize("sparse", [False, True])
def test_the_answer_does_not_depend_on_which_series_are_free(choice, sparse, monkeypatch):
    monkeypatch.setattr(conditioning, "MOST_DENSE_UPPERS", 0 if sparse else 400)
    identities = [[1, 1, -1, -1, 0, 0], [0, 2, 1, 0, -1, -1], [1, 3, 0, -1, -1, -1]]
    base, results = random_base(dr.Hierarchy.temporal(5, [5]), 0), []
    method = {"name": "gaussian", "covariance": choice}
    for names in (list("abcdef"), list("fedcba")):
        hierarchy, named = (
            dr.Hierarchy.from_constraints(identities, names),
            base.assign_coords(series=names),
        )
        if choice == "structural":
            for refused in (method, "bottom_up"):
                with pytest.raises(dr.InputError, match="which series are the bottoms"):
                    dr.reconcile(named, hierarchy, methods=[refused])
            return
        result = dr.reconcile(named, hierarchy, methods=[method]).sel(series=names)
        results.append([result.forecast_mean[1, 0], result.forecast_variance[1, 0]])
    np.testing.assert_allclose(*results, rtol=1e-9)
    np.testing.assert_allclose(np.array(identities) @ results[0][0].values, 0, atol=1e-9)
