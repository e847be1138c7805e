"""A store that is updated ends as one made in one go, and only what is due is computed."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from daskrecon.config.job_config import load_config
from daskrecon.store.reading import open_result
from tests.job.helpers import REPOSITORY, assert_same_store, cli, files, load, on_days, simulate

FORECASTS, ACTUALS = simulate()
pytestmark = pytest.mark.filterwarnings("ignore:flagged in `status`")


def in_one_go(new_job, **keys):
    job = new_job("in_one_go", **keys)
    job.run()
    return job.output


def test_nothing_to_do_computes_nothing_and_needs_no_cluster(job, monkeypatch):
    job.run()
    before = files(job.output)
    monkeypatch.setattr("daskrecon.job.run.connect", lambda *_: pytest.fail("it connected"))
    ran = job.cli("--set", "cluster.timeout=5")
    assert ran.exit_code == 0 and "0 block(s) computed, 4 kept" in ran.stderr
    assert job.computed == 0 and job.status()["complete"]
    changed = {key for key, content in files(job.output).items() if before.get(key) != content}
    assert changed == {"_job/last_run.json", "zarr.json"}  # which records the new cluster


def test_growing_a_day_at_a_time_with_actuals_a_day_late(job, undisturbed):
    for day in range(14):
        job.run(
            forecasts=on_days(FORECASTS, day), actuals=on_days(ACTUALS, day - 1) if day else None
        )
        assert job.computed == (2 if day in (4, 8, 12) else 1)
    job.run(forecasts=None, actuals=on_days(ACTUALS, 13))
    assert_same_store(job.output, undisturbed)


@pytest.mark.parametrize(("missed", "due"), [(0, 4), (9, 2)])
def test_a_missed_day_is_inserted_in_order(job, undisturbed, missed, due):
    others = set(range(14)) - {missed}
    job.run(forecasts=on_days(FORECASTS, *others), actuals=on_days(ACTUALS, *others))
    job.run(forecasts=on_days(FORECASTS, missed), actuals=on_days(ACTUALS, missed))
    assert job.computed == due
    assert_same_store(job.output, undisturbed)


def test_late_actuals(job, undisturbed):
    assert job.run(actuals=None)["crps"].isnull().all()
    job.run(actuals=on_days(ACTUALS, *range(8)))
    assert job.computed == 2
    job.run(forecasts=None, actuals=on_days(ACTUALS, *range(8, 14)))
    assert job.computed == 2
    assert_same_store(job.output, undisturbed)


def test_a_revised_forecast(job, undisturbed):
    job.run(forecasts=FORECASTS.assign(mu=FORECASTS["mu"].mask(FORECASTS.index == 16, 9.0)))
    with pytest.warns(dr.DaskreconWarning, match="mixed with others kept from an earlier run"):
        job.run(forecasts=FORECASTS.loc[[16]], actuals=None)
    assert job.computed == 1
    assert_same_store(job.output, undisturbed)


def test_a_base_store_that_grows_and_is_revised(job, undisturbed):
    base = dr.read_forecasts(FORECASTS, ACTUALS)
    half_written = base.isel(time=slice(10)).copy(deep=True)
    half_written["mu"][5] = np.nan
    job.run(forecasts=half_written, actuals=None)
    job.run(forecasts=base)
    assert job.computed == 3
    assert_same_store(job.output, undisturbed)


def test_actuals_beside_a_base_store_add_up_over_nights(job, undisturbed):
    job.run(forecasts=dr.read_forecasts(FORECASTS), actuals=on_days(ACTUALS, *range(12)))
    job.run(actuals=on_days(ACTUALS, 12, 13))
    assert job.computed == 1
    assert_same_store(job.output, undisturbed)


def test_new_further_labels_and_actuals_that_gain_a_dimension(new_job):
    forecasts, actuals = simulate(6, store=["01", "2", "x"])
    by_store = pd.concat([actuals.assign(store=store) for store in ("01", "2", "x")])
    by_store.iloc[-1, 2] = 17
    job = new_job("job", dimensions=["store"], actuals=actuals)
    for store in ("2", "x", "01"):
        job.run(forecasts=forecasts[forecasts["store"] == store])
    job.run(forecasts=forecasts[forecasts["store"] == "2"], actuals=by_store.tail(1))
    expected = in_one_go(new_job, forecasts=forecasts, actuals=by_store, dimensions=["store"])
    assert_same_store(job.output, expected)


def test_past_errors_reach_only_the_blocks_whose_windows_change(new_job):
    forecasts, actuals = simulate(60, horizon=[1, 2])
    keys = {"methods": ["gaussian"], "residuals": "past_errors", "error_window": 20, "chunk": 10}
    job = new_job("job", **keys)
    known = set(range(55)) - {12}
    job.run(forecasts=on_days(forecasts, *range(55)), actuals=on_days(actuals, *known))
    job.run(forecasts=on_days(forecasts, *range(55, 60)), actuals=on_days(actuals, *range(55, 60)))
    assert job.computed == 1
    result = job.run(forecasts=None, actuals=on_days(actuals, 12))
    assert job.computed == 3  # days 12 to 33
    assert result["n_residuals"].sel(reconciler="gaussian").max() == 20
    assert_same_store(job.output, in_one_go(new_job, forecasts=forecasts, actuals=actuals, **keys))


def test_residuals_are_merged_by_their_own_times(new_job):
    rng = np.random.default_rng(0)
    residuals = simulate(30)[0][["time", "series"]].assign(residual=rng.normal(size=90))
    keys = {"forecasts": FORECASTS, "actuals": ACTUALS, "methods": ["gaussian"]}
    job = new_job("job", **keys)
    job.run(residuals=on_days(residuals, *range(5, 30)))
    job.run(residuals=on_days(residuals, *range(5)))
    assert_same_store(job.output, in_one_go(new_job, residuals=residuals, **keys))


def draws(day, values):
    rows = [(day, s, i, v) for s in ("all", "a", "b") for i, v in enumerate(values)]
    return pd.DataFrame(rows, columns=["time", "series", "sample", "value"])


def test_a_night_of_round_numbers_does_not_stop_later_nights(new_job):
    nights, keys = [draws(1, [0, 1, 3, 1]), draws(2, [0, 1.5, 3, 1])], {"chunk": 1}
    keys["methods"] = ["bottom_up"]
    job = new_job("whole", **keys)
    job.run(forecasts=nights[0])
    assert open_result(job.output).counts == {"all": True, "a": True, "b": True}
    with pytest.warns(dr.DaskreconWarning, match="was taken as counts"):
        job.run(forecasts=nights[1])
    assert_same_store(job.output, in_one_go(new_job, forecasts=pd.concat(nights), **keys))

    # The remedy that the warning gives keeps both nights.
    job.run(counts=True)
    rounded = new_job("rounded", counts=True, forecasts=pd.concat(nights), **keys)
    rounded.run()
    assert_same_store(job.output, rounded.output)


def test_a_resent_forecast_keeps_its_horizon_and_its_family(new_job):
    def night(days, low):
        rows = [(name, f"2025-03-0{day}") for name in ("all", "a", "b") for day in days]
        columns = {"cutoff": "2025-03-01", "M": 2.0, "M-lo-90": low, "M-hi-90": 3.0}
        return pd.DataFrame(rows, columns=["unique_id", "ds"]).assign(**columns)

    job = new_job("job", methods=["bottom_up"])
    with warnings.catch_warnings(action="ignore", category=dr.DaskreconWarning):
        job.run(forecasts=night([2, 3, 4], 1.0))
        job.run(forecasts=night([4], -3.0))
    sigma = load(job.output, "base").sigma.sel(time="2025-03-04", series="a")
    np.testing.assert_allclose(sigma, [np.nan, np.nan, 3 / 1.6448536269514722])


def test_continuous_draws_stay_continuous(new_job):
    job = new_job("continuous", methods=["bottom_up"])
    job.run(forecasts=draws(1, [0, 1.5, 3, 1]))
    job.run(forecasts=draws(2, [0, 1, 3]))
    assert not any(open_result(job.output).counts.values())


def test_a_model_repeats_no_fit_and_forgets_a_holiday(new_job):
    counts = simulate(70)[1]
    counts = counts.drop(index=on_days(counts, 62).index)
    model = {"name": "score_driven", "first_origin": 40, "refit_every": 15, "frequency": "D"}
    job = new_job("job", model=model, chunk=16)
    first = job.run(actuals=on_days(counts, *range(62)))
    assert first["time"].values[-1] == np.datetime64("2024-03-03")  # tomorrow, with no actual
    job.set(actuals=on_days(counts, *range(63, 70)))
    assert "2 to compute, 3 done" in job.cli("--dry-run", "--set", "cluster.workers=1").stdout
    ran = job.cli()
    assert ran.exit_code == 0 and "Fits: 0 computed, 4 kept" in ran.stderr
    assert job.computed == 2
    expected = in_one_go(new_job, actuals=counts, model=model, chunk=16)
    assert_same_store(job.output, expected)
    assert load(job.output, "model").equals(load(expected, "model"))
    assert job.cli().exit_code == 0 and job.computed == 0
    assert "model.refit_every was 15" in job.cli("--set", "model.refit_every=20").stderr
    assert "was a model, and is now tables" in job.cli("--set", "model=null").stderr

    address = job.client.scheduler.address
    job.set(actuals=counts)
    prepared = job.folder / "prepared.zarr"
    assert cli("prepare", job.config, "--output", prepared, "--scheduler", address).exit_code == 0
    assert load(prepared)["mu"].equals(load(expected, "base")["mu"])
    assert load(prepared, "model").equals(load(expected, "model"))


def test_what_may_change_between_runs(job, undisturbed):
    job.run(forecasts=on_days(FORECASTS, *range(8)), actuals=on_days(ACTUALS, *range(8)))
    FORECASTS.rename(columns={"time": "date"}).to_parquet(job.folder / "other.parquet")
    job.set(
        forecasts="other.parquet",
        actuals=ACTUALS.rename(columns={"time": "date"}),
        columns={"time": "date"},
        hierarchy=pd.DataFrame({"parent": "all", "child": ["b", "a"]}),
        error_window=99,
    )
    with pytest.warns(dr.DaskreconWarning, match="keeps the 4"):
        result = job.run(chunk=7)
    assert job.computed == 2
    assert result.attrs["config"]["forecasts"] == load_config(job.config).forecasts[0]
    assert_same_store(job.output, undisturbed)


def test_a_new_store_from_the_last_month_of_an_old_one(new_job, monkeypatch):
    forecasts, actuals = simulate(40, horizon=[1, 2])
    keys = {"methods": ["bottom_up"], "chunk": 40}
    job = new_job("job", forecasts=on_days(forecasts, *range(39)), actuals=actuals[:-4], **keys)
    job.run()
    monkeypatch.chdir(job.folder)
    manual = (REPOSITORY / "docs/operations.md").read_text("utf-8")
    (recipe,) = re.findall(r"^daskrecon run job.yaml (.*since=.*)", manual, re.M)
    job.set(actuals=None)
    assert "leaves none of" in job.cli(*recipe.replace("2024-02", "2024-03").split()).stderr
    assert "copies none" in job.cli("--set", "since=2024-02-01").stderr
    assert job.cli(*recipe.split()).exit_code == 0

    job.run(forecasts=on_days(forecasts, 39), actuals=actuals[-4:], output="new.zarr")
    february = (on_days(table, *range(31, 40)) for table in (forecasts, actuals))
    tables = dict(zip(("forecasts", "actuals"), february, strict=True))
    assert_same_store(job.folder / "new.zarr", in_one_go(new_job, **tables, **keys))
