"""A folder of Parquet parts, as Spark, DuckDB and Dask write them, is one table."""

import pandas as pd
import pytest

from daskrecon import read_forecasts
from tests.tables.helpers import assert_same, refusal


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "unique_id": ["total", "NY/a b", "007"],
            "ds": pd.Timestamp("2025-03-03"),
            "AutoETS": [36.0, 10, 20],
            "AutoETS-lo-90": [33.0, 7, 17],
            "AutoETS-hi-90": [39.0, 13, 23],
        }
    )


def written(frame, folder, by):
    frame.to_parquet(folder, partition_cols=by)
    for name in ("_SUCCESS", "._SUCCESS.crc", "_common_metadata"):
        (folder / name).touch()
    return folder


@pytest.mark.parametrize("pattern", ["", "*", "*/*/*.parquet"])
def test_folders_give_columns(frame, tmp_path, pattern):
    folder = written(frame.assign(year=2025), tmp_path / "out.parquet", ["year", "unique_id"])
    assert_same(read_forecasts(folder / pattern), read_forecasts(frame))


def test_one_lopsided_interval_decides_the_family_of_all_parts(frame, tmp_path):
    frame.loc[1, "AutoETS-hi-90"] = 19
    base = read_forecasts(written(frame, tmp_path / "out", ["unique_id"]))
    assert set(base.family.values) == {"quantiles"}
    assert_same(base, read_forecasts(frame))


def test_a_column_in_the_file_comes_before_a_folders_name(frame, tmp_path):
    folder = written(frame.assign(date="2025-03-01"), tmp_path / "out", ["date"])
    assert_same(read_forecasts(folder / "*/*.parquet"), read_forecasts(frame))


def test_a_fault_names_its_part_and_its_row_there(tmp_path):
    for number, times in enumerate([[1, 2], [3, 1]]):
        rows = pd.DataFrame({"time": times, "series": "a", "mu": 1.0, "sigma": 1.0})
        rows.to_parquet(tmp_path / f"part.{number}.parquet", row_group_size=1)
    message = refusal(tmp_path)
    assert f"part.1.parquet, row 2: a duplicate of {tmp_path}/part.0.parquet, row 1" in message


@pytest.mark.parametrize(
    ("stray", "cause"),
    [
        ("notes.csv", "notes.csv is not Parquet"),
        ("_delta_log/0.json", "is a Delta table"),
        ("_temporary/0/part", "is still being written"),
    ],
)
def test_a_folder_that_is_not_just_a_table(frame, tmp_path, write, stray, cause):
    written(frame, tmp_path, ["unique_id"])
    write("text", stray)
    assert cause in refusal(tmp_path)
