"""Forecast hubs' files, as the hubverse lays them out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from daskrecon import DaskreconWarning, InputError, read_forecasts
from daskrecon.tables import read_base
from daskrecon.tables.layouts.hub import model_in_path
from daskrecon.tables.options import TableOptions
from tests.tables.helpers import dates, refusal

HEADER = "origin_date,target,horizon,location,output_type,output_type_id,value\n"


def submission(day, target="wk inc", kinds=("quantile,0.25,3", "quantile,0.75,5")):
    rows = (f"{day},{target},{horizon},01,{kind}" for horizon in (0, 2) for kind in kinds)
    return HEADER + "\n".join(rows)


@pytest.mark.parametrize(
    ("path", "model"),
    [
        ("hub/model-output/UGA_x-one/2025-01-11-UGA_x-one.csv", "UGA_x-one"),
        ("a-b/round1-a-b.gz.parquet", "a-b"),
        ("downloads/2025-01-11-team-m2.csv.gz", "team-m2"),
        ("out/model_id=a-b/part-0.parquet", "a-b"),
        ("nightly/2025-01-11-forecasts.csv", None),
    ],
)
def test_the_path_names_the_model(path, model):
    assert model_in_path(path) == model


def test_teams_stay_apart_and_those_without_the_target_are_skipped(write, tmp_path):
    glob = tmp_path / "model-output/*/*"
    write(submission("2025-01-04"), "model-output/a-x/2025-01-04-a-x.csv")
    assert read_forecasts(glob).model.values.tolist() == ["a-x"]
    write(submission("2025-01-11", kinds=["median,NA,4"]), "model-output/b-y/2025-01-11-b-y.csv")
    for team in ("c-z", "d-z"):
        write(submission("2025-01-11", "deaths"), f"model-output/{team}/2025-01-11-{team}.csv")
    with pytest.warns(DaskreconWarning, match="skipped 2 files") as caught:
        base = read_forecasts(glob, target="wk inc")
    assert len(caught) == 1
    assert base.family.squeeze().to_series().to_dict() == {"a-x": "quantiles", "b-y": "point"}
    assert base.mu.sel(model="b-y", horizon=2, time="2025-01-25").item() == 4
    assert "has no target 'cases'" in refusal(glob, target="cases")


def test_another_team_is_not_merged_into_the_store_of_one(write):
    stored = read_forecasts(write(submission("2025-01-04"), "2025-01-04-a-x.csv"))
    other = write(submission("2025-01-11"), "2025-01-11-b-y.csv")
    with pytest.raises(InputError, match="the store holds only 'a-x'"):
        read_base(other, None, None, options=TableOptions(), stored=stored)


def test_the_target_date_is_worked_out_or_the_step_is_asked_for(write):
    base = read_forecasts(write(submission("2025-01-31")))
    assert_array_equal(base.time, dates("2025-01-31", "2025-02-14"))
    assert_array_equal(np.diag(base.origin), dates("2025-01-31", "2025-01-31"))
    path = write(submission("2025-01-31", "inc"))
    assert "`frequency: W`" in refusal(path)
    assert_array_equal(read_forecasts(path, frequency="ME").time, dates("2025-01-31", "2025-03-31"))
    assert "the date of the round" in refusal(path, columns={"time": "origin_date"})


def test_the_latest_version_of_an_actual_counts(write):
    header = "as_of,date,location,target,observation\n"
    old = write(header + "2025-01-15,2025-01-04,01,inc,5\n2025-01-08,2025-01-04,02,inc,1", "a.csv")
    new = write(
        header + "2025-01-08,2025-01-04,01,inc,4\n2025-01-22,2025-01-04,02,inc,2\n"
        "2025-01-15,2025-01-04,02,inc,3\n2025-01-29,2025-01-04,01,ed,0.1"
    )
    assert read_forecasts(None, [old, new], target="inc").actual.values.tolist() == [[5, 2]]
    assert "Choose one" in refusal(None, new)


def test_oracle_output_gives_observations_not_indicators(write):
    header = "location,target_end_date,horizon,output_type,output_type_id,oracle_value\n"
    rows = ["0,quantile,NA,7", "1,quantile,NA,7", "0,sample,NA,7", "0,pmf,high,1", "0,cdf,5,0"]
    path = write(header + "\n".join(f"01,2025-01-04,{row}" for row in rows))
    assert read_forecasts(None, path).actual.values.tolist() == [[7]]
    assert "not the observations" in refusal(None, write(header + "01,2025-01-04,0,pmf,high,1"))


def test_the_covid_hub_is_read_untouched(data):
    hub = data / "hub/covid"
    found = [
        read_forecasts(
            hub / "model-output/*/*", hub / "target-data" / name, target="wk inc covid hosp"
        )
        for name in ("time-series.parquet", "oracle-output.parquet")
    ]
    assert found[0].actual.sel(series="US", time="2026-01-10").item() == 9007
    oracle = pd.read_parquet(hub / "target-data/oracle-output.parquet")
    oracle = oracle.query("target == 'wk inc covid hosp' and output_type == 'quantile'")
    assert found[1].actual.sum() == oracle.oracle_value.sum()
