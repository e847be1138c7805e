"""Fiscal years, business days and users' own calendars."""

import numpy as np
import pandas as pd
import pytest

import daskrecon as dr
from tests.job.helpers import cli
from tests.periods.reference import MEMBERS, SHOPS, assert_same, by_date, dense_gaussian, simulate

EDGES = pd.DataFrame({"parent": "total", "child": ["a", "b"]})
WEEKS = pd.date_range("2025-02-02", periods=26, freq="7D")
RETAIL = pd.DataFrame({"time": WEEKS, "month": np.repeat(range(6), [4, 4, 5] * 2)})
BY_RETAIL = {"periods": ["week", "month"], "week_start": "sunday", "calendar": RETAIL}


def rows(origin, **periods):
    """Forecasts of one shop, from (dates, means, sigmas) for each period."""
    tables = [
        pd.DataFrame({"time": pd.to_datetime(dates), "mu": mu, "sigma": sigma, "period": period})
        for period, (dates, mu, sigma) in periods.items()
    ]
    return pd.concat(tables, ignore_index=True).assign(origin=pd.Timestamp(origin), series="shop")


def means(forecasts, actuals=None, **keys):
    """By period, in order of time. `projection` must agree with `gaussian`."""
    base = dr.read_forecasts(forecasts, actuals, **keys)
    result = dr.reconcile(base, methods=["gaussian", {"name": "projection", "draws": 200}])
    exact, drawn = (by_date(result, method)["mean"] for method in ("gaussian", "projection"))
    np.testing.assert_allclose(drawn, exact, rtol=2e-3)
    return {period: own.round(6).tolist() for period, own in exact.groupby("period")}


def retail(months=WEEKS[[0, 4, 8]], weeks=WEEKS[:13]):
    lengths = np.array([4, 4, 5])
    return rows(
        "2025-02-01", week=(weeks, 100, 10), month=(months, 110 * lengths, 10 * lengths**0.5)
    )


def test_a_fiscal_year_keeps_its_months_and_is_never_guessed():
    months = pd.date_range("2025-04-01", periods=24, freq="MS")
    given = {"month": list(range(100, 340, 10)), "year": [1860, 3300]}
    forecasts = rows(
        "2025-03-31", month=(months, given["month"], 10), year=(months[::12], given["year"], 30)
    )
    for start in ("april", "Apr", 4):
        assert means(forecasts, periods=["month", "year"], year_start=start) == given
    with pytest.warns(dr.DaskreconWarning, match="begin them under `year_start: april`"):
        dr.read_forecasts(forecasts, periods=["month", "year"])


@pytest.mark.parametrize(("last", "start"), [("2025-03-01", "sunday"), ("2025-03-03", "tuesday")])
def test_weeks_that_end_on_another_day_are_never_guessed(last, start):
    days = pd.date_range(last, periods=15)[1:]
    forecasts = rows(last, day=(days, np.repeat([10, 20], 7), 2), week=(days[6::7], [70, 140], 5))
    assert means(forecasts, periods=["day", "week"], week_start=start)["week"] == [70, 140]
    with pytest.warns(dr.DaskreconWarning, match=f"end them under `week_start: {start}`"):
        dr.read_forecasts(forecasts, periods=["day", "week"])


@pytest.mark.parametrize("year", ["2025-01-01", "2025-06-15", "2025-12-01", "2025-12-31"])
def test_dates_at_the_ends_or_in_the_middle_draw_no_warning(year):
    months = pd.date_range("2025-01-01", periods=12, freq="MS") + pd.Timedelta(days=14)
    forecasts = rows("2024-12-31", month=(months, 10, 1), year=([year], 120, 3))
    assert means(forecasts, periods=["month", "year"])["year"] == [120]


