import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import daskrecon as dr
from daskrecon.linalg import conditioning, sparse
from daskrecon.linalg.covariance import fill_gaps
from tests.builders import (
    PAIR,
    TREE,
    assert_adds_up,
    dataset,
    extreme,
    gaussian,
    nbinom,
    reconciled,
)


def crossed(regions, products):
    region, product = np.divmod(np.arange(regions * products), products)
    keys = {"region": [f"r{r}" for r in region], "product": [f"p{p}" for p in product]}
    return dr.Hierarchy.from_keys(keys, [[], ["region"], ["product"]])


@pytest.fixture(params=["few uppers", "many series", "many uppers"])
def solver(request, monkeypatch):
    """Small hierarchies, sent down each path that large ones take."""
    if request.param != "few uppers":
        monkeypatch.setattr(conditioning, "_DENSE_CELLS", 0)
    if request.param == "many uppers":
        monkeypatch.setattr(conditioning, "MOST_DENSE_UPPERS", 0)
        monkeypatch.setattr(sparse, "_CHUNK_CELLS", 30)


def random_base(hierarchy, seed, n_residuals=12, gaps=0.0):
    rng, n = np.random.default_rng(seed), len(hierarchy.series)
    mean = hierarchy.aggregate(rng.uniform(5, 20, len(hierarchy.bottoms))) * rng.normal(1, 0.1, n)
    residuals = rng.normal(0.2, 1, (n_residuals, n)) + rng.normal(size=(n_residuals, 1))
    residuals[1:][rng.random((n_residuals - 1, n)) < gaps] = np.nan
    return xr.Dataset(
        {
            "mu": ("series", mean),
            "sigma": ("series", np.sqrt(mean) * rng.uniform(0.3, 1, n)),
            "residual": (("residual_time", "series"), residuals * rng.uniform(1, 3, n)),
        },
        {"time": [0], "series": list(hierarchy.series), "family": "gaussian"},
    )


def base_covariance(base, choice, scale):
    """Straight from the formulas, with every n × n matrix."""
    variance, errors = base.sigma.values**2, base.residual.values
    if choice in ("independent", "ols", "structural"):
        return np.diag(variance)
    n, mean_square = len(errors), np.nanmean(errors**2, axis=0)
    z = fill_gaps(errors) / np.sqrt(mean_square)
    r, off = z.T @ z / n, ~np.eye(variance.size, dtype=bool)
    noise = ((z**2).T @ z**2 / n - r**2)[off].sum() / (n - 1)
    shrinkage = {"shrink": np.clip(noise / (r**2)[off].sum(), 0, 1), "sample": 0, "diagonal": 1}
    sigma = np.sqrt(variance if scale == "forecast" else mean_square)
    return np.where(off, (1 - shrinkage[choice]) * r, 1) * np.outer(sigma, sigma)


def closed_form(hierarchy, mean, covariance, choice="given"):
    matrix, n_uppers = hierarchy.matrix.toarray(), len(hierarchy.uppers)
    constraints = np.hstack([np.eye(n_uppers), -matrix])[~np.isnan(mean[:n_uppers])]
    sizes = np.append(matrix.sum(axis=1), np.ones(matrix.shape[1]))
    weights = {"ols": np.eye(sizes.size), "structural": np.diag(sizes)}.get(choice, covariance)
    gain = weights @ constraints.T @ np.linalg.pinv(constraints @ weights @ constraints.T, 1e-11)
    summing = np.vstack([matrix, np.eye(matrix.shape[1])])
    projection = summing @ (np.eye(sizes.size) - gain @ constraints)[n_uppers:]
    return projection @ np.nan_to_num(mean), projection @ covariance @ projection.T


OPTIONS = [(choice, "forecast") for choice in ("independent", "ols", "structural")] + [
    (choice, scale)
    for choice in ("shrink", "sample", "diagonal")
    for scale in ("forecast", "residuals")
]


