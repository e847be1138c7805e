import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import daskrecon as dr
from daskrecon.cli import main
from daskrecon.distributions.random import fill_gamma
from tests.builders import (
    PAIR,
    TREE,
    assert_adds_up,
    dataset,
    gaussian,
    nbinom,
    poisson,
    reconciled,
)

HISTORY = {"name": "proportions", "shares": "history"}
MEAN_SHARE = {"name": "proportions", "shares": "mean_share"}
MEANS = {"T": 60, "L": 10, "R": 20, "e": 10, "a": 1, "b": 3, "c": 8, "d": 2}

pytestmark = pytest.mark.filterwarnings("ignore:flagged in", "ignore:no actual is for")


def with_history(actuals, top, hierarchy=PAIR, forecast=1):
    """Actuals of the bottoms, time × bottom, and the top's forecast for the last times."""
    actuals = np.vstack([actuals, np.full(len(hierarchy.bottoms), np.nan)])
    base = dataset({hierarchy.uppers[0]: top}, times=len(actuals))
    base["mu"] = base.mu.where(base.time >= len(actuals) - forecast)
    actual = xr.DataArray(actuals, {"time": base.time, "series": list(hierarchy.bottoms)})
    base = base.reindex(series=list(hierarchy.series), fill_value={"family": ""})
    return base.assign(actual=actual)


def last(base, method, hierarchy=PAIR, **settings):
    return dr.reconcile(base, hierarchy, methods=[method], **settings).isel(reconciler=1, time=-1)


@pytest.mark.parametrize("family", [poisson, lambda mu: gaussian(mu, 2)])
@pytest.mark.parametrize(
    ("level", "bottoms"),
    [
        (0, {"a": 3.75, "b": 11.25, "c": 24, "d": 6, "e": 15}),
        (1, {"a": 2.5, "b": 7.5, "c": 16, "d": 4, "e": 10}),
    ],
)
def test_forecast_shares_go_down_level_by_level(family, level, bottoms):
    method = {"name": "proportions", "level": level}
    base = dataset({name: family(mu) for name, mu in MEANS.items()})
    result = dr.reconcile(base, TREE, methods=[method]).isel(time=0)
    expected = TREE.aggregate([bottoms[name] for name in TREE.bottoms])
    np.testing.assert_allclose(result.forecast_mean[1], expected)
    kept = result.forecast_quantile.sel(series=["L", "R", "e"] if level else ["T"])
    np.testing.assert_array_equal(kept[0], kept[1])

    draws = dr.sample(base, TREE, method=method, samples=20_000).isel(time=0)
    assert_adds_up(draws, TREE)
    error = np.sqrt(result.forecast_variance[1] / 20_000)
    assert (abs(draws.mean("sample") - expected) < 4.5 * error).all()


def test_poisson_children_get_the_multinomial_split():
    base = dataset({"U": poisson(12), "B1": poisson(1), "B2": poisson(2)})
    found = dr.probabilities(base, PAIR, max_count=30, method="proportions").isel(time=0)
    expected = stats.poisson.pmf(np.arange(31), [[12], [4], [8]])
    assert (abs(found - expected) <= 4.5 * np.sqrt(expected / 1e5) + 3e-5).all()


def test_overdispersed_children_get_a_wider_split():
    """Negative binomials with one ratio of variance to mean split a total beta-binomially."""
    forecasts = {"U": poisson(40), "B1": nbinom(6, 2), "B2": nbinom(18, 6)}
    totals = np.arange(1, 120)
    within = stats.poisson.pmf(totals, 40) @ stats.betabinom.var(totals, 2, 6)
    variance = reconciled(forecasts, PAIR, "proportions").forecast_variance[1]
    assert variance == pytest.approx(within + 40 / 16, rel=4.5 * np.sqrt(3 / 8192))


def test_an_upper_with_no_forecast_counts_by_its_children_and_zeros_share_evenly():
    forecasts = {
        name: poisson(mu) for name, mu in (MEANS | {"c": 0, "d": 0}).items() if name != "L"
    }
    means = reconciled(forecasts, TREE, "proportions").forecast_mean.sel(series=list("abcde"))
    np.testing.assert_allclose(means, np.array([1, 3, 10, 10, 10]) * 60 / 34)


