"""What earlier nights settled is not guessed again from tonight's rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from daskrecon import DaskreconWarning, InputError, read_forecasts
from daskrecon.store.merging import merge
from daskrecon.tables import read_base
from daskrecon.tables.options import TableOptions


def window(cutoff, times, low=8.0, high=12.0, model="M"):
    columns = {model: 10.0, f"{model}-lo-90": low, f"{model}-hi-90": high}
    return pd.DataFrame({"unique_id": "a", "ds": times, "cutoff": cutoff, **columns})


def tonight(stored, frame, **options):
    return read_base(frame, None, None, options=TableOptions(**options), stored=stored)


def as_format_1(base):
    return base.drop_attrs(deep=False)


@pytest.mark.parametrize("age", [lambda base: base, as_format_1])
@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2025-03-01", periods=5, freq="D"),
        pd.date_range("2025-02-27", periods=5, freq="B"),
        pd.date_range("2024-12-31", periods=5, freq="ME"),
        pd.date_range("2024-12-15", periods=5, freq=pd.DateOffset(months=1)),
        pd.date_range("2024-10-01", periods=5, freq="QS"),
        pd.date_range("2025-03-28", periods=5, freq="D", tz="Europe/Rome"),
        pd.date_range("2025-03-01 22:00", periods=5, freq="h"),
        pd.date_range("2025-03-03 14:00", periods=5, freq="bh"),
        pd.date_range("2025-01-01", periods=5, freq="SMS"),
        pd.Index([10, 15, 20, 25, 30]),
    ],
)
def test_a_resent_forecast_keeps_its_horizon(times, age):
    stored = age(read_forecasts(window(times[0], times[1:4])))
    assert stored.horizon.values.tolist() == [1, 2, 3]
    assert tonight(stored, window(times[0], times[3:4])).horizon.item() == 3
    assert tonight(stored, window(times[2], times[4:])).horizon.item() == 2


def test_horizons_may_have_gaps():
    days = pd.date_range("2025-03-01", periods=29)
    assert read_forecasts(window(days[0], days[[1, 7, 28]])).horizon.values.tolist() == [1, 7, 28]
    assert read_forecasts(window(2020, [2021, 2023])).horizon.values.tolist() == [1, 3]
    with pytest.warns(DaskreconWarning, match="Set `frequency`"):
        assert read_forecasts(window(days[0], days[[3]])).horizon.item() == 3
    assert read_forecasts(window(days[0], days[[3]]), frequency="B").horizon.item() == 2


def test_an_origin_between_the_steps_counts_from_the_next():
    months = pd.date_range("2025-02-01", periods=3, freq="MS")
    base = read_forecasts(window(pd.Timestamp("2025-01-31"), months))
    assert base.horizon.values.tolist() == [1, 2, 3]


def test_the_first_weekend_shows_that_days_are_business_days():
    days = pd.bdate_range("2025-03-04", periods=7)
    stored = read_forecasts(window(days[0], days[1:2]))
    for night in range(1, 6):
        stored = merge(stored, tonight(stored, window(days[night], days[[night + 1]]))).compute()
    assert stored.horizon.values.tolist() == [1]


@pytest.mark.parametrize("age", [lambda base: base, as_format_1])
def test_a_backtest_with_holidays_counts_the_days_that_it_has(age):
    days = pd.bdate_range("2025-04-14", periods=12).drop("2025-04-18")
    stored = age(read_forecasts([window(days[i], days[i + 1 : i + 3]) for i in range(7)]))
    assert stored.horizon.values.tolist() == [1, 2]
    assert tonight(stored, window(days[2], days[[4]])).horizon.item() == 2


def test_a_step_that_does_not_fit_is_refused_with_a_remedy_that_works():
    weeks = pd.date_range("2025-03-01", periods=4, freq="7D")
    stored = read_forecasts(window(weeks[0], weeks[1:]))
    odd = window(weeks[3], [weeks[3] + pd.Timedelta(days=2)])
    with pytest.raises(InputError, match=r"2025-03-22 and 2025-03-24.*column `horizon`"):
        tonight(stored, odd)
    assert merge(stored, tonight(stored, odd.assign(horizon=1))).mu.count() == 4
    with pytest.raises(InputError, match="counted in steps of W-SAT, not D"):
        tonight(stored, odd, frequency="D")
    with pytest.raises(InputError, match="must be a pandas offset"):
        tonight(None, odd, frequency=7)


def test_the_dimensions_stay():
    both = [window(1, [2, 3]), window(2, [3, 4]), window(1, [2], model="N")]
    stored = read_forecasts([frame.rename(columns={"cutoff": "origin"}) for frame in both])
    new = tonight(stored, window(3, [4]).rename(columns={"cutoff": "origin"}))
    assert new.mu.dims == stored.mu.dims == ("time", "horizon", "model", "series")


def test_the_family_stays():
    gaussian, skewed = window(1, [2]), window(2, [3], high=16.0)
    with pytest.warns(DaskreconWarning, match="series 'a'.* not symmetric"):
        new = tonight(as_format_1(read_forecasts(gaussian)), skewed)
    assert new.sigma.item() == pytest.approx(4 / norm.ppf(0.95))
    assert tonight(read_forecasts(skewed), gaussian).family.item() == "quantiles"
    with pytest.warns(DaskreconWarning, match="intervals of M are not used"):
        new = tonight(read_forecasts(gaussian.iloc[:, :4]), skewed)
    assert new.family.item() == "point"
    with pytest.warns(DaskreconWarning, match="counts as missing"):
        new = tonight(read_forecasts(gaussian), window(2, [3], np.nan, np.nan))
    assert new.family.item() == "gaussian" and new.mu.isnull().all()


def test_series_with_different_origins_are_named():
    frames = [window(2, [3, 4]), window(3, [4]).assign(unique_id="b")]
    with pytest.warns(DaskreconWarning, match="'a' is forecast from 2, but 'b' from 3"):
        tonight(read_forecasts(window(1, [2, 3])), frames)


def test_a_forecast_with_no_cutoff_follows_a_backtest():
    days = pd.date_range("2025-03-03", periods=8, freq="B")
    stored = read_forecasts(window(days[0], days[1:4]))
    with pytest.warns(DaskreconWarning, match="origin is taken to be 2025-03-07, one step"):
        found = tonight(stored, window(None, days[5:]).drop(columns="cutoff"), frequency="B")
    assert found.equals(tonight(stored, window(days[4], days[5:]), frequency="B"))


def test_a_forecast_with_no_cutoff_is_refused_if_no_step_is_known():
    stored = read_forecasts(window(1, [2, 3]).assign(horizon=[1, 2]))
    with pytest.raises(InputError, match="has no column `cutoff`, so its horizons are not known"):
        tonight(stored, window(None, [4, 5]).drop(columns="cutoff"))


def three_days(has_origin):
    rows = pd.MultiIndex.from_product([["2025-03-04", "2025-03-05", "2025-03-06"], list("Tab")])
    frame = rows.to_frame(index=False, name=["time", "series"]).assign(mu=1.0, sigma=1.0)
    return frame.assign(origin="2025-03-03") if has_origin else frame


@pytest.mark.parametrize("has_origin", [True, False])
@pytest.mark.parametrize("slip", ["2205-03-05", "2052-03-05", "1925-03-05"])
def test_a_mistyped_year_is_named(has_origin, slip):
    frame = three_days(has_origin)
    frame.loc[4, "time"] = slip
    with pytest.raises(InputError, match=f"row 5: the time {slip} lies far from"):
        read_forecasts(frame)


def test_a_mistyped_year_is_judged_by_the_stored_times_too():
    frame = three_days(True)[:3].assign(origin="2025-03-06", time="2205-03-07")
    with pytest.raises(InputError, match="row 1: the time 2205-03-07 lies far from its origin"):
        tonight(read_forecasts(three_days(True)), frame)


def test_distant_times_that_are_meant():
    years = {"2025-03-04": "2026-01-01", "2025-03-05": "2030-01-01", "2025-03-06": "2100-01-01"}
    assert read_forecasts(three_days(True).replace(years)).sizes["time"] == 3
    resumed = three_days(True).replace("2025", "2045", regex=True)
    assert tonight(read_forecasts(three_days(True)), resumed).sizes["time"] == 3
