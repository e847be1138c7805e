"""Blocks stay small, and the client reads a block at a time."""

import math
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.config.job_config import load_config
from daskrecon.engine.checks import InputSummary, summarise_input
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.resolved_settings import decide
from daskrecon.engine.settings import Settings
from daskrecon.job import plan
from daskrecon.job.run import dry_run, run_job
from tests.job.helpers import EDGES, simulate


def inputs_of(**sizes):
    mu = np.broadcast_to(1.0, (*sizes.values(), 3))
    labels = {dim: np.arange(size) for dim, size in sizes.items()}
    coords = {**labels, "series": ["all", "a", "b"], "family": "poisson"}
    base = xr.Dataset({"mu": ((*sizes, "series"), mu)}, coords)
    return Inputs(base, dr.Hierarchy.from_edges(EDGES), Settings())


@pytest.mark.parametrize("seconds_each", [1e-6, 1e-3, 30])
@pytest.mark.parametrize(
    "sizes",
    [
        {"time": 1},
        {"time": 1_000_000},
        {"time": 1, "store": 1_000_000},
        {"time": 3000, "horizon": 28, "store": 12_000},
    ],
)
def test_auto_keeps_a_block_within_memory_and_time(sizes, seconds_each):
    inputs = inputs_of(**sizes)
    rows = math.prod(plan.chunks_to_store(inputs, seconds_each, "auto").values())
    assert rows * inputs.bytes_each <= plan.BLOCK_BYTES
    assert rows == 1 or rows * seconds_each <= plan.LONGEST_SECONDS
    if math.prod(sizes.values()) > 1 and seconds_each < 1:  # and no smaller than it need be
        assert rows * seconds_each > 0.2 or rows * inputs.bytes_each > plan.BLOCK_BYTES / 3


def test_a_store_that_starts_with_one_day_has_room_for_more():
    assert plan.chunks_to_store(inputs_of(time=1), 3e-4, "auto")["time"] > 100


def test_one_wild_day_does_not_set_the_cost_of_every_day():
    def cost(wild_days):
        calm = inputs_of(time=1000)
        base = calm.base.assign(mu=calm.base.mu.where(calm.base.time >= wild_days, 1e5))
        inputs = Inputs(base, calm.hierarchy, Settings(methods=["exact"], energy_betas=[2]))
        halves = (
            summarise_input(inputs.read({"time": slice(start, start + 500)})) for start in (0, 500)
        )
        return decide(inputs, InputSummary.merge(*halves)).seconds_each

    assert cost(0) < cost(1) < 2 * cost(0) < cost(1000) / 10


def test_the_client_does_not_load_the_stored_tables(job, monkeypatch):
    monkeypatch.setattr("daskrecon.store.journal.BATCH_BYTES", 0)
    days, draws = 240, 1500
    table = simulate(days)[0][["time", "series"]]
    table = table.loc[table.index.repeat(draws)].assign(sample=np.tile(range(draws), 3 * days))
    table["value"] = np.random.default_rng(0).normal(size=len(table))
    for name, rows in ("earlier", table[3 * draws :]), ("missed", table[: 3 * draws]):
        rows.to_parquet(job.folder / f"{name}.parquet")
    job.run(forecasts="earlier.parquet", actuals=None, methods=["gaussian"], chunk=8)
    job.run(forecasts="missed.parquet")
    assert job.computed == 30

    tracemalloc.start()
    try:
        run_job(load_config(job.config), job.client)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert job.computed == 0 and peak < 0.6 * 8 * len(table)


def test_times_with_only_actuals_add_nothing_to_the_stated_cost(new_job):
    forecasts, actuals = simulate()
    last = forecasts[forecasts.time == forecasts.time.max()]
    methods = [{"name": "mcmc", "draws": 100_000}]

    def cost(name, actuals):
        job = new_job(name, forecasts=last, actuals=actuals, methods=methods)
        return dry_run(load_config(job.config))["cost"]

    alone = cost("alone", actuals[actuals.time == actuals.time.max()])
    assert cost("with history", actuals) == alone != "roughly 0.0 s of one core"
