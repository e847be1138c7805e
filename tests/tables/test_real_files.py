"""Other people's files, untouched, from the example configs to a result store."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import daskrecon as dr
from daskrecon.cluster import ClusterConfig, connect
from daskrecon.config.job_config import load_config

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(scope="module")
def client():
    with connect(ClusterConfig(workers=1)) as started:
        yield started


@pytest.fixture
def beside(tmp_path):
    """An example config, in a folder with the files that it names."""

    def place(config, *files):
        for file in files:
            (tmp_path / file.name).symlink_to(file)
        return Path(shutil.copy(CONFIGS / config, tmp_path))

    return place


def test_the_clean_market_tables_are_read_exactly(data):
    base = dr.read_forecasts(data / "market/forecasts.csv", data / "market/actuals.csv")
    for file, names in (("forecasts", ["mu", "size"]), ("actuals", ["actual"])):
        frame = pd.read_csv(data / f"market/{file}.csv", converters=dict.fromkeys(names, float))
        for name in names:
            assert_array_equal(base[name], frame.pivot(index="time", columns="series", values=name))


def test_a_nixtla_backtest_is_scored(data, beside, client, tmp_path):
    files = [data / "tourism/cross_validation.csv", data / "tourism/summing_matrix.csv"]
    # Corners of time × horizon have no forecast. That draws no warning, which would fail here.
    result = dr.run(beside("nixtla.yaml", *files), client=client, output=tmp_path / "out.zarr")
    assert result.horizon.values.tolist() == [1, 2, 3, 4]
    assert result.model.values.tolist() == ["AutoETS", "SeasonalNaive"]

    frame = pd.read_csv(files[0], parse_dates=["ds", "cutoff"])
    assert result.crps.sel(reconciler="gaussian").count() == 2 * len(frame)
    summing = pd.read_csv(files[1], index_col=0)
    window = frame[frame.cutoff == frame.cutoff.max()]
    rows = window[window.ds == window.ds.max()].set_index("unique_id").loc[summing.index]
    for model in result.model.values:
        # Weighted least squares, with the variances that the intervals imply.
        sigma = ((rows[f"{model}-hi-90"] - rows[model]) / norm.ppf(0.95)).to_numpy()
        bottoms = np.linalg.lstsq(summing.to_numpy() / sigma[:, None], rows[model] / sigma)[0]
        labels = {"time": window.ds.max(), "horizon": 4, "model": model, "series": list(rows.index)}
        found = result.sel(reconciler="gaussian", **labels)
        assert_allclose(found.forecast_mean, summing @ bottoms, rtol=1e-4)
        assert_allclose(found.squared_error, (found.forecast_mean - rows.y.to_numpy()) ** 2)


@pytest.mark.filterwarnings("ignore::daskrecon.DaskreconWarning")  # of gaps, and of the US total
def test_a_hub_submission_gives_what_its_clean_form_gives(data, beside, client, tmp_path):
    flu = data / "flu"
    files = [flu / "2025-01-11-FluSight-ensemble.csv", flu / "actuals.csv", flu / "hierarchy.csv"]
    config = beside("forecast_hub.yaml", *files)
    season = pd.read_csv(flu / "forecasts.csv.gz", dtype={"series": str}, parse_dates=["time"])
    week = season[season.time - pd.to_timedelta(7 * season.horizon, "D") == "2025-01-11"]
    week.to_csv(tmp_path / "clean.csv", index=False)

    quick = ["methods=[bottom_up]", "samples=1000", "energy_samples=100"]
    found = dr.run(load_config(config, [*quick, "output=hub.zarr"]), client=client)
    clean = load_config(config, [*quick, "forecasts=clean.csv", "target=", "output=clean.zarr"])
    xr.testing.assert_equal(found, dr.run(clean, client=client))
    assert found.crps.sel(reconciler="bottom_up").count() == 4 * 53


def test_the_authors_workbook_gives_what_its_long_form_gives(data, beside, client, tmp_path):
    files = [data / "market/NB_score_driven_forecasts.xlsx", CONFIGS / "market_hierarchy.csv"]
    found, clean = (
        dr.run(load_config(config, ["samples=1000"]), client=client, output=tmp_path / name)
        for config, name in (
            (beside("market_workbook.yaml", *files), "workbook.zarr"),
            (data / "market/job.yaml", "long.zarr"),
        )
    )
    assert found.energy_score.count() == 2 * 3508 * 2
    xr.testing.assert_equal(found, clean)
