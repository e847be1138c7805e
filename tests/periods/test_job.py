"""Calendar periods as a job: whole, night by night, and from a base store."""

import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.job import plan
from tests.job.helpers import cli, load
from tests.periods.reference import CODES, assert_same, by_date, dense_gaussian, simulate

YEAR = ["month", "quarter", "year"]
EDGES = pd.DataFrame({"parent": "total", "child": ["a", "b"]})
ORIGINS = pd.date_range("2023-12-31", periods=6, freq="ME")
KEYS = {"periods": YEAR, "methods": ["gaussian", {"name": "projection", "draws": 200}], "chunk": 2}


def assert_same_results(found, expected):
    """A store adds series in the order in which they come, so labels are matched by name."""
    found, expected = load(found), load(expected)
    found = found.reindex_like(expected)
    for name in (*expected.data_vars, "period_time", "period", "horizon"):
        xr.testing.assert_equal(found[name].variable, expected[name].variable)


def test_the_swiss_job_runs_as_it_is(data, client, tmp_path):
    result = dr.run(data / "swiss/calendar.yaml", client=client, output=tmp_path / "swiss.zarr")
    assert (result["status"] == 1).all()
    means = by_date(result.load(), "projection")["mean"]
    total, cantons = means.xs("Schweiz", level="series"), means.drop("Schweiz", level="series")
    sums = cantons.groupby(total.index.names).sum()
    assert sums.to_numpy() == pytest.approx(total.to_numpy(), rel=1e-9)
    scores = result[["crps", "covered"]].sel(reconciler=["base", "projection"], coverage=0.9)
    scores = scores.where(scores["crps"].notnull().all("reconciler")).to_dataframe()
    scores = scores.groupby(["reconciler", "period", "level"])[["crps", "covered"]].mean()
    assert (scores["crps"]["projection"] < 1.02 * scores["crps"]["base"]).all()
    assert (scores["covered"]["projection"] > 0.88).all()


@pytest.mark.parametrize("hierarchy", [EDGES, None], ids=["hierarchy", "alone"])
def test_night_by_night_is_one_whole_run(new_job, hierarchy):
    series = ("a", "b") if hierarchy is None else ("total", "a", "b")
    # The horizon grows, so later nights bring steps that the store has not seen.
    nights = [simulate(YEAR, [o], 6 + 2 * n, series, seed=n)[0] for n, o in enumerate(ORIGINS)]
    actuals = simulate(YEAR, ORIGINS, 6, series)[1]
    whole = new_job("whole", hierarchy=hierarchy, **KEYS)
    result = whole.run(forecasts=pd.concat(nights), actuals=actuals)
    expected = dense_gaussian(pd.concat(nights), actuals, "month")
    assert_same(by_date(result.load(), "gaussian"), expected)

    nightly, sent = new_job("nightly", hierarchy=hierarchy, **KEYS), pd.Timestamp.min
    for origin, forecasts in zip(ORIGINS, nights, strict=True):
        arrived = actuals[(actuals["time"] > sent) & (actuals["time"] <= origin)]
        nightly.run(forecasts=forecasts, actuals=arrived)
        sent = origin
    nightly.run(forecasts=None, actuals=actuals[actuals["time"] > sent])
    assert_same_results(nightly.output, whole.output)
    nightly.run()
    assert nightly.computed == 0
    assert cli("verify", nightly.output).exit_code == 0


def test_a_revised_actual_changes_only_the_origins_that_span_it(new_job):
    forecasts, actuals = simulate(YEAR[:2], ORIGINS, 3)
    job = new_job("job", hierarchy=EDGES, **KEYS | {"periods": YEAR[:2]})
    job.run(forecasts=forecasts, actuals=actuals)
    revised = actuals["time"] == "2024-01-01"
    actuals.loc[revised, "actual"] += 5
    result = job.run(forecasts=None, actuals=actuals[revised])
    assert job.computed == 2  # of three blocks; from April on, January is in no quarter ahead
    assert_same(by_date(result.load(), "gaussian"), dense_gaussian(forecasts, actuals, "month"))