def test_negative_means_give_negative_shares_unless_nonnegative():
    forecasts = {"U": gaussian(1, 2), "B1": gaussian(-2, 1), "B2": gaussian(6, 1)}
    np.testing.assert_allclose(
        reconciled(forecasts, PAIR, "proportions").forecast_mean, [1, -0.5, 1.5]
    )
    result = reconciled(forecasts, PAIR, "proportions", nonnegative=True)
    floored = stats.norm.cdf(0.5) + 2 * stats.norm.pdf(0.5)
    np.testing.assert_allclose(result.forecast_mean, [floored, 0, floored])
    assert result.forecast_quantile.min() == 0


@pytest.mark.parametrize(("method", "share"), [(HISTORY, 7 / 30), (MEAN_SHARE, 0.2)])
def test_historical_shares_need_no_forecast_of_a_bottom(method, share):
    base = with_history([[1, 9], [0, 0], [6, 14]], gaussian(30, 1))
    result = last(base, method)
    assert (result.status, result.n_residuals) == (1, 3)
    np.testing.assert_allclose(result.forecast_mean, [30, 30 * share, 30 - 30 * share])
    with pytest.raises(dr.InputError, match="no forecast at all for the bottom"):
        dr.reconcile(base, PAIR, methods=[method, "gaussian"])


@pytest.mark.parametrize("method", [HISTORY, MEAN_SHARE])
def test_gaps_in_the_history_do_not_tilt_the_shares(method):
    gaps = [[5, np.nan], [5, 15], [np.nan, 15], [5, np.nan]]
    means = last(with_history(gaps, poisson(8)), method).forecast_mean
    np.testing.assert_allclose(means, [8, 2, 6])
    for unknown in ([[0, 0]], [[np.nan, np.nan]], [[5, np.nan]]):
        result = last(with_history(unknown, gaussian(8, 0)), method)
        np.testing.assert_allclose(result.forecast_mean, [8, 4, 4])
        assert result.n_residuals == (unknown == [[0, 0]])
        assert result.forecast_variance[1] == pytest.approx(64 / 12, rel=0.05)  # a uniform share


@pytest.mark.parametrize("counts", [False, True])
def test_the_intervals_hold_simulated_actuals_whose_shares_vary(counts):
    rng, shape = np.random.default_rng(0), np.array([2, 30, 5, 10, 50])
    shares = rng.dirichlet(shape, 500)
    if counts:
        actuals, top = rng.multinomial(rng.poisson(2000, 500), shares), poisson(2000)
    else:
        actuals, top = rng.normal(2000, 20, (500, 1)) * shares, gaussian(2000, 20)
    base = with_history(actuals, top, TREE, forecast=401)
    result = dr.reconcile(base, TREE, methods=[HISTORY], samples=1000, energy_betas=[2])
    held = result.covered[1].mean(["time", "coverage"])
    np.testing.assert_allclose(held, 0.9, atol=3.5 * np.sqrt(0.09 / 400))


def test_it_never_looks_ahead_and_chunks_do_not_matter():
    actuals = np.random.default_rng(1).gamma(5, size=(11, 2))
    base = with_history(actuals, gaussian(10, 1), forecast=12)
    base["mu"] = base.mu.expand_dims(horizon=[1, 3])
    changed = base.assign(actual=base.actual.where(base.time < 6, 2 + base.actual))
    before, after, chunked = (
        dr.reconcile(given, PAIR, methods=[HISTORY], samples=100).compute()
        for given in (base, changed, base.chunk(time=5, horizon=1))
    )
    same = (before.forecast_quantile == after.forecast_quantile)[1].all(
        ["series", "quantile_level"]
    )
    assert (same == (base.time - base.horizon < 6)).all()
    xr.testing.assert_identical(chunked, before)


