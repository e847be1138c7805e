"""Forecasts come back with the keys and types that they went in with."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from utilsforecast.evaluation import evaluate
from utilsforecast.losses import coverage, mse

import daskrecon as dr
from daskrecon.report import results
from tests.job.helpers import EDGES, Job, cli

# Overlapping windows leave the first and the last time without some horizons.
pytestmark = pytest.mark.filterwarnings("ignore:flagged in `status`")

HIERARCHY = dr.Hierarchy.from_edges(EDGES)


def nixtla_frame(models=("ets",)):
    """Three overlapping windows of two months. With equal sigmas, 30, 10, 14 become 28, 12, 16."""
    months = pd.date_range("2024-01-31", periods=5, freq="ME")
    rows = [
        (name, months[window + step], months[window], actual, mean + 100 * window * share)
        for name, actual, mean, share in [("all", 29, 30, 2), ("a", 11, 10, 1), ("b", 18, 14, 1)]
        for window in range(3)
        for step in (1, 2)
    ]
    frame = pd.DataFrame(rows, columns=["unique_id", "ds", "cutoff", "y", "mean"])
    mean = frame.pop("mean")
    for factor, model in enumerate(models, 1):
        for suffix, offset in {"": 0, "-lo-90": -2, "-hi-90": 2}.items():
            frame[model + suffix] = factor * mean + offset + 0.0
    return frame


def reconciled(frame, hierarchy=HIERARCHY, **options):
    return dr.reconcile(dr.read_forecasts(frame, **options), hierarchy, methods=["gaussian"])


def as_dates(frame):
    return frame.assign(ds=frame["ds"].dt.date, cutoff=frame["cutoff"].dt.date)


def with_times(change):
    return lambda frame: frame.assign(ds=change(frame["ds"]), cutoff=change(frame["cutoff"]))


@pytest.mark.parametrize(
    "retype",
    [
        lambda frame: frame.astype({"unique_id": "category", "ds": "M8[s]", "cutoff": "M8[s]"}),
        lambda frame: as_dates(frame.astype({"unique_id": object})),
        with_times(lambda times: times.dt.tz_localize("Europe/Rome")),
        with_times(lambda times: times.dt.month.astype("int32")),
        with_times(lambda times: times.dt.strftime("%Y-%m-%d")),
    ],
)
def test_a_nixtla_frame_keeps_its_keys_and_types(retype):
    given, keys = retype(nixtla_frame(["ets", "arima"])), ["unique_id", "ds", "cutoff"]
    out = dr.to_frame(reconciled(given), "nixtla")
    assert list(out[keys].dtypes.astype(str)) == list(given[keys].dtypes.astype(str))
    both = given.merge(out, on=[*keys, "y"], validate="1:1")
    assert len(both) == len(given) == len(out)
    move = np.where(both["unique_id"] == "all", -2, 2)
    for factor, model in enumerate(["ets", "arima"], 1):
        np.testing.assert_allclose(both[f"{model}/base-lo-90"], both[f"{model}-lo-90"])
        np.testing.assert_allclose(both[f"{model}/gaussian"], both[model] + factor * move)
        width = both[f"{model}/gaussian-hi-90"] - both[f"{model}/gaussian-lo-90"]
        np.testing.assert_allclose(width, 4 * np.sqrt(2 / 3))


def test_utilsforecast_scores_it_as_we_do():
    result = reconciled(nixtla_frame())
    scores = evaluate(dr.to_frame(result, "nixtla"), [mse, coverage], level=[90])
    means = scores.groupby("metric")[["ets/base", "ets/gaussian"]].mean()
    over = ["time", "horizon", "series"]
    np.testing.assert_allclose(means.loc["mse"], result.squared_error.mean(over))
    np.testing.assert_allclose(means.loc["coverage_level90"], result.covered.mean(over)[:, 0])


def test_a_frame_with_no_cutoff_gets_none():
    given = nixtla_frame().query("cutoff == cutoff.min()").drop(columns=["cutoff", "y"])
    out = dr.to_frame(reconciled(given), "nixtla", method="gaussian")
    assert list(out) == ["unique_id", "ds", *(f"ets/gaussian{s}" for s in ("", "-lo-90", "-hi-90"))]


def test_a_selection_keeps_its_origins():
    result = reconciled(nixtla_frame()).sel(reconciler="gaussian", horizon=2, series="a")
    out = dr.to_frame(result)
    assert out["origin"].dt.month.tolist() == [1, 2, 3]
    assert out["time"].dt.month.tolist() == [3, 4, 5]
    np.testing.assert_allclose(out["mean"], [12, 112, 212])


def test_key_columns_come_back_and_join_to_the_input(tmp_path, client):
    given = nixtla_frame().rename(columns={"unique_id": "shop"}).replace({"shop": {"all": None}})
    keys = {"keys": "keys.csv", "levels": [[], ["shop"]]}
    (tmp_path / "keys.csv").write_text("shop\na\nb\n")
    job = Job(tmp_path, client, forecasts=given, hierarchy=keys, methods=["gaussian"], chunk=2)
    ran = job.run()
    cli("export", job.output, tmp_path / "out.csv", "--layout=forecasts", "--method=gaussian")
    out = pd.read_csv(tmp_path / "out.csv", parse_dates=["origin", "time"])
    assert " ".join(out) == "reconciler origin time horizon series shop mean q0.05 q0.5 q0.95"
    both = given.merge(out, left_on=["shop", "ds", "cutoff"], right_on=["shop", "time", "origin"])
    assert len(both) == len(given) == len(out)
    np.testing.assert_allclose(both["mean"] - both["ets"], np.where(both["shop"].isna(), -2, 2))

    frame = dr.to_frame(job.output, "nixtla")
    assert list(frame)[:5] == ["unique_id", "ds", "cutoff", "shop", "y"]
    for dataset in (ran, xr.open_zarr(job.output)):
        pd.testing.assert_frame_equal(dr.to_frame(dataset, "nixtla"), frame)
    assert set(dr.to_frame(ran, origin="2024-02")["time"].dt.month) == {3, 4}


def test_origins_follow_from_horizons_in_any_blocks(store, result, monkeypatch):
    monkeypatch.setattr(results, "BLOCK_BYTES", 20_000)
    out = dr.to_frame(store)
    assert ((out["time"] - out["origin"]).dt.days == out["horizon"]).all()
    dims = result.forecast_mean.dims
    written = out.set_index(list(dims)).to_xarray().sel({dim: result[dim].values for dim in dims})
    np.testing.assert_array_equal(written["mean"], result.forecast_mean)
    np.testing.assert_array_equal(written["q0.95"], result.forecast_quantile[..., -1])


def test_a_failed_reconciliation_is_left_out_with_a_warning():
    table = pd.DataFrame({"time": 1, "series": ["all", "a", "b"], "mu": [9, 1, 1], "sigma": 0})
    with pytest.warns(dr.DaskreconWarning):
        result = reconciled(table)
    with pytest.warns(dr.DaskreconWarning, match="1 incompatible"):
        assert set(dr.to_frame(result)["reconciler"]) == {"base"}


@pytest.mark.parametrize("layout", ["forecasts", "nixtla"])
def test_an_export_is_replaced_but_an_input_is_not(store, tmp_path, layout):
    path = tmp_path / "out.csv"
    nixtla_frame().to_csv(path, index=False)
    assert "not an earlier export" in cli("export", store, path, "--layout", layout).stderr
    path.unlink()
    assert [cli("export", store, path, "--layout", layout).exit_code for _ in range(2)] == [0, 0]


def test_refusals(store):
    with pytest.raises(dr.InputError, match="Did you mean 'nixtla'"):
        dr.to_frame(store, "nixla")
    with pytest.raises(dr.InputError, match="not read from a hub's files"):
        dr.to_frame(store, "hub", method="exact")
    with pytest.raises(dr.InputError, match="none is 2030"):
        dr.to_frame(store, origin="2030")
