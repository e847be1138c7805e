"""Frames that the real tools wrote (see samples/make.py), and columns named as theirs are."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from daskrecon import DaskreconWarning, read_forecasts
from daskrecon.tables import read_base
from daskrecon.tables.options import TableOptions
from tests.tables.helpers import assert_same, refusal

SAMPLES = Path(__file__).parent / "samples"
DECILES = [f"0.{digit}" for digit in range(1, 10)]
STATES = {"levels": [[], ["State"]]}


def sample(name):
    return SAMPLES / f"{name}.csv", pd.read_csv(SAMPLES / f"{name}.csv")


def by_row(values):
    """In the order of a frame that is sorted by series and then by time."""
    return values.transpose("series", "time", ...).values.reshape(-1, *values.shape[2:])


@pytest.mark.parametrize("name", ["prophet_predict", "prophet_cross_validation"])
def test_prophet_is_one_model_with_an_interval(name):
    path, frame = sample(name)
    assert "'yhat_lower' and 'yhat_upper' are the ends" in refusal(path)
    base = read_forecasts(path, interval=0.8)
    assert "model" not in base.dims and base.quantile_level.values.tolist() == [0.1, 0.5, 0.9]
    values = base.quantile_value.max(set(base.dims) & {"horizon"})
    assert_array_equal(by_row(values), frame[["yhat_lower", "yhat", "yhat_upper"]])
    for points in (
        read_forecasts(path, family="point"),
        read_forecasts(frame.filter(regex="^(?!.*_(lower|upper))")),
    ):
        assert "model" not in points.dims and points.mu.sum() == pytest.approx(frame.yhat.sum())


@pytest.mark.parametrize(
    ("loss", "family"),
    [
        ("normal", "gaussian"),
        ("studentt", "quantiles"),
        ("poisson", "poisson"),
        ("negativebinomial", "nbinom"),
    ],
)
def test_neuralforecasts_parameters_count_only_if_the_intervals_agree(loss, family):
    options = {"nbinom_convention": "neuralforecast"}
    path, frame = sample(f"neuralforecast_{loss}")
    base = read_forecasts(path, **options)
    assert set(base.family.values) == {family} and base.sizes.get("quantile_level", 103) == 103
    path, frame = sample(f"neuralforecast_{loss}_scaled")
    with pytest.warns(DaskreconWarning, match="row 2.*disagree with the intervals"):
        base = read_forecasts(path, **options)
    if loss == "normal":
        width = frame["MLP-hi-90"] - frame["MLP-lo-90"]
        assert_allclose(by_row(base.sigma), width / 2 / norm.ppf(0.95))
    else:
        assert_array_equal(by_row(base.quantile_value)[:, -1], frame["MLP-hi-90"])


@pytest.mark.parametrize("name", ["autogluon", "chronos"])
def test_deciles_beside_a_mean_that_they_bear_out(name):
    path, frame = sample(name)
    base = read_forecasts(path)
    assert list(base.data_vars) == ["quantile_value"]
    assert_array_equal(
        by_row(base.quantile_value), frame.sort_values(["item_id", "timestamp"])[DECILES]
    )


def test_darts_has_a_column_for_each_quantile_or_draw(write):
    path, frame = sample("darts_quantiles")
    values = read_forecasts(path).quantile_value.sel(series="b", quantile_level=0.95)
    assert_array_equal(values, frame["b_q0.950"])
    path, frame = sample("darts_samples")
    assert_array_equal(read_forecasts(path).sample_value.sel(series="b", sample=12), frame["b_s12"])
    assert read_forecasts(write("time,a_s0,a_s1\n1,3,4")).series.size == 2


def test_sktimes_levels_need_names():
    frame = pd.read_csv(SAMPLES / "sktime_quantiles.csv", header=[0, 1], index_col=[0, 1, 2])
    frame = frame.rename(columns=float, level=1)
    base = read_forecasts(
        frame, levels=[[], ["shop"], ["shop", "unique_id"]], columns={"time": "ds"}
    )
    assert_array_equal(base.quantile_value.sel(series="x/a"), frame.loc["x"].loc["a"])
    for unnamed in (frame, frame.droplevel(0).iloc[:, :1].droplevel(1, axis=1)):
        unnamed = unnamed.rename_axis([None] * unnamed.index.nlevels)
        assert "levels of its index need names" in refusal(unnamed)


def test_fable_as_r_writes_it(write):
    expected = read_forecasts(SAMPLES / "fable_readr.csv", **STATES)
    assert_allclose(expected.sigma.sel(series="North") ** 2, 5018)
    assert expected.mu.sel(series="total").values.tolist() == [1675, 1753]
    for name in ("write_csv", "hilo"):
        assert_same(read_forecasts(SAMPLES / f"fable_{name}.csv", **STATES), expected)
    assert "'t(N(6.4, 0.016))' is not a normal" in refusal(SAMPLES / "fable_log.csv", **STATES)
    counts = read_forecasts(SAMPLES / "fable_write_csv.csv", family="nbinom", **STATES)
    assert_allclose(counts.mu + counts.alpha * counts.mu**2, expected.sigma**2)
    with_comma = (SAMPLES / "fable_write_csv.csv").read_text().replace("South", "South, far")
    assert "row 4: has 7 cells" in refusal(write(with_comma), **STATES)


@pytest.mark.parametrize(
    ("names", "levels"),
    [
        ("q005,q050,q095", [0.05, 0.5, 0.95]),
        ("p010,p050,p090", [0.1, 0.5, 0.9]),
        ("q0.05,q0.5,q95", [0.05, 0.5, 0.95]),
        ("q100,q500,q900", [0.1, 0.5, 0.9]),
        ("q000,q050,q100", [0, 0.5, 1]),
        ("p0.5,p50,p99.5", [0.005, 0.5, 0.995]),
        ("1e-04,0.5,0.9999", [0.0001, 0.5, 0.9999]),
        ("p50,p75,p90", [0.5, 0.75, 0.9]),
        ("0.1,0.15000000000000002,0.3", [0.1, 0.15, 0.3]),
        ("timesfm-q-0.1,timesfm-q-0.5,timesfm-q-0.9", [0.1, 0.5, 0.9]),
        ("TimeGPT-q-10,TimeGPT-q-50,TimeGPT-q-90", [0.1, 0.5, 0.9]),
        ("sales_p10,sales_p50,sales_p90", [0.1, 0.5, 0.9]),
    ],
)
def test_levels_are_read_in_the_plausible_way(write, names, levels):
    base = read_forecasts(write(f"unique_id,ds,{names}\na,1,1,2,4"))
    assert base.quantile_value.squeeze().to_series().to_dict() == dict(
        zip(levels, [1, 2, 4], strict=True)
    )


def test_two_readings_of_levels_are_both_named(write):
    path = write("series,time,q075,q090\na,1,1,2")
    assert "at 0.075, 0.09, or at 0.75, 0.9" in refusal(path)
    base = read_forecasts(path, columns={"q0.75": "q075", "q0.9": "q090"})
    assert base.quantile_level.values.tolist() == [0.75, 0.9]


def test_a_level_is_one_level_whatever_its_rounding():
    levels = [0.15, 0.75, 0.15000000000000002, float(np.float32(0.15)) + 0.6]
    frame = pd.DataFrame({"time": 1, "series": list("aabb"), "quantile": levels, "value": 1})
    base = read_forecasts(frame)
    assert base.quantile_level.values.tolist() == [0.15, 0.75]
    stored = base.assign_coords(quantile_level=[0.15000000000000002, 0.75])
    assert read_base(frame, None, None, options=TableOptions(), stored=stored).equals(stored)


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ("FORECAST,LOWER_BOUND,UPPER_BOUND", {"interval": 0.95}),
        ("mean,mean_ci_lower,mean_ci_upper", {"interval": 0.95}),
        ("sales,salesLower,salesUpper", {"interval": 0.95}),
        ("Point Forecast,Lo 95,Hi 95", {}),
        ("ar12,ar12_lower_95,ar12_upper_95", {}),
        (".mean,95%_lower,95%_upper", {}),
        ("x,worst,best", {"interval": 0.95, "columns": {"lower": "worst", "upper": "best"}}),
        ("x,lwr,upr", {"interval": 0.95, "columns": {"mu": "x"}}),
    ],
)
def test_the_ends_of_an_interval(write, names, options):
    path = write(f"series,time,{names}\na,1,36.5,28.66,44.34")
    base = read_forecasts(path, **options)
    assert_allclose([base.mu.item(), base.sigma.item()], [36.5, 4], rtol=1e-4)
    if "interval" in options:
        assert "`interval: 0.8`" in refusal(path, **options | {"interval": None})


def test_columns_names_quantiles_and_is_checked(write):
    path = write("series,time,forecast,LOW,HIGH\na,1,3,1,9")
    base = read_forecasts(path, columns={"q0.1": "LOW", "q0.8": "HIGH"})
    assert base.quantile_value.squeeze().to_series().to_dict() == {0.1: 1, 0.5: 3, 0.8: 9}
    assert "no column 'LO'" in refusal(path, columns={"q0.1": "LO", "q0.8": "HIGH"})
    assert "no column 'LO'" in refusal(path, columns={"lower": "LO", "upper": "HIGH"})
    assert "as in q0.1" in refusal(path, columns={"q10": "LOW"})
    assert "both `lower` and `upper`" in refusal(path, columns={"lower": "LOW"})
    assert "such as 0.8" in refusal(path, interval=80)


def test_the_spread_of_a_column_is_no_model():
    frame = pd.DataFrame({"unique_id": "a", "ds": range(6), "M": np.arange(6.0)})
    assert "or the spread of another" in refusal(frame.assign(M_std=1.0))
    around = frame.assign(gloomy=frame.M - 2, rosy=frame.M + 2.1)
    with pytest.warns(DaskreconWarning, match="lower: gloomy, upper: rosy"):
        read_forecasts(around)
    assert read_forecasts(around, family="point").model.size == 3
    assert read_forecasts(frame.assign(A=2.5, B=frame.M + 1, price_low=1)).model.size == 4
