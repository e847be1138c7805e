"""The batch systems, through the real dask-jobqueue and a stand-in for their commands."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from daskrecon.cluster import ClusterConfig, connect, jobqueue, map_tasks
from daskrecon.cluster.config import BATCH_KINDS
from daskrecon.cluster.local import ADAPTIVE
from daskrecon.core.errors import InputError, JobError
from tests.cluster.batch_queue import Queue
from tests.cluster.harness import LOOPBACK, wait_until, write_job


@pytest.fixture
def queue(kind, tmp_path, monkeypatch):
    queue = Queue(tmp_path / "queue", kind)
    queue.install()
    monkeypatch.setenv("PATH", f"{queue.folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(jobqueue, "LISTING_INTERVAL", 0)
    monkeypatch.setitem(ADAPTIVE, "interval", "100ms")
    yield queue
    for job in queue.jobs():
        queue.cancel(job)


def keys(kind):
    options = {
        "cores": 1,
        "memory": "2GB",
        "nanny": False,
        "scheduler_options": {"host": LOOPBACK, "dashboard": False},
        "worker_extra_args": ["--host", LOOPBACK, "--no-dashboard"],
    }
    own = {"htcondor": {"disk": "1GB"}, "lsf": {"lsf_units": "mb"}}.get(kind, {})
    return {"kind": kind, "timeout": 120, "options": options | own}


def job_of_a_task(client):
    return dict(map_tasks(client, lambda _: os.environ["JOB"], [0], describe=str))[0]


@pytest.mark.parametrize("kind", BATCH_KINDS)
def test_a_job_runs_tasks_and_is_cancelled_at_the_end(queue, kind):
    with connect(ClusterConfig(**keys(kind))) as client:
        assert client.scheduler.address.startswith("tls://")
        assert job_of_a_task(client) == "101"
        if kind == "pbs":  # the code is shared, and this is the one that lists ended jobs
            queue.cancel("101")
            assert job_of_a_task(client) == "102"
    assert not queue.jobs()


@pytest.mark.parametrize("kind", BATCH_KINDS)
def test_a_waiting_array_is_waited_for_and_a_job_that_ends_unseen_is_reported(queue, kind):
    def start():
        with connect(ClusterConfig(**keys(kind))):
            pass

    (queue.folder / "hold").touch()
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(start)
        wait_until(lambda: queue.listings() >= 5 or run.done())
        assert not run.done()
        queue.cancel("101")
        with pytest.raises(JobError, match=r"'101(\.0)?' ended before a worker joined"):
            run.result()


@pytest.mark.parametrize("kind", ["slurm"])
def test_a_dropped_ssh_leaves_no_job_and_no_key(queue, kind, tmp_path, processes):
    (queue.folder / "hold").touch()
    config = write_job(tmp_path, cluster=keys(kind))
    run = processes.start(sys.executable, "-m", "daskrecon", "run", config)
    wait_until(lambda: "Waiting" in run.log.read_text() or run.poll() is not None)
    assert queue.jobs() and list(tmp_path.glob(".dask-jobqueue.worker.key*"))
    run.send_signal(signal.SIGHUP)
    assert run.wait(120) == 1 and "Stopped by SIGHUP" in run.log.read_text()
    assert not queue.jobs() and not list(tmp_path.glob(".dask-jobqueue*"))


def test_htcondor_needs_a_size_of_disk():
    config = ClusterConfig(kind="htcondor", options={"cores": 1, "memory": "2GB"})
    with pytest.raises(InputError, match="cores, memory and disk"), connect(config):
        pass
