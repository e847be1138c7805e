"""A store of each format, as a release wrote it, opens in every command and takes an update."""

import json
import shutil
import signal

import pandas as pd
import pytest
import xarray as xr
import yaml

import daskrecon as dr
from daskrecon.datasets.schema import FORMAT_VERSION, RESULT_VARIABLES
from daskrecon.store.reading import open_result
from tests.job import make_format_1, make_format_2
from tests.job.helpers import cli, load, on_days
from tests.job.killed import run_until
from tests.job.make_format_1 import DAYS_STORED

ARCHIVES = {1: make_format_1.ARCHIVE, 2: make_format_2.ARCHIVE}
each_format = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


@pytest.fixture
def version():
    return 1


@pytest.fixture
def folder(tmp_path, version):
    shutil.unpack_archive(ARCHIVES[version], tmp_path)
    return tmp_path


def status(store):
    return json.loads(cli("status", store, "--json").stdout)


def prepare_update(folder, client, days=range(DAYS_STORED, 14), **keys):
    """Make the store to compare with in one run, and leave only these days in the tables."""
    config = folder / "job.yaml"
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | keys))
    dr.run(config, client=client, output=folder / "anew.zarr")
    for name in ("forecasts.csv", "actuals.csv"):
        table = pd.read_csv(folder / name, dtype={"mu": str}, parse_dates=["time"])
        on_days(table, *days).to_csv(folder / name, index=False)
    return config


def assert_as_anew(folder):
    """To rounding, since the zips were made with other libraries on another processor."""
    for group in (None, "summary"):
        updated, anew = (load(folder / name, group) for name in ("result.zarr", "anew.zarr"))
        xr.testing.assert_allclose(updated, anew, rtol=1e-7, atol=1e-8)
    assert load(folder / "result.zarr").attrs["format_version"] == FORMAT_VERSION
    assert cli("verify", folder / "result.zarr").exit_code == 0


@each_format
def test_it_opens_and_summarises(folder, version):
    store = folder / "result.zarr"
    stored = open_result(store)
    assert stored.complete and stored.dataset.attrs["format_version"] == version
    assert set(stored.dataset.data_vars) == set(RESULT_VARIABLES)
    assert stored.inputs().sizes == {"time": DAYS_STORED, "horizon": 2}
    assert status(store)["blocks_done"] == 3 and status(store)["status"]["ok"] == 60
    xr.testing.assert_allclose(stored.summary["crps"], stored.dataset["crps"].mean("time"))
    xr.testing.assert_equal(stored.dataset["crps"].drop_vars("origin"), load(store)["crps"])

    # Without a period the answer comes from the stored sums, and with one from the results.
    whole, period = (cli("summary", store, *more) for more in ((), ("--end", "2024-01-10")))
    assert whole.exit_code == period.exit_code == 0
    tables = [
        [line for line in ran.stdout.splitlines() if "exact" in line] for ran in (whole, period)
    ]
    assert tables[0] and tables[0] == tables[1]


def test_every_command_takes_a_store_that_lacks_variables(folder):
    store = folder / "result.zarr"
    assert "pit" not in load(store) and open_result(store).dataset["pit"].isnull().all()
    for name, *more in [
        ("verify",),
        ("summary", "--format", "json", "--by", "series"),
        ("explain", "--time", "2024-01-03", "--horizon", 1, "--output", folder / "a.png"),
        ("report", "--output", folder / "report.html"),
        ("export", folder / "forecasts_out.csv", "--layout", "forecasts"),
        ("export", folder / "rows.csv"),
    ]:
        ran = cli(name, store, *more)
        assert ran.exit_code == 0, ran.output
    rows = pd.read_csv(folder / "rows.csv")
    assert rows["pit"].isna().all() and rows["crps"].notna().all()
    assert "4 to compute" in cli("run", folder / "job.yaml", "--dry-run").stdout


@each_format
@pytest.mark.usefixtures("tasks_here")
def test_it_takes_a_night_and_a_method(folder, client):
    dr.run(
        prepare_update(folder, client, methods=["exact", "gaussian", "bottom_up"]), client=client
    )
    assert_as_anew(folder)
    assert load(folder / "result.zarr")["pit"].sel(series="a").notnull().all()


@pytest.mark.parametrize(
    "after", ["_job/staged/_job/inventory", "_job/inventory", "pooled/zarr.json"]
)
def test_a_migration_that_is_killed(folder, client, after):
    config, before = prepare_update(folder, client), load(folder / "result.zarr")
    address = client.scheduler.address
    assert run_until(after, "run", config, "--scheduler", address) == -signal.SIGKILL
    for meanwhile in (load(folder / "result.zarr"), open_result(folder / "result.zarr").dataset):
        crps = meanwhile["crps"].drop_vars(["origin", "level_name"], errors="ignore")
        xr.testing.assert_allclose(crps.sel(time=before["time"]), before["crps"])
    dr.run(config, client=client)
    assert_as_anew(folder)


@pytest.mark.usefixtures("tasks_here")
def test_damage_to_format_1_is_refused_and_healed(folder, client):
    (folder / "result.zarr/base/actual/c.1.0").unlink()
    config = prepare_update(folder, client, days=range(4, 14))
    whole = pd.read_csv(folder / "actuals.csv")
    whole.iloc[2:].to_csv(folder / "actuals.csv", index=False)
    with pytest.raises(dr.InputError, match="base/actual at 2024-01-05 to 2024-01-08"):
        dr.run(config, client=client)
    whole.to_csv(folder / "actuals.csv", index=False)
    dr.run(config, client=client)
    assert_as_anew(folder)
