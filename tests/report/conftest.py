"""Real stores, made once by the job and then only read."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.cluster import ClusterConfig, connect
from tests.job.helpers import Job, cli, simulate
from tests.report.simulated import ODD_NAMES

METHODS = ["bottom_up", "exact"]


@pytest.fixture(scope="package")
def client():
    with connect(ClusterConfig(kind="local", workers=1)) as client:
        yield client


@pytest.fixture(scope="package")
def new_store(tmp_path_factory, client):
    def make(name, **keys):
        job = Job(tmp_path_factory.mktemp(name), client, **{"methods": METHODS, **keys})
        job.run()
        return job.output

    return make


@pytest.fixture(scope="package")
def demo(tmp_path_factory):
    """The folder in which `daskrecon demo` ran, and what it printed."""
    folder = tmp_path_factory.mktemp("demo")
    run = cli("demo", "--workers", "1", "--output", folder / "demo.zarr")
    assert run.exit_code == 0, run.output
    assert "warning" not in run.stderr.lower()
    return folder, run.stdout


@pytest.fixture(scope="package")
def store(new_store):
    """Eighty days of all = a + b, at two horizons in three shops, in several blocks."""
    forecasts, actuals = simulate(80, horizon=[1, 2], shop=["x", "y", "z"])
    return new_store("shops", forecasts=forecasts, actuals=actuals, dimensions=["shop"], chunk=50)


@pytest.fixture(scope="package")
def result(store):
    return xr.open_zarr(store).load()


@pytest.fixture(scope="package")
def odd_store(new_store):
    """Names that a page, a chart, a terminal or a spreadsheet could take for code; zoned hours."""
    forecasts, actuals = simulate(10)
    hours = pd.date_range("2024-10-26 21:00", periods=10, freq="h", tz="UTC")
    times = dict(zip(np.unique(forecasts["time"]), hours, strict=True))
    forecasts, actuals = (
        table.assign(time=table["time"].map(times), series=table["series"].map(ODD_NAMES))
        for table in (forecasts, actuals)
    )
    edges = pd.DataFrame({"parent": ODD_NAMES["all"], "child": [ODD_NAMES["a"], ODD_NAMES["b"]]})
    methods = [{"name": "exact", "label": "_[red]$e$"}]
    tables = {"forecasts": forecasts, "actuals": actuals, "hierarchy": edges}
    return new_store("odd", methods=methods, timezone="Europe/Rome", chunk=10, **tables)


def _refuse_later_blocks():
    from daskrecon.store.blocks import Blocks

    write = Blocks.write

    def refusing(self, index, *arguments):
        if "unfinished" in self.folder.address and index[0] >= 1:
            raise OSError("the disk is full")
        return write(self, index, *arguments)

    refusing.original = write
    Blocks.write = refusing


def _accept_every_block():
    from daskrecon.store.blocks import Blocks

    Blocks.write = getattr(Blocks.write, "original", Blocks.write)


@pytest.fixture(scope="package")
def unfinished_store(tmp_path_factory, client):
    """Fourteen days, of which the job wrote ten before it failed."""
    forecasts, actuals = simulate(14)
    job = Job(tmp_path_factory.mktemp("unfinished"), client, methods=METHODS, chunk=10)
    client.run(_refuse_later_blocks)
    with pytest.raises(dr.JobError, match=r"1 task.*\n.*the disk is full"):
        job.run(forecasts=forecasts, actuals=actuals)
    client.run(_accept_every_block)
    return job.output


@pytest.fixture(scope="package")
def market(new_store, data):
    tables = {
        key: str(data / "market" / f"{key}.csv") for key in ("forecasts", "actuals", "hierarchy")
    }
    return new_store("market", methods=["exact"], energy_betas=[2], chunk="auto", **tables)
