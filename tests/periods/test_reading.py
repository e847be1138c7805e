"""The forms in which forecasts by period arrive. Each must give the plain long table's numbers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon as dr
from tests.periods.reference import SHOPS, simulate

YEAR = ["month", "quarter", "year"]
FORECASTS, ACTUALS = simulate(YEAR, ["2023-12-01", "2024-03-01"], 12)


def reconciled(forecasts, actuals=ACTUALS, **options):
    base = dr.read_forecasts(forecasts, actuals, **{"periods": YEAR, **options})
    return dr.reconcile(base, SHOPS, methods=["gaussian"])


@pytest.fixture(scope="module")
def plain():
    return reconciled(FORECASTS)


def assert_same_numbers(found, expected):
    for name in ("forecast_mean", "forecast_variance", "crps"):
        xr.testing.assert_allclose(found[name].variable, expected[name].variable)


def by_period(forecasts):
    return {period: rows.drop(columns="period") for period, rows in forecasts.groupby("period")}


def test_periods_may_be_dated_by_their_end(plain):
    codes = FORECASTS["period"].str[0].str.upper()
    ends = [
        pd.Period(t, code).end_time.floor("D")
        for t, code in zip(FORECASTS["time"], codes, strict=True)
    ]
    actuals = ACTUALS.assign(time=ACTUALS["time"] + pd.offsets.MonthEnd())
    result = reconciled(FORECASTS.assign(time=ends), actuals)
    assert_same_numbers(result, plain)
    assert result["period_time"].sel(period_step="quarter 1")[0] == pd.Timestamp("2024-03-31")


def test_each_period_may_have_its_own_frame_or_file(plain, tmp_path):
    assert_same_numbers(reconciled(by_period(FORECASTS)), plain)
    for period, rows in by_period(FORECASTS).items():
        rows.to_csv(tmp_path / f"sales_{period}ly.csv", index=False)
    assert_same_numbers(reconciled(tmp_path / "sales_*.csv"), plain)


def test_a_quarterly_cutoff_joins_the_last_month_of_its_quarter():
    rows = FORECASTS.query("period != 'year'")
    expected = reconciled(rows, periods=YEAR[:2])
    frames = by_period(rows.rename(columns={"origin": "cutoff"}))
    frames["quarter"]["cutoff"] -= pd.DateOffset(months=2)
    assert_same_numbers(reconciled(frames, periods=YEAR[:2]), expected)


def test_without_an_origin_the_forecasts_begin_at_the_first_month(plain):
    rows = FORECASTS[FORECASTS["origin"] == "2024-03-01"].drop(columns="origin")
    result = reconciled(rows)
    assert_same_numbers(result, plain.isel(time=[1]).sel(series=result["series"].values))


def temporal_frame(months):
    """As hierarchicalforecast's aggregate_temporal writes it: each sum has its last term's date."""
    ids = ["quarter-1", "month-1", "month-2", "month-3"]
    frame = pd.DataFrame({"temporal_id": ids, "unique_id": "x", "ds": [months[2], *months]})
    mean = np.array([40.0, 10, 12, 14])
    return frame.assign(**{"M": mean, "M-lo-90": mean - 2, "M-hi-90": mean + 2})


def test_hierarchicalforecasts_temporal_frames_are_read_as_they_are():
    frame = temporal_frame(["2025-01-01", "2025-02-01", "2025-03-01"])
    result = dr.reconcile(dr.read_forecasts(frame, periods=YEAR[:2]), methods=["gaussian"])
    np.testing.assert_allclose(result["forecast_mean"][1].squeeze(), [39, 11, 13, 15])


def test_sums_by_position_do_not_pass_for_calendar_periods():
    frame = temporal_frame(["2025-02-01", "2025-03-01", "2025-04-01"])
    with pytest.raises(dr.InputError, match="ends on 2025-04-01, so it is not a quarter of the"):
        dr.read_forecasts(frame, periods=YEAR[:2])


def test_a_forecast_of_an_observed_month_gives_way_to_its_actual(plain):
    stale = FORECASTS.query("period == 'month' and time < '2024-03-02'")
    rows = pd.concat([FORECASTS, stale.assign(origin=pd.Timestamp("2024-03-01"))])
    with pytest.warns(dr.DaskreconWarning, match=r"over at its origin.*\(9 rows in all\)"):
        assert_same_numbers(reconciled(rows), plain)


def test_rows_of_a_period_that_is_not_listed_are_left_out_with_a_warning():
    with pytest.warns(dr.DaskreconWarning, match="rows for 'year' are left out"):
        result = reconciled(FORECASTS, periods=YEAR[:2])
    assert set(result["period"].values) == {"month", "quarter"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"periods": ["month"]}, "at least two"),
        ({"periods": ["month", "yaer"]}, "Did you mean 'year'"),
        ({"periods": ["week", "month"]}, "a month is not a whole number of weeks"),
        ({"week_start": "sunday"}, "needs `week`"),
        ({"forecasts": FORECASTS.drop(columns="period")}, "nothing says which period"),
        ({"forecasts": FORECASTS.replace({"series": {"b": "bb"}})}, "'bb' is not in the hier"),
        ({"forecasts": FORECASTS.assign(time=1, origin=0), "actuals": None}, "needs dates"),
        ({"actuals": ACTUALS.assign(period="quarter")}, "has no actuals by month"),
        (
            {"actuals": pd.concat([ACTUALS, ACTUALS[:1].assign(time=pd.Timestamp("2020-12-20"))])},
            "a duplicate of",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    with pytest.raises(dr.InputError, match=message):
        reconciled(**{"forecasts": FORECASTS, **change})


def test_the_periods_of_reconcile_must_be_those_that_were_read():
    base = dr.read_forecasts(FORECASTS, ACTUALS, periods=YEAR)
    with pytest.raises(dr.InputError, match=r"were read with `periods: \[month, quarter, year\]`"):
        dr.reconcile(base, SHOPS, periods=YEAR[:2])
    months = FORECASTS.query("period == 'month'").drop(columns="period")
    with pytest.raises(dr.InputError, match="its forecasts are not by period"):
        dr.reconcile(dr.read_forecasts(months), SHOPS, periods=YEAR)
