"""Point forecasts, weights, constraints and the floor at 0, in jobs that take updates."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import daskrecon as dr

QUICK = {"energy_samples": 20, "chunk": 8}


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(
        n_workers=1, threads_per_worker=1, processes=False, set_as_default=False, **loopback
    ) as client:
        yield client


@pytest.fixture
def run(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(forecasts, structure, hierarchy="structure.csv", **settings):
        forecasts.to_parquet("forecasts.parquet")
        structure.to_csv("structure.csv", index=False)
        config = {"forecasts": "forecasts.parquet", "hierarchy": hierarchy, **QUICK, **settings}
        return dr.run(config, client=client, output="result.zarr").compute()

    return run


def table(hierarchy, n_times, **columns):
    rng = np.random.default_rng(0)
    actual = hierarchy.aggregate(rng.exponential(1, (n_times, len(hierarchy.bottoms))))
    index = pd.MultiIndex.from_product([range(n_times), hierarchy.series], names=["time", "series"])
    mu = actual * rng.lognormal(0, 0.7, actual.shape)
    return pd.DataFrame(
        {"mu": mu.ravel(), "actual": actual.ravel(), **columns}, index
    ).reset_index()


def edges(*weights):
    return pd.DataFrame({"parent": "T", "child": list("abc"), "weight": weights})


def test_points_with_past_errors_and_a_late_launch_take_updates(run):
    structure = edges(1, 1, 1).assign(valid_from=pd.array([None, None, 24], "Int64"))
    rows = table(dr.Hierarchy.from_edges(edges(1, 1, 1)), 30)
    rows = rows[(rows.series != "c") | (rows.time >= 24)]
    rows = rows.assign(actual=rows.actual.where(rows.series != "T"))
    methods = ["gaussian", "student_t", {"name": "gaussian", "label": "kept", "keep": ["T"]}]
    run(rows[rows.time < 22], structure, methods=methods, residuals="past_errors")
    rows.loc[(rows.time == 3) & (rows.series == "a"), "actual"] = 9.0  # a revision
    update = rows[(rows.time >= 22) | (rows.time == 3)]
    stored = run(update, structure, methods=methods, residuals="past_errors")

    base, hierarchy = dr.read_forecasts(rows), dr.Hierarchy.from_edges(structure)
    expected = dr.reconcile(base, hierarchy, methods=methods, past_errors=True, energy_samples=20)
    xr.testing.assert_allclose(stored, expected.sel(series=stored.series), rtol=1e-9)
    assert (stored.status == 1).all()
    # In its first two forecasts the new series has no errors, and must not count as pinned.
    assert stored.n_residuals.sel(reconciler="gaussian")[22:28].values.tolist() == [
        22,
        23,
        0,
        0,
        26,
        27,
    ]
    moved = stored.forecast_mean.sel(series="c", time=[24, 25])
    assert (moved[1:] != moved[0]).all()


def test_weights_with_a_floor_take_an_update_and_bind_the_store(run):
    structure, settings = edges(0.5, 2, 1), {"methods": ["gaussian"], "nonnegative": True}
    hierarchy = dr.Hierarchy.from_edges(structure)
    rows = table(hierarchy, 20, sigma=1.0)
    run(rows[rows.time < 12], structure, **settings)
    stored = run(rows[rows.time >= 12], structure, **settings)
    expected = dr.reconcile(dr.read_forecasts(rows), hierarchy, energy_samples=20, **settings)
    xr.testing.assert_equal(stored, expected)
    means = stored.forecast_mean[1].values
    assert means.min() == 0 and stored.forecast_quantile.min() == 0
    np.testing.assert_allclose(means[:, 0], means[:, 1:] @ [0.5, 2, 1])
    with pytest.raises(dr.InputError, match="weights"):
        run(rows, edges(0.5, 3, 1), **settings)


def test_constraints_take_an_update_and_stay_without_bottoms(run):
    identities = pd.DataFrame([[1, -1, -1, 0, 0], [1, 0, 0, -1, -1]], columns=list("Gabcd"))
    hierarchy, source = dr.Hierarchy.from_constraints(identities), {"constraints": "structure.csv"}
    rows = table(hierarchy, 10, sigma=1.0)
    run(rows[rows.time < 6], identities, source, methods=["gaussian"])
    stored = run(rows[rows.time >= 6], identities, source, methods=["gaussian"])
    means = stored.forecast_mean[1].sel(series=list("Gabcd")).values
    np.testing.assert_allclose(means @ identities.values.T, 0, atol=1e-12)
    with pytest.raises(dr.InputError, match="which series are the bottoms"):
        run(rows, identities, source, methods=["gaussian", "bottom_up"])


@pytest.mark.parametrize(
    ("lowest", "nonnegative", "n_warnings"), [(0.0, False, 1), (-0.1, False, 0), (0.0, True, 0)]
)
def test_one_warning_if_data_that_is_never_negative_goes_below_zero(
    run, lowest, nonnegative, n_warnings
):
    hierarchy = dr.Hierarchy.from_edges(edges(1, 1, 1))
    rows, settings = table(hierarchy, 20, sigma=1.0), {"nonnegative": nonnegative}
    rows.loc[rows.index[-1], "mu"] = lowest
    for reconcile in (
        lambda: run(rows, edges(1, 1, 1), methods=["gaussian"], **settings),
        lambda: dr.reconcile(dr.read_forecasts(rows), hierarchy, methods=["gaussian"], **settings),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = reconcile()
        messages = [str(w.message) for w in caught if "never negative" in str(w.message)]
        assert len(messages) == n_warnings
        count = int((result.forecast_quantile[1] < 0).any("quantile_level").sum())
        for message in messages:
            assert f"{count} forecast(s) by 'gaussian'" in message
            assert "set `nonnegative: true`" in message
