"""The calendar's arithmetic, against the standard library's."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskrecon.clock.calendar import Calendar
from daskrecon.clock.options import MONTHS, PERIODS, WEEKDAYS


def tick(moment, zone=None):
    return (pd.Timestamp(moment, tz=zone) if zone else pd.Timestamp(moment)).value


def length(calendar, period, moment):
    """How many finest periods lie in the period that holds this moment."""
    number = calendar.number(period, tick(moment, calendar.zone))
    return int(calendar.first_finest(period, number + 1) - calendar.first_finest(period, number))


@pytest.mark.parametrize(
    ("periods", "zone", "moment", "expected"),
    [
        (("day", "month"), None, "2023-02-10", 28),
        (("day", "month"), None, "2024-02-29", 29),
        (("day", "month"), None, "1969-04-30", 30),
        (("day", "year"), None, "2024-12-31", 366),
        (("day", "year"), None, "2100-01-01", 365),
        (("month", "half"), None, "2025-07-01", 6),
        (("week", "year"), None, "2025-06-01", 52),
        (("week", "year"), None, "2026-06-01", 53),
        (("hour", "day"), "Europe/Rome", "2025-03-30 12:00", 23),
        (("hour", "day"), "Europe/Rome", "2025-10-26 12:00", 25),
        (("hour", "day"), "America/Sao_Paulo", "2018-11-04 12:00", 23),  # it had no midnight
        (("hour", "day"), "Asia/Kolkata", "2025-03-30 00:00", 24),
    ],
)
def test_periods_have_their_real_lengths(periods, zone, moment, expected):
    assert length(Calendar(periods, zone=zone), periods[1], moment) == expected


@given(
    st.datetimes(datetime(1960, 1, 1), datetime(2100, 1, 1)),
    st.sampled_from(["Europe/Rome", "America/New_York", "Asia/Kolkata", "UTC"]),
    st.sampled_from(WEEKDAYS),
)
def test_a_moment_lies_in_the_period_of_its_local_date(moment, zone, week_start):
    calendar, instant = Calendar(PERIODS, week_start, zone), moment.replace(tzinfo=UTC)
    day = instant.astimezone(ZoneInfo(zone)).date()
    first_days = {
        "day": day,
        "week": day - timedelta((day.weekday() - WEEKDAYS.index(week_start)) % 7),
        "month": day.replace(day=1),
        "quarter": date(day.year, (day.month - 1) // 3 * 3 + 1, 1),
        "half": date(day.year, 1 if day.month < 7 else 7, 1),
        "year": date(day.year, 1, 1),
    }
    for period, expected in first_days.items():
        start = calendar.start(period, calendar.number(period, tick(instant)))
        assert pd.Timestamp(int(start), tz="UTC").tz_convert(zone).date() == expected


@given(st.dates(date(1960, 1, 1), date(2100, 1, 1)))
def test_years_of_weeks_are_those_of_iso_8601(day):
    calendar, year = Calendar(("week", "year")), day.isocalendar().year
    number = calendar.number("year", tick(day))
    assert calendar.start("year", number) == tick(date.fromisocalendar(year, 1, 1))
    assert calendar.describe("year", number) == f"the year {year}"


@given(st.dates(date(1960, 1, 1), date(2100, 1, 1)), st.sampled_from(MONTHS))
def test_fiscal_quarters_and_years_are_those_of_pandas(day, year_start):
    calendar = Calendar(("month", "quarter", "year"), year_start=year_start)
    last_month = MONTHS[MONTHS.index(year_start) - 1][:3].upper()
    for period, code in (("quarter", "Q"), ("year", "Y")):
        expected = pd.Period(day, f"{code}-{last_month}").start_time
        assert calendar.start(period, calendar.number(period, tick(day))) == expected.value


@given(st.dates(date(1960, 1, 1), date(2100, 1, 1)))
def test_business_days_leave_out_the_weekends(day):
    calendar = Calendar(("day", "week", "month"), business_days=True)
    assert calendar.holds("day", tick(day)) == (day.weekday() < 5)
    assert length(calendar, "week", day) == 5
    month = pd.Period(day, "M")
    assert length(calendar, "month", day) == len(pd.bdate_range(month.start_time, month.end_time))
