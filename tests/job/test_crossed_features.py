"""Pairs of features in one job, whose update is killed and then run again."""

import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.job.helpers import cli, load, simulate
from tests.job.killed import run_until
from tests.periods import reference

METHODS = ["gaussian", {"name": "projection", "draws": 200}]
EDGES = pd.DataFrame({"parent": "all", "child": ["a", "b"]})

pytestmark = pytest.mark.filterwarnings(
    "ignore:the intervals of .* are likely to be too narrow", "ignore:the data is never negative"
)


def assert_sums(result, weights):
    means = result["forecast_mean"].drop_sel(reconciler="base").sel(series=["all", "a", "b"]).values
    np.testing.assert_allclose(means[..., 0], means[..., 1:] @ weights, atol=1e-9, equal_nan=False)


def dated_periods():
    """The series `c` opens in the middle of a quarter."""
    periods, joins = ["month", "quarter"], pd.Timestamp("2024-05-01")
    origins = pd.date_range("2023-12-31", periods=6, freq="ME")
    forecasts, actuals = reference.simulate(periods, origins, 3, ("total", "a", "b", "c"))
    edges = pd.DataFrame({"parent": "total", "child": [*"abc"], "valid_from": [None, None, joins]})
    ends = forecasts["time"] + pd.to_timedelta((forecasts["period"] == "quarter") * 89, "D")
    forecasts = forecasts[(forecasts["series"] != "c") | (ends >= joins)]

    def members(time):
        bottoms = "abc" if time >= joins else "ab"
        return {"total": dict.fromkeys(bottoms, 1), **{name: {name: 1} for name in bottoms}}

    def check(result):
        expected = reference.dense_gaussian(forecasts, actuals, "month", members)
        reference.assert_same(reference.by_date(result, "gaussian"), expected)

    return forecasts, actuals, {"hierarchy": edges, "periods": periods}, check


def weights_with_a_floor():
    forecasts, actuals = simulate(6)
    forecasts = forecasts[["time", "series"]].assign(mu=forecasts["mu"] ** 3, sigma=1.0)
    forecasts.loc[forecasts["series"] == "all", "mu"] = 0.1

    def check(result):
        assert_sums(result, [0.5, 2])
        assert result["forecast_mean"].min() == result["forecast_quantile"].min() == 0

    keys = {"hierarchy": EDGES.assign(weight=[0.5, 2]), "nonnegative": True}
    return forecasts, actuals, keys, check


def points_with_past_errors():
    forecasts, actuals = simulate(6)

    def check(result):
        assert_sums(result, [1, 1])
        errors = (result["actual"] - result["forecast_mean"].sel(reconciler="base"))[:-1]
        variance = result["forecast_variance"].sel(reconciler="base")[-1]
        np.testing.assert_allclose(variance, (errors**2).mean("time"), equal_nan=False)

    return forecasts[["time", "series", "mu"]], actuals, {"residuals": "past_errors"}, check


@pytest.mark.parametrize(
    ("case", "killed_after"),
    [
        (dated_periods, "_job/journal.json"),
        (weights_with_a_floor, "time/c.0"),
        (points_with_past_errors, "base/mu/c.1.0"),
    ],
)
def test_a_killed_update_ends_as_one_whole_run(new_job, case, killed_after):
    forecasts, actuals, keys, check = case()
    whole, nightly = (new_job(name, methods=METHODS, chunk=2, **keys) for name in ("whole", "job"))
    whole.run(forecasts=forecasts, actuals=actuals)

    made = forecasts.get("origin", forecasts["time"])
    last = made.unique()[2]
    nightly.run(forecasts=forecasts[made <= last], actuals=actuals[actuals["time"] <= last])
    nightly.set(forecasts=forecasts[made > last], actuals=actuals[actuals["time"] > last])
    command = "run", nightly.config, "--scheduler", nightly.client.scheduler.address
    assert run_until(killed_after, *command) == -signal.SIGKILL
    nightly.run()

    found, expected = load(nightly.output), load(whole.output)
    check(found)
    for name, array in found.reindex_like(expected).data_vars.items():
        xr.testing.assert_equal(array.variable, expected[name].variable)
    assert cli("verify", nightly.output).exit_code == 0
