"""Tables with point forecasts alone."""

import pytest

from daskrecon import DaskreconWarning, read_forecasts
from tests.tables.helpers import assert_same, refusal


@pytest.mark.parametrize(
    "table",
    [
        "time,series,mu\n1,a,-3\n1,b,4.5",
        "time,series,value\n1,a,-3\n1,b,4.5",
        "date,item_id,yhat\n1,a,-3\n1,b,4.5",
        "time,series,sales\n1,a,-3\n1,b,4.5",
        "unique_id,ds,Naive\na,1,-3\nb,1,4.5",
        "time,a,b\n1,-3,4.5",
    ],
)
def test_any_layout_gives_the_family_point(write, table):
    expected = read_forecasts(write("time,series,family,mu\n1,a,point,-3\n1,b,point,4.5", "x.csv"))
    assert expected.family.values.tolist() == ["point"] * 2
    assert expected.mu.values.tolist() == [[-3, 4.5]]
    assert_same(read_forecasts(write(table)), expected)


def test_a_spread_under_an_unknown_name_is_not_dropped_in_silence(write):
    path = write("time,series,mu,se\n1,a,3,2")
    with pytest.warns(DaskreconWarning, match="point forecasts, without 'se'"):
        read_forecasts(path)
    assert read_forecasts(path, family="point").family.item() == "point"
    assert read_forecasts(path, columns={"sigma": "se"}).sigma.item() == 2
    assert "no column 'meen'" in refusal(write("time,series,x\n1,a,3"), columns={"mu": "meen"})


def test_a_column_that_shapes_the_forecast_is_not_dropped_in_silence(write):
    with pytest.warns(DaskreconWarning, match="'df' is not used"):
        read_forecasts(write("time,series,mu,sigma,df\n1,a,3,2,4"))


def test_the_key_takes_the_point_forecasts_of_every_model(write):
    path = write("unique_id,ds,Naive,M,M-lo-90,M-hi-90\na,1,3,1,0,2")
    means = read_forecasts(path, family="point").mu.squeeze().to_series()
    assert means.to_dict() == {"M": 1, "Naive": 3}
