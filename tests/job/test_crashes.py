"""Whatever stops a run, the store still opens, and the same command finishes it."""

import errno
import os
import resource
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
import xarray as xr

import daskrecon as dr
from daskrecon.store.folder import Folder
from daskrecon.store.lock import hold
from tests.job.helpers import (
    GATE,
    assert_only_true_numbers,
    assert_same_store,
    load,
    on_days,
    simulate,
    start,
    wait_until,
)
from tests.job.killed import run_until

FORECASTS, ACTUALS = simulate()


def start_half_way(job, *arguments, **options):
    """A run that has finished two of its four blocks, and whose workers wait at the gate."""
    job.close_gate()
    process = start("run", job.config, *arguments, **options)

    def half_way():
        assert process.poll() is None, process.communicate()
        return job.waiting_workers() and job.status()["blocks_done"] == 2

    wait_until(half_way)
    return process


def resume(job, undisturbed):
    assert_only_true_numbers(job.output, load(undisturbed))
    done = job.status()["blocks_done"]
    job.run()
    assert job.computed == 4 - done
    assert_same_store(job.output, undisturbed)


def with_a_day_missing(job):
    """Tonight's file inserts day 5 and appends two days, and holds nothing else."""
    tonight = 5, 12, 13
    earlier = set(range(14)) - set(tonight)
    job.run(forecasts=on_days(FORECASTS, *earlier), actuals=on_days(ACTUALS, *earlier))
    job.set(forecasts=on_days(FORECASTS, *tonight), actuals=on_days(ACTUALS, *tonight))


def test_a_killed_worker_is_replaced_and_the_run_finishes(job, undisturbed):
    job.close_gate()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(job.run)
        try:
            os.kill(wait_until(job.waiting_workers)[0], signal.SIGKILL)
        finally:
            job.open_gate()
        running.result()
    assert_same_store(job.output, undisturbed)
    job.client.wait_for_workers(2, timeout=300)


def test_a_live_run_holds_the_store_and_a_killed_ones_tasks_write_nothing(job, undisturbed):
    process = start_half_way(job, "--scheduler", job.client.scheduler.address)
    try:
        second = job.cli("--overwrite")
        assert second.exit_code == 2 and f"process {process.pid} on " in second.stderr
        status = job.status()
        assert not status["complete"] and str(process.pid) in status["locked_by"]
        assert status["status"]["pending"] == 12 and status["status"]["ok"] == 16
        seen = load(job.output).isel(time=slice(8, None))
        assert (seen["status"] == 0).all() and seen["squared_error"].isnull().all()
    finally:
        process.kill()
        process.communicate()

    # Its tasks still wait on the workers when the next run takes over.
    with hold(Folder(str(job.output))):
        job.open_gate()
        for worker in job.client.nthreads():  # each has one thread, so this queues behind them
            job.client.submit(int, workers=[worker], pure=False).result()
    assert job.status()["blocks_done"] == 2
    resume(job, undisturbed)


@pytest.mark.parametrize(
    ("update", "after"),
    [
        (False, "base/mu/c.1.0"),
        (False, "summary/crps/c.0.0"),
        (True, "_job/staged/base/mu/c.1.0"),
        (True, "base/mu/c.1.0"),
        (True, "time/c.0"),
        (True, "summary/zarr.json"),
    ],
    ids=["creating", "summarising", "staging", "inserting", "appending", "publishing"],
)
def test_a_killed_client(job, undisturbed, update, after):
    if update:
        with_a_day_missing(job)
    address = job.client.scheduler.address
    assert run_until(after, "run", job.config, "--scheduler", address) == -signal.SIGKILL
    if load(job.output).variables:
        assert_only_true_numbers(job.output, load(undisturbed))
    assert job.status()["locked_by"] is None
    job.run()
    assert_same_store(job.output, undisturbed)
    assert not [*(job.output / "_job/scratch").iterdir(), *(job.output / "_job/locks").iterdir()]


