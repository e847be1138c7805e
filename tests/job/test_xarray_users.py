"""What people do to base and result stores with xarray."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.datasets.schema import free_name
from tests.job.helpers import assert_same_store, cli, load, simulate

BASE = dr.read_forecasts(*simulate())


def test_a_store_whose_root_was_written_to_can_be_recovered(job, undisturbed):
    job.run()
    xr.Dataset({"mine": 1.0}).to_zarr(job.output, mode="a", consolidated=False)
    with pytest.raises(dr.InputError, match=r"give `forecasts: .*result.zarr/base`"):
        job.run()
    job.run(forecasts="result.zarr/base", actuals=None, output="again.zarr")
    assert_same_store(job.folder / "again.zarr", undisturbed)


def test_a_store_of_outside_forecasts_is_not_offered_as_their_source(job):
    BASE.drop_vars("actual").to_zarr(job.folder / "base.zarr", consolidated=False)
    job.run(forecasts="base.zarr")
    xr.Dataset({"mine": 1.0}).to_zarr(job.output, mode="a", consolidated=False)
    with pytest.raises(dr.InputError, match=r"on its base store again.*tables is still in"):
        job.run()


def test_every_variable_of_every_group_has_a_long_name(job):
    forecasts, actuals = simulate(horizon=[1, 2])
    job.run(forecasts=forecasts, actuals=actuals)
    assert cli("prepare", job.config, "--output", job.folder / "own.zarr").exit_code == 0
    groups = [load(job.output, name) for name in (None, "summary", "pooled", "base", "hierarchy")]
    for group in (*groups, load(job.folder / "own.zarr")):
        assert [name for name in group.variables if "long_name" not in group[name].attrs] == []


def test_no_name_that_a_store_uses_is_free_for_a_dimension(undisturbed):
    used = {path.name for path in undisturbed.iterdir()}
    for name in ("summary", "base"):
        used |= {*load(undisturbed, name).variables, *load(undisturbed, name).dims}
    used |= set(load(undisturbed, "pooled").coords)
    assert [name for name in used if free_name(name) == name] == []


def test_days_appended_behind_zarr_2_metadata_are_read(job):
    store = job.folder / "base.zarr"
    BASE.isel(time=slice(10)).to_zarr(store, zarr_format=2, consolidated=True)
    BASE.isel(time=slice(10, None)).to_zarr(store, append_dim="time", consolidated=False)
    assert job.run(forecasts="base.zarr", actuals=None).sizes["time"] == 14


def test_an_infinite_attribute_can_be_prepared(job):
    job.set(forecasts=BASE.assign(mu=BASE.mu.assign_attrs(valid_max=np.inf)), actuals=None)
    assert cli("prepare", job.config, "--output", job.folder / "own.zarr").exit_code == 0
    assert load(job.folder / "own.zarr").mu.equals(BASE.mu)


def test_an_actual_of_an_upper_that_the_covariance_lacks(job):
    names = np.array(["a", "b"], object)
    base = xr.Dataset(
        {"mu": 1.0, "covariance": (("series", "other_series"), [[1.0, 0.5], [0.5, 2.0]])},
        {
            "time": [1],
            "series": names,
            "other_series": names,
            "family": np.array("gaussian", object),
        },
    )
    actuals = pd.DataFrame({"time": 1, "series": ["all", "a", "b"], "actual": [3, 1, 2]})
    result = job.run(
        forecasts=base, actuals=actuals, methods=[{"name": "gaussian", "covariance": "given"}]
    )
    variance = result.forecast_variance.sel(series="all", reconciler="gaussian")
    assert float(variance.compute().item()) == pytest.approx(4)


@pytest.mark.parametrize("name", ["pooled", "effect_share", "status_count", "a/b", "../up"])
def test_a_dimension_whose_name_the_store_cannot_take(job, name):
    base = BASE.assign(mu=BASE.mu.expand_dims(own=[7, 8]))
    long = base.to_dataframe().reset_index().rename(columns={"own": name})
    result = job.run(forecasts=long, actuals=None, dimensions=[name])
    assert result[free_name(name)].values.tolist() == [7, 8]
    assert cli("summary", job.output).exit_code == 0
    assert sorted(path.name for path in job.folder.iterdir() if path.is_dir()) == ["result.zarr"]
