"""The model `combined`, against its formulas written out with xarray and SciPy."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import daskrecon as dr
from tests.builders import (
    PAIR,
    TREE,
    assert_adds_up,
    dataset,
    gaussian,
    nbinom,
    poisson,
    quantiles,
    samples,
)

QUICK = {"methods": ["gaussian"], "energy_betas": [2]}
LEVELS = [0.05, 0.25, 0.5, 0.9]
MODELS = ["good", "biased", "late"]

pytestmark = pytest.mark.filterwarnings("ignore:flagged in `status`", "ignore:the data is never")


@pytest.fixture(scope="module")
def base():
    """Three simulated models. One joins late, and one lacks a series at one horizon."""
    rng = np.random.default_rng(0)
    actual = TREE.aggregate(rng.normal(50, 2, (30, 5)))
    mu = actual[:, None, None] + rng.normal(size=(30, 2, 3, 8)) + np.array([0, 0.6, 0.3])[:, None]
    mu[:12, :, 2] = mu[:, 1, 0, -1] = np.nan
    dims = ("time", "horizon", "model", "series")
    return xr.Dataset(
        {
            "mu": (dims, mu),
            "sigma": ("model", [1.0, 1.5, 2.0]),
            "actual": (("time", "series"), actual),
        },
        {
            "time": np.arange(30),
            "horizon": [1, 3],
            "model": MODELS,
            "series": list(TREE.series),
            "family": "gaussian",
        },
    )


@pytest.fixture(scope="module")
def result(base):
    return dr.reconcile(base, TREE, combine="learned", **QUICK)


@pytest.mark.parametrize(("time", "horizon"), [(0, 1), (12, 3), (14, 1), (29, 3)])
def test_learned_weights_follow_the_formula(base, result, time, horizon):
    crps = result.crps.sel(reconciler="base", model=MODELS, time=slice(time - horizon), drop=True)
    discount = 0.98 ** (time - horizon - crps.time)
    r = {}
    for group in (["T"], ["L", "R"], list(TREE.bottoms)):
        own = crps.sel(series=group)
        sums = [
            (discount * each).sum(["time", "horizon", "series"])
            for each in (own, own.mean("model").where(own.notnull()))
        ]
        n = (discount * own.notnull().any(["horizon", "series"])).sum("time")
        r[tuple(group)] = (np.log(sums[0] / sums[1]) * n / (n + 5)).fillna(0)
    forecast = base.sel(time=time, horizon=horizon)
    found = result.sel(reconciler="base", time=time, horizon=horizon)
    for group, own in r.items():
        at = {"series": list(group)}
        weights = np.exp(-5 * (own + sum(r.values()) / 3)).where(forecast.mu.sel(at).notnull())
        weights /= weights.sum("model")
        np.testing.assert_allclose(found.combination_weight.sel(at).sel(model=MODELS), weights)
        combined = found.sel(at).sel(model="combined")
        np.testing.assert_allclose(combined.forecast_mean, (weights * forecast.mu).sum("model"))
        sigma = (weights * forecast.sigma).sum("model")
        np.testing.assert_allclose(combined.forecast_variance, sigma**2)


def test_the_members_keep_their_results_and_the_combination_adds_up(base, result):
    alone = dr.reconcile(base, TREE, **QUICK)
    xr.testing.assert_equal(result.drop_vars("combination_weight").sel(model=MODELS), alone)
    assert_adds_up(result.forecast_mean.sel(reconciler="gaussian", model="combined"), TREE)
    assert result.combination_weight.sel(model="combined").isnull().all()


def test_later_actuals_change_nothing_before_them(base):
    settings = {"combine": "learned", "past_errors": True, **QUICK}
    changed = base.assign(actual=base.actual + (base.time >= 25) * base.actual)
    before, after = (dr.reconcile(each, TREE, **settings) for each in (base, changed))
    same = (before.forecast_mean == after.forecast_mean).sel(model="combined")
    assert (same.all(["reconciler", "series"]) == (base.time - base.horizon < 25)).all()


def test_neither_chunks_nor_the_order_of_models_matter(base, result):
    lazy = dr.reconcile(base.chunk(time=16, model=2), TREE, combine="learned", **QUICK)
    xr.testing.assert_identical(lazy.compute(), result)
    turned = dr.reconcile(base.isel(model=[2, 0, 1]), TREE, combine="learned", **QUICK)
    xr.testing.assert_equal(turned.sel(model=result.model), result)


def test_only_the_named_models_are_members(base):
    options = {"weights": "mean", "models": ["late", "biased"]}
    found = dr.reconcile(base, TREE, combine=options, **QUICK).sel(reconciler="base")
    expected = base.mu.sel(model=options["models"]).mean("model")
    np.testing.assert_allclose(found.forecast_mean.sel(model="combined"), expected)
    assert found.combination_weight.sel(model="good").isnull().all()


def members(*forecasts):
    """A model for each of these forecasts, which it gives for all of PAIR's series."""
    each = [dataset(dict.fromkeys(PAIR.series, forecast)) for forecast in forecasts]
    base = xr.concat(each, "model", data_vars="all", coords=["family"], join="outer")
    return base.assign_coords(model=list("abc")[: len(each)])


