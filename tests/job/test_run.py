"""A first run: what the store holds, and what does not change its numbers."""

import json
import os
import pty
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import daskrecon as dr
from daskrecon.datasets.schema import RESULT_VARIABLES
from daskrecon.store.reading import open_result
from tests.job import helpers
from tests.job.helpers import EDGES, assert_same_arrays, assert_same_store, cli, load, simulate


def in_memory(forecasts, actuals, dimensions=(), **settings):
    base = dr.read_forecasts(forecasts, actuals, dimensions=dimensions)
    settings = {"samples": 4000, "energy_samples": 50, **settings}
    return dr.reconcile(base, dr.Hierarchy.from_edges(EDGES), **settings)


def test_the_store_holds_what_reconcile_returns(undisturbed):
    assert_same_arrays(load(undisturbed), in_memory(*simulate()))


def test_plain_xarray_and_zarr_read_the_store(undisturbed):
    result = xr.open_zarr(undisturbed)
    assert set(result.data_vars) == set(RESULT_VARIABLES) and "level" in result.coords
    assert all(variable.attrs["long_name"] for variable in result.variables.values())
    assert result["status"].dtype == np.int8 and result["covered"].dtype == np.float64
    assert result["status"].attrs["flag_meanings"].split()[:2] == ["pending", "ok"]
    assert (result.attrs["format_version"], result.attrs["complete"]) == (2, True)
    assert result.attrs["config"]["samples"] == 4000
    assert result.attrs["versions"]["zarr"] == zarr.__version__
    listed = zarr.open_group(undisturbed, mode="r", use_consolidated=False)
    assert {"base", "hierarchy", "summary"} <= dict(listed.groups()).keys()
    assert np.isnan(listed["crps"].fill_value)
    xr.testing.assert_identical(load(undisturbed / "summary"), load(undisturbed, "summary"))


def test_the_store_gives_back_its_inputs(undisturbed):
    stored = open_result(undisturbed)
    assert stored.hierarchy.series == ("all", "a", "b") and stored.settings.samples == 4000
    assert stored.chunks == {"time": 4} and stored.model is None
    xr.testing.assert_equal(stored.inputs().base["mu"], dr.read_forecasts(simulate()[0])["mu"])


def test_the_paper_is_reproduced(data, tmp_path, client):
    result = dr.run(data / "market/job.yaml", client=client, output=tmp_path / "out.zarr").load()
    summary = load(tmp_path / "out.zarr", "summary").squeeze("coverage")
    ours = summary.sel(reconciler="importance", series=["ALL", "FIN", "ICT", "MFG", "ENG", "TRD"])
    for name, tolerance, expected in [
        ("interval_score_skill", 0.01, [0.8655, 1.1472, 0.2019, 1.0666, 0.2191, 0.1819]),
        ("squared_error_skill", 0.01, [0.8212, 1.1028, 1.1127, 1.0706, 1.1211, 1.1115]),
        ("absolute_error_skill", 0.01, [-0.0176, -0.0159, -0.0179, -0.0168, -0.0272, -0.0218]),
        ("interval_width", 0.03, [3.3281, 2.0958, 0.9441, 1.2483, 1.0416, 0.7660]),
        ("covered", 0.01, [0.9111, 0.9547, 0.9715, 0.9678, 0.9738, 0.9798]),
    ]:
        np.testing.assert_allclose(ours[name], expected, atol=tolerance, err_msg=name)
    assert abs(ours["energy_score_skill"].sel(beta=2) - 0.8852) < 0.01

    exact = pd.read_csv(data / "market/reference.csv").set_index(["time", "series"]).to_xarray()
    daily = result.sel(reconciler="importance")
    standard_error = np.sqrt(exact["variance"] * (1 / daily["ess"] + 1 / 100_000))
    z = (daily["forecast_mean"] - exact["mean"]) / standard_error
    assert z.size == 3508 * 6 and abs(z).max() < 6 and abs(z.mean()) < 0.05


@pytest.mark.parametrize("chunk", [1, 5, 10**9, "auto"])
def test_chunk_and_row_order_change_no_bit(job, undisturbed, chunk):
    forecasts, actuals = (table.sample(frac=1, random_state=1) for table in simulate())
    job.run(forecasts=forecasts, actuals=actuals, chunk=chunk)
    assert_same_store(job.output, undisturbed)


def test_a_prepared_base_store_changes_no_bit(job, undisturbed):
    prepared = job.folder / "prepared.zarr"
    assert cli("prepare", job.config, "--output", prepared).exit_code == 0
    assert load(prepared)["family"].values.tolist() == ["nbinom"] * 3
    assert "--overwrite" in cli("prepare", job.config, "--output", prepared).stderr
    assert cli("prepare", job.config, "--output", prepared, "--overwrite").exit_code == 0
    job.run(forecasts="prepared.zarr", actuals=None)
    assert_same_store(job.output, undisturbed)
    assert job.status()["blocks_done"] == 4 and not (job.output / "base").exists()