@pytest.mark.parametrize("overwrite", [False, True])
def test_the_store_after_each_single_write_of_the_client(job, undisturbed, monkeypatch, overwrite):
    """A copy taken after a write is what a crash at that point would leave."""
    with_a_day_missing(job)
    if overwrite:
        job.set(forecasts=FORECASTS, actuals=ACTUALS)
    copies = []

    def copying(change):
        def changed(*arguments, **options):
            change(*arguments, **options)
            path = str(arguments[-1])
            unseen = "summary/", "pooled/", "locks/", "scratch/", "staged/", "hierarchy/"
            if "result.zarr" in path and not any(part in path for part in unseen):
                copies.append(job.folder / f"{len(copies)}.zarr")
                ignore = shutil.ignore_patterns("locks", "scratch")
                shutil.copytree(job.output, copies[-1], copy_function=os.link, ignore=ignore)

        return changed

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying(Path.replace))
        patch.setattr(Path, "unlink", copying(Path.unlink))
        patch.setattr(shutil, "rmtree", copying(shutil.rmtree))
        job.run(overwrite=overwrite)
    assert len(copies) > 50

    truth = load(undisturbed)
    for copy in copies[:: 5 if overwrite else 2]:
        if xr.open_zarr(copy, chunks=None).variables:
            assert_only_true_numbers(copy, truth)
    for copy in copies[::-16]:
        dr.run(job.config, client=job.client, output=copy)
        assert_same_store(copy, undisturbed)


def test_a_block_keeps_its_results_only_while_they_are_right(job, undisturbed):
    """Seen half way through a run that revises the third block and appends to the fourth."""
    wrong = FORECASTS.assign(mu=FORECASTS["mu"].mask(FORECASTS.index == 28, 3.5))
    job.run(forecasts=on_days(wrong, *range(13)), actuals=on_days(ACTUALS, *range(13)))
    job.close_gate()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(job.run, forecasts=FORECASTS, actuals=ACTUALS)
        try:
            wait_until(job.waiting_workers)
            assert load(job.output)["status"][0].values.tolist() == [1] * 8 + [0] * 4 + [1, 0]
            assert job.status()["blocks_done"] == 2 and job.status()["status"]["pending"] == 10
            assert_only_true_numbers(job.output, load(undisturbed))
        finally:
            job.open_gate()
        running.result()
    assert_same_store(job.output, undisturbed)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=["ctrl_c", "sigterm"])
def test_a_signal_stops_the_run_and_its_cluster(job, undisturbed, stop):
    job.set(cluster={"workers": 1, "options": {"preload": [GATE]}}, chunk=4)
    process = start_half_way(job, start_new_session=True)
    children = psutil.Process(process.pid).children(recursive=True)
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)  # as a terminal does
    _, errors = process.communicate()
    assert process.returncode == 1 and "Traceback" not in errors, errors
    assert errors.splitlines()[-1].startswith(f"error: Stopped by {stop.name}")
    wait_until(lambda: not any(map(is_alive, children)))
    assert not list((job.output / "_job/locks").iterdir())
    job.open_gate()
    resume(job, undisturbed)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_lost_scheduler(job, undisturbed):
    found = job.folder / "scheduler.json"
    shared = "--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", found
    shared += "--dashboard-address", "127.0.0.1:0"
    scheduler = start("scheduler", *shared, "--port", 0, module="dask")
    worker = start("worker", *shared, "--no-nanny", "--preload", GATE, module="dask")
    try:
        job.set(cluster={"scheduler_file": str(found), "timeout": 300})
        wait_until(found.exists)
        process = start_half_way(job)
        scheduler.kill()
        _, errors = process.communicate()
    finally:
        for started in (scheduler, worker):
            started.kill()
            started.communicate()
    assert process.returncode == 1 and "scheduler has gone" in errors and "Traceback" not in errors
    job.open_gate()
    resume(job, undisturbed)


def test_workers_that_cannot_write(job, undisturbed):
    """The kernel refuses their files past 100 bytes, much as a full disk would."""
    with_a_day_missing(job)
    limit, usual = resource.RLIMIT_FSIZE, resource.getrlimit(resource.RLIMIT_FSIZE)
    job.client.run(resource.setrlimit, limit, (100, usual[1]))
    try:
        failed = job.cli()
    finally:
        job.client.run(resource.setrlimit, limit, usual)
    assert failed.exit_code == 1
    assert "the block of time 2024-01-05 to 2024-01-08: OSError" in failed.stderr
    assert not list((job.output / "_job/scratch").iterdir())
    resume(job, undisturbed)


@pytest.mark.parametrize(
    "key", ["_job/staged/base/mu/c.1.0", "base/size/c.3.0", "pooled/zarr.json"]
)
def test_a_client_whose_disk_is_full(job, undisturbed, monkeypatch, key):
    with_a_day_missing(job)
    put = Folder.put

    def put_until_full(folder, *steps, **options):
        if any(key in step for step in steps):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        put(folder, *steps, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "put", put_until_full)
        failed = job.cli()
    assert failed.exit_code == 1 and "No space left on device" in failed.stderr
    assert_only_true_numbers(job.output, load(undisturbed))
    job.run()
    assert_same_store(job.output, undisturbed)
