"""A night costs what it brings: requests and computed rows are counted, never seconds."""

import shutil
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.engine.activity import has_forecast
from daskrecon.job import compute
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
    status = job.status()
    assert status["status"]["missing_forecast"] == status["unfilled"] == 2 * 30
    assert status["blocks_done"] == status["blocks_total"] == job.computed == 8
    assert "0 missing_forecast" in cli("status", job.output).stdout
    assert all(
        stored[name].variable.equals(in_memory[name].variable) for name in in_memory.data_vars
    )
    xr.testing.assert_equal(stored["origin"], in_memory["origin"])
    # Of 18 blocks, 6 lie on the diagonal, and 2 more store actuals. The others have no file.
    for folder in ("_job/blocks", "status", "n_residuals", "origin"):
        assert len(list((job.output / folder).glob("*[0-9]*"))) == 8

    # The next origin fills some of the empty blocks, and leaves a true gap in one.
    later = forecasts.assign(time=forecasts["time"] + pd.Timedelta(days=1)).iloc[:-1]
    with pytest.warns(dr.DaskreconWarning, match="1 missing_forecast"):
        job.run(forecasts=later)
        monkeypatch.setattr("daskrecon.job.plan.BLOCK_BYTES", 10**8)
        whole = new_job("whole", forecasts=pd.concat([forecasts, later]), actuals=actuals, **CHEAP)
        whole.run(chunk=10)
    assert "2 missing_forecast" in cli("status", job.output).stdout
    assert_same_store(job.output, whole.output)
    xr.testing.assert_allclose(load(job.output, "pooled"), load(whole.output, "pooled"))
    assert cli("verify", job.output).exit_code == 0


def from_origins(forecasts, *days):
    """The forecasts that were made on these days, counted from 0."""
    origins = forecasts["time"] - pd.to_timedelta(forecasts["horizon"], "D")
    return forecasts.loc[on_days(forecasts.assign(time=origins), *days).index]


def test_only_blocks_with_input_read_as_pending(new_job, monkeypatch):
    monkeypatch.setattr("daskrecon.job.plan.BLOCK_BYTES", 4_000)
    forecasts, _ = simulate(9, horizon=range(1, 5))
    job = new_job("job", chunk=2, **CHEAP)
    for days, methods in (([0], ["bottom_up"]), ([0, 4], ["bottom_up", "exact"])):
        sent = from_origins(forecasts, *days)
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(compute, "map_tasks", lambda *_, **__: 1 / 0)
            job.run(forecasts=sent, methods=methods)
        stopped, told = load(job.output), job.status()
        due = stopped["status"].isel(reconciler=-1)
        assert stopped["origin"].notnull().sum() == len(sent) // 3
        assert (due.values[stopped["origin"].notnull()] == 0).all() and (due != 0).any()
        assert told["blocks_done"] == 0 and not told["complete"]
        assert (job.run()["status"] != 0).all() and job.computed == told["blocks_total"]


@pytest.mark.parametrize("source", ["tables", "a base store", "an earlier release"])
def test_a_night_redoes_only_what_changed(new_job, monkeypatch, source):
    forecasts, actuals = simulate(32, horizon=range(1, 5))
    keys = {"methods": ["projection"], "residuals": "past_errors", "error_window": 20, "chunk": 16}
    job, redone = new_job("job", **CHEAP | keys), []
    reconcile_block = compute.reconcile_block

    def counting(block, resolved):
        redone.append(has_forecast(block.given, block.actual.shape).any(axis=1).sum())
        return reconcile_block(block, resolved)

    def night(origins, observed):
        tables = {"forecasts": from_origins(forecasts, *origins), "actuals": observed}
        if source == "a base store":
            base = dr.read_forecasts(from_origins(forecasts, *range(origins[-1] + 1)), observed)
            tables = {"forecasts": base}
        if source == "an earlier release":
            shutil.rmtree(job.output / "_job/digests", ignore_errors=True)
        redone.clear()
        job.run(**tables)
        return sum(redone)

    monkeypatch.setattr(compute, "reconcile_block", counting)
    assert night(range(27), on_days(actuals, *range(27))) == 27 * 4
    known = on_days(actuals, *range(28))
    assert night([27], known) == 4 + 4  # those from tonight's origin, and those for today

    # Day 2 was forecast twice. Its errors are in the windows of 20 origins, at those two horizons.
    known = known.assign(actual=known["actual"] + np.isin(known.index, on_days(known, 2).index))
    assert night([27], known) == 2 + 2 * 20
    whole = new_job("whole", **CHEAP | keys)
    whole.run(forecasts=from_origins(forecasts, *range(28)), actuals=known)
    assert_same_store(job.output, whole.output)
