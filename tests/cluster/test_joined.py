"""Schedulers and workers that someone else runs, as separate processes."""

import os
import shutil
import signal
import socket
import time
from itertools import count
from pathlib import Path

import pytest
from distributed import Client

from daskrecon.cluster import ClusterConfig, check_visible, checks, connect, map_tasks
from daskrecon.core.errors import DaskreconWarning, InputError, JobError
from tests.cluster.harness import LOOPBACK, ROOT, free_port, wait_for_joining, wait_until


def refusal(expected, **config):
    with pytest.raises(expected) as error, connect(ClusterConfig(**config)):
        pass
    return str(error.value)


def worker_pid(client):
    return dict(map_tasks(client, lambda _: os.getpid(), [0], describe=str))[0]


@pytest.fixture
def without_daskrecon(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['daskrecon'] = None\n")
    return {"PYTHONPATH": str(tmp_path)}


@pytest.fixture
def guest(theirs, processes):
    """Adds a worker to the shared scheduler for one test."""
    yield lambda **variables: wait_for_joining(processes.worker(theirs.address, **variables))
    processes.__exit__()
    with Client(theirs.address, set_as_default=False) as client:
        wait_until(lambda: len(client.nthreads()) == 1)


def test_every_way_to_name_a_scheduler(theirs, monkeypatch):
    configs = [
        ClusterConfig(address=theirs.address),
        ClusterConfig(address=theirs.address.removeprefix("tcp://")),
        ClusterConfig(scheduler_file=theirs.file),
        ClusterConfig(kind="slurm").with_overrides(scheduler=theirs.address),
    ]
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", theirs.address)
    for config in [*configs, ClusterConfig()]:
        with connect(config) as client:
            assert worker_pid(client) == theirs.worker.pid
    assert theirs.file.exists()


def test_a_callers_client_stays_open(theirs):
    with Client(theirs.address, set_as_default=False) as own:
        with connect(ClusterConfig(kind="slurm"), own) as client:
            assert worker_pid(client) == theirs.worker.pid
        assert own.submit(abs, -1).result() == 1
    with pytest.raises(InputError, match="client: it is closed"), connect(ClusterConfig(), own):
        pass


def test_a_missing_or_malformed_address():
    assert "needs a scheduler" in refusal(InputError, kind="address")
    assert "Write it as tcp://host:8786" in refusal(InputError, address="tcp://127.0.0.1")
    assert "hunter2" not in refusal(InputError, address="tcp://me:hunter2@127.0.0.1:1")


def test_an_unreachable_scheduler(tmp_path):
    address = f"tcp://{LOOPBACK}:{free_port()}"
    message = refusal(JobError, address=address, timeout=0.3)
    assert f"Cannot connect to a Dask scheduler at {address}" in message
    missing = tmp_path / "scheduler.json"
    assert f"scheduler file {missing}" in refusal(JobError, scheduler_file=missing, timeout=0.1)


def test_a_port_that_accepts_and_says_nothing(monkeypatch):
    monkeypatch.setattr("daskrecon.cluster.connection.GREETING_SECONDS", 0)
    with socket.create_server((LOOPBACK, 0)) as silent:
        address = f"tcp://{LOOPBACK}:{silent.getsockname()[1]}"
        assert "Cannot connect" in refusal(JobError, address=address, timeout=0.3)


def test_a_scheduler_that_freezes(theirs, monkeypatch):
    monkeypatch.setattr("daskrecon.cluster.connection.CLOSE_SECONDS", 0.1)
    try:
        with connect(ClusterConfig(address=theirs.address)) as client:
            monkeypatch.setattr("daskrecon.cluster.checks.SCHEDULER_SECONDS", 0.3)
            theirs.send_signal(signal.SIGSTOP)
            with pytest.raises(JobError, match="scheduler has gone or does not answer"):
                worker_pid(client)
    finally:
        theirs.send_signal(signal.SIGCONT)


def test_too_few_workers(theirs):
    config = {"address": theirs.address, "options": {"timeout": 60}}
    assert "Only 1 of 2 workers joined" in refusal(JobError, workers=2, timeout=0.3, **config)


def test_a_callers_client_waits_as_long_as_for_a_queue(theirs):
    with Client(theirs.address, set_as_default=False) as client:
        with connect(ClusterConfig(), client):
            assert checks.wait_seconds(client) == 3600
        with connect(ClusterConfig(timeout=5), client):
            assert checks.wait_seconds(client) == 5


def test_no_workers_and_then_a_scheduler_without_daskrecon(processes, without_daskrecon):
    scheduler = processes.scheduler(**without_daskrecon)
    config = {"address": scheduler.address, "options": {"timeout": 60}}
    assert "No workers joined" in refusal(JobError, timeout=0.3, **config)
    worker = wait_for_joining(processes.worker(scheduler.address))
    message = refusal(JobError, **config)
    assert f"The scheduler at {scheduler.address} cannot import this daskrecon" in message
    assert scheduler.poll() is None and worker.poll() is None


def test_a_worker_without_daskrecon_is_named_and_survives(theirs, guest, without_daskrecon):
    def slow(item):
        time.sleep(0.01)

    with connect(ClusterConfig(address=theirs.address)) as client:
        results = map_tasks(client, slow, count(), describe=str)
        next(results)
        latecomer = guest(**without_daskrecon)
        with pytest.raises(JobError, match=r"The worker tcp://\S+ cannot import this daskrecon"):
            list(results)
    assert "cannot import this daskrecon" in refusal(JobError, address=theirs.address)
    assert latecomer.poll() is None


def test_a_worker_with_other_source_under_the_same_version(theirs, guest, tmp_path):
    copy = tmp_path / "daskrecon"
    shutil.copytree(ROOT / "daskrecon", copy, ignore=shutil.ignore_patterns("__pycache__"))
    with (copy / "limits.py").open("a") as limits:
        limits.write("PMF_TOLERANCE = 0.1\n")
    guest(PYTHONPATH=str(tmp_path))
    message = refusal(JobError, address=theirs.address)
    assert "has daskrecon" in message and "where this machine has" in message


def test_another_numpy_is_a_warning(theirs, guest, tmp_path):
    (tmp_path / "numpy-2.99.dist-info").mkdir()
    (tmp_path / "numpy-2.99.dist-info" / "METADATA").write_text("Name: numpy\nVersion: 2.99\n")
    guest(PYTHONPATH=os.pathsep.join([str(tmp_path), str(ROOT)]))
    config = ClusterConfig(address=theirs.address)
    with pytest.warns(DaskreconWarning, match=r"numpy 2\.99"), connect(config):
        pass


def test_a_path_that_the_workers_do_not_see(theirs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("store").mkdir()
    with connect(ClusterConfig(address=theirs.address)) as client:
        check_visible(client, "the store", (tmp_path / "store").exists)
        with pytest.raises(JobError, match="1 of 1 workers cannot see the store: 'tcp:"):
            check_visible(client, "the store", Path("store").exists)
        with pytest.raises(JobError, match=r"cannot see the store \(FileNotFoundError"):
            check_visible(client, "the store", Path("store").stat)


def test_a_latecomer_that_does_not_see_the_path(theirs, guest):
    (theirs.worker.cwd / "store").touch()
    with connect(ClusterConfig(address=theirs.address)) as client:
        check_visible(client, "the store", Path("store").exists)
        guest()
        with pytest.raises(JobError, match="1 of 2 workers cannot see the store"):
            list(map_tasks(client, lambda _: Path("store").stat(), count(), describe=str))
    (theirs.worker.cwd / "store").unlink()


def test_workers_come_and_go_and_at_last_the_scheduler_goes(processes):
    scheduler = processes.scheduler()
    first = processes.worker(scheduler.address)
    table = os.urandom(100_000)  # too large to go with each task, so a newcomer must ask for it
    with connect(ClusterConfig(address=scheduler.address, timeout=240)) as client:
        results = map_tasks(client, lambda at: (table[at], os.getpid()), range(80), describe=str)
        done = [next(results)]
        processes.kill(first)
        second = processes.worker(scheduler.address)
        done += results
        assert sorted((at, value) for at, (value, _) in done) == list(enumerate(table[:80]))
        assert {pid for _, (_, pid) in done} == {first.pid, second.pid}

        with connect(ClusterConfig(timeout=0.5), client):
            processes.kill(second)
            with pytest.raises(JobError, match=r"No workers have taken tasks for 0\.5 s"):
                list(map_tasks(client, abs, [1], describe=str))

            def kill_scheduler_midway():
                yield 1
                processes.kill(scheduler)
                yield 2

            with pytest.raises(JobError, match="scheduler has gone"):
                list(map_tasks(client, abs, kill_scheduler_midway(), describe=str))
