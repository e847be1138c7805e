"""The group `paths` of a store: nights, kills, damage and large origins, on simulated counts."""

import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.job import paths as step
from tests.job import killed
from tests.job.helpers import Job, assert_same_arrays, cli, files, load, on_days, simulate

DAY = pd.Timedelta(days=1)
PATHS = {"draws": 200, "windows": [2, 3], "keep_origins": 2}
KEYS = {"methods": ["bottom_up", {"name": "projection", "draws": 200}], "dimensions": ["model"]}
FORECASTS, ACTUALS = simulate(9, horizon=[1, 2, 3], model=["m", "n"])
FORECASTS["origin"] = FORECASTS["time"] - FORECASTS["horizon"] * DAY
FORECASTS = FORECASTS[FORECASTS["origin"].between("2024-01-01", "2024-01-06")]
ACTUALS = on_days(ACTUALS, *range(6))
TABLES = {"forecasts": FORECASTS, "actuals": ACTUALS, **KEYS}


@pytest.fixture(scope="module")
def whole(tmp_path_factory, client):
    job = Job(tmp_path_factory.mktemp("paths"), client, paths=PATHS, **TABLES)
    job.run()
    return job.output


def assert_same_paths(store, expected):
    assert_same_arrays(load(store, "paths"), load(expected, "paths"))
    assert files(store / "paths") == files(expected / "paths")


def test_the_group_holds_the_latest_paths_and_every_window(whole):
    paths, drawn = load(whole, "paths"), dr.sample_paths(whole, origin="all")
    assert paths["draw"].dims == ("reconciler", "origin", "model", "horizon", "series", "sample")
    assert paths["draw"].dtype == np.float32
    assert paths["reconciler"].values.tolist() == ["projection"]
    assert (paths["time"] == paths["origin"] + paths["horizon"] * DAY).all()
    paths = paths.sel(reconciler="projection")
    assert paths["draw"][:4].isnull().all()
    np.testing.assert_array_equal(paths["draw"][4:], drawn[4:])
    base = dr.read_forecasts(FORECASTS, actuals=ACTUALS, dimensions=["model"])
    hierarchy, method = dr.Hierarchy.from_edges([("all", "a"), ("all", "b")]), KEYS["methods"][1]
    xr.testing.assert_equal(dr.sample_paths(base, hierarchy, method=method, draws=200), drawn[5:])

    actuals = load(whole)["actual"].reindex(time=pd.date_range("2024-01-01", periods=9))
    for window in (2, 3):
        own, first = paths.sel(window=window), {"horizon": slice(1, window)}
        sums = drawn.sel(first).sum("horizon").values
        actual = actuals.sel(time=paths["time"].sel(first)).sum("horizon", skipna=False).values
        actual = np.broadcast_to(actual[:, None], sums.shape[:-1])
        low, median, high = np.quantile(sums, [0.05, 0.5, 0.95], axis=-1, method="inverted_cdf")
        pairs = np.abs(sums[..., None] - sums[..., None, :]).mean(axis=(-1, -2))
        covered = np.where(np.isnan(actual), np.nan, (low <= actual) & (actual <= high))
        assert np.isnan(actual).all(axis=(1, 2)).sum() == window
        np.testing.assert_array_equal(own["window_actual"], actual)
        np.testing.assert_allclose(own["window_mean"], sums.mean(axis=-1))
        np.testing.assert_array_equal(own["window_quantile"], np.stack([low, median, high], -1))
        np.testing.assert_array_equal(own["window_covered"][..., 0], covered)
        crps = np.abs(sums - actual[..., None]).mean(axis=-1) - pairs / 2
        np.testing.assert_allclose(own["window_crps"], crps)


def test_nights_draw_only_what_is_due(new_job, whole, caplog):
    job, origin = new_job("nightly", paths=PATHS, **KEYS), FORECASTS["origin"].dt.day
    job.run(forecasts=FORECASTS[origin <= 5], actuals=on_days(ACTUALS, *range(5)))
    with caplog.at_level("INFO", "daskrecon"):
        job.run(forecasts=FORECASTS[origin == 6], actuals=on_days(ACTUALS, 5))
    # Under each model: the new origin, and one whose window is now complete for each length.
    assert "Paths: 6 forecast runs drawn" in caplog.text
    assert_same_paths(job.output, whole)


