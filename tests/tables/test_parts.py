"""Tables that are cut into parts and put aside give what they give when they are read whole."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from daskrecon import InputError, read_forecasts
from daskrecon.datasets.regions import FILLED
from daskrecon.tables import workers
from daskrecon.tables.formats import files
from daskrecon.tables.options import TableOptions
from daskrecon.tables.reading import read_for_job
from tests.tables.helpers import assert_same, refusal


class Shelf(dict):
    put = dict.__setitem__

    def get(self, name, ranges):
        return b"".join(self[name][start:stop] for start, stop in ranges)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(workers, "PART_ROWS", 7)
    monkeypatch.setattr(files, "_FIRST_READ", 200)
    monkeypatch.setattr(files, "_LARGEST_READ", 200)


def in_parts(*sources, **options):
    hired = workers.Workers(shelf=Shelf())
    sources = (*sources, None, None)[:3]
    base, _ = read_for_job(sources, TableOptions(**options), None, None, None, lambda _: hired)
    return base.drop_vars(FILLED, errors="ignore")


def backtest(**entries):
    keys = {"origin": pd.date_range("2025-01-11", periods=4), "ahead": [1, 2], "series": [*"Tab"]}
    rows = pd.MultiIndex.from_product([*keys.values(), *entries.values()], names=[*keys, *entries])
    frame = rows.to_frame(index=False).sample(frac=0.9, random_state=0).reset_index(drop=True)
    return frame.assign(time=frame["origin"] + pd.to_timedelta(frame.pop("ahead"), "D"))


def numbers(frame):
    return np.arange(len(frame)) / 8


def two_models(frame):
    mean = numbers(frame)
    ends = {"A-lo-90": mean - 1, "A-hi-90": mean + 1, "B-lo-90": mean - 1, "B-hi-90": mean + 1}
    ends["B-hi-90"][-1] += 5  # one lopsided interval makes all of B quantiles
    return frame.assign(A=mean, B=mean, y=frame["time"].dt.day, **ends)


TABLES = {
    "parameters": backtest().assign(mu=numbers, sigma=1.0),
    "quantile columns": backtest().assign(**{"q0.1": numbers, "q0.9": 9.0}),
    "samples": backtest(sample=[1, 2, 3]).assign(value=numbers),
    "pmf": backtest(count=[0, 1, 5]).assign(probability=numbers),
    "two models": two_models(backtest()),
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("name", ["table.csv", "table.parquet"])
def test_each_layout_reads_as_it_does_whole(tmp_path, kind, name):
    frame, path = TABLES[kind], tmp_path / name
    if path.suffix == ".csv":
        frame.to_csv(path, index=False)
    else:
        frame.to_parquet(path, row_group_size=3)
    wide_actuals = pd.DataFrame({"time": pd.date_range("2025-01-12", periods=3), "a": [12, 13, 14]})
    lazy, whole = in_parts(path, wide_actuals), read_forecasts(path, wide_actuals)
    region = {"time": [3, 1], "horizon": 1, "series": slice(1, None)}
    assert_same(lazy.isel(region).load(), whole.isel(region))
    assert_same(lazy.load(), whole)


def test_dates_whose_order_only_a_later_part_shows(tmp_path):
    days = pd.date_range("2025-01-01", periods=13).strftime("%d/%m/%Y")
    frame = pd.DataFrame({"time": days, "series": "a", "mu": 1.0, "sigma": 1.0})
    frame.to_parquet(path := tmp_path / "table.parquet", row_group_size=3)
    assert_same(in_parts(path).load(), read_forecasts(frame))


@pytest.mark.parametrize(
    "last",
    [
        "1,a,x,1,z",
        "1,s3,1,1,z",
        "1,,1,1,z",
        '1,a,1,1,"two\nlines"\n' + "2,b,1,1,z\n" * 30 + "3,a,x,1,z",
    ],
)
def test_a_fault_in_a_later_part_is_named_alike(write, last):
    rows = "".join(f"1,s{number},1,1,y\n" for number in range(40))
    path = write(f"time,series,mu,sigma,note\n{rows}{last}".encode())
    with pytest.raises(InputError) as caught:
        in_parts(path)
    assert str(caught.value) == refusal(path)


def test_one_origin_of_many_horizons_takes_no_square_of_memory():
    time, series = np.indices((365, 200)).reshape(2, -1)
    frame = pd.DataFrame({"time": time, "horizon": time + 1, "series": series})
    sources = frame.assign(mu=1.0 * time, sigma=1.0), None, None
    tracemalloc.start()
    try:
        base, _ = read_for_job(
            sources, TableOptions(), None, None, None, lambda _: workers.Workers()
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < base["mu"].nbytes / 4
    np.testing.assert_array_equal(base[FILLED], np.eye(365))
    np.testing.assert_array_equal(base["mu"][7:9, 8, 0], [np.nan, 8])
