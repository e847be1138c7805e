"""A finished store of each kind of job, as a release wrote it, stays finished after an upgrade."""

import json
import shutil
import tarfile
import warnings
import zipfile

import numpy as np
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.store.reading import open_result
from tests.job.helpers import assert_same_arrays, cli, files, load
from tests.job.make_released_stores import ARCHIVE

# Each store has two blocks. A further night adds a time to the second.
KINDS = ["tables", "base_store", "model", "periods", "dated_hierarchy"]
LEDGER = "_job/blocks/ledger"

pytestmark = pytest.mark.filterwarnings(
    "ignore:the model did not converge", "ignore:.*the new floor"
)


@pytest.fixture(params=KINDS)
def store(request, tmp_path):
    with (
        zipfile.ZipFile(ARCHIVE) as archive,
        tarfile.open(fileobj=archive.open(f"{request.param}.tar"), mode="r|") as tar,
    ):
        tar.extractall(tmp_path, filter="data")
    return tmp_path / "result.zarr"


def status(store):
    return json.loads(cli("status", store, "--json").stdout)


def run(store, client):
    """Run the store's job, and return the number of blocks that it computed."""
    dr.run(store.with_name("job.yaml"), client=client)
    found = status(store)
    assert found["complete"] and found["blocks_done"] == 2
    return found["blocks_computed_last_run"]


def markers(store):
    return {name: text for name, text in files(store / "_job/blocks").items() if name != "ledger"}


def test_it_opens_whole(store):
    assert cli("verify", store).exit_code == 0
    assert "base" in cli("summary", store).stdout
    results, rows = load(store), dr.to_frame(store, "results")
    assert results.attrs["complete"] and (results["status"] != 0).all()
    assert rows["crps"].sum() == pytest.approx(results["crps"].sum().item())


def test_the_same_job_computes_nothing(store, client):
    before, marked = load(store), markers(store)
    opened = open_result(store).dataset.load()
    assert run(store, client) == 0
    if "origin" in opened.coords:  # worked out from the input until then, and now stored
        np.testing.assert_array_equal(load(store)["origin"], opened["origin"])
    (store / LEDGER).unlink()  # so that every fingerprint is worked out again
    assert run(store, client) == 0
    assert markers(store) == marked
    after = load(store)
    assert "level_name" in after.coords
    assert_same_arrays(after.drop_vars(set(after.coords) - set(before.coords)), before)


@pytest.mark.parametrize("store", ["tables", "periods"], indirect=True)
def test_the_old_floor_is_named_once_and_only_where_it_acted(store, client):
    has_counts = "quarter" not in store.with_name("job.yaml").read_text()
    for expected in (has_counts, False):
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert run(store, client) == 0
        notices = [str(w.message) for w in caught if "the new floor" in str(w.message)]
        assert len(notices) == expected
        assert all("--overwrite" in text and f"{store}/base" in text for text in notices)


def test_a_further_night_appends(store, client):
    folder, before, marked = store.parent, load(store), markers(store)
    shutil.copytree(folder / "night", folder, dirs_exist_ok=True)
    assert run(store, client) == 1
    assert sum(text == marked[name] for name, text in markers(store).items()) == 1

    after = load(store)
    assert after.sizes["time"] == before.sizes["time"] + 1
    new = after.isel(time=-1)
    assert (new["status"] != 0).all() and np.isfinite(new["forecast_mean"]).any("series").all()
    # To rounding, since the zip may have been made with other libraries on another processor.
    kept = ["forecast_mean", "forecast_variance", "status", "n_residuals"]
    after = after.drop_vars(set(after.coords) - set(before.coords))
    xr.testing.assert_allclose(after[kept].isel(time=slice(-1)), before[kept], rtol=1e-7)
    assert cli("verify", store).exit_code == 0