def test_paths_can_be_added_corrected_and_removed(new_job, whole):
    job = new_job("added", **TABLES)
    job.run(actuals=ACTUALS.assign(actual=ACTUALS["actual"] + (ACTUALS["time"] == "2024-01-02")))
    before = files(job.output)
    plan = job.set(paths=PATHS | {"windows": 2}).cli("--dry-run").stdout
    assert "200 kept for 2 origins" in plan
    assert files(job.output) == before
    job.run()
    assert job.computed == 0
    job.run(actuals=ACTUALS, paths=PATHS)
    assert_same_paths(job.output, whole)
    with pytest.warns(dr.DaskreconWarning, match="the group paths is removed"):
        job.run(paths=False)
    assert not (job.output / "paths").exists()
    assert b"paths/" not in (job.output / "zarr.json").read_bytes()


@pytest.mark.parametrize("key", ["_job/paths", "paths/draw/zarr.json"])
def test_a_killed_night_ends_the_same(new_job, whole, key):
    job = new_job("killed", paths=PATHS, **TABLES)
    job.run(forecasts=FORECASTS[FORECASTS["origin"] != "2024-01-02"])
    arguments = "run", job.set(forecasts=FORECASTS).config, "--scheduler"
    assert killed.run_until(key, *arguments, job.client.scheduler.address) == -signal.SIGKILL
    assert not load(job.output).attrs["complete"]
    job.run()
    assert_same_paths(job.output, whole)


def test_verify_covers_the_group(new_job, whole):
    job = new_job("damaged", paths=PATHS, **TABLES)
    job.run()
    assert cli("verify", job.output).exit_code == 0
    next((job.output / "paths/draw").glob("c.*")).write_bytes(b"torn")
    next((job.output / "paths/window_crps").glob("c.*")).unlink()
    found = cli("verify", job.output, "--repair")
    assert found.exit_code != 0
    assert "damaged: paths/" in found.output
    job.run()
    assert_same_paths(job.output, whole)


def test_an_origin_that_is_split_by_draws_has_the_same_paths(new_job, monkeypatch):
    latest = FORECASTS[(FORECASTS["origin"] == "2024-01-02") & (FORECASTS["model"] == "m")]
    keys = TABLES | {"forecasts": latest, "paths": {"draws": 2500, "windows": [3]}}
    one, split, shares = new_job("one", **keys), new_job("split", **keys), []
    one.run()

    def counting(client, function, items, describe):
        shares.extend(item[1] for item in items if function.__name__ == "draw_share")
        return map_tasks(client, function, items, describe=describe)

    map_tasks = step.map_tasks
    monkeypatch.setattr(step, "map_tasks", counting)
    monkeypatch.setattr(step, "_SPLIT_CELLS", 0)
    split.run()
    assert shares == [range(2048), range(2048, 2500)]
    assert_same_paths(split.output, one.output)
    assert not (split.output / "_job/paths-sums").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"methods": ["exact"]}, "only projection has them"),
        ({"periods": ["day", "week"]}, "forecasts by `periods` have none"),
        ({"paths": {"windows": [4]}}, "4 is longer than the 3 horizons"),
        ({"paths": {"windows": [2, 2]}}, "paths.windows: give each"),
        ({"paths": {"keep_origins": -1}}, "paths.keep_origins: give all"),
        ({"paths": {"window": 2}}, "Did you mean 'windows'"),
        ({"paths": 500}, "paths: give true, or a mapping"),
    ],
)
def test_refusals_come_before_any_store(new_job, keys, message):
    job = new_job("refused", **{"paths": True, **TABLES, **keys})
    with pytest.raises(dr.InputError, match=message):
        job.run()
    assert not job.output.exists()


@pytest.mark.filterwarnings("ignore:.* are the same sum")
def test_a_series_that_closes_is_scored_before_the_window_ends(new_job):
    first = FORECASTS[FORECASTS["origin"].dt.day == 1]
    forecasts = first.query("series != 'b' or horizon == 1")
    job = new_job("closing", paths={"draws": 50, "windows": [2]}, absent="inactive", **KEYS)
    job.run(forecasts=forecasts)
    job.run(actuals=on_days(ACTUALS, 1))
    found = load(job.output, "paths")["window_actual"].sel(model="m").squeeze().to_series()
    assert found.dropna().to_dict() == {"b": on_days(ACTUALS, 1)["actual"].iloc[-1]}
