"""`sample_paths` on simulated forecasts whose sums over horizons are known in closed form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, signal

import daskrecon as dr
from tests.builders import assert_adds_up
from tests.job.helpers import EDGES, simulate

CHILDREN = {"all": ["north", "south"], "north": "ab", "south": "cd"}
SHOPS = dr.Hierarchy.from_edges([(up, child) for up in CHILDREN for child in CHILDREN[up]])
SUMS = np.vstack([SHOPS.matrix.toarray(), np.eye(4)])
SCALE, H = np.array([1.0, 2.0, 0.5, 3.0]), 7
RESPONSES = {
    "random walk": np.ones(H),
    "AR(1)": 0.7 ** np.arange(H),
    "white noise": np.eye(H)[0],
    "smoothing": np.array([1.0, *[0.3] * (H - 1)]),
}


def across_horizons(psi):
    lower = np.tril(linalg.toeplitz(psi))
    return lower @ lower.T


def one_origin(sigma, mu=100.0, **coords):
    """`sigma` is horizon × series. The means add up."""
    means = np.broadcast_to(SUMS.sum(axis=1) * mu, sigma.shape)
    variables = {"mu": (("time", "series"), means), "sigma": (("time", "series"), sigma)}
    labels = {"time": 1 + np.arange(len(sigma)), "series": list(SHOPS.series), "family": "gaussian"}
    return xr.Dataset(variables, labels | coords)


def between_series(rho):
    return SUMS @ (np.outer(SCALE, SCALE) * (rho + (1 - rho) * np.eye(4))) @ SUMS.T


def spread_of_sums(paths):
    return paths.sum("horizon", skipna=False).std("sample").values.squeeze()


@pytest.mark.parametrize("rho", [0.0, 0.5])
@pytest.mark.parametrize("process", RESPONSES)
def test_sums_over_horizons_have_the_spread_of_the_process(process, rho):
    horizons, series = across_horizons(RESPONSES[process]), between_series(rho).diagonal()
    sigma = np.sqrt(np.outer(horizons.diagonal(), series))
    paths = dr.sample_paths(one_origin(sigma), SHOPS, draws=30_000)
    assert paths.dims == ("origin", "horizon", "series", "sample")
    assert paths.horizon.values.tolist() == paths.time.values[0].tolist() == [*range(1, H + 1)]
    assert_adds_up(paths, SHOPS)
    np.testing.assert_allclose(spread_of_sums(paths), np.sqrt(horizons.sum() * series), rtol=0.02)
    np.testing.assert_allclose(paths[0].std("sample"), sigma, rtol=0.02)


def test_each_series_keeps_its_own_process():
    each = (
        np.array([across_horizons(psi) for psi in RESPONSES.values()]) * SCALE[:, None, None] ** 2
    )
    sigma = np.sqrt(each.diagonal(axis1=1, axis2=2).T @ SUMS.T)
    paths = dr.sample_paths(one_origin(sigma), SHOPS, draws=30_000)
    truth = np.sqrt(SUMS @ each.sum(axis=(1, 2)))
    np.testing.assert_allclose(spread_of_sums(paths), truth, rtol=0.02)


def test_residuals_do_not_tie_the_horizons_together():
    horizons, series = across_horizons(RESPONSES["AR(1)"]), between_series(0.5)
    base = one_origin(np.sqrt(np.outer(horizons.diagonal(), series.diagonal())))
    residuals = np.random.default_rng(0).multivariate_normal(np.zeros(7), series, 40)
    base["residual"] = ("residual_time", "series"), residuals
    method = {"name": "projection", "dependence": "errors"}
    paths = dr.sample_paths(base, SHOPS, method=method, draws=30_000)
    truth = paths[0, 0].std("sample") * np.sqrt(horizons.sum())
    np.testing.assert_allclose(spread_of_sums(paths), truth, rtol=0.02)


def backtest(n_origins, phi=0.9):
    """Errors that persist as an AR(1) across horizons, under a σ that does not show it."""
    rng, size = np.random.default_rng(1), n_origins + 3
    shocks = rng.normal(size=(size + 100, 4)) * SCALE * np.sqrt(1 - phi**2)
    actual = 100 + signal.lfilter([1.0], [1.0, -phi], shocks, axis=0)[100:]
    base = one_origin(np.tile(np.sqrt(between_series(0).diagonal()), (size, 1)))
    base = base.expand_dims(horizon=[1, 2, 3])
    origin = base.time - base.horizon
    base = base.where((origin >= 0) & (origin < n_origins))
    return base.assign(actual=(("time", "series"), actual @ SUMS.T))


@pytest.mark.parametrize("dependence", ["implied", "errors"])
def test_persistence_is_learned_from_earlier_origins(dependence):
    base, method = backtest(300, phi=0.6), {"name": "projection", "dependence": dependence}
    paths = dr.sample_paths(base, SHOPS, method=method, draws=5000, past_errors=True)
    assert paths.origin.values.tolist() == [299]
    ratio = spread_of_sums(paths) / paths[0, 0].std("sample")
    # Independent horizons would give 1.73. The tolerance is that of learning from 250 origins.
    np.testing.assert_allclose(ratio, np.sqrt(3 + 4 * 0.6 + 2 * 0.36), rtol=0.07)


def test_the_top_can_persist_although_its_parts_hardly_do():
    base, rng, top = backtest(300), np.random.default_rng(3), SCALE / np.linalg.norm(SCALE)
    scores = rng.normal(size=(303, 4))
    lasting = signal.lfilter([0.6], [1.0, -0.8], rng.normal(size=303))
    scores += np.outer(lasting - scores @ top, top)
    base["actual"] = ("time", "series"), (100 + scores * SCALE) @ SUMS.T
    paths = dr.sample_paths(base, SHOPS, draws=10_000)
    np.testing.assert_allclose(paths[0, 2].std("sample"), base.sigma.max(["time", "horizon"]), 0.03)
    ratio = spread_of_sums(paths)[0] / np.linalg.norm(SCALE)
    assert ratio == pytest.approx(np.sqrt(3 + 4 * 0.8 + 2 * 0.64), rel=0.05)


@pytest.mark.parametrize("past_errors", [False, True])
def test_nothing_after_the_origin_changes_its_paths(past_errors):
    base, settings = backtest(40), {"draws": 50, "past_errors": past_errors}
    paths = dr.sample_paths(base, SHOPS, origin="all", **settings)
    assert paths.origin.values.tolist() == [*range(40)]
    known = base.assign(actual=base.actual.where(base.time <= 30))
    for name in ("mu", "sigma"):
        known[name] = known[name].where(base.time - base.horizon <= 30)
    xr.testing.assert_equal(dr.sample_paths(known, SHOPS, **settings), paths.sel(origin=[30]))
    known["actual"] = known.actual.where(base.time != 30, base.mu.max(["time", "horizon"]))
    assert not dr.sample_paths(known, SHOPS, **settings).equals(paths.sel(origin=[30]))


@pytest.mark.parametrize("keep", [None, ["all"]])
def test_each_horizon_has_the_distribution_of_projection(keep):
    mu = np.outer([1.0, 2.0, 1.5], SUMS @ [0.2, 3.0, 0.6, 8.0]) * [1.3, 1, 0.9, 1, 1, 1, 1]
    base = one_origin(mu, family="nbinom").drop_vars("sigma")
    base = base.assign(mu=(("time", "series"), mu), size=3.0)
    method = {"name": "projection", "keep": keep, "draws": 20_000}
    paths = dr.sample_paths(base, SHOPS, method=method, draws=20_000)[0]
    assert (paths % 1 == 0).all()
    assert paths.min() == 0
    assert_adds_up(paths, SHOPS)
    result = dr.reconcile(base, SHOPS, methods=[method]).sel(reconciler="projection")
    sigma = np.sqrt(result.forecast_variance.values)
    gap = paths.mean("sample").values - result.forecast_mean.values
    assert (np.abs(gap) < 4.5 * sigma * np.sqrt(2 / 20_000)).all()
    np.testing.assert_allclose(paths.std("sample"), sigma, rtol=0.05)


def test_a_series_that_is_launched_between_horizons():
    edges = pd.DataFrame({"parent": "all", "child": ["b", "c", "a"], "valid_from": [None, None, 3]})
    shops, time = dr.Hierarchy.from_edges(edges), xr.DataArray([1, 2, 3, 4], dims="time")
    base = xr.Dataset({"sigma": np.sqrt(time)}, {"time": time, "series": ["a", "b", "c"]})
    base = base.assign(mu=xr.DataArray([5.0, 6, 7], dims="series")).assign_coords(family="gaussian")
    base = base.where((base.series != "a") | (base.time >= 3))
    paths = dr.sample_paths(base, shops, draws=20_000)[0]
    assert paths.sel(series="a").notnull().all("sample").values.tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose(paths.sel(series="all"), paths.drop_sel(series="all").sum("series"))
    np.testing.assert_allclose(spread_of_sums(paths.sel(series=["b", "c"])), 30**0.5, rtol=0.02)


def test_given_trajectories_come_back_under_their_ids():
    walks = np.random.default_rng(2).poisson(3, (3, 4, 70)).cumsum(axis=0)
    given = xr.DataArray(
        np.einsum("sb,hbn->hsn", SUMS, walks),
        {"time": [1, 2, 3], "series": list(SHOPS.series), "sample": [f"s{n}" for n in range(70)]},
    )
    given.loc[{"time": 2, "sample": "s5"}] = np.nan
    base = given.to_dataset(name="sample_value").assign_coords(family="samples")
    paths = dr.sample_paths(base, SHOPS, joint=True)[0]
    np.testing.assert_array_equal(paths.sel(sample=given["sample"]), given)


def test_a_horizon_that_fails_is_missing_from_every_path():
    sigma = np.ones((3, 7))
    sigma[1] = 0
    base = one_origin(sigma).copy(deep=True)
    base["mu"] = base.mu + (base.series == "all")
    with pytest.warns(dr.DaskreconWarning, match="NaN at some horizon .* origin 0"):
        paths = dr.sample_paths(base, SHOPS, draws=1500)[0]
    assert paths.count(["series", "sample"]).values.tolist() == [10_500, 0, 10_500]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"method": "gaussian"}, "only projection has paths"),
        ({"origin": 99}, "none is 99. There are 5 origins from 0 to 4"),
        ({"origin": "soon"}, "not a time"),
        ({"origin": []}, "at least one"),
        ({"draws": 0}, "draws"),
        ({"draws": 10**7, "origin": "all"}, "past the limit"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(dr.InputError, match=message):
        dr.sample_paths(backtest(5), SHOPS, **given)


def test_forecasts_that_do_not_say_their_origin_are_refused():
    base = backtest(5)
    with pytest.raises(dr.InputError, match="horizons are text"):
        dr.sample_paths(base.assign_coords(horizon=["a", "b", "c"]), SHOPS)
    with pytest.raises(dr.InputError, match="origin of its own"):
        dr.sample_paths(base.isel(horizon=0, drop=True), SHOPS, past_errors=True)
    with pytest.raises(dr.InputError, match="more than one time"):
        dr.sample_paths(base.assign(origin=0), SHOPS)
    with pytest.raises(dr.InputError, match="too little to draw from"):
        dr.sample_paths(dr.reconcile(base, SHOPS, methods=[]))


def test_a_later_root_changes_no_earlier_path():
    forecasts, actuals = simulate(8, horizon=[1, 2])
    base = dr.read_forecasts(forecasts, actuals)
    edges = pd.DataFrame([*EDGES, ("world", "all")], columns=["parent", "child"])
    edges["valid_from"] = [None, None, "2024-01-08"]
    before, after = (
        dr.sample_paths(base, dr.Hierarchy.from_edges(given), origin="2024-01-05", draws=50)
        for given in (EDGES, edges)
    )
    np.testing.assert_array_equal(after.sel(series=before["series"]), before)
