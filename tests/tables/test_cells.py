"""Numbers and times, one cell at a time."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from daskrecon import DaskreconWarning, read_forecasts
from tests.tables.helpers import as_csv, dates, refusal


@pytest.fixture
def numbers(write):
    def table(texts, delimiter=";"):
        rows = [("time", "series", "actual"), *((i, "a", text) for i, text in enumerate(texts))]
        return write(as_csv(rows, delimiter).encode())

    return table


@pytest.fixture
def times(write):
    def table(*texts, name="table.csv"):
        rows = [("time", "series", "actual"), *((text, "a", 1) for text in texts)]
        return write(as_csv(rows).encode(), name)

    return table


def actuals(source, **options):
    return read_forecasts(None, source, **options).actual.values[:, 0]


@pytest.mark.parametrize(
    ("delimiter", "mark", "extra"), [(",", ".", []), (";", ",", []), (";", ",", ["1 000"])]
)
def test_numbers_are_correctly_rounded(numbers, delimiter, mark, extra):
    rng = np.random.default_rng(0)
    values = rng.standard_normal(2000) * 10.0 ** rng.integers(-300, 300, 2000)
    halfway = ["9007199254740993.0", "9007199254740993.0000000001", "2.2250738585072011e-308"]
    texts = [*map(repr, values.tolist()), *(f"{v:.25e}" for v in values), *halfway, "4.9e-324"]
    found = actuals(numbers([text.replace(".", mark) for text in texts] + extra, delimiter))
    assert found[: len(texts)].tolist() == [float(text) for text in texts]


def test_decimal_types_are_correctly_rounded():
    values = [
        Decimal(n) / 10**12 for n in np.random.default_rng(0).integers(10**18, size=500).tolist()
    ]
    frame = pa.table({"time": range(500), "series": ["a"] * 500, "actual": values})
    assert actuals(frame).tolist() == [float(value) for value in values]


@pytest.mark.parametrize(
    ("text", "delimiter", "point", "comma"),
    [("1,234", ",", 1234, 1.234), ("1.234", ";", 1.234, 1234), ("12,500", "\t", 12500, 12.5)],
)
def test_a_number_that_could_be_either_needs_the_key(numbers, text, delimiter, point, comma):
    path = numbers(["7", text], delimiter)
    assert f"row 3, column 'actual': '{text}' could be" in refusal(None, path)
    assert actuals(path, decimal=".").tolist() == [7, point]
    assert actuals(path, decimal=",").tolist() == [7, comma]


def test_one_clear_number_settles_the_rest_however_late(numbers):
    found = actuals(numbers(["1.234"] * 30_000 + ["0,5"]))
    assert (found[:-1] == 1234).all() and found[-1] == 0.5


def test_a_level_does_not_settle_the_mark_of_the_values(write):
    assert "'29.512' could be" in refusal(write("time;series;quantile;value\n1;a;0.1;29.512"))


def test_missing_values_and_unusual_numbers(numbers):
    found = actuals(numbers(["", "NA", "n/a", "#N/A", "NaN", "+.5", "1E3", "12,34,567.5", "-Inf"]))
    np.testing.assert_array_equal(found, [np.nan] * 5 + [0.5, 1000, 1234567.5, -np.inf])


@pytest.mark.parametrize("text", ["1,5", "12 3", "10²", "5%", "$5", "-", "1.2.3", "0x1F", "TRUE"])
def test_what_is_no_number_is_refused(numbers, text):
    message = refusal(None, numbers(["0.5", "2.5", text]))
    assert f"row 4, column 'actual': {text!r} is not a number" in message


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *(
            (t, "2024-01-31")
            for t in ("2024/1/31", "31.01.2024", "31-Jan-24", "January 31st, 2024")
        ),
        ("Wed, 31 Jan 2024", "2024-01-31"),
        ("1/31/24", "2024-01-31"),
        *((t, "2024-04-01") for t in ("2024-04", "04/2024", "April 2024", "2024 Apr", "2024M04")),
        *((t, "2024-04-01") for t in ("2024Q2", "Q2 2024", "2024-W14")),
        ("1/31/2024 12:05 AM", "2024-01-31T00:05"),
        ("1/31/2024 1:05:09 pm", "2024-01-31T13:05:09"),
        ("2024-01-31T08:00:00.123456789", "2024-01-31T08:00:00.123456789"),
        ("31.01.2024 08:00:00,5", "2024-01-31T08:00:00.5"),
        ("1850-01-31", "1850-01-31"),
    ],
)
def test_date_spellings(times, text, expected):
    time = read_forecasts(None, times(text)).time
    assert time.values == dates(expected) and not time.attrs


def test_integer_times(times):
    time = read_forecasts(None, times("-1", "2.0", "1e3")).time
    assert time.dtype == np.int64 and time.values.tolist() == [-1, 2, 1000]
    assert read_forecasts(None, times(2**62 + 1)).time.item() == 2**62 + 1


def test_day_first_or_month_first_needs_the_key(times):
    path = times("01/01/2024", "01/02/2024")
    assert "row 3" in refusal(None, path)
    assert "`date_order: dmy` for 01 February 2024" in refusal(None, path)
    for order, second in (("dmy", "2024-02-01"), ("mdy", "2024-01-02")):
        time = read_forecasts(None, path, date_order=order).time
        np.testing.assert_array_equal(time, dates("2024-01-01", second))


def test_an_origin_can_settle_the_order(write):
    path = write("time,origin,series,mu,sigma\n01/02/2024,31/01/2024,a,1,1")
    assert read_forecasts(path).time.values == dates("2024-02-01")


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (("31/01/2024", "01/31/2024"), "is no date with the day first"),
        (("24/01/31",), "could be day first or year first"),
        (("2024-01-31", "2024-02-30"), "'2024-02-30' is not a time"),
        (("2024-01-31", "2024-01-31 25:00"), "is not a time"),
        (("2024-01-31 08:00 EST",), "is not a time"),
        (("2024-01-31", "45322"), "'45322' is not a time"),
        (("1", "1.5"), "'1.5' is not a time"),
        (("10:30:45",), "is not a time"),
        (("1 n 2024",), "is not a time"),
        (("Jan-24",), "is not a time"),
        (("9999-12-31",), "outside the years"),
        (("2024-01-31T08:00Z", "2024-01-31T09:00"), "only one has a time zone"),
    ],
)
def test_a_doubtful_time_is_refused(times, texts, message):
    found = refusal(None, times(*texts))
    assert f"row {len(texts) + 1}, column 'time'" in found and message in found


def test_zoned_times_are_stored_as_utc(times):
    expected = dates("2024-10-27T00:30", "2024-10-27T01:30")
    time = read_forecasts(None, times("2024-10-27 02:30+02:00", "2024-10-27T02:30:00+0100")).time
    np.testing.assert_array_equal(time, expected)
    assert time.attrs == {"timezone": "UTC"}

    zoned = pd.DatetimeIndex(expected, tz="UTC").tz_convert("Europe/Rome")
    time = read_forecasts(None, pd.DataFrame({"time": zoned, "series": "a", "actual": 1})).time
    np.testing.assert_array_equal(time, expected)
    assert time.attrs == {"timezone": "Europe/Rome"}

    time = read_forecasts(None, times("2024-10-26 21:00-03:30")).time
    assert time.values == expected[0] and time.attrs == {"timezone": "-03:30"}


def test_local_times_meet_zoned_ones_only_through_the_key(times):
    sources = [times("2024-07-01T10:00Z"), times("2024-07-01 13:00", name="local.csv")]
    assert "`timezone:" in refusal(None, sources)
    time = read_forecasts(None, sources, timezone="Europe/Rome").time
    np.testing.assert_array_equal(time, dates("2024-07-01T10", "2024-07-01T11"))
    assert "clocks change" in refusal(None, times("2024-10-27 02:30"), timezone="Europe/Rome")


def test_a_spreadsheets_numbers_for_dates_do_not_pass_unnoticed(write, times):
    serial = write("date,series,actual\n45322,a,1", "serial.csv")
    with pytest.warns(DaskreconWarning, match="numbers for dates"):
        assert "its times are integers" in refusal(None, [times("2024-01-31"), serial])
