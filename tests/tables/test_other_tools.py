"""Tables as other forecasting tools write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm, t

from daskrecon import DaskreconWarning, read_forecasts
from tests.tables.helpers import assert_same, dates, refusal

Z = norm.ppf(0.95)


def test_an_interval_cut_off_at_zero_keeps_the_point_as_the_mean(write):
    table = "unique_id,ds,M,M-lo-90,M-hi-90\na,1,0.3,0,2\nb,1,5,3,7"
    with pytest.warns(DaskreconWarning, match="row 2.*'a'.* cut off at 0"):
        base = read_forecasts(write(table))
    assert_allclose([base.mu[0], base.sigma[0]], [[0.3, 5], [1 / Z, 2 / Z]])
    assert set(read_forecasts(write(table + "\nc,1,5,4,7")).family.values) == {"quantiles"}


@pytest.mark.parametrize(
    "table",
    [
        "unique_id,ds,M,M-lo-90,M-hi-90\na,1,3,,\na,2,3,2,4",
        "unique_id,ds,M,M-lo-90,M-hi-90\na,1,3,,\na,2,3,2,9",
        "series,time,mu,sigma\na,1,3,\na,2,3,1",
        "series,time,mu,size\na,1,3,NA\na,2,3,1",
    ],
)
def test_a_point_without_its_spread_is_a_missing_forecast(write, table):
    with pytest.warns(DaskreconWarning, match="row 2.*counts as missing"):
        base = read_forecasts(write(table))
    values = base["mu" if "mu" in base else "quantile_value"]
    assert values.sel(time=1).isnull().all() and values.sel(time=2).notnull().all()


def test_neuralforecasts_parameters_are_used():
    frame = pd.DataFrame({"unique_id": ["a"], "ds": 1, "N": 0.0, "N-lo-90": 0.0, "N-hi-90": 0.1})
    poisson = read_forecasts(frame.assign(**{"N-loc": 0.001}))
    assert (poisson.family.item(), poisson.mu.item()) == ("poisson", 0.001)
    assert read_forecasts(frame.assign(**{"N-loc": 0.001, "store_loc": "x"})).equals(poisson)
    ends = {"N": 100.0, "N-lo-90": 82.0, "N-hi-90": 118.0}
    frame = frame.assign(**ends, **{"N-loc": 100.0, "N-scale": 10.0})
    normal = read_forecasts(frame)
    assert (normal.family.item(), normal.mu.item(), normal.sigma.item()) == ("gaussian", 100, 10)
    assert_same(read_forecasts(frame.rename(columns=lambda c: c.replace("-", "."))), normal)
    student = read_forecasts(frame.assign(**{"N-df": 4.0})).quantile_value.squeeze()
    assert_allclose(t.cdf(student, 4, 100, 10), student.quantile_level)


def test_each_series_may_come_from_its_own_model(write):
    path = write("unique_id,ds,A,A-lo-90,A-hi-90,B,B-lo-90,B-hi-90\nT,1,9,8,10,,,\na,1,,,,4,2,6")
    fitted = write("unique_id,ds,y,A,B\nT,0,10,7,0\na,0,5,0,4", "fitted.csv")
    base = read_forecasts(path, residuals=fitted)
    assert base.mu.values.tolist() == [[9, 4]] and base.residual.values.tolist() == [[3, 1]]
    assert read_forecasts(path, dimensions="model").model.values.tolist() == ["A", "B"]


FABLE = """
    "","state",".model","Quarter","trips",".mean"
    "1","<aggregated>","ets","2025 Q2","N(1235, 1e+04)",1234.56
    "2","NY","ets","2025 Q2","N(-7, 2.25)",-7.04
    """


def test_a_fable_table_gives_gaussians(write):
    options = {"levels": [[], ["state"]]}
    base = read_forecasts(write(FABLE), **options).sel(series=["total", "NY"])
    assert_array_equal([base.mu[0], base.sigma[0]], [[1234.56, -7.04], [100, 1.5]])
    assert_array_equal(base.time, dates("2025-04-01"))
    logged = write(FABLE.replace("N(-7, 2.25)", "t(N(2, 1))"))
    assert "row 3, column 'trips': 't(N(2, 1))' is not a normal" in refusal(logged, **options)
    assert read_forecasts(logged, family="point", **options).mu.count() == 2


def test_sktimes_quantiles_and_intervals(write):
    expected = read_forecasts(write("series,time,0.05,0.95\na,2025-03,1,2\nb,2025-03,3,4"))
    month, values = pd.Period("2025-03"), [[1.0, 2.0], [3.0, 4.0]]
    rows = pd.MultiIndex.from_product([["a", "b"], [month]], names=["series", None])
    for levels in ([["sales"], [0.05, 0.95]], [["sales"], [0.9], ["lower", "upper"]]):
        frame = pd.DataFrame(values, rows, pd.MultiIndex.from_product(levels))
        assert_same(read_forecasts(frame), expected)
    variables = pd.MultiIndex.from_product([["a", "b"], [0.05, 0.95]])
    frame = pd.DataFrame([np.ravel(values)], pd.PeriodIndex([month]), variables)
    assert_same(read_forecasts(frame), expected)
    assert "several variables" in refusal(pd.DataFrame([np.ravel(values)] * 2, rows, variables))


def test_hierarchicalforecasts_temporal_frame_is_one_reconciliation(write):
    table = """
        temporal_id,unique_id,ds,mu,y
        q-1,x,2025-02-01,9,7
        m-1,x,2025-01-01,4,3
        m-2,x,2025-02-01,5,4
        """
    options = {"columns": {"series": "temporal_id"}, "dimensions": ["unique_id"]}
    base = read_forecasts(write(table), **options)
    assert_array_equal(base.time, dates("2025-02-01"))
    assert_array_equal([base.mu.squeeze(), base.actual.squeeze()], [[4, 5, 9], [3, 4, 7]])
    with pytest.warns(DaskreconWarning, match="the key `periods`"):
        read_forecasts(write("series,time,period,mu,sigma\na,1,month,1,1"))


@pytest.mark.parametrize(
    ("written", "order", "expected"),
    [
        ("45719", "dmy", "2025-03-03"),
        ("45719.25", "ymd", "2025-03-03T06"),
        ("20250303", "ymd", "2025-03-03"),
    ],
)
def test_date_order_says_that_numbers_are_dates(write, written, order, expected):
    base = read_forecasts(write(f"time,series,mu\n{written},a,1"), date_order=order)
    assert_array_equal(base.time, dates(expected))


@pytest.mark.parametrize(
    "table",
    [
        'time series mu\n1 "New York" 1.5\n1 b 2',
        'time   series      mu \n   1   "New York" 1.5\n   1   b            2',
        '"time" "series" "mu"\n"1" 1 "New York" 1.5\n"2" 1 "b" 2',
    ],
)
def test_spaces_may_separate_the_cells(write, table):
    expected = read_forecasts(write("time,series,mu\n1,New York,1.5\n1,b,2", "commas.csv"))
    assert_same(read_forecasts(write(table.encode())), expected)


def test_sktimes_point_forecasts():
    rows = [("__total", pd.Period("2025-03")), ("a", pd.Period("2025-03"))]
    frame = pd.DataFrame(
        {"sales": [3.0, 2.0]}, pd.MultiIndex.from_tuples(rows, names=["shop", None])
    )
    base = read_forecasts(frame, levels=[[], ["shop"]])
    assert base.mu.squeeze().to_series().to_dict() == {"a": 2, "total": 3}
    assert "actual" not in base