def test_a_nightly_job_takes_in_new_and_revised_actuals(tmp_path, client):
    files = {name: tmp_path / f"{name}.csv" for name in ("forecasts", "actuals", "hierarchy")}
    files["hierarchy"].write_text("parent,child\nT,a\nT,b\n")
    config = {name: str(path) for name, path in files.items()}
    config |= {"methods": [HISTORY], "chunk": 1}
    for time, actuals, expected in [
        (3, "1,5,15\n2,6,18", [7.5]),
        (4, "1,5,15\n3,19,7", [7.5, 90 / 7]),
        (4, "1,16,4\n3,19,7", [15, 123 / 7]),
    ]:
        files["forecasts"].write_text(f"time,series,mu,sigma\n{time},T,30,1\n")
        files["actuals"].write_text(f"time,a,b\n{actuals}\n")
        result = dr.run(config, client=client, output=tmp_path / "result.zarr")
        np.testing.assert_allclose(result.forecast_mean[1, 2:].sel(series="a"), expected)

    chart = tmp_path / "chart.png"
    told = CliRunner().invoke(
        main, ["explain", str(tmp_path / "result.zarr"), "--time", "4", "--output", str(chart)]
    )
    assert "at least 3 past actuals" in told.output
    assert chart.exists()


@pytest.mark.parametrize(
    ("method", "lacking", "message"),
    [
        ({"name": "proportions", "level": 3}, "", "the lowest level is 2"),
        ({"name": "proportions", "level": 1}, "L", "'L' has no forecast"),
        (HISTORY, "", "proportions needs actuals"),
    ],
)
def test_refusals(method, lacking, message):
    with pytest.raises(dr.InputError, match=message):
        reconciled({name: poisson(2) for name in MEANS if name != lacking}, TREE, method)


@pytest.mark.parametrize("shape", [0.05, 0.9, 1.0, 40.0])
def test_gamma_draws(shape):
    draws = np.empty(20_000)
    fill_gamma(np.uint64(3), shape, draws)
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize(
    ("shares", "theirs"),
    [
        ("forecast", "forecast_proportions"),
        ("history", "proportion_averages"),
        ("mean_share", "average_proportions"),
    ],
)
def test_the_means_match_hierarchicalforecast(shares, theirs, level):
    methods = pytest.importorskip("hierarchicalforecast.methods")
    rng = np.random.default_rng(2)
    keys = pd.DataFrame({"state": list("AAABBCCCC"), "city": list("abcdefghi")})
    tree = dr.Hierarchy.from_keys(keys, [[], ["state"], ["state", "city"]])
    past, mu = (
        tree.aggregate(rng.gamma(4, size=(300, 9)) * np.arange(1, 10)),
        rng.uniform(5, 50, 13),
    )
    summing = tree.aggregate(np.eye(9)).T
    tags = {str(depth): np.flatnonzero(tree.level == depth) for depth in range(3)}
    peer = methods.MiddleOut("1", theirs) if level else methods.TopDown(theirs)
    expected = peer.fit_predict(S=summing, y_hat=mu[:, None], tags=tags, y_insample=past.T)["mean"]

    base = dataset(
        {name: gaussian(m, 1) for name, m in zip(tree.series, mu, strict=True)}, times=301
    )
    base["mu"] = base.mu.where(base.time == 300)
    base["actual"] = ("time", "series"), np.vstack([past, np.full(13, np.nan)])
    found = last(base, {"name": "proportions", "shares": shares, "level": level}, tree, samples=100)
    np.testing.assert_allclose(found.forecast_mean, expected.ravel(), rtol=1e-10)


def test_a_dated_hierarchy_shares_among_the_bottoms_that_exist():
    dates = {"valid_from": [None, None, 2], "valid_to": [None, 2, None]}
    hierarchy = dr.Hierarchy.from_edges(
        pd.DataFrame({"parent": "T", "child": list("abc"), **dates})
    )
    # The zeros of c before it exists are no part of its history.
    base = with_history([[1, 3, 0], [1, 3, 0], [1, 3, 4]], gaussian(60, 1), hierarchy, forecast=3)
    means = dr.reconcile(base, hierarchy, methods=[HISTORY]).forecast_mean[1, 1:]
    expected = [[15, 45, np.nan], [10, 30, 20], [12, np.nan, 48]]
    np.testing.assert_allclose(means.sel(series=list("abc")), expected)