@pytest.mark.filterwarnings("ignore:The data type .FixedLengthUTF32")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_users_own_base_store_changes_no_bit(job, undisturbed, zarr_format):
    """Shuffled, transposed and broadcast, with the actuals in a table beside it."""
    mu = simulate()[0].set_index(["series", "time"])["mu"].to_xarray()
    base = xr.Dataset({"mu": mu, "size": 4}, {"family": "nbinom"})
    base = base.isel(time=np.random.default_rng(0).permutation(14), series=[2, 0, 1])
    base.to_zarr(job.folder / "own.zarr", zarr_format=zarr_format, consolidated=False)
    job.run(forecasts="own.zarr")
    assert_same_store(job.output, undisturbed)
    assert open_result(job.output).inputs().base["actual"].notnull().sum() == 28


def test_blocks_split_further_dimensions(new_job, monkeypatch):
    monkeypatch.setattr("daskrecon.job.plan.BLOCK_BYTES", 32_000)
    monkeypatch.setattr("daskrecon.job.plan.CHECKED_HERE_BYTES", 0)
    forecasts, actuals = simulate(7, horizon=[1, 2], store=["x", "y", "z", "zz", "zzz"])
    job = new_job("job", forecasts=dr.read_forecasts(forecasts, actuals, dimensions=["store"]))
    result = job.run().load()
    assert open_result(job.output).chunks == {"time": 4, "horizon": 2, "store": 2}
    assert_same_arrays(result, in_memory(forecasts, actuals, ["store"]))
    summary = load(job.output, "summary")
    for name in ("crps", "crps_skill", "covered", "energy_score"):
        xr.testing.assert_allclose(summary[name], result[name].mean("time"))
    assert job.computed == 6
    job.run()
    assert job.computed == 0


def test_flagged_days_are_counted_in_one_warning_and_strict_exits_3(job):
    forecasts = simulate()[0]
    forecasts.loc[[4, 5], "mu"] = 0  # the second day's bottoms are certainly 0...
    forecasts.loc[forecasts["series"] == "all", ["family", "mu", "size"]] = "bernoulli", 0.5, None
    forecasts.loc[3, "mu"] = 1  # ...under a total that is certainly 1
    job.set(forecasts=forecasts.drop(index=7), samples=40_000)
    ran = job.cli()
    assert ran.exit_code == 0 and ran.stdout == "" and ran.stderr.count("warning:") == 1
    assert "1 incompatible" in ran.stderr and "Reconciling: 4 of 4 blocks" in ran.stderr
    assert "no forecast, as at series 'a', time 2024-01-03" in ran.stderr
    status = load(job.output)["status"]
    assert status.sel(reconciler="importance").values[:4].tolist() == [1, 4, 3, 1]
    assert list(job.status()["status"].values()) == np.bincount(status.values.ravel()).tolist()
    assert job.cli("--strict").exit_code == 3  # also when there is nothing to compute


def test_one_worker_on_a_terminal(job, undisturbed):
    """The whole command, with a cluster of its own."""
    screen, terminal = pty.openpty()
    process = helpers.start("run", job.config, "--workers", 1, "--strict", stderr=terminal)
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError):  # when the last writer has gone
        while part := os.read(screen, 4096):
            shown += part
    os.close(screen)
    assert process.communicate() == ("", None) and process.returncode == 0, shown
    assert "━" in shown.decode() and b"4/4" in shown
    assert_same_store(job.output, undisturbed)


def test_dry_run_prints_the_plan_and_writes_nothing(job):
    planned = job.cli("--dry-run")
    assert "(create)" in planned.stdout and "4 to compute, 0 done" in planned.stdout
    assert "14 reconciliations (time: 14)" in planned.stdout
    assert not job.output.exists()
    job.run()
    before = helpers.files(job.output)
    job.set(actuals=simulate()[1].tail(1).assign(actual=99))
    assert "1 to compute, 3 done" in job.cli("--dry-run").stdout
    assert "4 to compute, 0 done" in job.cli("--dry-run", "--overwrite").stdout
    assert helpers.files(job.output) == before


def test_times_keep_their_zone_and_their_nanoseconds(job):
    forecasts = simulate(2)[0]
    forecasts["time"] = forecasts["time"].dt.tz_localize("+01:00")
    job.run(forecasts=forecasts, actuals=None)
    later = pd.Timestamp("2024-06-01 12:00:00.000000123+02:00")
    result = job.run(forecasts=forecasts.head(3).assign(time=later))
    assert result["time"].values[0] == np.datetime64("2023-12-31T23:00")
    assert result["time"].values[-1] == np.datetime64("2024-06-01T10:00:00.000000123")
    assert result["time"].attrs["timezone"]


def test_a_config_may_be_a_dict(job, undisturbed, monkeypatch):
    monkeypatch.chdir(job.folder)
    with warnings.catch_warnings(action="error"):
        result = dr.run(job.keys, client=job.client, output="other.zarr")
    assert result["crps"].chunks is not None
    assert_same_store(job.folder / "other.zarr", undisturbed)
    assert json.loads(cli("status", "other.zarr", "--json").stdout)["complete"] is True
    assert "4 of 4 done" in cli("status", "other.zarr").stdout