def scored(base, combine="mean", **settings):
    settings |= {"methods": [], "quantiles": LEVELS, "energy_betas": [2]}
    found = dr.reconcile(base, PAIR, combine=combine, **settings)
    return found.isel(reconciler=0, time=0, series=1)


DRAWS = np.random.default_rng(0).gamma(4, 2.0, 400)
MIXES = {
    "gaussians": [gaussian(10, 1), gaussian(14, 3), gaussian(9, 2)],
    "quantiles": [quantiles(LEVELS, [1.5, 3, 4, 9]), quantiles(LEVELS, [2, 2.5, 6, 7])],
    "other levels": [quantiles([0.1, 0.9], [1.5, 9]), quantiles(LEVELS, [2, 2.5, 6, 7])],
    "all kinds": [gaussian(10, 2), poisson(6), samples(DRAWS)],
    "whole draws beside a gaussian": [gaussian(10, 2), samples(DRAWS.round())],
}


@pytest.mark.parametrize("rule", ["mean", "median"])
@pytest.mark.parametrize("mix", MIXES)
def test_quantile_functions_are_averaged(mix, rule):
    found = scored(members(*MIXES[mix]), rule)
    own, combined = found.drop_sel(model="combined"), found.sel(model="combined")
    expected = getattr(own.forecast_quantile, rule)("model")
    np.testing.assert_allclose(combined.forecast_quantile, expected, rtol=3e-3)
    if rule == "mean":
        np.testing.assert_allclose(combined.forecast_mean, own.forecast_mean.mean(), rtol=1e-12)


def test_counts_stay_counts_with_the_averaged_mean():
    base = members(poisson(0.2), nbinom(3, 2), samples(DRAWS.round()))
    pmf = dr.probabilities(base, PAIR, max_count=80, method="bottom_up", combine="mean")
    pmf = pmf.sel(model="combined", series="B1", time=0).values
    assert pmf @ np.arange(81) == pytest.approx((3.2 + DRAWS.round().mean()) / 3, rel=1e-9)
    levels = (np.arange(20_000) + 0.5) / 20_000
    each = stats.poisson.ppf(levels, 0.2), stats.nbinom.ppf(levels, 2, 0.4)
    values = (sum(each) + np.quantile(DRAWS.round(), levels, method="inverted_cdf")) / 3
    shares = np.maximum(1 - np.abs(values[:, None] - np.arange(81)), 0)
    np.testing.assert_allclose(pmf, shares.mean(axis=0), atol=2e-4)


def test_equal_members_are_reconciled_as_one_is():
    base = members(*[samples(DRAWS.round()[:60])] * 2)
    found = dr.reconcile(base, PAIR, methods=["exact"], combine="mean", energy_betas=[2])
    np.testing.assert_allclose(found.forecast_mean[:, :, -1], found.forecast_mean[:, :, 0])


def test_points_give_a_point_and_take_nothing_from_a_spread():
    points = members(("point", {"mu": 4.0}), ("point", {"mu": 8.0}))
    residuals = xr.DataArray(np.resize([2.0, -2.0], 20), dims="residual_time")
    found = scored(points.assign(residual=residuals * xr.ones_like(points.mu))).isel(model=-1)
    np.testing.assert_allclose([found.forecast_mean, found.forecast_variance], [6, 4])
    found = scored(members(("point", {"mu": 4.0}), gaussian(8, 3))).isel(model=-1)
    np.testing.assert_allclose([found.forecast_mean, found.forecast_variance], [6, 9])


def test_joint_draws_keep_their_dependence():
    base = members(samples(DRAWS), samples(2 * DRAWS[::-1]))
    draws = dr.sample(base, PAIR, method="bottom_up", joint=True, combine="mean", samples=50)
    one, other = draws.sel(model="combined", time=0, series=["B1", "B2"]).values
    assert (one == other).all() and np.isclose(one[:, None], 1.5 * DRAWS).any(axis=1).all()


@pytest.mark.parametrize(
    ("change", "combine", "message"),
    [
        (lambda b: b, {"models": ["good", "biassed"]}, "no model 'biassed'. Did you mean 'biased'"),
        (lambda b: b, {"models": "good"}, "combine.models: name two models or more"),
        (lambda b: b, "best", "'learned', 'mean' or 'median'"),
        (lambda b: b.isel(model=[1]), "mean", "needs two models or more"),
        (lambda b: b.isel(model=1, drop=True), "mean", "needs two models or more"),
        (lambda b: b.assign_coords(model=["a", "b", "combined"]), "mean", "already has a model"),
        (lambda b: b.assign(sigma=-b.sigma), "learned", "model good: sigma is -1"),
    ],
)
def test_refusals(base, change, combine, message):
    with pytest.raises(dr.InputError, match=message):
        dr.reconcile(change(base), TREE, combine=combine, **QUICK)
