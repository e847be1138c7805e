"""A table of sales with no row where nothing sold."""

import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import daskrecon as dr
from daskrecon.tables.options import TableOptions
from daskrecon.tables.reading import read_for_job
from tests.tables.helpers import refusal

SALES = "time,series,actual\n1,a,4\n2,a,5\n2,b,1\n3,a,\n3,c,7\n5,a,6"
FORECASTS = "time,series,mu\n1,total,9\n1,c,2\n3,never,1"


def read(forecasts, actuals, stored=None, **options):
    options = TableOptions(absent_actuals="zero", **options)
    sources, bottoms = (forecasts, actuals, None), ["a", "b", "c", "never"]
    return read_for_job(sources, options, None, None, stored, bottoms=bottoms)[0]


def test_a_bottom_sold_nothing_from_its_first_row_or_forecast_on(write):
    forecasts, sales = write(FORECASTS), write(SALES, "sales.csv")
    expected = [[4, 5, nan, 6], [nan, 1, 0, 0], [0, 0, 7, 0], [nan, nan, 0, 0], [nan] * 4]
    assert_array_equal(read(forecasts, sales).actual.T, expected)
    expected[3] = [nan] * 4  # with no hierarchy, it may be an upper
    assert_array_equal(
        dr.read_forecasts(forecasts, sales, absent_actuals="zero").actual.T, expected
    )
    wide = pd.read_csv(sales).pivot(index="time", columns="series", values="actual")
    assert read(forecasts, wide).actual.sel(series="b").values[1:].tolist() == [1, 0, 0]
    assert "`periods`" in refusal(forecasts, absent_actuals="zero", periods=["day", "week"])


def test_key_columns_and_dimensions_say_which_series_there_are(write):
    forecasts = write("time,shop,item,mu\n1,1,,3\n1,1,x,1\n1,1,y,2\n2,2,x,1")
    sales = write("time,shop,item,actual\n1,1,x,4\n2,1,x,5", "sales.csv")
    options = {"levels": [[], ["item"]], "dimensions": "shop", "absent_actuals": "zero"}
    base = dr.read_forecasts(forecasts, sales, **options)
    expected = [[[nan, 4, 0], [nan] * 3], [[nan, 5, 0], [nan, 0, nan]]]
    assert_array_equal(base.actual, expected)
    late = write("time,shop,series,actual\n3,1,x,1\n3,2,y,1", "late.csv")
    options = TableOptions(absent_actuals="zero", dimensions="shop")
    tonight = read_for_job((None, late, None), options, None, None, base, bottoms=["x", "y"])[0]
    assert_array_equal(tonight.actual, [[[1, 0], [0, 1]]])


def test_a_store_knows_who_has_begun_and_keeps_its_actuals(write):
    history = "".join(f"\n{time},a,1" for time in range(2, 40))
    stored = dr.read_forecasts(
        write("time,series,count,probability\n1,c,0,1\n41,never,0,1"),
        write(f"time,series,actual\n1,b,1\n39,b,3{history}", "sales.csv"),
    )
    tonight = read(None, write("time,series,actual\n39,a,2\n40,a,5", "late.csv"), stored)
    assert tonight.series.values.tolist() == ["a", "b", "c"]
    assert_array_equal(tonight.actual, [[2, nan, 0], [5, 0, 0]])


def test_a_job_shares_out_by_the_history_with_its_zeros(write, tmp_path):
    rows = [f"{time},a,9" for time in range(1, 13)] + [f"{time},b,6" for time in (1, 5, 9)]
    config = {
        "forecasts": str(write("time,series,mu\n12,total,14\n12,a,9\n12,b,2")),
        "actuals": str(write("\n".join(["time,series,actual", *rows]), "sales.csv")),
        "hierarchy": str(write("parent,child\ntotal,a\ntotal,b", "edges.csv")),
        "family": "poisson",
        "methods": [{"name": "proportions", "shares": "history"}],
        "output": str(tmp_path / "out.zarr"),
    }
    with pytest.warns(dr.DaskreconWarning, match="no actual is 0.*`absent_actuals: zero`"):
        dr.run(config)
    result = dr.run(config | {"absent_actuals": "zero"}).sel(reconciler="proportions", time=12)
    assert float(result.forecast_mean.sel(series="b")) == pytest.approx(14 * 18 / 117, rel=0.02)
    assert result.actual.sel(series="total") == 9
