"""Damage never erases good results, and never passes as data."""

import shutil

import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.store import journal
from daskrecon.store.folder import Folder
from tests.job.helpers import Job, assert_same_store, cli, files, load, on_days, simulate

FORECASTS, ACTUALS = simulate()
pytestmark = pytest.mark.usefixtures("tasks_here")


def nights(*days):
    return {"forecasts": on_days(FORECASTS, *days), "actuals": on_days(ACTUALS, *days)}


@pytest.fixture(scope="module")
def thirteen_days(tmp_path_factory, client):
    job = Job(tmp_path_factory.mktemp("thirteen_days"), client)
    job.run(**nights(*range(13)))
    return job.output


@pytest.fixture
def job(new_job, thirteen_days):
    """A store of 13 days in blocks of 4, and the tables of the next night."""
    job = new_job("job", **nights(13))
    shutil.copytree(thirteen_days, job.output)
    return job


def lose(path):
    path.unlink()


def truncate(path):
    path.write_bytes(path.read_bytes()[:-9])


def stops(job, *arguments):
    before = files(job.output)
    ran = job.cli(*arguments)
    assert ran.exit_code == 2 and len(ran.stderr.splitlines()) == 1, ran.stderr
    assert files(job.output) == before
    return ran.stderr


@pytest.mark.parametrize(
    ("harm", "key", "days", "named"),
    [
        (lose, "base/actual/c.1.0", range(4, 8), "base/actual at 2024-01-05 to 2024-01-08"),
        (lose, "base/mu/c.3.0", [12], "base/mu at 2024-01-13."),
        (truncate, "base/mu/c.3.0", [12], "base/mu at 2024-01-13."),
    ],
)
def test_lost_input_stops_the_night_until_it_is_sent_again(
    job, undisturbed, harm, key, days, named
):
    harm(job.output / key)
    message = stops(job, "--strict")
    assert named in message and "tables of those times again" in message
    partly = {name: table.iloc[1:] for name, table in nights(*days, 13).items()}
    assert named in stops(job.set(**partly))
    job.run(**nights(*days, 13))
    assert job.computed == 1
    assert_same_store(job.output, undisturbed)
    assert cli("verify", job.output).exit_code == 0


def test_old_input_that_is_cut_short_is_found_by_whatever_reads_it(job, undisturbed):
    truncate(job.output / "base/size/c.0.0")
    job.run()
    assert_same_store(job.output, undisturbed)
    named = "base/size at 2024-01-01 to 2024-01-04"
    assert named in stops(job, "--set", "methods=[importance, exact]")
    assert (
        named
        in cli(
            "explain", job.output, "--time", "2024-01-02", "--output", job.folder / "a.png"
        ).stderr
    )
    assert (
        named in job.cli("--set", "forecasts=result.zarr/base", "--output", job.folder / "b").stderr
    )
    for flags in ((), ("--repair",)):
        ran = cli("verify", job.output, *flags)
        assert ran.exit_code == 1 and named in ran.stdout
    assert_same_store(job.output, undisturbed)
    job.run(**nights(0, 1, 2, 3))
    assert job.computed == 0 and cli("verify", job.output).exit_code == 0


def test_input_that_cannot_be_sent_again_can_be_given_up(job, undisturbed):
    lose(job.output / "base/actual/c.1.0")
    assert "--drop-lost" in stops(job)
    assert cli("verify", job.output, "--drop-lost").exit_code == 1
    result = job.run()
    assert result["crps"].isnull().all(["reconciler", "series"]).values.nonzero()[0].tolist() == [
        4,
        5,
        6,
        7,
    ]
    assert result["forecast_mean"].equals(load(undisturbed)["forecast_mean"])
    assert cli("verify", job.output).exit_code == 0


