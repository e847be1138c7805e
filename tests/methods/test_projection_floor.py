"""Projection's floor must not move a mean. The means here are those of the draws themselves."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import daskrecon as dr
from daskrecon.methods.projection import sampler
from tests.builders import PAIR, assert_adds_up, dataset, gaussian, poisson, reconciled, samples

pytestmark = pytest.mark.filterwarnings("ignore:.*may be their total")


def grid(levels, **sizes):
    codes = np.indices(list(sizes.values())).reshape(len(sizes), -1)
    keys = {name: [f"{name}{code}" for code in row] for name, row in zip(sizes, codes, strict=True)}
    return dr.Hierarchy.from_keys(keys, [list(level) for level in levels])


HIERARCHIES = {
    "flat": grid(["", "i"], i=30),
    "threes": grid(["", "g", "gi"], g=10, i=3),
    "binary": grid(["", "a", "ab", "abc", "abcd", "abcde"], a=2, b=2, c=2, d=2, e=2),
    "crossed": grid(["", "s", "i", "si"], s=4, i=15),
}


def base_of(hierarchy, family, mean, variance):
    spread = {"sigma": np.sqrt(variance)}
    if family == "nbinom":
        spread = {"size": mean**2 / (variance - mean)}
    variables = {k: (("time", "series"), v[None]) for k, v in ({"mu": mean} | spread).items()}
    return xr.Dataset(variables, {"time": [0], "series": list(hierarchy.series), "family": family})


def coherent(hierarchy, family, with_fast):
    """Independent slow items, of which every fifth may be fast, and their sums."""
    mean = np.resize([0.05, 0.5, 0.3, 0.35, 20 if with_fast else 0.3], len(hierarchy.bottoms))
    mean, variance = (mean / 3, mean / 2) if family == "nbinom" else (mean, 1 + 0.7 * mean)
    mean, variance = hierarchy.aggregate(mean), hierarchy.aggregate(variance)
    return base_of(hierarchy, family, mean, variance), mean, np.sqrt(variance)


def draws_of(base, hierarchy, n, **options):
    method = {"name": "projection", **options}
    found = dr.sample(base, hierarchy, method=method, samples=n, nonnegative=True)
    assert_adds_up(found, hierarchy)
    assert found.min() == 0
    return found.values[0]


def assert_means(draws, expected):
    """The floor's factors come from a quarter as many draws, which adds their error."""
    error = draws.std(axis=1) * np.sqrt(5 / draws.shape[1])
    assert (abs(draws.mean(axis=1) - expected) <= 4.5 * error + 1e-9).all()


@pytest.mark.parametrize("name", HIERARCHIES)
@pytest.mark.parametrize("family", ["gaussian", "nbinom"])
@pytest.mark.parametrize("with_fast", [False, True])
def test_forecasts_that_add_up_keep_their_means_and_the_total_its_spread(name, family, with_fast):
    hierarchy = HIERARCHIES[name]
    base, mean, sigma = coherent(hierarchy, family, with_fast)
    draws, top = draws_of(base, hierarchy, 40_000), hierarchy.level.argmin()
    is_bottom = np.arange(mean.size) >= len(hierarchy.uppers)
    slow, fast = is_bottom & (mean < 1), is_bottom & (mean > 1)
    assert_means(draws, mean)
    assert draws[slow].mean() == pytest.approx(mean[slow].mean(), rel=0.03)
    assert draws[top].std() == pytest.approx(sigma[top], rel=0.2)
    np.testing.assert_allclose(draws[fast].std(axis=1), sigma[fast], rtol=0.1)
    assert ((draws[slow] == 0).mean(axis=1) > 0.3).all()  # so their intervals hold an actual of 0
    assert family == "gaussian" or (draws % 1 == 0).all()
    stored = dr.reconcile(base, hierarchy, methods=["projection"], nonnegative=True)
    np.testing.assert_allclose(stored.forecast_mean[1, 0], mean, rtol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "nbinom"])
@pytest.mark.parametrize(("name", "level"), [("crossed", 0), ("threes", 1)])
def test_slow_items_under_kept_uppers_keep_their_means(family, name, level):
    hierarchy = HIERARCHIES[name]
    base, mean, _ = coherent(hierarchy, family, True)
    if level:  # a kept Gaussian near 0 is max(0, X), so give each group a fast item
        mean = hierarchy.aggregate(np.resize([0.1, 0.3, 30], 30))
        base = base_of(hierarchy, family, mean, 1.2 * mean + (family == "gaussian"))
    draws = draws_of(base, hierarchy, 20_000, keep={"level": level})
    assert_means(draws, mean)
    assert ((draws[mean < 1] == 0).mean(axis=1) > 0.3).all()


