"""`combine` in a job: nights, late actuals and new members end as one run over all of it does."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.engine import combination
from tests.job.helpers import EDGES, Job, assert_same_store, cli, load, on_days, simulate

FORECASTS, ACTUALS = simulate(10, horizon=[1, 2], model=["m1", "m2", "m3"])
FORECASTS["origin"] = FORECASTS["time"] - pd.to_timedelta(FORECASTS["horizon"], "D")
LAST = FORECASTS["origin"] == FORECASTS["origin"].max()
FORECASTS = FORECASTS[(FORECASTS["model"] != "m3") | LAST]  # it joins on the last night
LAST = LAST[FORECASTS.index]
KEYS = {"methods": ["gaussian"], "energy_betas": [2], "dimensions": ["model"]}

pytestmark = pytest.mark.filterwarnings("ignore:the data is never negative")


@pytest.fixture(scope="module")
def whole(tmp_path_factory, client):
    job = Job(tmp_path_factory.mktemp("combined"), client, combine="learned", **KEYS)
    job.run(forecasts=FORECASTS, actuals=ACTUALS)
    return job


@pytest.fixture
def scored(monkeypatch):
    """The times at which this process scores the members."""
    times, score = [], combination.Combination._scores_at

    def _scores_at(self, slab):
        times.extend(range(slab.start, slab.stop))
        return score(self, slab)

    monkeypatch.setattr(combination.Combination, "_scores_at", _scores_at)
    return times


def test_a_job_gives_what_python_gives(whole):
    base = dr.read_forecasts(whole.folder / "forecasts.csv", ACTUALS, dimensions=["model"])
    settings = {"combine": "learned", "methods": ["gaussian"], "energy_betas": [2]}
    expected, stored = (
        dr.reconcile(base, dr.Hierarchy.from_edges(EDGES), **settings),
        load(whole.output),
    )
    for name in ("combination_weight", "forecast_quantile", "crps", "origin"):
        np.testing.assert_array_equal(stored[name], expected[name])
    np.testing.assert_allclose(stored.combination_weight.sum("model"), 1)
    assert cli("verify", whole.output).exit_code == 0


def test_nights_late_actuals_and_a_new_member_end_in_the_same_store(
    tmp_path, client, whole, scored
):
    job, early = Job(tmp_path, client, **KEYS), FORECASTS["origin"] < "2024-01-08"
    job.run(forecasts=FORECASTS[early], actuals=on_days(ACTUALS, 0, 1, 2, 4, 5, 6))
    job.run(combine="learned")
    scored.clear()
    job.run(forecasts=FORECASTS[~early & ~LAST], actuals=on_days(ACTUALS, 7))
    assert scored == [7, 8, 9]
    job.run(forecasts=FORECASTS[LAST], actuals=on_days(ACTUALS, 8, 9))
    scored.clear()
    job.run(forecasts=None, actuals=on_days(ACTUALS, 3))
    assert scored == [*range(3, 10)]
    assert_same_store(job.output, whole.output)
    with pytest.raises(dr.InputError, match="combine was learned, and is now not set"):
        job.run(combine=None)


def test_workers_score_a_base_store(tmp_path, client, whole, monkeypatch):
    monkeypatch.setattr(combination, "_CELLS_AT_ONCE", 100)
    base = load(whole.output, "base")
    job = Job(tmp_path, client, combine="learned", **KEYS)
    found = job.run(forecasts=base.drop_encoding())
    xr.testing.assert_equal(
        found.combination_weight.compute(), load(whole.output).combination_weight
    )


def test_the_combination_is_explained_and_exported(whole, tmp_path):
    where = "--where", "model=combined", "--where", "horizon=1"
    printed = cli("explain", whole.output, "--time", "2024-01-09", *where).stdout
    weight = load(whole.output).combination_weight.sel(time="2024-01-09", horizon=1, series="all")
    assert "Weights" in printed and f"{float(weight.sel(model='m1')):.1%}" in printed
    assert cli("report", whole.output, "--output", tmp_path / "report.html").exit_code == 0
    assert "Weights of the combination" in (tmp_path / "report.html").read_text()
    rows = dr.to_frame(whole.output).query("model == 'combined'")
    assert (
        len(rows) and (rows["time"] - rows["origin"] == pd.to_timedelta(rows["horizon"], "D")).all()
    )


def test_numbered_models_take_a_combination(new_job):
    forecasts, actuals = simulate(6, model=[1, 2])
    job = new_job("job", **KEYS)
    before = job.run(forecasts=forecasts, actuals=actuals)["crps"].load()
    after = job.run(combine="mean")["crps"]
    np.testing.assert_array_equal(after.sel(model=["1", "2"]), before)


def test_paths_of_other_members_learn_their_own_weights(new_job):
    forecasts, actuals = simulate(4, horizon=[1, 2], model=["m1", "m2", "m3"])
    stored, other = ({"weights": "learned", "models": ["m1", last]} for last in ("m2", "m3"))
    job = new_job("job", combine=stored, **KEYS)
    job.run(forecasts=forecasts, actuals=actuals)
    base = dr.read_forecasts(forecasts, actuals, dimensions=["model"])
    np.testing.assert_array_equal(
        dr.sample_paths(job.output, draws=50, combine=other),
        dr.sample_paths(base, dr.Hierarchy.from_edges(EDGES), draws=50, combine=other),
    )