def test_business_days_make_weeks_of_five(new_job):
    days = pd.bdate_range("2025-03-03", periods=10)
    forecasts = rows(
        "2025-02-28", day=(days, np.repeat([10, 20], 5), 2), week=(days[::5], [60, 110], 20**0.5)
    )
    expected = {"day": [11] * 5 + [21] * 5, "week": [55, 105]}
    assert means(forecasts, periods=["day", "week"], frequency="B") == expected
    assert (
        means(forecasts, periods=["day", "week"], calendar=pd.DataFrame({"time": days})) == expected
    )
    with pytest.raises(dr.InputError, match=r"no sum is left.*`frequency: B`"):
        new_job("job", hierarchy=None, periods=["day", "week"]).run(forecasts=forecasts)


@pytest.mark.parametrize("by", ["first days", "last days", "days", "no week_start"])
def test_a_retail_quarter_has_months_of_four_four_and_five_weeks(by):
    forecasts, keys = retail(), dict(BY_RETAIL)
    if by == "last days":
        saturdays = WEEKS + pd.Timedelta(days=6)
        forecasts, keys["calendar"] = (
            retail(saturdays[[3, 7, 12]], saturdays[:13]),
            RETAIL.assign(time=saturdays),
        )
    elif by == "days":
        days = pd.date_range(WEEKS[0], periods=7 * WEEKS.size)
        keys["calendar"] = pd.DataFrame({"Date": days, "Month": RETAIL["month"].values.repeat(7)})
    elif by == "no week_start":
        del keys["week_start"]
        keys["calendar"] = RETAIL.assign(
            month=["FEB", *["Feb"] * 3, *RETAIL["month"][4:].astype(str)]
        )
    assert means(forecasts, **keys) == {"month": [420, 420, 525], "week": [105] * 13}


@pytest.mark.parametrize("day", ["01-01", "07-01", "12-31"])
def test_a_year_of_weeks_may_be_dated_as_the_civil_one(day):
    weeks, years = (
        pd.date_range("2025-12-29", periods=105, freq="7D"),
        [f"2026-{day}", f"2027-{day}"],
    )
    forecasts = rows("2025-12-28", week=(weeks, 10, 1), year=(years, [583, 624], np.sqrt([53, 52])))
    assert means(forecasts, periods=["week", "year"])["year"] == [556.5, 572]


def random_calendar(rng):
    """Open days or weeks, under two kinds of period of random lengths that need not nest."""
    finest = str(rng.choice(["day", "week"]))
    times = pd.date_range("2024-01-01", periods=70, freq={"day": "D", "week": "7D"}[finest])
    table = pd.DataFrame({"time": times[rng.random(70) < 0.8]})
    for name, length in (("month", 4), ("Fiscal Term", 9)):
        lengths = rng.integers(length, length + 2, 20)
        table[name] = np.repeat([f"P{n}" for n in rng.permutation(20)], lengths)[: len(table)]
    return table.assign(**{finest: table["time"]}), ["Fiscal Term", finest, "month"]


def random_job(seed):
    """Forecasts from three origins, and their solution by generalised least squares."""
    rng = np.random.default_rng(seed)
    table, periods = random_calendar(rng)
    y = rng.poisson(10, (len(table), 2)) * 1.0
    given, solved = [], []
    for last in np.sort(rng.choice(np.arange(10, 25), 3, replace=False)):
        past, own, terms = np.arange(len(table)) <= last, [], []
        for period in periods:
            for _, members in table.groupby(period):
                if last < members.index[-1] <= last + 14:
                    for name, parts in MEMBERS.items():
                        inside = np.outer(
                            table.index.isin(members.index), [b in parts for b in "ab"]
                        )
                        own.append((table["time"][last], period, members["time"].iloc[0], name))
                        terms.append(inside * 1.0)
        terms = np.array(terms)
        size, summing = (
            terms.sum(axis=(1, 2)),
            terms[:, last + 1 : last + 15].reshape(len(terms), -1),
        )
        mu, sigma = (
            10 * size * rng.uniform(0.8, 1.2, size.size),
            size**0.5 * rng.uniform(1, 1.2, size.size),
        )
        observed = (terms * y)[:, past].sum(axis=(1, 2))
        covariance = np.linalg.inv(summing.T / sigma**2 @ summing)
        labels = pd.DataFrame(own, columns=["origin", "period", "time", "series"])
        given.append(labels.assign(mu=mu, sigma=sigma))
        solved.append(
            labels.assign(
                mean=summing @ covariance @ summing.T @ ((mu - observed) / sigma**2) + observed,
                variance=np.diag(summing @ covariance @ summing.T),
                actual=(terms * y).sum(axis=(1, 2)),
            )
        )
    actuals = pd.DataFrame(y, table["time"], ["a", "b"]).reset_index()
    keys = {
        "periods": periods,
        "calendar": table.drop(columns=periods[1]).sample(frac=1, random_state=0),
    }
    return pd.concat(given), actuals, keys, pd.concat(solved).set_index([*labels]).sort_index()