@pytest.mark.parametrize("weights", ["ols", "variance", "shrink"])
def test_the_means_are_the_non_negative_projection(weights):
    hierarchy, rng = HIERARCHIES["crossed"], np.random.default_rng(0)
    base, mean, sigma = coherent(hierarchy, "gaussian", True)
    base["mu"] = base.mu * np.where(hierarchy.level == hierarchy.level.max(), 1, 0.7)
    errors = rng.normal(size=(30, mean.size)) + rng.normal(size=(30, 1))
    base["residual"] = ("residual_time", "series"), errors
    if weights == "shrink":
        expected = dr.reconcile(base, hierarchy, methods=["gaussian"], nonnegative=True)
        expected = expected.forecast_mean.values[1, 0]
    else:
        unit = 1 / sigma if weights == "variance" else np.ones(mean.size)
        summing = hierarchy.aggregate(np.eye(len(hierarchy.bottoms))).T
        expected = summing @ optimize.nnls(unit[:, None] * summing, unit * base.mu.values[0])[0]
    assert (expected == 0).any()
    method = {"name": "projection", "weights": weights}
    stored = dr.reconcile(base, hierarchy, methods=[method], nonnegative=True)
    np.testing.assert_allclose(stored.forecast_mean[1, 0], expected, atol=1e-6)
    assert_means(draws_of(base, hierarchy, 20_000, weights=weights), expected)


def test_a_continuous_bottom_beside_counts_may_stay_negative():
    forecasts = {"U": gaussian(-6, 1), "B1": poisson(0.5), "B2": gaussian(1, 1)}
    method = {"name": "projection", "weights": "ols"}
    draws = dr.sample(dataset(forecasts), PAIR, method=method, samples=4000).values[0]
    assert_means(draws, [-2.5, 0, -2.5])


def test_joint_draws_keep_their_mean_and_are_untouched_if_they_need_no_floor():
    values = np.random.default_rng(0).normal(0.5, 1, (2, 500))
    for bottoms in (values, np.maximum(values, 0)):
        given = PAIR.aggregate(bottoms.T).T
        forecasts = {name: samples(row) for name, row in zip(PAIR.series, given, strict=True)}
        found = reconciled(forecasts, PAIR, "projection", joint=True, nonnegative=True)
        np.testing.assert_allclose(found.forecast_mean, given.mean(axis=1))
    np.testing.assert_allclose(found.forecast_variance, given.var(axis=1))


def test_many_counts_in_single_precision_agree_with_double(monkeypatch):
    hierarchy = grid(["", "s", "i", "si"], s=10, i=400)
    base, mean, _ = coherent(hierarchy, "nbinom", True)
    used, fits = [], sampler.Sampler._fits_single
    monkeypatch.setattr(
        sampler.Sampler, "_fits_single", lambda *given: used.append(fits(*given)) or used[-1]
    )
    single = draws_of(base, hierarchy, 1024)
    assert used == [True] and single.dtype == float and (single % 1 == 0).all()
    assert_means(single[: len(hierarchy.uppers)], mean[: len(hierarchy.uppers)])
    monkeypatch.setattr(sampler, "_MANY_SERIES", np.inf)
    double = draws_of(base, hierarchy, 1024)
    for group in (mean < 0.02, mean < 1, mean > 1):
        assert_means(single[group].sum(axis=0)[None], mean[group].sum())
        variances = [draws[group].var(axis=1).mean() for draws in (single, double)]
        assert variances[0] == pytest.approx(variances[1], rel=0.1)


@pytest.mark.parametrize("method", ["bottom_up", "importance", "top_down", "proportions"])
def test_the_methods_whose_floor_raises_slow_items_say_so(method):
    hierarchy, mean = HIERARCHIES["flat"], np.append(np.full(29, 0.3), 20)
    mean, variance = hierarchy.aggregate(mean), hierarchy.aggregate(1 + 0.7 * mean)
    for level, is_near_zero in ((1, True), (10, False)):
        base = base_of(hierarchy, "gaussian", level * mean, variance)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = dr.reconcile(base, hierarchy, methods=[method], nonnegative=True, samples=4000)
        slow = found.forecast_mean.values[1, 0][mean < 1].mean()
        warned = any("will forecast too much" in str(w.message) for w in caught)
        assert warned == (slow > 1.1 * 0.3 * level) == (is_near_zero and method != "proportions")
