"""A night costs what it brings: requests and computed rows are counted, never seconds."""

import warnings
from collections import Counter

import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.store.blocks import NOT_FORECAST
from daskrecon.store.folder import Folder
from tests.job.helpers import EDGES, assert_same_store, cli, files, load, on_days, simulate

CHEAP = {"methods": ["bottom_up"], "energy_betas": [2], "samples": 50}
pytestmark = pytest.mark.usefixtures("tasks_here")


def requests_of(run, monkeypatch):
    counts = Counter()

    def counting(name, size):
        request = getattr(Folder, name)

        def counted(folder, *arguments, **options):
            arguments = [list(arguments[0])] if name == "delete" else arguments
            counts[name] += size(*arguments)
            return request(folder, *arguments, **options)

        patch.setattr(Folder, name, counted)

    with monkeypatch.context() as patch:
        for name in ("get", "names", "keys"):
            counting(name, lambda *_: 1)
        counting("put", lambda *steps: sum(map(len, steps)))
        counting("delete", len)
        run()
    return counts.total()


def test_requests_do_not_grow_with_the_history(new_job, monkeypatch):
    forecasts, actuals = simulate(64)
    counts = []
    for days in (6, 62):
        job = new_job(f"after_{days}", **CHEAP)
        job.run(
            forecasts=on_days(forecasts, *range(days)), actuals=on_days(actuals, *range(days - 1))
        )
        job.set(forecasts=on_days(forecasts, days), actuals=on_days(actuals, days - 1))
        counts.append([requests_of(job.run, monkeypatch) for _ in ("a night", "nothing to do")])
    (night, idle), (later_night, later_idle) = counts
    assert later_night <= night + 8 and later_idle == idle  # the history's sums take a few reads

    job.run(forecasts=on_days(forecasts, 63), actuals=on_days(actuals, 62, 63))
    whole = new_job("whole", forecasts=forecasts, actuals=actuals, **CHEAP)
    whole.run()
    assert_same_store(job.output, whole.output)


@pytest.mark.parametrize(("at_first", "chunks_across"), [("refuse", 2), ("continue", 1)])
def test_a_new_series_rewrites_no_chunk_of_the_history(new_job, at_first, chunks_across):
    forecasts, actuals = simulate(9)
    job = new_job("job", on_hierarchy_change=at_first, **CHEAP)
    job.run(forecasts=on_days(forecasts, *range(8)), actuals=on_days(actuals, *range(8)))
    history = [
        job.output / key for key in files(job.output) if key.startswith(("crps/c", "base/mu/c"))
    ]
    before = [path.stat().st_ino for path in history]
    tonight = on_days(forecasts, 8)
    result = job.run(
        forecasts=pd.concat([tonight, tonight.tail(1).assign(series="c")]),
        hierarchy=pd.DataFrame([*EDGES, ("all", "c")], columns=["parent", "child"]),
        on_hierarchy_change="continue",
    )
    assert len(list((job.output / "forecast_mean").glob("c.0.2.*"))) == chunks_across
    assert len(history) == 4 and [path.stat().st_ino for path in history] == before
    assert result["forecast_mean"].sel(series="c").notnull().sum("time").values.tolist() == [1, 1]
    summary = load(job.output, "summary").sel(reconciler="base")
    assert summary["n_scored"].to_series().to_dict() == {"all": 8, "a": 8, "b": 8, "c": 0}


def test_times_and_horizons_that_nobody_forecast(new_job, monkeypatch):
    monkeypatch.setattr("daskrecon.job.plan.BLOCK_BYTES", 4_000)
    forecasts, actuals = simulate(6, horizon=range(1, 7))
    forecasts = forecasts[forecasts["time"].dt.day == forecasts["horizon"]]
    job = new_job("job", forecasts=forecasts, actuals=actuals, chunk=2, **CHEAP)
    with warnings.catch_warnings(action="error", category=dr.DaskreconWarning):
        stored = job.run().load()
        base = dr.read_forecasts(forecasts, actuals)
        in_memory = dr.reconcile(base, dr.Hierarchy.from_edges(EDGES), **CHEAP)
    assert job.status()["status"]["missing_forecast"] == 2 * 30
    assert all(
        stored[name].variable.equals(in_memory[name].variable) for name in in_memory.data_vars
    )
    markers = [path.read_text() for path in (job.output / "_job/blocks").glob("*.json")]
    assert sum(NOT_FORECAST in marker for marker in markers) == 10 and len(markers) == 18

    # The next origin fills some of the empty blocks, and leaves a true gap in one.
    later = forecasts.assign(time=forecasts["time"] + pd.Timedelta(days=1)).iloc[:-1]
    with pytest.warns(dr.DaskreconWarning, match="1 missing_forecast"):
        job.run(forecasts=later)
        monkeypatch.setattr("daskrecon.job.plan.BLOCK_BYTES", 10**8)
        whole = new_job("whole", forecasts=pd.concat([forecasts, later]), actuals=actuals, **CHEAP)
        whole.run(chunk=10)
    assert_same_store(job.output, whole.output)
    xr.testing.assert_allclose(load(job.output, "pooled"), load(whole.output, "pooled"))
    assert cli("verify", job.output).exit_code == 0
