"""Input and output in object storage, against a moto server on loopback."""

import json
import logging
import re
import threading

import fsspec
import pytest
from moto.server import DomainDispatcherApplication, ThreadedMotoServer

import daskrecon as dr
from daskrecon.config.job_config import load_config
from daskrecon.job.reduce import Reduction
from daskrecon.job.run import prepare_base
from daskrecon.store import lock
from daskrecon.store.folder import open_folder
from daskrecon.store.reading import open_dataset, open_result
from tests.job.helpers import assert_same_store, cli, on_days, simulate, start

FORECASTS, ACTUALS = simulate()
SECRET = "dummy-secret-of-the-test"


@pytest.fixture(scope="module")
def options():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    yield {"endpoint_url": endpoint, "key": "dummy", "secret": SECRET}
    server.stop()


@pytest.fixture
def bucket(options, request):
    name = re.sub("[^a-z0-9]", "-", request.node.name)[:40] + "x"
    fsspec.filesystem("s3", **options).mkdir(name)
    return f"s3://{name}"


def test_tables_in_and_a_store_out_that_takes_a_missed_day(job, undisturbed, options, bucket):
    storage, output = fsspec.filesystem("s3", use_listings_cache=False, **options), f"{bucket}/out"
    job.set(forecasts=f"{bucket}/in/*.csv", output=output, storage_options=options)
    for days in (set(range(13)) - {9}, {9, 13}):
        storage.pipe(f"{bucket}/in/f.csv", on_days(FORECASTS, *days).to_csv(index=False).encode())
        result = job.run(actuals=on_days(ACTUALS, *days))
    assert result["status"].min().compute() == 1
    assert_same_store(output, undisturbed, storage_options=options)
    assert open_result(output, options).inputs().sizes == {"time": 14}
    written = storage.cat(storage.find(output))
    assert not [key for key in written if re.search("staged|journal|/locks", key)]
    assert not any(SECRET.encode() in content for content in written.values())

    with lock.hold(open_folder(output, options)):
        assert "being written by another run" in job.cli().stderr
    _, errors = start("run", job.config).communicate()
    assert errors == f"{output} is complete: 0 block(s) computed, 4 kept\n"

    # With no config, credentials come from the environment.
    environment = {
        "FSSPEC_S3_ENDPOINT_URL": options["endpoint_url"],
        "AWS_ENDPOINT_URL": options["endpoint_url"],
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": SECRET,
    }
    printed, errors = start("status", output, "--json", env=environment).communicate()
    assert not errors and json.loads(printed)["blocks_done"] == 4


def test_workers_read_a_folder_of_parts_and_pass_its_rows_on(
    job, options, bucket, monkeypatch, caplog
):
    monkeypatch.setattr("daskrecon.tables.workers.FEWEST_ROWS", 0)
    caplog.set_level(logging.INFO, "daskrecon")
    FORECASTS.to_parquet(f"{bucket}/in", partition_cols=["series"], storage_options=options)
    job.set(forecasts=f"{bucket}/in", actuals=None, output=f"{bucket}/out", storage_options=options)
    prepare_base(load_config(job.config), job.client)
    assert "Reading the tables on the workers" in caplog.text
    folder = open_folder(f"{bucket}/out", options)
    stored = open_dataset(folder)["mu"].sel(series=["all", "a", "b"])
    assert stored.values.ravel().tolist() == FORECASTS["mu"].tolist()
    assert not folder.keys("_job/rows")


def test_the_result_commands_read_what_a_disk_would_give(job, options, bucket, monkeypatch):
    for output in (job.output, f"{bucket}/out.zarr"):
        job.run(output=str(output), storage_options=options)
    monkeypatch.setitem(fsspec.config.conf, "s3", options)  # where FSSPEC_S3_* variables go

    def answers(store):
        table, page = job.folder / "rows.csv", job.folder / "report.html"
        commands = [("summary",), ("explain", "--time", "2024-01-03"), ("export", table)]
        ran = [cli(name, store, *more) for name, *more in (*commands, ("report", "--output", page))]
        assert [each.exit_code for each in ran] == [0] * 4
        return ran[0].stdout, ran[1].stdout, table.read_text(), page.read_text().count("<table")

    assert answers(output) == answers(job.output)


def test_a_base_store_in_and_overwriting(job, undisturbed, options, bucket):
    job.set(storage_options=options, output=f"{bucket}/out.zarr")
    assert cli("prepare", job.config, "--output", f"{bucket}/base.zarr").exit_code == 0
    job.run(forecasts=f"{bucket}/base.zarr", actuals=None, seed=1, chunk=14)
    job.run(overwrite=True, seed=0, chunk=7)
    assert_same_store(f"{bucket}/out.zarr", undisturbed, storage_options=options)
    with pytest.raises(dr.InputError, match="is not a daskrecon result store"):
        job.run(overwrite=True, output=bucket, forecasts=FORECASTS)


def test_storage_that_falls_silent_stops_the_run(job, undisturbed, options, bucket, monkeypatch):
    answering, said = threading.Event(), []
    answer, add = DomainDispatcherApplication.__call__, Reduction.add

    def held(*arguments):
        answering.wait()
        return answer(*arguments)

    def add_and_cut_the_link(*arguments):
        patch.setattr(DomainDispatcherApplication, "__call__", held)
        add(*arguments)

    job.set(output=f"{bucket}/out.zarr", storage_options={"s3": options}, chunk=7)
    with monkeypatch.context() as patch:
        for name, seconds in {"RENEW": 0.1, "POLL": 0.1, "SLOW": 0.5, "OUTAGE": 3}.items():
            patch.setattr(lock, f"{name}_SECONDS", seconds)
        patch.setattr(lock.log, "warning", said.append)
        patch.setattr(Reduction, "add", add_and_cut_the_link)
        try:
            with pytest.raises(dr.JobError, match=r"could not be written for 3 s \(no answer\)"):
                job.run()
        finally:
            answering.set()
    assert "The run stops if this lasts 3 s" in said[-1]
    job.run()
    assert_same_store(f"{bucket}/out.zarr", undisturbed, storage_options=options)
    flags = [f"--storage-option=s3.{key}={value}" for key, value in options.items()]
    assert cli("summary", f"{bucket}/out.zarr", *flags).exit_code == 0


def test_a_bucket_that_does_not_exist(job, options):
    ran = job.set(output="s3://no-such-bucket/out.zarr", storage_options=options).cli()
    assert ran.exit_code == 2 and "bucket does not exist" in ran.stderr


def test_deleting_takes_no_name_for_a_pattern(options, bucket):
    ours, theirs = (open_folder(f"{bucket}/{name}", options) for name in ("r[1].zarr", "r1.zarr"))
    for folder in (ours, theirs):
        folder.put({"crps/c.0": b"1"})
    ours.delete(["crps/c.0", "never/written"])
    assert (ours.get("crps/c.0"), theirs.get("crps/c.0")) == (None, b"1")


def test_a_key_that_cannot_be_deleted_is_an_error(options, bucket):
    folder, name = open_folder(f"{bucket}/out", options), bucket.removeprefix("s3://")
    folder.put({"crps/c.0": b"1"})
    everything = {"Principal": "*", "Resource": f"arn:aws:s3:::{name}/*"}
    policy = {"Statement": [{"Effect": "Deny", "Action": "s3:DeleteObject", **everything}]}
    storage = fsspec.filesystem("s3", **options)
    storage.call_s3("put_bucket_policy", Bucket=name, Policy=json.dumps(policy))
    with pytest.raises(OSError):
        folder.delete(["crps/c.0"])
