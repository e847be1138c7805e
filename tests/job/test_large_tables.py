"""Tables that the workers read give the store, and the refusals, that one process gives."""

import os
import shutil
import signal

import numpy as np
import pytest

from daskrecon import InputError
from daskrecon.job.sharing import ROWS, RowShelf
from daskrecon.tables import workers
from tests.job.helpers import assert_same_arrays, assert_same_store, files, load, on_days, simulate

FORECASTS, ACTUALS = simulate()


@pytest.fixture
def large(monkeypatch):
    """Every table counts as large, and is cut into parts. Lists what this process puts aside."""
    monkeypatch.setattr(workers, "FEWEST_ROWS", 0)
    monkeypatch.setattr(workers, "PART_ROWS", 10)
    here, put = [], RowShelf.put
    monkeypatch.setattr(RowShelf, "put", lambda *given: here.append(put(*given)))
    return here


def in_files(job, forecasts):
    """Two Parquet files with several row groups, in no order."""
    shuffled = forecasts.sample(frac=1, random_state=0).reset_index(drop=True)
    for number in (0, 1):
        shuffled[number::2].to_parquet(
            job.folder / f"f{number}.parquet", index=False, row_group_size=5
        )
    return job.set(forecasts="f?.parquet")


def assert_as_undisturbed(job, undisturbed):
    assert_same_store(job.output, undisturbed)
    assert_same_arrays(load(job.output, "base"), load(undisturbed, "base"))
    assert not (job.output / ROWS).exists()


def test_two_nights_give_the_store_of_one_process(job, undisturbed, large):
    in_files(job, on_days(FORECASTS, *range(3, 11))).run()
    in_files(job, on_days(FORECASTS, 0, 1, 2, 10, 11, 12, 13)).run()
    assert not large
    assert_as_undisturbed(job, undisturbed)


def test_a_duplicate_in_another_file_is_named_and_changes_nothing(job, undisturbed, large):
    FORECASTS.to_parquet(job.folder / "f0.parquet", row_group_size=5)
    FORECASTS[30:31].to_csv(job.folder / "f1.csv", index=False)
    expected = (
        r"f1.csv, row 2: a duplicate of \S+f0.parquet, row 31: both are for time 2024-01-11, "
        "series 'all'"
    )
    with pytest.raises(InputError, match=expected):
        job.run(forecasts="f?.*")
    assert not job.output.exists()
    shutil.copytree(undisturbed, job.output)
    with pytest.raises(InputError, match=expected):
        job.run()
    assert files(job.output) == files(undisturbed)


def test_a_bad_value_is_found_before_anything_is_stored(job, large):
    in_files(job, FORECASTS.assign(mu=np.where(FORECASTS.index == 40, -1, FORECASTS["mu"])))
    with pytest.raises(InputError, match="series 'a', time 2024-01-14: mu is -1"):
        job.run()
    assert not job.output.exists()


def test_a_file_that_only_the_client_has_is_read_there(job, undisturbed, large):
    FORECASTS.to_parquet(address := f"memory://{job.folder}/forecasts.parquet")
    job.run(forecasts=address)
    assert len(large) == 1
    assert_as_undisturbed(job, undisturbed)


def test_rows_that_a_killed_run_left_are_no_part_of_the_store(job, undisturbed):
    (job.output / ROWS).mkdir(parents=True)
    (job.output / ROWS / "left").write_bytes(b"half")
    job.run()
    assert_as_undisturbed(job, undisturbed)


def test_a_worker_that_is_killed_while_it_reads(job, undisturbed, large, client):
    def die_after_the_next_rows():
        def put_and_die(shelf, name, content, put=RowShelf.put):
            put(shelf, name, content)
            os.kill(os.getpid(), signal.SIGKILL)

        RowShelf.put = put_and_die

    before = client.run(os.getpid)
    client.run(die_after_the_next_rows, workers=[min(before)])
    in_files(job, FORECASTS).run()
    client.wait_for_workers(2)
    assert client.run(os.getpid).keys() != before.keys()
    assert_as_undisturbed(job, undisturbed)


def test_tables_beside_a_store_that_is_copied_stay_on_the_client(job, undisturbed, large, caplog):
    caplog.set_level("INFO", "daskrecon")
    job.run(forecasts=f"{undisturbed}/base")
    assert "on the workers" not in caplog.text
    assert_same_store(job.output, undisturbed)
