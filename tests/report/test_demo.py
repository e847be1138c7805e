"""`daskrecon demo`, whose store the manual's examples read."""

import numpy as np
import xarray as xr

import daskrecon as dr
from tests.job.helpers import cli


def test_the_demo_shows_a_combination_an_order_and_a_check(demo):
    folder, printed = demo
    assert sorted(path.name for path in folder.iterdir())[:2] == ["demo-files", "demo.zarr"]
    assert "Use combined with projection" in printed
    assert "is fit to ship" in printed
    assert printed.endswith("demo.zarr\n")
    assert "combined" in (folder / "demo-files/report.html").read_text("utf-8")

    paths = dr.sample_paths(folder / "demo.zarr").sel(model="combined").isel(origin=-1)
    orders = paths.sum("horizon").quantile(0.95, "sample", method="inverted_cdf")
    lines = printed.split("a chance of 95%\n")[1].split("\n\n")[0].splitlines()
    assert {name: int(units) for name, units in map(str.split, lines)} == dict(orders.to_series())


def test_the_simulated_models_are_calibrated(demo):
    result = xr.open_zarr(demo[0] / "demo.zarr").sel(reconciler="base", model=["A", "B", "C"])
    # The horizons and series of one origin share their errors, so only the 42 origins count.
    assert abs(np.nanmean(result.covered) - 0.9) < 2 * np.sqrt(0.9 * 0.1 / 42)


def test_a_second_run_computes_nothing_and_the_other_demo_is_refused(demo):
    folder, printed = demo
    again = cli("demo", "--workers", "1", "--output", folder / "demo.zarr")
    assert (again.exit_code, again.stdout) == (0, printed)
    assert " 0 block(s) computed" in again.stderr

    config = (folder / "demo-files/job.yaml").read_text("utf-8")
    other = cli("demo", "--paper", "--output", folder / "demo.zarr")
    assert other.exit_code == 2
    assert "is not from a demo of this kind" in other.stderr
    assert (folder / "demo-files/job.yaml").read_text("utf-8") == config
