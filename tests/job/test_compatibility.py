"""A store of format 1, as the first release wrote it, opens, summarises and takes an update."""

import json
import shutil

import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.store.reading import open_result
from tests.job.helpers import cli, load, on_days
from tests.job.make_format_1 import ARCHIVE, DAYS_STORED


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    return tmp_path


def status(store):
    return json.loads(cli("status", store, "--json").stdout)


def test_it_opens_and_summarises(folder):
    store = folder / "result.zarr"
    stored = open_result(store)
    assert stored.complete and stored.dataset.attrs["format_version"] == 1
    assert stored.inputs().sizes == {"time": DAYS_STORED, "horizon": 2}
    assert status(store)["blocks_done"] == 3 and status(store)["status"]["ok"] == 60
    xr.testing.assert_allclose(stored.summary["crps"], stored.dataset["crps"].mean("time"))

    # Without a period the answer comes from the stored sums, and with one from the results.
    whole, period = (cli("summary", store, *more) for more in ((), ("--end", "2024-01-10")))
    assert whole.exit_code == period.exit_code == 0
    tables = [
        [line for line in ran.stdout.splitlines() if "exact" in line] for ran in (whole, period)
    ]
    assert tables[0] and tables[0] == tables[1]


def test_it_takes_an_update(folder, client):
    dr.run(folder / "job.yaml", client=client, output=folder / "anew.zarr")
    for name in ("forecasts.csv", "actuals.csv"):
        table = pd.read_csv(folder / name, dtype={"mu": str}, parse_dates=["time"])
        on_days(table, *range(DAYS_STORED, 14)).to_csv(folder / name, index=False)
    dr.run(folder / "job.yaml", client=client)
    assert status(folder / "result.zarr")["blocks_computed_last_run"] == 4
    assert load(folder / "result.zarr").attrs["format_version"] == 2
    for group in (None, "summary"):
        updated, anew = (load(folder / name, group) for name in ("result.zarr", "anew.zarr"))
        xr.testing.assert_allclose(updated, anew, rtol=1e-7, atol=1e-8)
