"""Calendar periods through the Python API, against answers that share no code with it."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import daskrecon as dr
from daskrecon.methods import METHODS
from tests.periods.reference import (
    CODES,
    MEMBERS,
    SHOPS,
    assert_same,
    by_date,
    dense_gaussian,
    simulate,
)

YEAR = ["month", "quarter", "year"]
DAYS = ["day", "week", "month"]


def reconcile(forecasts, actuals, periods, hierarchy=SHOPS, residuals=None, read=(), **settings):
    base = dr.read_forecasts(forecasts, actuals, residuals, periods=periods, **dict(read))
    return dr.reconcile(base, hierarchy, **{"methods": ["gaussian"], **settings})


def test_the_swiss_calendar_is_a_dense_solve(data):
    forecasts = pd.read_csv(data / "swiss/calendar_forecasts.csv.gz", parse_dates=[0, 2])
    actuals = pd.read_csv(data / "swiss/history.csv.gz", parse_dates=[0])
    edges = pd.read_csv(data / "swiss/hierarchy.csv")
    members = {canton: {canton: 1} for canton in edges["child"]}
    members["Schweiz"] = dict.fromkeys(edges["child"], 1)
    result = reconcile(forecasts, actuals, YEAR, dr.Hierarchy.from_edges(edges))
    expected = dense_gaussian(forecasts, actuals, "month", lambda _: members)
    assert_same(by_date(result, "gaussian"), expected)


@pytest.mark.parametrize(
    ("periods", "origins", "ahead"),
    [
        (YEAR, ["2023-12-31", "2024-02-01", "2024-11-30"], 15),
        (DAYS, ["2024-01-31", "2024-02-14", "2025-01-29"], 45),  # a leap February, and a plain one
        (["day", "week", "year"], ["2026-12-09"], 30),  # week 53 lies in two years
    ],
)
def test_gaussian_is_a_dense_solve(periods, origins, ahead):
    forecasts, actuals = simulate(periods, origins, ahead)
    found = by_date(reconcile(forecasts, actuals, periods), "gaussian")
    assert_same(found, dense_gaussian(forecasts, actuals, periods[0]))


def test_weeks_may_start_on_another_day():
    codes = CODES | {"week": "W-SAT"}
    forecasts, actuals = simulate(DAYS, ["2025-03-12"], 25, codes=codes)
    result = reconcile(forecasts, actuals, DAYS, read={"week_start": "Sunday"})
    assert_same(by_date(result, "gaussian"), dense_gaussian(forecasts, actuals, "day", codes=codes))


def test_without_a_hierarchy_each_series_is_reconciled_alone():
    forecasts, actuals = simulate(YEAR, ["2023-12-31", "2024-04-30"], 12, series=("01", "x"))
    alone = {name: {name: 1} for name in ("01", "x")}
    result = reconcile(forecasts, actuals, YEAR, hierarchy=None)
    assert result["status"].dims == ("reconciler", "time", "series_name")
    assert_same(
        by_date(result, "gaussian"), dense_gaussian(forecasts, actuals, "month", lambda _: alone)
    )


def test_a_series_counts_for_its_parent_of_each_month():
    edges = pd.DataFrame(
        [
            ("north", "a", None, None, 1),
            ("north", "b", None, "2024-02-29", 1),
            ("south", "b", "2024-03-01", "2024-08-31", 0.5),
            ("north", "b", "2024-09-01", None, 1),
            ("south", "c", None, None, -1),
        ],
        columns=["parent", "child", "valid_from", "valid_to", "weight"],
    )

    def members(time):
        moved = 3 <= time.month <= 8 and time.year == 2024
        north, south = {"a": 1, "b": 0 if moved else 1}, {"c": -1, "b": 0.5 if moved else 0}
        return {"north": north, "south": south} | {name: {name: 1} for name in "abc"}

    origins = ["2023-12-31", "2024-04-30"]
    forecasts, actuals = simulate(YEAR, origins, 12, series=("north", "south", *"abc"))
    actuals = actuals[actuals["series"].isin(list("abc"))]
    with pytest.warns(dr.DaskreconWarning, match="are the same sum"):  # north is only a in summer
        result = reconcile(forecasts, actuals, YEAR, dr.Hierarchy.from_edges(edges))
    assert_same(by_date(result, "gaussian"), dense_gaussian(forecasts, actuals, "month", members))


def test_a_series_that_is_absent_adds_only_what_it_sold():
    forecasts, actuals = simulate(YEAR, ["2024-04-30"], 8)
    forecasts = forecasts.query("series != 'b'")
    actuals = actuals.query("series != 'b' or time < '2024-03-01'")

    def members(time):
        return MEMBERS if time < pd.Timestamp("2024-03-01") else {"total": {"a": 1}, "a": {"a": 1}}

    with pytest.warns(dr.DaskreconWarning, match="are the same sum"):  # the total is now only a
        result = reconcile(forecasts, actuals, YEAR, absent="inactive")
    assert_same(by_date(result, "gaussian"), dense_gaussian(forecasts, actuals, "month", members))


@pytest.mark.parametrize(("day", "n_hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
def test_a_day_has_the_hours_of_its_zone(day, n_hours):
    hours = pd.date_range(day, periods=n_hours, freq="h", tz="Europe/Rome")
    rows = {"period": ["hour"] * n_hours + ["day"], "time": [*hours, hours[0]], "series": "x"}
    forecasts = pd.DataFrame(rows).assign(mu=[1.0] * n_hours + [n_hours + 1.0], sigma=1.0)
    means = reconcile(forecasts, None, ["hour", "day"], None)["forecast_mean"]
    day_mean = means.sel(reconciler="gaussian", series="day 1").item()
    assert day_mean == pytest.approx(n_hours + n_hours / (n_hours + 1))

    as_text = forecasts.assign(time=[time.isoformat() for time in forecasts["time"]])
    with pytest.raises(dr.InputError, match=r"do not say where a day begins.*timezone"):
        reconcile(as_text, None, ["hour", "day"], None)
    result = reconcile(as_text, None, ["hour", "day"], None, read={"timezone": "Europe/Rome"})
    np.testing.assert_array_equal(result["forecast_mean"], means)


def test_a_year_of_53_weeks_sums_them_all():
    weeks = pd.date_range("2025-12-29", periods=53, freq="7D")
    rows = {"period": ["week"] * 53 + ["year"], "time": [*weeks, pd.Timestamp("2026-01-01")]}
    forecasts = pd.DataFrame(rows).assign(series="x", mu=[1.0] * 53 + [107.0], sigma=1.0)
    means = reconcile(forecasts, None, ["week", "year"], None)["forecast_mean"]
    assert means.sel(reconciler="gaussian", series="week 53").item() == pytest.approx(2.0)


def counts_in_february(family):
    """January sold 4. The quarter is negative binomial, or the same as a pmf."""
    rows = [("month", "2025-02-01", 2.0, 5.0), ("month", "2025-03-01", 1.0, 2.0)]
    forecasts = pd.DataFrame(
        [*rows, ("quarter", "2025-01-01", 5.0, 8.0)], columns=["period", "time", "mu", "size"]
    ).assign(origin="2025-01-31", series="x")
    if family == "pmf":
        forecasts = forecasts.merge(pd.DataFrame({"count": range(90)}), how="cross")
        size, mu = forecasts.pop("size"), forecasts.pop("mu")
        forecasts["probability"] = stats.nbinom.pmf(forecasts["count"], size, size / (size + mu))
    actuals = pd.DataFrame({"time": ["2025-01-01", "2025-02-01", "2025-03-01"], "series": "x"})
    return dr.read_forecasts(forecasts, actuals.assign(actual=[4, 1, 2]), periods=YEAR[:2])


def enumerated_quarter():
    weights = np.zeros(200)
    for february, march in itertools.product(range(60), repeat=2):
        total = 4 + february + march
        weights[total] += np.prod(
            stats.nbinom.pmf([february, march, total], [5, 2, 8], [5 / 7, 2 / 3, 8 / 13])
        )
    return weights / weights.sum(), np.log(weights.sum())


@pytest.mark.parametrize("family", ["nbinom", "pmf"])
def test_counts_with_an_observed_month_match_enumeration(family):
    base, (pmf, log_coherence) = counts_in_february(family), enumerated_quarter()
    found = dr.probabilities(base, max_count=20).sel(series="quarter 1").squeeze()
    np.testing.assert_allclose(found, pmf[:21], atol=1e-12)

    result = dr.reconcile(base, methods=["exact", "importance"]).squeeze(["time", "series_name"])
    exact, counts = result.sel(reconciler="exact", series="quarter 1"), np.arange(pmf.size)
    assert exact["log_coherence"] == pytest.approx(log_coherence)
    assert exact["crps"] == pytest.approx(((pmf.cumsum() - (counts >= 7)) ** 2).sum())
    assert exact["forecast_mean"] == pytest.approx(pmf @ counts)
    sampled = result.sel(reconciler="importance", series="quarter 1")
    error = np.sqrt(2 * exact["forecast_variance"] / sampled["ess"])
    assert abs(sampled["forecast_mean"] - pmf @ counts) < 4 * error
    assert result["forecast_mean"].sel(reconciler="base", series="quarter 1") == pytest.approx(5)


@pytest.mark.parametrize(
    "method", [*sorted(set(METHODS) - {"student_t"}), {"name": "projection", "keep": {"level": 0}}]
)
def test_every_method_draws_quarters_that_hold_their_observed_month(method):
    draws = dr.sample(counts_in_february("nbinom"), method=method, samples=50).squeeze()
    months = draws.sel(series=["month 1", "month 2"]).sum("series")
    np.testing.assert_allclose(draws.sel(series="quarter 1"), 4 + months)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"student_t"}))
def test_a_month_beyond_the_only_quarter_is_no_part_of_it(method):
    times = ["2025-01-01", "2025-02-01", "2025-03-01", "2025-04-01", "2025-01-01"]
    forecasts = pd.DataFrame({"period": 4 * ["month"] + ["quarter"], "time": times})
    forecasts = forecasts.assign(series="x", family="poisson", mu=[1, 2, 1, 3, 6])
    base = dr.read_forecasts(forecasts, periods=YEAR[:2])
    means = dr.reconcile(base, methods=[method])["forecast_mean"][1].squeeze().to_series()
    assert means["quarter 1"] == pytest.approx(means[["month 1", "month 2", "month 3"]].sum())
    assert means["month 4"] == pytest.approx(3, abs=0.05)  # about 6 standard errors of a sampler


@pytest.mark.parametrize("absent", ["missing", "inactive"])
def test_a_series_with_no_forecast_from_an_origin_keeps_its_actuals(absent):
    forecasts, actuals = simulate(YEAR[:2], ["2024-01-31", "2024-02-29"], 2, series=("a", "b"))
    some = forecasts.query("series == 'a' or origin < '2024-02-01'")
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = reconcile(some, actuals, YEAR[:2], None, absent=absent)
    assert not [warning for warning in caught if "differ from the sum" in str(warning.message)]
    whole = reconcile(forecasts, actuals, YEAR[:2], None)  # which has one more `origin`
    xr.testing.assert_equal(*(r["actual"].drop_vars("origin") for r in (result, whole)))


def test_historical_shares_come_from_the_same_months_of_earlier_years():
    forecasts, actuals = simulate(["month", "year"], ["2024-09-30"], 3, series=("x",))
    method = {"name": "proportions", "shares": "history"}
    result = reconcile(forecasts, actuals, ["month", "year"], None, methods=[method])
    sold = actuals.set_index("time")["actual"]
    autumns = sold[(sold.index.month >= 10) & sold.index.year.isin([2021, 2022, 2023])]
    shares = autumns.groupby(autumns.index.month).sum() / autumns.sum()
    remaining = forecasts.query("period == 'year'")["mu"].item() - sold["2024-01":"2024-09"].sum()
    found = by_date(result, "proportions")["mean"].xs("month", level="period")
    np.testing.assert_allclose(found, shares * remaining)


def test_a_missing_actual_of_an_observed_month_is_named():
    forecasts, actuals = simulate(YEAR, ["2024-04-30"], 8)
    actuals = actuals[(actuals["series"] != "b") | (actuals["time"] != "2024-02-01")]
    named = "none for the month 2024-02 of 'b'.*the year 2024 from the origin 2024-04-30"
    with pytest.raises(dr.InputError, match=named):
        reconcile(forecasts, actuals, YEAR)


def test_a_period_that_reaches_past_the_finest_forecasts_is_left_out_with_one_warning():
    forecasts, actuals = simulate(YEAR, ["2023-12-31"], 12)
    short = forecasts.query("period != 'month' or time < '2024-08-01'")
    with pytest.warns(dr.DaskreconWarning, match="3 periods are left out.*the year 2024") as caught:
        result = reconcile(short, actuals, YEAR)
    assert len(caught) == 1
    inside = short.query("period == 'month' or (period == 'quarter' and time < '2024-07-01')")
    assert_same(by_date(result, "gaussian"), dense_gaussian(inside, actuals, "month"))


def test_forecasts_that_complete_no_coarser_period_stay_as_they_are():
    forecasts, actuals = simulate(YEAR[:2], ["2023-12-31", "2024-01-31"], 2, series=("x",))
    found = by_date(reconcile(forecasts, actuals, YEAR[:2], None), "gaussian")
    assert_same(found, dense_gaussian(forecasts, actuals, "month", lambda _: {"x": {"x": 1}}))


def test_past_errors_count_only_once_all_their_periods_are_observed():
    origins = pd.date_range("2020-12-31", periods=30, freq="ME")
    forecasts, actuals = simulate(YEAR[:2], origins, 6)
    settings = {"methods": ["gaussian", "projection"], "past_errors": True}
    result = reconcile(forecasts, actuals, YEAR[:2], **settings)
    assert result["n_residuals"].sel(reconciler="gaussian", time=origins[27]) == 22
    changed = actuals.assign(actual=actuals["actual"] + 50 * (actuals["time"] > origins[27]))
    other = reconcile(forecasts, changed, YEAR[:2], **settings)
    until = {"time": slice(None, origins[27])}
    xr.testing.assert_equal(
        result["forecast_quantile"].sel(until), other["forecast_quantile"].sel(until)
    )


@pytest.mark.parametrize("given", [["origin"], ["horizon"], []])
def test_residuals_are_matched_by_period_and_horizon(given):
    """With classical MinT, against the covariance of a matrix that has a row for each year."""
    periods, method = ["quarter", "year"], {"name": "gaussian", "covariance": "sample"}
    past, _ = simulate(periods, pd.date_range("2000-12-31", periods=12, freq="YE"), 4, ("x",))
    past["horizon"] = past["time"].dt.quarter
    past["residual"] = np.random.default_rng(1).normal(size=len(past))
    forecasts, _ = simulate(periods, ["2023-12-31"], 4, ("x",))
    residuals = past[["period", "time", "series", "residual", *given]].sample(
        frac=1, random_state=0
    )
    result = reconcile(
        forecasts, None, periods, None, residuals, methods=[method | {"scale": "residuals"}]
    )
    errors, summing = past["residual"].to_numpy().reshape(12, 5), np.vstack([np.eye(4), np.ones(4)])
    weighted = summing.T @ np.linalg.inv(errors.T @ errors)
    expected = summing @ np.linalg.solve(weighted @ summing, weighted @ forecasts["mu"])
    np.testing.assert_allclose(by_date(result, "gaussian")["mean"], expected)


def test_a_lazy_base_gives_the_same_numbers():
    forecasts, actuals = simulate(YEAR, ["2023-12-31", "2024-02-29", "2024-04-30"], 12)
    base = dr.read_forecasts(forecasts, actuals, periods=YEAR)
    lazy = dr.reconcile(base.chunk(time=2), SHOPS, methods=["projection"])
    assert lazy["crps"].chunks
    xr.testing.assert_equal(lazy.compute(), dr.reconcile(base, SHOPS, methods=["projection"]))