@pytest.mark.parametrize("seed", range(12))
def test_random_calendars_agree_with_the_dense_closed_form(seed):
    forecasts, actuals, keys, expected = random_job(seed)
    base = dr.read_forecasts(forecasts, actuals, **keys)
    assert_same(
        by_date(dr.reconcile(base, SHOPS, methods=["gaussian"], **keys), "gaussian"), expected
    )


def test_partly_observed_fiscal_periods_agree_with_the_dense_closed_form():
    codes, periods = (
        {"month": "M", "quarter": "Q-JAN", "year": "Y-JAN"},
        ["month", "quarter", "year"],
    )
    forecasts, actuals = simulate(periods, ["2024-01-31", "2024-06-30"], 12, codes=codes)
    base = dr.read_forecasts(forecasts, actuals, periods=periods, year_start="february")
    found = by_date(dr.reconcile(base, SHOPS, methods=["gaussian"]), "gaussian")
    assert_same(found, dense_gaussian(forecasts, actuals, "month", codes=codes))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"calendar": pd.concat([RETAIL, RETAIL[2:3]])},
            "row 2[67].*2025-02-16 is the same week as",
        ),
        (
            {"calendar": RETAIL.assign(month=RETAIL["month"] % 3)},
            "'0' is in two pieces.*2025-05-04",
        ),
        (
            {"calendar": RETAIL[:12]},
            "for 2025-04-27, but the calendar ends with the week from 2025-04-20",
        ),
        ({"calendar": RETAIL[1:]}, "for 2025-02-02, but the calendar begins with"),
        (
            {"calendar": RETAIL[["time"]]},
            "a month ends within the week of 2025-02-23.*Add a column",
        ),
        ({"calendar": RETAIL.assign(month=[None, *"a" * 25])}, "the row has no month"),
        ({"calendar": RETAIL.assign(time=range(26))}, "needs dates"),
        ({"calendar": RETAIL[:0]}, "no rows"),
        (
            {"calendar": RETAIL.drop(index=8)},
            "2025-03-30 is a closed day after the month from 2025-03-02",
        ),
        ({"calendar": 3}, "give the path of a table"),
        ({"calendar": None}, "as in a 4-4-5 year, give `calendar`"),
        ({"periods": ["week", "mnoth"]}, "no column for the period 'mnoth'. Did you mean 'month'"),
        ({"periods": []}, "`calendar` needs `periods`"),
        ({"year_start": "apirl"}, "Did you mean 'april'"),
        (
            {"calendar": None, "periods": ["day", "week", "month"]},
            "2025-03-30 and 2025-03-02 both lie in",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*so this forecast is left out")
def test_a_bad_calendar_is_refused_with_its_row_or_date(change, message):
    forecasts = retail()
    if "day" in change.get("periods", ()):
        forecasts = pd.concat([forecasts, rows("2025-02-01", day=(WEEKS[:1], 1, 1))])
    with pytest.raises(dr.InputError, match=message):
        dr.read_forecasts(forecasts, **BY_RETAIL | change)


def test_a_period_that_the_table_cuts_short_draws_a_warning():
    with pytest.warns(dr.DaskreconWarning, match="the month from 2025-03-30 is short"):
        dr.read_forecasts(retail(weeks=WEEKS[:10]), **BY_RETAIL | {"calendar": RETAIL[:10]})


def test_sales_on_a_closed_day_are_left_out_with_a_warning_unless_they_are_zero():
    days, keys = (
        pd.date_range("2025-03-01", "2025-03-07"),
        {"periods": ["day", "week"], "frequency": "B"},
    )
    forecasts = rows("2025-03-04", day=(days[4:], 10, 1), week=(days[2:3], 50, 1))
    actuals = pd.DataFrame({"time": days[:4], "series": "shop", "actual": [0, 0, 10, 10]})
    assert means(forecasts, actuals, **keys)["week"] == [50]
    with pytest.warns(
        dr.DaskreconWarning, match="no day at 2025-03-01, so this actual is left out"
    ):
        assert means(forecasts, actuals.assign(actual=10), **keys)["week"] == [50]


def test_a_calendar_grows_night_by_night_and_its_names_reach_the_results(new_job):
    forecasts, actuals, keys, expected = random_job(1)
    table = keys.pop("calendar").sort_values("time")
    job = new_job(
        "job", hierarchy=EDGES, methods=["gaussian"], calendar="dates.csv", chunk=1, **keys
    )
    for _, night in forecasts.groupby("origin"):
        known = table[table["time"] <= night["time"].max()]
        known.to_csv(job.folder / "dates.csv", index=False)
        result = job.run(forecasts=night, actuals=actuals[actuals["time"].isin(known["time"])])
    table.to_csv(job.folder / "dates.csv", index=False)
    result = job.run(forecasts=None, actuals=None)
    assert_same(by_date(result.load(), "gaussian"), expected)
    job.run()
    assert job.computed == 0

    exported = job.folder / "plan.csv"
    assert cli("export", job.output, exported, "--layout", "forecasts").exit_code == 0
    assert set(pd.read_csv(exported)["period"]) == set(keys["periods"])
    assert dr.summary(job.output, by="level")["period"].iloc[0] == "Fiscal Term"
    assert cli("report", job.output, "--output", job.folder / "report.html").exit_code == 0

    closed = table[table["time"] != forecasts["time"].iloc[-1]]
    closed.to_csv(job.folder / "dates.csv", index=False)
    with pytest.raises(dr.InputError, match=r"dates\.csv: the calendar differs.*is no longer in"):
        job.run()


def test_a_moved_boundary_redoes_what_it_touches(new_job):
    job = new_job(
        "job", hierarchy=None, methods=["gaussian"], **BY_RETAIL | {"calendar": "dates.csv"}
    )
    RETAIL.to_csv(job.folder / "dates.csv", index=False)
    job.run(forecasts=retail(months=WEEKS[[1, 5, 9]]))
    RETAIL.assign(month=np.repeat(range(6), [5, 4, 4] * 2)).to_csv(
        job.folder / "dates.csv", index=False
    )
    found = by_date(job.run(forecasts=None).load(), "gaussian")["mean"].xs("month", level="period")
    # Each gap between a month and its weeks is shared out by their variances.
    assert found.tolist() == pytest.approx([500 - 60 * 5 / 9, 420, 400 + 150 * 4 / 9])


def test_a_store_keeps_its_zone(new_job):
    forecasts, actuals = simulate(["day", "week"], ["2025-01-05"], 7)
    keys = {"periods": ["day", "week"], "methods": ["gaussian"], "timezone": "Europe/Rome"}
    job, late = new_job("job", hierarchy=EDGES, **keys), actuals["time"] == actuals["time"].max()
    job.run(forecasts=forecasts, actuals=actuals[~late])
    in_utc = actuals[late].assign(time="2025-01-12T12:00:00Z")
    result = job.run(forecasts=None, actuals=in_utc, timezone=None).load()
    assert result["time"].attrs["timezone"] == "Europe/Rome"
    expected = dense_gaussian(forecasts, actuals, "day")
    np.testing.assert_allclose(by_date(result, "gaussian"), expected)
    for given in (in_utc, None):
        with pytest.raises(dr.InputError, match="stored periods are those of Europe/Rome"):
            job.run(actuals=given, timezone="Asia/Tokyo")


def test_a_quarter_is_never_squeezed_into_the_months_that_are_left(new_job):
    forecasts, _ = simulate(["month", "quarter"], ["2024-12-31"], 3)
    march, months = forecasts["time"] == "2025-03-01", forecasts["period"] == "month"
    expected = dense_gaussian(forecasts[months & ~march], pd.DataFrame(columns=[*"abc"]), "month")
    keys = {"periods": ["month", "quarter"], "methods": ["gaussian"], "absent": "inactive"}
    job = new_job("job", hierarchy=EDGES, merge="reconciliations", **keys)
    job.run(forecasts=forecasts)
    only_total = forecasts[~march | (forecasts["series"] == "total")]
    base = dr.read_forecasts(only_total, periods=keys["periods"])
    for run in (
        lambda: job.run(forecasts=forecasts[~march]),
        lambda: job.run(forecasts=only_total),
        lambda: dr.reconcile(base, SHOPS, **keys),
    ):
        with pytest.warns(
            dr.DaskreconWarning, match="left out, such as the quarter from 2025-01-01"
        ):
            assert_same(by_date(run().load(), "gaussian"), expected)

    models = pd.concat([forecasts.assign(model="long"), forecasts[~march].assign(model="short")])
    with pytest.raises(dr.InputError, match="model short: quarter 1 has a forecast, but no bottom"):
        dr.reconcile(
            dr.read_forecasts(models, periods=keys["periods"], dimensions="model"), SHOPS, **keys
        )


def test_a_longer_period_gives_way_as_far_as_its_errors_persist():
    """Its variance is twice its months' summed ones, so its weight is four times theirs."""
    months = pd.date_range("2025-01-01", periods=3, freq="MS")
    forecasts = rows("2024-12-31", month=(months, 10, 1), quarter=(months[:1], 40, 6**0.5))
    base = dr.read_forecasts(forecasts, periods=["month", "quarter"])
    found = by_date(dr.reconcile(base, methods=["projection"]), "projection")["mean"]
    assert found.iloc[-1] == pytest.approx(30 + 10 / (1 + 4), abs=0.01)


@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
def test_opening_hours_add_up_to_days_and_weeks(zone):
    days = pd.bdate_range("2025-03-24", periods=10)  # the clocks change between the two weeks
    hours = days.repeat(8) + pd.to_timedelta([*range(9, 17)] * 10, "h")
    forecasts = rows("2025-03-23", hour=(hours, 1, 1), week=(days[::5], 50, 40**0.5))
    keys = {"calendar": pd.DataFrame({"time": hours}), "timezone": zone}
    found = means(forecasts, periods=["hour", "day", "week"], **keys)
    assert (found["week"], found["day"]) == ([45] * 2, [9] * 10)


def test_a_store_without_periods_keeps_its_zone_too(new_job):
    forecasts = pd.DataFrame({"time": "2025-01-06", "series": [*MEMBERS], "mu": 5, "sigma": 1})
    job = new_job("job", hierarchy=EDGES, methods=["gaussian"], timezone="Europe/Rome")
    job.run(forecasts=forecasts.assign(mu=[10, 5, 5]))
    late = pd.DataFrame({"time": "2025-01-05T23:00:00Z", "series": ["a", "b"], "actual": 5})
    result = job.run(forecasts=None, actuals=late, timezone=None)
    assert result["time"].attrs["timezone"] == "Europe/Rome"
    assert result["actual"].values.tolist() == [[10, 5, 5]]