@pytest.mark.parametrize("hierarchy", [EDGES, None], ids=["hierarchy", "alone"])
def test_a_prepared_base_store_gives_the_same_results(new_job, hierarchy):
    forecasts, actuals = simulate(YEAR, ORIGINS[:3], 12, ("a", "b"))
    tables = new_job("tables", hierarchy=hierarchy, forecasts=forecasts, actuals=actuals, **KEYS)
    tables.run()
    base = tables.folder / "base.zarr"
    assert cli("prepare", tables.config, "--output", base).exit_code == 0
    for name, source in (("prepared", base), ("copied", tables.output / "base")):
        job = new_job(name, hierarchy=hierarchy, forecasts=str(source), **KEYS)
        job.run()
        assert_same_results(job.output, tables.output)


def test_a_missing_actual_stops_the_night_before_anything_is_written(new_job):
    forecasts, actuals = simulate(YEAR, ORIGINS[2:3], 10)
    late = actuals[actuals["time"] < "2024-02-01"]
    job = new_job("job", hierarchy=EDGES, forecasts=forecasts, actuals=late, **KEYS)
    run = job.cli()
    assert run.exit_code == 2
    assert "none for the month 2024-02 of 'a', 'b'" in " ".join(run.output.split())
    assert not job.output.exists()


@pytest.mark.parametrize("source", ["tables", "base store"])
def test_a_night_reads_only_the_origins_whose_input_changed(new_job, monkeypatch, source):
    forecasts, actuals = simulate(YEAR[:2], ORIGINS, 3)
    keys = {"periods": YEAR[:2], "methods": ["gaussian"], "chunk": 1, "residuals": None}
    job = new_job("job", hierarchy=EDGES, **keys)
    checked, check = [], plan.check_block

    def spy(reader, root, item):
        checked.append(item[0][0])
        return check(reader, root, item)

    def run():
        checked.clear()
        if source == "tables":
            result = job.run(forecasts=forecasts, actuals=actuals)
        else:
            result = job.run(forecasts=dr.read_forecasts(forecasts, actuals, periods=YEAR[:2]))
        assert_same(by_date(result.load(), "gaussian"), dense_gaussian(forecasts, actuals, "month"))
        return checked

    monkeypatch.setattr(plan, "check_block", spy)
    run()
    assert run() == []
    actuals.loc[actuals["time"] == "2024-07-01", "actual"] += 5
    assert run() == [4, 5]
    forecasts.loc[forecasts["origin"] == ORIGINS[1], "mu"] += 1
    assert run() == [1]


@pytest.mark.parametrize("hierarchy", [EDGES, None], ids=["hierarchy", "alone"])
def test_each_period_has_its_own_scale_for_mase_and_rmsse(new_job, hierarchy):
    forecasts, actuals = simulate(YEAR, ORIGINS[[0, 3]], 12, ("a", "b"))
    forecasts = forecasts[(forecasts["series"] == "a") | (forecasts["origin"] > ORIGINS[0])]
    keys = {"periods": YEAR, "methods": ["gaussian"], "season": 12, "absent": "inactive"}
    job = new_job("job", hierarchy=hierarchy, **keys)
    job.run(forecasts=forecasts, actuals=actuals)
    found = dr.summary(job.output, by="series").query("reconciler == 'base'")
    found = found.set_index(["period", "series", "measure"])["mean"]
    for (period, name), own in forecasts.groupby(["period", "series"]):
        months = actuals[actuals["series"] == name].set_index("time")["actual"]
        totals = months.groupby(months.index.to_period(CODES[period])).sum()
        errors = totals[own["time"].dt.to_period(CODES[period])].to_numpy() - own["mu"]
        before = totals[
            (totals.index.start_time >= months.index[0])
            & (totals.index.end_time.normalize() <= own["origin"].min())
        ]
        naive = before.diff({"month": 12, "quarter": 4, "year": 1}[period]).dropna()
        assert found[period, name, "mase"] == pytest.approx(
            errors.abs().mean() / naive.abs().mean()
        )
        assert found[period, name, "rmsse"] ** 2 == pytest.approx(
            (errors**2).mean() / (naive**2).mean()
        )
