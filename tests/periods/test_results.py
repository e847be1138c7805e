"""Summaries, exports, explanations and charts of results by calendar period."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from daskrecon.cluster import ClusterConfig, connect
from tests.job.helpers import Job, cli
from tests.periods.reference import MEMBERS, SHOPS, dense_gaussian, simulate

PERIODS = ["month", "quarter", "year"]
ORIGINS = pd.date_range("2023-01-01", periods=10, freq="MS")
KEYS = ["origin", "period", "time", "series"]
FORECASTS, ACTUALS = simulate(PERIODS, ORIGINS, 12)
EDGES = pd.DataFrame({"parent": "total", "child": ["a", "b"]})
ALONE = FORECASTS.query("series != 'total'")


@pytest.fixture(scope="module", params=["together", "alone"])
def case(request, tmp_path_factory):
    """A store, and each forecast's reconciled mean and actual from a dense solve."""
    together = request.param == "together"
    forecasts = FORECASTS if together else ALONE
    keys = {"periods": PERIODS, "methods": ["gaussian"], "hierarchy": EDGES if together else None}
    with connect(ClusterConfig(kind="local", workers=1)) as client, warnings.catch_warnings():
        warnings.simplefilter("ignore", dr.DaskreconWarning)
        folder = tmp_path_factory.mktemp("periods")
        job = Job(folder, client, forecasts=forecasts, actuals=ACTUALS, **keys)
        job.run()
    truth = dense_gaussian(forecasts, ACTUALS, "month").reset_index()
    truth["level"] = (truth["series"] != "total") * together * 1
    truth["squared_error"] = (truth["mean"] - truth["actual"]) ** 2
    truth["horizon"] = truth.groupby(["origin", "period", "series"]).cumcount() + 1
    return job.output, truth


def scores(store, *options):
    run = cli("summary", store, "--format=csv", *options)
    assert run.exit_code == 0, run.output
    return pd.read_csv(io.StringIO(run.stdout)).query("reconciler == 'gaussian'")


@pytest.mark.parametrize("layout", ["forecasts", "nixtla", "results"])
def test_exports_give_back_the_dates(case, tmp_path, layout):
    store, truth = case
    cli("export", store, tmp_path / "out.parquet", "--layout", layout, "--method=gaussian")
    out = pd.read_parquet(tmp_path / "out.parquet")
    if layout == "forecasts":
        assert list(out)[:6] == ["reconciler", *KEYS, "mean"]
    elif layout == "nixtla":
        names = {"unique_id": "series", "ds": "time", "cutoff": "origin", "model/gaussian": "mean"}
        out = out.rename(columns=names)
    else:
        names = {"time": "origin", "period_time": "time", "series_name": "series"}
        out = out.drop(columns="series").rename(columns=names | {"forecast_mean": "mean"})
    both = truth.merge(out.dropna(subset="mean"), on=KEYS, validate="1:1")
    assert len(both) == len(truth) == out["mean"].count()
    np.testing.assert_allclose(both["mean_x"], both["mean_y"])


@pytest.mark.parametrize("by", [["period"], ["level"], ["series"], ["level", "horizon"]], ids=str)
def test_breakdowns_keep_the_periods_apart(case, by):
    store, truth = case
    keys = list(dict.fromkeys(["period", *by]))
    rows = scores(store, *(f"--by={dim}" for dim in by)).query("n > 0").set_index(keys).sort_index()
    errors, expected = (
        rows.query("measure == 'squared_error'"),
        truth.groupby(keys)["squared_error"],
    )
    np.testing.assert_allclose(errors["mean"], expected.mean())
    np.testing.assert_array_equal(errors["n"], expected.count())
    scaled = rows.query("measure == 'scaled_crps'")
    np.testing.assert_array_equal(scaled["n"], truth.groupby(keys)["series"].nunique())


def test_filters_and_weights_take_the_users_names(case, tmp_path):
    store, truth = case
    rows = scores(store, "--series=a", "--where=period=quarter", "--horizon=1")
    chosen = truth.query("series == 'a' and period == 'quarter' and horizon == 1")
    found = rows.query("measure == 'squared_error'")["mean"]
    np.testing.assert_allclose(found, chosen["squared_error"].mean())

    (tmp_path / "weights.csv").write_text("series,weight\na,1\nb,0")
    weighted = scores(store, "--by=period", "--weights", tmp_path / "weights.csv")
    own = scores(store, "--by=series").query("series == 'a'")
    means = (table.query("measure == 'scaled_crps'")["mean"] for table in (weighted, own))
    np.testing.assert_allclose(*means)


def test_the_summary_and_the_report_count_series_and_name_periods(case, tmp_path):
    store, truth = case
    n_series = truth["series"].nunique()
    printed = " ".join(cli("summary", store).stdout.split())
    assert f"of {n_series} series by month, quarter and year: 10 origins from 2023-01" in printed
    assert "on average over the periods and levels" in printed
    assert "with no actual" not in printed
    assert n_series == 2 or "quarter, level 1 (2 series)" in printed
    assert cli("report", store, "--output", tmp_path / "page.html").exit_code == 0
    assert "at 10 times from 2023-02-01" in (tmp_path / "page.html").read_text("utf-8")


def test_explain_counts_the_months_that_are_past(case, tmp_path):
    store, _ = case
    options = ["--time=2023-04", "--series=a", "--where=period=year"]
    run = cli("explain", store, *options, "--output", tmp_path / "year.png")
    assert run.exit_code == 0, run.output
    past = ACTUALS.query("series == 'a' and '2023-01-01' <= time <= '2023-04-01'")["actual"].sum()
    ahead = FORECASTS[FORECASTS["origin"] == ORIGINS[3]].query(
        "series == 'a' and period == 'month' and time < '2024-01-01'"
    )
    printed = " ".join(run.stdout.split())
    assert printed.startswith("Origin 2023-04-01")
    assert "year 2023-01-01 is" in printed
    assert f"{past + ahead['mu'].sum():.1f} bottom-up" in printed


def test_a_dataset_can_be_narrowed_and_keeps_temporal_ids():
    given = FORECASTS[FORECASTS["origin"] == ORIGINS[2]].query("period != 'year'")
    ahead = given.groupby(["period", "series"]).cumcount() + 1
    ends = given["time"] + (given["period"] == "quarter") * 2 * pd.Timedelta(days=31)
    given = given.assign(temporal_id=given["period"] + "-" + ahead.astype(str), time=ends)
    base = dr.read_forecasts(given.drop(columns="period"), periods=PERIODS[:2])
    result = dr.reconcile(base, SHOPS, methods=["gaussian"])
    out = dr.to_frame(result.isel(time=0), "nixtla")
    keys = {
        "left_on": ["temporal_id", "series", "time"],
        "right_on": ["temporal_id", "unique_id", "ds"],
    }
    assert len(given.merge(out, **keys)) == len(out) == 16 * len(MEMBERS)
    one = dr.to_frame(result.sel(series="a | month 2", reconciler="gaussian"))
    assert one[KEYS].astype(str).to_numpy().tolist() == [["2023-03-01", "month", "2023-05-01", "a"]]
    with pytest.raises(dr.InputError, match="has no periods"):
        dr.to_frame(result, "hub")
