import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from daskrecon import read_forecasts
from daskrecon.cli import main
from daskrecon.job.events import extreme_events

GROUPS = "parent,child\nX,a\nX,b\nY,c\n"
PRICES = pd.DataFrame(
    {
        "time": pd.bdate_range("2024-01-01", periods=8),
        "a": [1, 2, 3, 4, 1, 5, 5, 6],
        "b": [3, 3, 3, 3, 3, 4, 2, 2],
        "c": [9, 8, 7, 6, 5, 4, 3, 2],
    }
)
ABOVE_THREE_DAYS = ("--window", "3", "--percentile", "100")


@pytest.fixture
def events(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(prices=PRICES, *flags, groups=GROUPS, output="counts.csv"):
        prices.to_csv("prices.csv", index=False)
        (tmp_path / "groups.csv").write_text(groups)
        arguments = ["prices.csv", "--groups", "groups.csv", "--output", output, *flags]
        return CliRunner().invoke(main, ["events", *arguments], catch_exceptions=False)

    return call


def written():
    return pd.read_csv("counts.csv").pivot(index="time", columns="series", values="actual")


@given(
    st.lists(st.none() | st.integers(0, 9), min_size=1, max_size=40),
    st.integers(2, 9),
    st.sampled_from([25, 50, 75, 100]),
)
def test_events_follow_their_definition(prices, window, percentile):
    expected = np.full(len(prices), np.nan)
    for day, price in enumerate(prices):
        earlier = [p for p in prices[max(day - window, 0) : day] if p is not None]
        started = day >= window and any(p is not None for p in prices[: day - window + 1])
        if price is not None and started and 2 * len(earlier) >= window:
            expected[day] = price > np.percentile(earlier, percentile)
    found = extreme_events(pd.DataFrame({"a": prices}, dtype=float), window, percentile)
    np.testing.assert_array_equal(found["a"], expected)


@pytest.mark.parametrize("long", [False, True])
def test_counts_and_their_description(events, long):
    shuffled = PRICES.melt("time", var_name="series").sample(frac=1, random_state=0)
    result = events(shuffled if long else PRICES, *ABOVE_THREE_DAYS)
    assert (result.exit_code, result.stderr) == (0, "")
    assert written().index[0] == "2024-01-04"
    assert written().to_dict("list") == {"X": [1, 0, 2, 0, 1], "Y": [0] * 5}
    heading, *rows = result.stdout.splitlines()
    assert "share of zeros" in heading
    assert [row.split() for row in rows] == [
        ["X", "2", "5", "0.80", "0.40", "1.67"],
        ["Y", "1", "5", "0.00", "1.00", "-"],
    ]


def test_the_defaults_are_the_papers(events):
    prices = np.random.default_rng(0).random((300, 3))
    events(pd.DataFrame(prices, columns=list("abc")).assign(time=range(300)))
    high = [prices[t] > np.percentile(prices[t - 252 : t], 90, axis=0) for t in range(252, 300)]
    np.testing.assert_array_equal(written(), np.array(high) @ [[1, 0], [1, 0], [0, 1]])


def test_a_gap_or_a_late_start_is_unknown_and_not_zero(events):
    prices = PRICES.astype({"b": float, "c": float})
    prices.loc[5, "b"] = prices.loc[:1, "c"] = np.nan
    result = events(prices, *ABOVE_THREE_DAYS)
    assert "on 3 of 5 days, some of 'b', 'c' have no price" in result.stderr
    np.testing.assert_array_equal(written().T, [[1, 0, 1, 0, 1], [np.nan, np.nan, 0, 0, 0]])


def test_a_day_with_no_price_at_all_is_not_a_trading_day(events):
    events(PRICES, *ABOVE_THREE_DAYS)
    expected = written()
    weekend = pd.DataFrame({"time": pd.to_datetime(["2024-01-06", "2024-01-07"])})
    assert not events(pd.concat([PRICES, weekend]), *ABOVE_THREE_DAYS).stderr
    pd.testing.assert_frame_equal(written(), expected)


@pytest.mark.parametrize("output", ["counts.csv", "counts.parquet"])
def test_the_output_reads_back_as_actuals(events, output):
    prices = PRICES.assign(time=PRICES.time.dt.tz_localize("Asia/Tokyo"))
    groups = GROUPS.replace("Y", "=1+1") + "ALL,X\nALL,=1+1\n"
    assert events(prices, *ABOVE_THREE_DAYS, groups=groups, output=output).exit_code == 0
    actual = read_forecasts(None, actuals=output).actual
    assert actual.time.values[0] == np.datetime64("2024-01-03T15:00")
    assert actual.sel(series=["ALL", "=1+1"]).sum("time").values.tolist() == [4, 0]


def test_table_options_and_a_company_in_no_group(events):
    days = pd.date_range("2024-01-01", periods=8).strftime("%d/%m/%Y")
    prices = PRICES.assign(time=days, d=1).rename(columns={"time": "when"})
    flags = ("--set", "columns.time=when", "--set", "date_order=dmy")
    assert "left out 'd'" in events(prices, *ABOVE_THREE_DAYS, *flags).stderr
    assert written().index[-1] == "2024-01-08"


@pytest.mark.parametrize(
    ("prices", "flags", "given", "message"),
    [
        (PRICES, (), {}, "after a window of 252 days (the table has 8)"),
        (PRICES, ("--percentile", "0.9"), {}, "such as 90"),
        (PRICES, ("--percentile", "nan"), {}, "such as 90"),
        (PRICES, ("--set", "decimals=."), {}, "Did you mean 'decimal'"),
        (PRICES.rename(columns={"c": "C"}), (), {}, "no prices for 'c'. Did you mean 'C'"),
        (PRICES.assign(b=np.inf), ABOVE_THREE_DAYS, {}, "'b' is infinite at time 2024-01-01"),
        (pd.concat([PRICES, PRICES[-1:].assign(a=7)]), ABOVE_THREE_DAYS, {}, "2024-01-10"),
        (PRICES, (), {"groups": GROUPS + "a,X\n"}, "groups.csv"),
        (PRICES, ABOVE_THREE_DAYS, {"output": "./prices.csv"}, "is an input"),
        (PRICES, ABOVE_THREE_DAYS, {"output": "counts.txt"}, ".parquet"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(
    events, tmp_path, prices, flags, given, message
):
    result = events(prices, *flags, **given)
    assert result.exit_code == 2
    assert message in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["groups.csv", "prices.csv"]
    assert (tmp_path / "prices.csv").read_text() == prices.to_csv(index=False)
