"""The coordinate `origin`, in stores and in memory."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.store.reading import open_result
from tests.job.helpers import EDGES, cli, load, simulate

CHEAP = {"methods": ["bottom_up"], "energy_betas": [2], "samples": 50}
pytestmark = pytest.mark.usefixtures("tasks_here")


def two_origins(times):
    """Forecasts of two shops from the first two of these times, and time × horizon of origins."""
    forecasts, _ = simulate(2, horizon=[1, 2], shop=["x", "y"])
    made = forecasts["time"].dt.day.values - 1
    expected = pd.Series(times).reindex([0, -1, 1, 0, -1, 1]).values.reshape(3, 2)
    return forecasts.assign(time=times[made + forecasts["horizon"]], origin=times[made]), expected


def forget_origins(store):
    """As an earlier release left it."""
    root = json.loads((store / "zarr.json").read_text())
    del root["consolidated_metadata"]["metadata"]["origin"]
    (store / "zarr.json").write_text(json.dumps(root))
    shutil.rmtree(store / "origin")


@pytest.mark.parametrize(
    ("times", "dropped"),
    [
        (pd.date_range("2024-01-31", periods=4, freq="ME").values, "horizon"),
        (pd.date_range("2024-01-06", periods=4, freq="7D").values, "origin"),
        (np.arange(10, 14), "origin"),
    ],
    ids=["given", "weeks back", "whole numbers"],
)
def test_every_way_to_a_result_has_the_origins(new_job, times, dropped):
    forecasts, expected = two_origins(times)
    forecasts = forecasts.drop(columns=dropped)
    job = new_job("job", forecasts=forecasts, dimensions=["shop"], chunk=2, **CHEAP)
    base, hierarchy = (
        dr.read_forecasts(forecasts, dimensions=["shop"]),
        dr.Hierarchy.from_edges(EDGES),
    )
    results = [job.run().load(), load(job.output), open_result(job.output).dataset.load()]
    results += [dr.reconcile(each, hierarchy, **CHEAP) for each in (base, base.chunk(time=1))]
    forget_origins(job.output)
    results.append(open_result(job.output).dataset.load())
    job.run()
    assert job.computed == 0
    for result in (*results, load(job.output)):
        assert result.coords["origin"].dims == ("time", "horizon", "shop")
        np.testing.assert_array_equal(result["origin"].sel(shop="y"), expected)
    assert xr.open_zarr(job.output).chunksizes["time"] == (2, 1)


def test_origins_are_not_guessed(job):
    assert "origin" not in job.run(**CHEAP).variables


def test_lost_origins_are_noticed_and_written_again(new_job):
    job = new_job("job", forecasts=two_origins(np.arange(4))[0], dimensions=["shop"], **CHEAP)
    before = job.run()["origin"].load()
    (job.output / "origin/c.0.0.0").unlink()
    with pytest.raises(dr.InputError, match="has lost origin at 1 to 3"):
        open_result(job.output).dataset["origin"].load()
    assert cli("verify", job.output, "--repair").exit_code == 1
    xr.testing.assert_identical(job.run()["origin"], before)