@pytest.mark.parametrize(
    ("harm", "key"), [(lose, "crps/c.0.1.0"), (truncate, "crps/c.0.1.0"), (lose, "status/c.0.1")]
)
def test_damaged_results_are_named_and_repaired(job, undisturbed, harm, key):
    harm(job.output / key)
    exported = cli("export", job.output, job.folder / "rows.csv")
    assert exported.exit_code == 2 and "at 2024-01-05 to 2024-01-08" in exported.stderr
    assert "--repair" in exported.stderr and not (job.folder / "rows.csv").exists()
    before, verified = files(job.output), cli("verify", job.output)
    assert verified.exit_code == 1 and "results at 2024-01-05 to 2024-01-08" in verified.stdout
    assert files(job.output) == before
    assert cli("verify", job.output, "--repair").exit_code == 1
    assert not job.status()["complete"] and job.status()["status"]["pending"] == 8
    job.run()
    assert job.computed == 2
    assert_same_store(job.output, undisturbed)
    assert cli("verify", job.output).exit_code == 0


@pytest.mark.parametrize(
    "key", ["time/c.0", "pooled/crps/c.0.0.0.0", "crps/zarr.json", "_job/blocks/1.json"]
)
def test_whatever_a_run_can_make_again_is_repaired(job, thirteen_days, key):
    lose(job.output / key)
    assert cli("verify", job.output, "--repair").exit_code == 1
    job.run(**nights(12))
    assert_same_store(job.output, thirteen_days)
    assert cli("verify", job.output).exit_code == 0


@pytest.mark.parametrize("key", ["blocks/ledger", "inventory", "sums/0/1", "sums/1/0"])
def test_the_jobs_own_records_only_save_work(job, undisturbed, key):
    truncate(job.output / "_job" / key)
    job.run()
    assert job.computed == 1
    assert_same_store(job.output, undisturbed)


def test_lost_labels_that_no_run_can_make_again_are_not_called_repaired(new_job):
    job = new_job("job")
    job.run(forecasts=dr.read_forecasts(*nights(0).values()))
    lose(job.output / "time/c.0")
    ran = cli("verify", job.output, "--repair")
    assert ran.exit_code == 1 and "Restore it" in ran.stdout and "redone" not in ran.stdout


def test_a_prepared_base_store_that_has_lost_a_chunk(job):
    job.set(**nights(*range(14)))
    assert cli("prepare", job.config, "--output", job.folder / "own.zarr").exit_code == 0
    lose(job.folder / "own.zarr/mu/c.2.0")
    with pytest.raises(dr.InputError, match=r"has lost 'mu/c.2.0'"):
        job.run(forecasts="own.zarr", output="other.zarr")


def test_readers_respect_a_journal_that_is_half_applied(new_job, undisturbed, monkeypatch):
    job = new_job("job")
    job.run(**nights(*range(1, 14)))
    put = Folder.put

    def put_one_chunk(folder, *steps, **options):
        if "base/mu/c.0.0" in steps[0]:
            put(folder, steps[0])
            raise ZeroDivisionError
        put(folder, *steps, **options)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Folder, "put", put_one_chunk)
        job.run(**nights(0))
    assert journal.is_pending(Folder(str(job.output)))
    assert job.status()["sizes"] == {"time": 14} and cli("verify", job.output).exit_code == 0
    job.run(forecasts="result.zarr/base", actuals=None, output="copy.zarr")
    assert_same_store(job.folder / "copy.zarr", undisturbed)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at .* is not recognized")
@pytest.mark.parametrize("consolidated", [None, False])
def test_a_users_own_groups_survive(job, undisturbed, consolidated):
    mine = xr.Dataset({"note": ("x", [1.0, 2.0])}, attrs={"by": "me"})
    for group in ("mine", "mine/inner"):
        mine.to_zarr(job.output, group=group, mode="a", consolidated=consolidated)
    for _ in ("with work", "without"):
        job.run()
        for group in ("mine", "mine/inner"):
            xr.testing.assert_identical(load(job.output, group), mine)
    assert_same_store(job.output, undisturbed)


def test_no_key_of_a_block_is_written_twice_in_a_run(job, monkeypatch):
    """Google Cloud Storage allows one write a second to an object."""
    put, keys = Folder.put, []

    def counting(folder, *steps, **options):
        keys.extend(key for step in steps for key in step)
        put(folder, *steps, **options)

    monkeypatch.setattr(Folder, "put", counting)
    job.run(actuals=on_days(ACTUALS, 2, 13).assign(actual=9))
    assert {"_job/blocks/0.json", "_job/blocks/3.json"} <= set(keys)
    assert {key for key in keys if keys.count(key) > 1} <= {"zarr.json", "_job/blocks/ledger"}
