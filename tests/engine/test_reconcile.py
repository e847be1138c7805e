import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.engine import batches
from tests.builders import PAIR, TREE, dataset, gaussian, nbinom, pmf, poisson, quantiles, samples

QUICK = {"samples": 5000, "energy_samples": 50}
METHODS = ["bottom_up", "importance", "exact", "top_down", "gaussian"]


@pytest.fixture(scope="module")
def base():
    rng = np.random.default_rng(0)
    mu = TREE.aggregate(rng.gamma(3, 1, (5, 2, 5))) * rng.uniform(0.8, 1.2, (5, 2, 8))
    return xr.Dataset(
        {
            "mu": (("time", "store", "series"), mu),
            "size": ("series", rng.uniform(2, 9, 8)),
            "actual": (("series", "time"), TREE.aggregate(rng.poisson(3, (5, 5))).T),
        },
        {
            "time": pd.date_range("2024-01-01", periods=5),
            "store": ["north", "south"],
            "series": list(TREE.series),
            "family": "nbinom",
        },
    )


@pytest.fixture(scope="module")
def result(base):
    return dr.reconcile(base, TREE, methods=METHODS, **QUICK)


def test_the_layout_of_the_contract(result):
    assert result.reconciler.values.tolist() == ["base", *METHODS]
    assert result.forecast_quantile.dims == (
        "reconciler",
        "time",
        "store",
        "series",
        "quantile_level",
    )
    assert result.energy_score.dims == ("reconciler", "time", "store", "beta")
    assert result.actual.dims == ("time", "series")
    assert all(variable.attrs["long_name"] for variable in result.variables.values())
    floats = result.drop_vars(["status", "effect"])
    assert {variable.dtype for variable in floats.values()} == {np.dtype("float64")}
    assert result.ess.notnull().any(["time", "store"]).values.tolist() == [0, 0, 1, 0, 0, 0]
    base, exact = result.crps[0], result.crps.sel(reconciler="exact")
    np.testing.assert_allclose(result.crps_skill[3], 2 * (base - exact) / (base + exact))


def test_labels_decide_the_numbers_and_positions_do_not(base, result):
    shuffled = base.isel(time=[3, 1], store=[1], series=[4, 2, 7, 0, 1, 3, 6, 5])
    edges = [("R", "d"), ("R", "c"), ("L", "b"), ("L", "a"), ("T", "e"), ("T", "R"), ("T", "L")]
    found = dr.reconcile(shuffled, dr.Hierarchy.from_edges(edges), methods=METHODS[::-1], **QUICK)
    xr.testing.assert_identical(found, result.sel({dim: found[dim] for dim in found.indexes}))
    other_seed = dr.reconcile(base, TREE, seed=1, **QUICK)
    assert (other_seed.ess[1] != result.ess[2]).all()


def test_a_lazy_base_gives_a_lazy_result_with_the_same_bits(base, result):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        lazy = dr.reconcile(base.chunk(time=2, store=1), TREE, methods=METHODS, **QUICK)
    assert lazy.crps.chunksizes["time"] == (2, 2, 1)
    xr.testing.assert_identical(lazy.compute(), result)


def test_counts_are_decided_over_the_whole_of_a_lazy_base(monkeypatch):
    base = dataset({name: quantiles([0.2, 0.8], [1, 4]) for name in PAIR.series}, times=3)
    base["quantile_value"] = base.quantile_value + xr.DataArray([0, 0, 0.5], dims="time")
    eager = dr.reconcile(base, PAIR, methods=["bottom_up"], **QUICK)
    assert eager.forecast_quantile[0, 0, 0, 1] == pytest.approx(2.5)
    monkeypatch.setattr(batches, "_TABLE_ENTRIES", 30)
    xr.testing.assert_identical(dr.reconcile(base, PAIR, methods=["bottom_up"], **QUICK), eager)
    lazy = dr.reconcile(base.chunk(time=1), PAIR, methods=["bottom_up"], **QUICK)
    xr.testing.assert_identical(lazy.compute(), eager)


def test_what_is_missing_spoils_only_what_needs_it(base, result):
    gappy = base.copy(deep=True)
    gappy["mu"][0, 0, -1] = gappy["mu"][1, 0, 0] = np.nan  # a bottom, and an upper
    gappy["actual"][-1, 2] = gappy["actual"][0, 3] = np.nan
    with pytest.warns(dr.DaskreconWarning, match="missing_forecast"):
        found = dr.reconcile(gappy, TREE, methods=METHODS, **QUICK)
    assert (found.status[:, 0, 0] == 3).all()
    assert found.forecast_mean[1:, 0, 0].isnull().all()
    assert (found.status[:, 1:] == 1).all()
    assert found.crps[1:, 1, 0].notnull().all()
    assert found.crps_skill[:, 1, 0, 0].isnull().all()
    assert (found.effect[:, 1, 0, 0] == 0).all()
    assert found.crps[:, 2].isnull().values.reshape(-1, 8).sum(axis=0).tolist() == [0] * 7 + [12]
    assert found.energy_score[:, 2].isnull().all()
    xr.testing.assert_identical(found.isel(time=[3, 4]), result.isel(time=[3, 4]))


