"""Slow items: counts from means and spreads, and means beside quantiles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import daskrecon as dr
from daskrecon.core.flags import Status
from tests.tables.helpers import refusal

Z = stats.norm.ppf(0.95)
PAIR = dr.Hierarchy.from_edges([("total", "a"), ("total", "b")])
MU, SIGMA = np.array([0.3, 4.0, 4.3]), np.array([1.1, 1.5, 3.0])
KEYS = pd.DataFrame({"ds": 1, "unique_id": ["a", "b", "total"]})


def base_moments(base, hierarchy=PAIR, **settings):
    result = dr.reconcile(base, hierarchy, methods=["bottom_up"], samples=100, **settings)
    result = result.sel(reconciler="base").sortby("series").squeeze()
    return result.forecast_mean.values, result.forecast_variance.values


def wide(values, names=("a", "b", "total")):
    return pd.DataFrame([values], pd.Index([1], name="time"), names)


@pytest.mark.parametrize(
    "table",
    [
        KEYS.assign(mu=MU, sigma=SIGMA),
        KEYS.assign(M=MU, **{"M-lo-90": MU - Z * SIGMA, "M-hi-90": MU + Z * SIGMA}),
        KEYS.assign(M=MU, **{"M-lo-90": (MU - Z * SIGMA).clip(0), "M-hi-90": MU + Z * SIGMA}),
        KEYS.assign(M=MU, **{"M-loc": MU, "M-scale": SIGMA}),
        KEYS.assign(mean=MU, q05=MU - Z * SIGMA, q95=MU + Z * SIGMA),
        {"mu": wide(MU), "sigma": wide(SIGMA[::-1], ("total", "b", "a"))},
    ],
)
def test_the_family_nbinom_keeps_the_mean_and_the_variance(table):
    base = dr.read_forecasts(table, family="nbinom")
    assert set(base.family.values) == {"nbinom"}
    assert_allclose(base_moments(base), [MU, [1.21, 4.0, 9.0]])  # b is narrower than a Poisson


def test_a_mean_of_zero_or_less_is_almost_surely_zero_but_can_move():
    base = dr.read_forecasts(KEYS.assign(mu=[-0.4, 0, 0.01], sigma=[1e3, 0, 0]), family="nbinom")
    mean, variance = base_moments(base)
    assert ((mean[:2] > 0) & (mean[:2] < 1e-3) & (variance[:2] > 0)).all()
    assert dr.reconcile(base, PAIR, methods=["exact"]).status.max() == Status.ok
    assert "row 2" in refusal(KEYS.assign(mu=1, sigma=[1, -1, 1]), family="nbinom")
    assert "do not give" in refusal(
        KEYS.assign(**{"M-lo-80": 0, "M-median": 0, "M-hi-80": 2}), family="nbinom"
    )


@pytest.mark.parametrize("table", [KEYS.assign(mu=MU), KEYS.assign(M=MU), wide(MU)])
def test_points_take_their_variance_from_residuals(table):
    residuals = pd.DataFrame(
        {"time": [0, 1], **{n: [s, -s] for n, s in wide(SIGMA).iloc[0].items()}}
    )
    base = dr.read_forecasts(table, residuals=residuals, family="nbinom")
    assert_allclose(base_moments(base), [MU, [1.21, 4.0, 9.0]])
    for without in (None, residuals.drop(columns="b")):
        with pytest.raises(dr.InputError, match=r"has only a mean.*`family: poisson`"):
            base_moments(dr.read_forecasts(table, residuals=without, family="nbinom"))


def backtest(n_times):
    sales = np.random.default_rng(0).negative_binomial(0.3, 0.3, (n_times, 2))
    actual = np.column_stack([sales, sales.sum(axis=1)])
    keys = pd.MultiIndex.from_product([range(n_times), KEYS.unique_id], names=["time", "series"])
    return pd.DataFrame({"mu": [0.7, 0.7, 1.4] * n_times, "y": actual.ravel()}, keys), actual


def test_points_take_their_variance_from_the_errors_before_them():
    table, actual = backtest(12)
    mean, variance = base_moments(dr.read_forecasts(table, family="nbinom"), past_errors=True)
    assert_allclose(variance[:2], mean[:2])
    assert_allclose(variance[-1], np.maximum(((actual - mean)[:-1] ** 2).mean(axis=0), mean[-1]))


def test_gaussians_for_slow_counts_get_a_suggestion():
    table = backtest(12)[0].assign(sigma=1.5)
    with pytest.warns(dr.DaskreconWarning, match="100% of the forecasts.*`family: nbinom`"):
        base_moments(dr.read_forecasts(table))
    base_moments(dr.read_forecasts(table.assign(y=table.y * 1.5)))
    base_moments(dr.read_forecasts(table.assign(sigma=0.3)))
    base_moments(dr.read_forecasts(table, family="nbinom"))


def slow_items():
    """Ten items that each sell 6 units with probability 0.08, and their total."""
    levels, names = np.arange(1, 10) / 10, ["total", *(f"i{i}" for i in range(10))]
    deciles = 6 * stats.binom.ppf(levels, np.array([10] + [1] * 10)[:, None], 0.08)
    keys = pd.DataFrame({"item_id": names, "timestamp": 1, "mean": [4.8] + [0.48] * 10})
    hierarchy = dr.Hierarchy.from_edges([("total", name) for name in names[1:]])
    return keys.join(pd.DataFrame(deciles, columns=levels.astype(str))), hierarchy


@pytest.mark.parametrize("counts", [None, False])
def test_a_mean_beside_deciles_of_zero_goes_into_the_tail(counts):
    table, hierarchy = slow_items()
    base = dr.read_forecasts(table)
    assert_allclose(base_moments(base, hierarchy, counts=counts)[0], [0.48] * 10 + [4.8])
    result = dr.reconcile(base, hierarchy, methods=["projection"], samples=20_000, counts=counts)
    assert result.forecast_mean.sel(reconciler="projection", series="total") == pytest.approx(
        4.8, rel=0.2
    )


def test_an_upper_whose_deciles_are_zero_is_not_certain():
    table = KEYS.assign(mean=[0.1, 0.1, 0.2], q10=0.0, q50=0.0, q90=0.0)
    result = dr.reconcile(dr.read_forecasts(table), PAIR, samples=5000, counts=False)
    assert result.forecast_variance.sel(reconciler="importance", series="total") > 0


def test_every_layout_gives_the_mean_beside_quantiles():
    table = slow_items()[0]
    long = table.melt(["item_id", "timestamp", "mean"], var_name="quantile")
    hub = table.melt(["item_id", "timestamp"], var_name="output_type_id")
    hub["output_type"] = np.where(hub.output_type_id == "mean", "mean", "quantile")
    nixtla = table.set_axis(["unique_id", "ds", "M", *"M-q-" + table.columns[3:]], axis=1)
    for other in (long, hub, nixtla, table.rename(columns={"mean": "predictions"})):
        means = dr.read_forecasts(other).quantile_mean.squeeze()
        assert means.values.tolist() == [0.48] * 10 + [4.8]


def hub_rows(origin, mean):
    ids = {"output_type": ["quantile"] * 3 + ["mean"], "output_type_id": [0.1, 0.5, 0.9, None]}
    return pd.DataFrame(
        {"cutoff": origin, "time": 5, "series": "a", **ids, "value": [0, 0, 1, mean]}
    )


def test_each_origin_keeps_its_own_mean():
    hub = pd.concat([hub_rows(3, 0.4), hub_rows(4, 0.7)], ignore_index=True)
    long = hub.dropna().drop(columns="output_type").rename(columns={"output_type_id": "quantile"})
    for table in (hub, long.assign(mean=np.repeat([0.4, 0.7], 3))):
        means = dr.read_forecasts(table).quantile_mean.sel(horizon=[2, 1])
        assert means.values.ravel().tolist() == [0.4, 0.7]


def test_two_means_for_one_forecast_are_refused():
    table = pd.concat([hub_rows(3, 0.4), hub_rows(3, 0.7).tail(1)], ignore_index=True)
    assert "row 4: a later row gives another mean" in refusal(table)
    ages = [hub_rows(3, 0.4).assign(age="young"), hub_rows(3, 0.7).assign(age="old")]
    assert "They differ in 'age'" in refusal(pd.concat(ages, ignore_index=True), frequency=1)


def test_means_that_differ_between_the_rows_of_one_forecast_are_not_used():
    table = pd.DataFrame({"series": [*"aabb"], "quantile": [0.1, 0.9] * 2, "mean": [3, 4, 5, 5]})
    with pytest.warns(dr.DaskreconWarning, match="row 2: an earlier row gives another mean"):
        base = dr.read_forecasts(table.assign(time=1, value=0))
    assert_allclose(base.quantile_mean.squeeze(), [np.nan, 5])


def test_wide_sigmas_are_matched_by_their_origins():
    mu = pd.DataFrame({"cutoff": [3, 4], "time": 5, "a": [2.0, 3.0]})
    sigma = pd.DataFrame({"cutoff": [4, 3], "time": 5, "a": [4.0, 2.0]})
    base = dr.read_forecasts({"mu": mu, "sigma": sigma}, family="nbinom").sel(horizon=[2, 1])
    assert_allclose((base.mu + base.alpha * base.mu**2).squeeze(), [4, 16])
    tables = {"mu": mu.rename(columns={"cutoff": "horizon"}), "sigma": sigma[["time", "a"]][:1]}
    with pytest.raises(dr.InputError, match="has no column 'horizon'"):
        dr.read_forecasts(tables, family="nbinom")


def test_a_mean_that_is_no_number_is_refused():
    assert "column 'mean'" in refusal(KEYS.assign(mean="few", q10=0, q50=0, q90=0))


def test_a_mean_that_says_nothing_new_changes_nothing():
    table = KEYS.assign(mean=[5.1, 0, 3], q10=[3, 0, 3], q50=[5, 0, 3], q90=[7, 2, 3])
    assert dr.read_forecasts(table).equals(dr.read_forecasts(table.drop(columns="mean")))


def test_combining_keeps_the_means_of_slow_items():
    table, hierarchy = slow_items()
    models = pd.concat([table.assign(model="A"), table.assign(model="B", mean=table["mean"] * 1.5)])
    base = dr.read_forecasts(models, dimensions="model")
    means = base_moments(base, hierarchy, combine="mean")[0]
    assert_allclose(means[-1], [0.6] * 10 + [6], rtol=0.01)


def test_combining_points_gives_counts_with_a_variance_from_errors():
    table, actual = backtest(12)
    models = pd.concat([table.assign(model="A"), table.assign(model="B", mu=table.mu * 3)])
    base = dr.read_forecasts(models, dimensions="model", family="nbinom")
    mean, variance = (m[-1, -1] for m in base_moments(base, past_errors=True, combine="mean"))
    assert_allclose(mean, [1.4, 1.4, 2.8])
    assert_allclose(variance, np.maximum(((actual - mean)[:-1] ** 2).mean(axis=0), mean))