@pytest.mark.parametrize(("choice", "scale"), OPTIONS)
@pytest.mark.parametrize(("hierarchy", "gaps"), [(TREE, 0), (crossed(3, 4), 0.3)])
def test_every_covariance_matches_the_dense_formulas(solver, hierarchy, gaps, choice, scale):
    base = random_base(hierarchy, 1, n_residuals=30, gaps=gaps)
    base["mu"] = base.mu.expand_dims(time=[0]).copy()
    base = xr.concat([base, base.assign_coords(time=[1])], "time", data_vars="minimal")
    if gaps:
        base["mu"][0, 1] = np.nan  # an upper with no forecast at the first time
    method = {"name": "gaussian", "covariance": choice, "scale": scale}
    prior = base_covariance(base, choice, scale)
    mean, covariance = closed_form(hierarchy, base.mu.values[0], prior, choice)
    result = dr.reconcile(base, hierarchy, methods=[method]).isel(reconciler=1, time=0)
    np.testing.assert_allclose(result.forecast_mean, mean, rtol=1e-8)
    np.testing.assert_allclose(result.forecast_variance, covariance.diagonal(), rtol=1e-7)
    found = dr.covariance(base, hierarchy, method=method).isel(time=0)
    np.testing.assert_allclose(found, covariance, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("hierarchy", [TREE, crossed(2, 402)])
def test_log_coherence_is_the_density_of_the_gaps_at_zero(hierarchy):
    base = random_base(hierarchy, 2)
    constraints = np.hstack([np.eye(len(hierarchy.uppers)), -hierarchy.matrix.toarray()])
    gaps = constraints @ base_covariance(base, "shrink", "forecast") @ constraints.T
    result = dr.reconcile(base, hierarchy, methods=["gaussian"]).isel(reconciler=1, time=0)
    expected = stats.multivariate_normal(constraints @ base.mu.values, gaps).logpdf(0)
    assert (result.log_coherence, result.n_residuals) == (pytest.approx(expected, rel=1e-8), 12)


@given(st.integers(0, 2**32))
def test_proposition_1_no_variance_rises(seed):
    base = random_base(TREE, seed)
    result = dr.reconcile(base, TREE, methods=["gaussian"], energy_betas=[2])
    assert (result.forecast_variance[1] <= result.forecast_variance[0] * (1 + 1e-12)).all()


@given(st.floats(-50, 50), st.floats(0.01, 100), st.floats(0.01, 100))
@extreme
def test_the_uppers_mean_is_a_combination(mu, upper_sigma, sigma):
    forecasts = {"U": gaussian(mu, upper_sigma), "B1": gaussian(3, sigma), "B2": gaussian(4, 2)}
    result = reconciled(forecasts, PAIR, "gaussian")
    weight = upper_sigma**2 / (upper_sigma**2 + sigma**2 + 4)
    assert result.forecast_mean[0] == pytest.approx((1 - weight) * mu + weight * 7, abs=1e-10)
    assert result.forecast_variance[0] == pytest.approx(weight * (sigma**2 + 4))
    assert result.effect.values.tolist() == [1, 0, 0]


def test_a_given_covariance_with_correlation_between_uppers_and_bottoms():
    base = random_base(TREE, 3)
    prior = base_covariance(base, "shrink", "residuals")
    given_one = xr.DataArray(
        prior, {"series": base.series.values, "other_series": base.series.values}
    )
    base = base.drop_vars(["sigma", "residual"]).assign(covariance=given_one[:, ::-1])
    method = {"name": "gaussian", "covariance": "given"}
    mean, covariance = closed_form(TREE, base.mu.values, prior)
    np.testing.assert_allclose(dr.covariance(base, TREE, method=method)[0], covariance, atol=1e-10)

    draws = dr.sample(base, TREE, method=method, samples=100_000).isel(time=0)
    assert_adds_up(draws, TREE)
    sigma = np.sqrt(covariance.diagonal())
    assert (abs(draws.mean("sample") - mean) < 4.5 * sigma / np.sqrt(1e5)).all()
    error = np.sqrt((np.outer(sigma, sigma) ** 2 + covariance**2) / 1e5)
    assert (abs(np.cov(draws) - covariance) < 4.5 * error).all()

    base["covariance"][0, 0] = 1e3
    with pytest.raises(dr.InputError, match="covariance is not symmetric"):
        dr.reconcile(base, TREE, methods=[method])


def test_a_singular_sample_covariance_that_cannot_close_the_gaps(solver):
    hierarchy = crossed(3, 4)
    base, method = (
        random_base(hierarchy, 4, n_residuals=3),
        {"name": "gaussian", "covariance": "sample"},
    )
    with pytest.warns(dr.DaskreconWarning, match="1 incompatible"):
        result = dr.reconcile(base, hierarchy, methods=[method])
    assert result.forecast_mean[1].isnull().all()


def test_pinned_forecasts_stay_if_they_agree(solver):
    hierarchy = crossed(3, 4)
    base = random_base(hierarchy, 5)
    pinned = [name for name in hierarchy.uppers if not name.startswith("p")]  # total and regions
    base["sigma"].loc[pinned] = 0
    with pytest.warns(dr.DaskreconWarning, match="incompatible"):
        dr.reconcile(base, hierarchy, methods=["gaussian"])
    base["mu"].loc["total"] = base.mu.sel(series=pinned[1:]).sum()
    result = dr.reconcile(base, hierarchy, methods=["gaussian"]).isel(reconciler=1, time=0)
    mean, covariance = closed_form(
        hierarchy, base.mu.values, base_covariance(base, "shrink", "forecast")
    )
    np.testing.assert_allclose(result.forecast_mean, mean, rtol=1e-8)
    np.testing.assert_allclose(result.forecast_variance, covariance.diagonal(), atol=1e-7)
    assert (result.forecast_quantile.sel(series=pinned) == base.mu.sel(series=pinned)).all()


def test_a_series_with_no_residuals_or_constant_ones_is_independent():
    base = random_base(TREE, 6)
    rest = base_covariance(base.isel(series=slice(6)), "shrink", "forecast")
    prior = np.diag(base.sigma.values**2)
    prior[:6, :6] = rest
    base["residual"][:, 6], base["residual"][:, 7] = np.nan, 0.0
    np.testing.assert_allclose(
        dr.covariance(base, TREE)[0], closed_form(TREE, base.mu.values, prior)[1]
    )


@extreme
def test_a_very_wide_upper_loses_no_digits():
    result = reconciled(
        {"U": gaussian(0, 1e12), "B1": gaussian(1, 3), "B2": gaussian(2, 4)}, PAIR, "gaussian"
    )
    np.testing.assert_allclose(result.forecast_variance, [25, 9, 16])


def test_other_families_enter_by_their_moments():
    counts = {"U": nbinom(9, 3), "B1": nbinom(2, 1), "B2": nbinom(4, 8)}
    normal = {"U": gaussian(9, 6), "B1": gaussian(2, 6**0.5), "B2": gaussian(4, 6**0.5)}
    found, expected = (reconciled(forecasts, PAIR, "gaussian") for forecasts in (counts, normal))
    np.testing.assert_allclose(found.forecast_quantile, expected.forecast_quantile)


def test_a_covariance_from_residuals_needs_them():
    base = dataset({name: gaussian(1, 1) for name in PAIR.series})
    with pytest.raises(dr.InputError, match="needs residuals"):
        dr.reconcile(base, PAIR, methods=[{"name": "gaussian", "covariance": "shrink"}])
