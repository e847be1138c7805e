"""Other people's layouts: wide tables, Nixtla's frames, hub files and columns of quantiles."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from daskrecon import DaskreconWarning, read_forecasts
from tests.tables.helpers import as_workbook, assert_same, dates, refusal

LONG = "time,series,mu,sigma,actual\n0,a,1,5,7\n0,b,2,6,8\n1,a,3,5,9\n1,b,4,6,"


def test_wide_files_sheets_and_frames_read_as_the_long_table(write):
    long = read_forecasts(write(LONG))
    means, spreads = write("time,a,b\n1,3,4\n0,1,2", "m.csv"), write("b,a\n6,5", "s.csv")
    actuals = write(",a,b\n0,7,8\n1,9,", "y.csv")
    assert_same(read_forecasts([means, spreads], actuals, wide={"mu": "m", "sigma": "s.csv"}), long)

    book = write(
        as_workbook(
            Sigma=[["a", "b"], [5, 6], [5, 6]],
            Mu=[["Means"], [], ["a", "b"], [1, 2], [3, 4]],
            Actuals=[["a", "b"], [7, 8], [9]],
        ),
        "book.xlsx",
    )
    assert_same(read_forecasts(book, book), long)

    frame = pd.read_csv(write(LONG)).pivot(index="time", columns="series")
    assert_same(read_forecasts({"mu": frame.mu, "sigma": frame.sigma}, frame.actual), long)


def test_a_wide_table_may_hold_quantiles_or_poisson_means(write):
    base = read_forecasts(write("time,quantile,a,b\n1,0.1,1,2\n1,0.9,3,4"))
    assert_array_equal(base.quantile_value, [[[1, 3], [2, 4]]])
    path = write("time,a,b\n1,1,2")
    assert "which parameter it holds" in refusal([path, write("time,a,b\n1,5,6", "s.csv")])
    assert read_forecasts(path, family="poisson").mu.values.tolist() == [[1, 2]]


def test_remarks_beside_a_wide_table_are_no_series(write):
    with pytest.warns(DaskreconWarning, match="no number under 'Remarks'"):
        base = read_forecasts(None, write("time,a,Remarks\n1,5,strike\n2,,\n\nSource: ours"))
    assert_array_equal(base.actual, [[5], [nan]])


def test_rows_with_no_time_must_line_up(write):
    means = write("a,b\n1,2\n3,4", "mu.csv")
    for actuals in ("a,b\n1,2\n3,4\n4,6", "time,a,b\n1,1,2\n2,3,4"):
        assert "count as the times 0 to 1" in refusal(means, write(actuals), family="poisson")
    assert "row 3: is empty" in refusal(None, write("a,b\n1,2\n\n3,4"))
    assert "more than one column named 'a'" in refusal(None, write("time,a,a\n1,1,2"))


def cross_validation(dtype=np.float32):
    """Two windows of two months, from a Gaussian model and a skewed one."""
    months = pd.date_range("2024-01-31", periods=4, freq="ME")
    frame = pd.DataFrame(
        {"unique_id": "a", "ds": months[[1, 2, 2, 3]], "cutoff": months[[0, 0, 1, 1]]}
    ).assign(y=[5.0, 6, 6, 7])
    mu, sigma = np.array([1e6 / 3, 0.1, -7.3, 0.0]), np.array([1e3 / 7, 2.2, 0.0, 0.3])
    columns = {"ETS": mu, "Skewed": mu, "Skewed-lo-80": mu - 1, "Skewed-hi-80": mu + 2}
    for level in (80, 99.5):
        spread = norm.ppf(0.5 + level / 200) * sigma
        columns |= {f"ETS-lo-{level}": mu - spread, f"ETS-hi-{level}": mu + spread}
    return frame.assign(**{name: v.astype(dtype) for name, v in columns.items()}), mu, sigma


def test_a_cross_validation_frame_gives_horizons_models_and_families():
    frame, mu, sigma = cross_validation()
    base = read_forecasts(frame).sel(series="a")
    assert base.horizon.values.tolist() == [1, 2]
    assert base.family.to_series().to_dict() == {"ETS": "gaussian", "Skewed": "quantiles"}
    assert base.actual.values.tolist() == [5, 6, 7]
    rows = base.isel(time=("row", [0, 1, 1, 2]), horizon=("row", [0, 1, 0, 1]))
    assert_array_equal(rows.origin.sel(model="ETS"), frame.cutoff)
    assert_allclose(rows.mu.sel(model="ETS"), mu, rtol=1e-7)
    assert_allclose(rows.sigma.sel(model="ETS"), sigma, rtol=1e-4)
    assert base.quantile_level.values.tolist() == [0.1, 0.5, 0.9]
    expected = frame[["Skewed-lo-80", "Skewed", "Skewed-hi-80"]]
    assert_array_equal(rows.quantile_value.sel(model="Skewed"), expected)


def test_pandas_polars_arrow_and_their_files_agree(tmp_path):
    frame = cross_validation(np.float64)[0]
    expected = read_forecasts(frame)
    frame.to_csv(tmp_path / "index.csv")
    frame.iloc[::-1].to_parquet(tmp_path / "index.parquet")
    categories = pd.CategoricalDtype(["unused", "a"])
    for source in (
        tmp_path / "index.csv",
        tmp_path / "index.parquet",
        frame.set_index("unique_id"),
        frame.astype({"unique_id": categories, "y": "Int64"}),
        frame.assign(ds=frame.ds.dt.date, cutoff=frame.cutoff.astype(str)),
        frame.astype(object),
        [frame[:2], frame[2:]],
        pa.table(frame),
        pl.from_pandas(frame),
        pl.from_pandas(frame).cast({"unique_id": pl.Categorical, "ds": pl.Date, "cutoff": pl.Date}),
    ):
        assert_same(read_forecasts(source), expected)
    assert "Series given is not a table" in refusal(frame.y)
    assert "make a frame" in refusal(frame.to_dict("list"))
    assert "holds duration" in refusal(frame.assign(ds=frame.ds - frame.cutoff))
    assert "collect()" in refusal(pl.from_pandas(frame).lazy())


def test_frames_with_periods_and_whole_numbers_as_names():
    frame = pd.DataFrame({"ds": pd.period_range("2024Q1", periods=2, freq="Q"), "y": [1, 2]})
    base = read_forecasts(None, frame.assign(unique_id=[7.0, 7.0]))
    assert base.series.values.tolist() == ["7"]
    assert_array_equal(base.time, dates("2024-01-01", "2024-04-01"))
    assert "row 2, column 'unique_id'" in refusal(None, frame.assign(unique_id=["a", None]))
    assert "holds list" in refusal(None, pa.table({"time": [1], "series": ["a"], "y": [[1]]}))


def test_one_lopsided_interval_makes_a_model_quantiles_unless_the_key_says_otherwise():
    frame = cross_validation()[0].filter(regex="^(?!Skewed)")
    assert "model" not in read_forecasts(frame).dims
    assert read_forecasts(frame, dimensions="model").model.item() == "ETS"
    frame.loc[1, "ETS-hi-80"] *= np.float32(1.00001)
    assert read_forecasts(frame).quantile_level.values.tolist() == [0.0025, 0.1, 0.5, 0.9, 0.9975]
    assert read_forecasts(frame, family="gaussian").family.item() == "gaussian"


def test_symmetric_intervals_of_another_shape_are_warned_of(write):
    path = write("unique_id,ds,M,M-lo-50,M-hi-50,M-lo-90,M-hi-90\na,1,0,-1,1,-9,9")
    with pytest.warns(DaskreconWarning, match="`family: quantiles`"):
        assert read_forecasts(path).sigma.item() == pytest.approx(9 / norm.ppf(0.95))
    assert read_forecasts(path, family="quantiles").quantile_value.size == 5


def test_point_forecasts_beside_intervals_are_left_out(write):
    path = write("unique_id,ds,Naive\na,1,3")
    assert "only the point forecasts of 'Naive'" in refusal(path, family="gaussian")
    assert read_forecasts(path, family="poisson").mu.item() == 3
    with pytest.warns(DaskreconWarning, match="no intervals for 'Naive'"):
        base = read_forecasts(write("unique_id,ds,Naive,M,M-lo-90,M-hi-90,note\na,1,3,1,0,2,x"))
    assert base.mu.item() == 1
    assert "runs from 0 to nan" in refusal(write("unique_id,ds,M,M-lo-90,M-hi-90\na,1,1,0,"))


def test_neuralforecasts_logits_are_probabilities(write):
    path = write("unique_id,ds,NHITS,NHITS-median,NHITS-total_count,NHITS-logits\na,1,9,8,3,0.75")
    assert "`neuralforecast`" in refusal(path)
    base = read_forecasts(path, nbinom_convention="neuralforecast")
    assert (base.family.item(), base.mu.item(), base["size"].item()) == ("nbinom", 9, 3)


def test_fitted_values_give_each_model_its_residuals(write):
    frame = cross_validation()[0]
    fitted = write("unique_id,ds,y,ETS,Other,Skewed\na,2023-12-31,10,7,0,12")
    residual = read_forecasts(frame, residuals=fitted).residual
    assert residual.squeeze().to_series().to_dict() == {"ETS": 3, "Skewed": -2}
    one_model = read_forecasts(frame.filter(regex="^(?!ETS)"), residuals=fitted)
    assert one_model.residual.dims == ("residual_time", "series") and one_model.residual == -2
    assert "the forecasts name none" in refusal(write(LONG, "long.csv"), residuals=fitted)
    assert "Use the same names" in refusal(frame, residuals=write("unique_id,ds,y,M\na,1,1,1"))
    assert "past_errors" in refusal(frame, residuals=frame)


HUB = """
    reference_date,location,horizon,target,target_end_date,output_type,output_type_id,value
    2025-01-11,01,0,inc,2025-01-11,quantile,0.25,3
    2025-01-11,01,0,inc,2025-01-11,quantile,0.75,5
    2025-01-11,01,0,inc,2025-01-11,mean,NA,4
    2025-01-11,01,0,inc,2025-01-11,sample,al2,7
    2025-01-11,01,0,inc,2025-01-11,sample,al1,6
    2025-01-11,02,0,inc,2025-01-11,sample,ak1,8
    2025-01-11,02,0,inc,2025-01-11,sample,ak2,9
    2025-01-11,01,NA,peak,NA,pmf,2025-02-01,1
    """


def test_a_hub_file_is_read_for_one_target_and_one_output_type(write):
    path = write(HUB)
    assert "has the targets 'inc', 'peak'" in refusal(path)
    assert "Did you mean 'inc'?" in refusal(path, target="incd")
    observed = write("date,location,target,value\n2025-01-11,01,inc,4\n2025-01-11,01,ed,1", "y.csv")
    base = read_forecasts(path, observed, target="inc")
    assert base.quantile_value.values.ravel().tolist() == [3, 5] and base.actual.item() == 4
    assert base.series.item() == "01" and base.horizon.item() == 0
    draws = read_forecasts(path, target="inc", family="samples").sample_value
    assert draws.squeeze().values.tolist() == [[6, 7], [8, 9]]
    misspelled = write(HUB.replace("quantile,0.75", "quantil,0.75"))
    assert "row 3, column 'output_type'" in refusal(misspelled, target="inc")


@pytest.mark.parametrize(
    "names",
    [
        "0.025,0.5,0.975",
        "q0.025,q0.5,q0.975",
        "q025,q50,q975",
        "P2.5,P50,P97.5",
        "2.5%,50%,97.5%",
        "quantile_0.025,Median,quantile_0.975",
    ],
)
def test_a_column_for_each_quantile(write, names):
    base = read_forecasts(write(f"item_id,timestamp,mean,{names}\na,2024-01-31,9,1,2,3"))
    assert base.family.item() == "quantiles" and "mu" not in base
    assert base.quantile_value.squeeze().to_series().to_dict() == {0.025: 1, 0.5: 2, 0.975: 3}


def test_quartiles_are_not_taken_for_percentiles(write):
    assert "describe no forecast" in refusal(write("time,series,q1,q2,q3\n1,a,1,2,3"))
    assert "both the quantile at 0.5" in refusal(write("time,series,q50,p50\n1,a,1,2"))
