import numpy as np
import pytest
import xarray as xr
from scipy import integrate, optimize, special, stats

import daskrecon as dr
from tests.builders import PAIR, TREE, assert_adds_up, load
from tests.methods.test_gaussian import solver  # noqa: F401

NET = dr.Hierarchy.from_edges([("U", "B1", 2), ("U", "B2", -0.5)])


def simulated(hierarchy, n_times=60, seed=0, pattern=0.0):
    """Random walks and one forecast. The residuals are somewhat like the walks' steps."""
    rng, n_bottoms, n = np.random.default_rng(seed), len(hierarchy.bottoms), len(hierarchy.series)
    walks = rng.normal(size=(n_times + 1, n_bottoms)).cumsum(axis=0)
    walks[:, 0] += pattern * (np.arange(n_times + 1) % 4)
    actual = hierarchy.aggregate(walks + 10 * np.arange(n_bottoms) - 20)
    mu = np.full(actual.shape, np.nan)
    mu[-1] = actual[-2] + rng.normal(size=n)
    residuals = hierarchy.aggregate(rng.normal(size=(n_times, n_bottoms)))
    residuals += rng.normal(0, 0.8, (n_times, n))
    return xr.Dataset(
        {
            "mu": (("time", "series"), mu),
            "actual": (("time", "series"), actual),
            "residual": (("residual_time", "series"), residuals),
        },
        {"time": np.arange(n_times + 1), "series": list(hierarchy.series), "family": "point"},
    )


def last(base, hierarchy, **options):
    result = dr.reconcile(base, hierarchy, methods=[{"name": "student_t", **options}])
    return result.isel(reconciler=1, time=-1)


def by_the_paper(base, hierarchy, season=1):
    """ν, and the multivariate t's freedom, location and scale, with dense matrices."""
    known = ~np.isnan(base.mu.values[-1])
    mu, history = base.mu.values[-1, known], base.actual.values[:-1, known]
    errors = base.residual.values[:, known]
    (n_times, n), n_uppers = errors.shape, len(hierarchy.uppers)
    steps, seasonal = np.diff(history, axis=0)[season - 1 :], history[season:] - history[:-season]
    naive = np.where((seasonal**2).sum(axis=0) < (steps**2).sum(axis=0), seasonal, steps)
    sample = naive.T @ naive / len(naive)
    z, off = naive / np.sqrt(sample.diagonal()), ~np.eye(n, dtype=bool)
    r = z.T @ z / len(z)
    shrinkage = ((z**2).T @ z**2 / len(z) - r**2)[off].sum() / (len(z) - 1) / (r**2)[off].sum()
    prior, products = np.where(off, 1 - shrinkage, 1) * sample, errors.T @ errors

    def loss(nu):
        psi = (nu - n - 1) * prior + products
        leverage = np.einsum("ti,it->t", errors, np.linalg.solve(psi, errors.T))
        terms = special.gammaln((nu + n_times) / 2) - special.gammaln((nu + n_times - n) / 2)
        terms += (nu + n_times - 1) / 2 * np.log(1 - leverage) - np.linalg.slogdet(psi)[1] / 2
        return -np.sort(terms)[round(n_times / 10) :].sum()

    bounds = n + 2, max(5 * n, n_times)
    nu = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-7}).x
    psi = (nu - n - 1) * prior + np.where(off, 1 - 1e-4, 1) * products
    gaps = np.hstack([np.eye(n_uppers), -hierarchy.matrix.toarray()])[known[:n_uppers]][:, known]
    delta, q = gaps @ mu, gaps @ psi @ gaps.T
    gain, freedom = psi @ gaps.T @ np.linalg.inv(q), nu + n_times - len(hierarchy.bottoms) + 1
    scale = (1 + delta @ np.linalg.solve(q, delta)) / freedom * (psi - gain @ gaps @ psi)
    summing = hierarchy.aggregate(np.eye(len(hierarchy.bottoms))).T
    bottoms = slice(known[:n_uppers].sum(), None)
    before = freedom - delta.size
    density = stats.multivariate_t(delta, q / before, before).logpdf(0 * delta)
    location = summing @ (mu - gain @ delta)[bottoms]
    return nu, freedom, location, summing @ scale[bottoms, bottoms] @ summing.T, density


pytestmark = pytest.mark.filterwarnings("ignore:flagged in")


@pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")
def test_bayesrecons_own_numbers(data):
    folder = data / "student"
    result = last(*load(folder, residuals=folder / "residuals.csv"))
    np.testing.assert_allclose(
        result.forecast_mean.sel(series=["a", "b"]), [4.314540, 6.391355], 1e-6
    )
    scale = np.array([0.6503992 + 0.5975068 - 2 * 0.3002090, 0.6503992, 0.5975068])
    np.testing.assert_allclose(result.forecast_variance, scale * 54 / 52, rtol=1e-5)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize(
    ("hierarchy", "season", "missing"),
    [(TREE, 1, None), (TREE, 1, "L"), (NET, 1, None), (TREE, 4, None)],
)
def test_against_the_dense_formulas_with_nu_inside_its_bounds(hierarchy, season, missing):
    base = simulated(hierarchy, pattern=3.0 * (season > 1))
    base["mu"] = base.mu.where(base.series != missing)
    if missing:
        base["mu"].loc[0, missing] = 0.0
    nu, freedom, location, scale, density = by_the_paper(base, hierarchy, season)
    assert len(hierarchy.series) + 2.5 < nu < 55
    law = stats.t(freedom, location, np.sqrt(scale.diagonal()))
    result = last(base, hierarchy, season=season)
    np.testing.assert_allclose(result.forecast_mean, location, rtol=1e-6)
    np.testing.assert_allclose(result.forecast_variance, law.var(), rtol=1e-6)
    np.testing.assert_allclose(result.forecast_quantile.T, law.ppf([[0.05], [0.5], [0.95]]), 1e-5)
    assert (result.log_coherence, result.n_residuals) == (pytest.approx(density, rel=1e-6), 60)


def test_with_few_residuals_the_score_and_the_draws_have_heavy_tails():
    base, size = simulated(PAIR, n_times=4), 100_000
    _, freedom, location, scale, _ = by_the_paper(base, PAIR)
    law, actual = stats.t(freedom, location[0], np.sqrt(scale[0, 0])), base.actual.values[-1, 0]
    crps = integrate.quad(lambda x: law.cdf(x) ** 2, -np.inf, actual)[0]
    crps += integrate.quad(lambda x: law.sf(x) ** 2, actual, np.inf)[0]
    assert last(base, PAIR).crps[0] == pytest.approx(crps, rel=1e-5)

    draws = dr.sample(base, PAIR, method="student_t", samples=size).isel(time=-1)
    assert_adds_up(draws, PAIR)
    centred = draws.values[1:] - location[1:, None]
    distance = (centred * np.linalg.solve(scale[1:, 1:], centred)).sum(axis=0)
    assert stats.kstest(distance / 2, stats.f(2, freedom).cdf).pvalue > 1e-3


def test_it_reads_no_actual_after_the_origin():
    base = simulated(PAIR).assign_coords(horizon=[3])
    base["mu"] = base.mu.expand_dims(horizon=[3], axis=1)
    changed, earlier = base.copy(deep=True), base.copy(deep=True)
    changed["actual"][-3:] *= 2
    earlier["actual"][-4] *= 2
    means = [last(given, PAIR).forecast_mean for given in (base, changed, earlier)]
    assert means[0].equals(means[1]) and not means[0].equals(means[2])


def test_gaps_constant_series_and_past_errors():
    base = simulated(TREE).drop_vars("residual")
    base["actual"].loc[:, "a"] = 0.0
    base["actual"].loc[:, ["T", "L"]] = np.nan
    noise = np.random.default_rng(1).normal(size=base.mu.shape)
    base["mu"][:] = TREE.aggregate(base.actual.values[:, 3:]) + noise * (base.series != "a").values
    base["actual"].loc[10:20, "c"] = np.nan
    result = dr.reconcile(base, TREE, methods=["student_t"], past_errors=True).isel(reconciler=1)
    assert (result.status == 1).all()
    assert_adds_up(result.forecast_mean, TREE)
    assert result.n_residuals.values.tolist() == [0, 0, *range(2, 61)]
    assert (result.forecast_variance.sel(series="a")[2:] == 0).all()


def test_what_it_lacks_is_refused():
    base = simulated(PAIR).assign(sigma=1.0).assign_coords(family="gaussian")
    with pytest.raises(dr.InputError, match="from residuals, and there are none"):
        last(base.drop_vars("residual"), PAIR)
    with pytest.raises(dr.InputError, match="actuals"):
        last(base.drop_vars("actual"), PAIR)
    with pytest.raises(dr.InputError, match="cannot promise"):
        dr.reconcile(base, PAIR, methods=["student_t"], nonnegative=True)