def test_upper_actuals_that_do_not_add_up_are_scored_as_given():
    base = dataset({name: poisson(2) for name in PAIR.series}, {"U": 9, "B1": 1, "B2": 1}, times=3)
    with pytest.warns(dr.DaskreconWarning, match="3 upper actual.*'U', time 0") as caught:
        found = dr.reconcile(base, PAIR, methods=[])
    assert (len(caught), found.squared_error[0, 0, 0]) == (1, 49)


def test_family_may_vary_by_model_and_a_colliding_dimension_is_renamed():
    families = (("method", "series"), [["poisson"] * 3, ["gaussian"] * 3])
    base = xr.Dataset(
        {"mu": ("series", [4.0, 1, 2]), "sigma": 3.0},
        {"time": [0], "series": list(PAIR.series), "method": ["x", "y"], "family": families},
    )
    found = dr.reconcile(base, PAIR, methods=["bottom_up"])
    assert found.forecast_variance.sel(method_=["x", "y"], series="U")[1, 0].values.tolist() == [
        3,
        18,
    ]


def test_zoned_times_become_utc():
    base = dataset({name: poisson(2) for name in PAIR.series})
    zoned = base.assign_coords(time=pd.DatetimeIndex(["2024-06-01 02:00"], tz="Europe/Rome"))
    time = dr.reconcile(zoned, PAIR, methods=[]).time
    assert (time.values[0], time.attrs["timezone"]) == (np.datetime64("2024-06-01"), "Europe/Rome")


@pytest.mark.parametrize(
    ("forecast", "cause"),
    [
        (poisson(-1), "mu is -1"),
        (poisson(np.inf), "mu is inf"),
        (nbinom(1, 0), "size is 0"),
        (nbinom(1, -2), "size is -2"),
        (nbinom(1, np.nan), "no size or alpha"),
        (("bernoulli", {"mu": 1.2}), "from 0 to 1"),
        (gaussian(1, -1), "sigma is -1"),
        (gaussian(1, np.nan), "sigma is nan"),
        (pmf(0.5, 0.4), "sum to 0.9"),
        (pmf(0, 0), "sum to 0"),
        (pmf(1.5, -0.5), "probability of -0.5"),
        (samples([1, np.inf]), "a draw of size inf"),
        (quantiles([0.5], [1]), "only the quantile at 0.5"),
    ],
)
def test_a_bad_value_is_refused_with_its_place(forecast, cause):
    with pytest.raises(dr.InputError, match=f"series 'B2', time 0: .*{cause}"):
        dr.reconcile(dataset({"B1": poisson(1), "B2": forecast}), PAIR)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda base: base.drop_vars("family"), "no coordinate 'family'"),
        (lambda base: base.assign_coords(family="nbinomial"), "Did you mean 'nbinom'"),
        (lambda base: base.assign_coords(family=("time", ["poisson"] * 5)), "not by 'time'"),
        (lambda base: base.drop_vars("size"), "needs the variable size or alpha"),
        (lambda base: base.isel(time=[0, 0]), "'time' holds '2024-01-01.*more than once"),
        (lambda base: base.isel(time=[]), "'time' is empty"),
        (lambda base: base.assign_coords(time=list("abcde")), "dates or whole numbers"),
        (lambda base: base.rename(store="sample"), "mu has the dimensions"),
        (lambda base: base.assign(mu=base.mu.astype(str)), "not numbers"),
        (lambda base: base.assign(actual=base.actual + np.inf), "actual is inf"),
        (lambda base: base.assign(size=1e-9), "spread over .* counts, past the limit"),
        (lambda base: base.mu, "give an xarray Dataset"),
    ],
)
def test_a_bad_layout_is_refused(base, spoil, message):
    with pytest.raises(dr.InputError, match=message):
        dr.reconcile(spoil(base), TREE)


def test_a_misspelt_setting_or_variable_gets_a_suggestion(base):
    with pytest.raises(dr.InputError, match="Did you mean 'methods'"):
        dr.reconcile(base, TREE, method="exact")
    with pytest.warns(dr.DaskreconWarning, match="'actuals' is not used. Did you mean 'actual'"):
        dr.reconcile(base.rename(actual="actuals"), TREE, methods=[])


def test_sample_and_probabilities_keep_the_labels(base, result):
    last = base.isel(time=[-1])
    draws = dr.sample(last, TREE, method="exact", samples=7)
    assert dict(draws.sizes) == {"time": 1, "store": 2, "series": 8, "sample": 7}
    xr.testing.assert_identical(dr.sample(base, TREE, method="exact", samples=7)[-1:], draws)
    pmfs = dr.probabilities(last, TREE, max_count=200)
    expected = result.forecast_mean.sel(reconciler="exact")[-1:]
    np.testing.assert_allclose((pmfs * pmfs["count"]).sum("count"), expected)
    with pytest.raises(dr.InputError, match="Select fewer times"):
        dr.sample(base, TREE, samples=10**7)


def test_a_chunk_of_whole_floats_keeps_its_random_streams():
    base = dataset({"U": poisson(3.0), "B1": poisson(1.0), "B2": poisson(1.0)})
    base = base.assign(mu=base.mu.expand_dims(price=[-1.0, 0.5]))
    eager, lazy = (dr.reconcile(each, PAIR, samples=500) for each in (base, base.chunk(price=1)))
    xr.testing.assert_equal(lazy.compute(), eager)
