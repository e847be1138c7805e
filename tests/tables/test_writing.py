import csv

import numpy as np
import pyarrow as pa
import pytest

from daskrecon import InputError, read_forecasts
from daskrecon.tables.writing import write_table
from tests.tables.helpers import assert_same, dates

NAMES = ["=1+1", "+a", "-b", "@c", "'=d", "'e", 'f,"g"\nh', "01", "NA"]


def table(time):
    actual = [np.nan, -0.1, *np.random.default_rng(0).random(len(NAMES) - 2)]
    series = pa.array(NAMES).dictionary_encode()
    return pa.table(
        {"time": np.repeat(dates(time), len(NAMES)), "series": series, "actual": actual}
    )


@pytest.mark.parametrize("name", ["out.csv", "new/OUT.csv.gz", "out.parquet"])
def test_what_is_written_reads_back_as_it_was(tmp_path, name):
    tables = [table("2024-01-31"), table("2024-01-31T08:00"), table("2024-02-01T00:00:00.000001")]
    write_table(tmp_path / name, iter(tables))
    assert_same(read_forecasts(None, tmp_path / name), read_forecasts(None, tables))


def test_a_spreadsheet_would_run_no_name(tmp_path):
    write_table(tmp_path / "out.csv", [table("2024-01-31").rename_columns(["time", "=A1", "y"])])
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert [row[1] for row in rows[:5]] == ["'=A1", "'=1+1", "'+a", "'-b", "'@c"]
    assert [row[::2] for row in rows[1:3]] == [["2024-01-31", ""], ["2024-01-31", "-0.1"]]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_an_interrupted_write_leaves_the_old_file(write, tmp_path, name):
    def interrupted():
        yield table("2024-01-31")
        raise KeyboardInterrupt

    path = write(b"old", name)
    with pytest.raises(KeyboardInterrupt):
        write_table(path, interrupted())
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.txt", "end the name with"), ("table.csv/out.csv", "cannot be written")],
)
def test_a_bad_path_is_refused(write, tmp_path, name, message):
    write("a file, and not a folder")
    with pytest.raises(InputError, match=message):
        write_table(tmp_path / name, [table("2024-01-31")])
