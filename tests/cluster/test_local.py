import logging
import os
import signal
import sys
import time
from multiprocessing.process import BaseProcess
from urllib.request import ProxyHandler, build_opener

import pytest
from distributed import Client, LocalCluster

from daskrecon.cluster import ClusterConfig, connect, map_tasks
from daskrecon.core.errors import InputError
from tests.cluster.harness import LOOPBACK, has_ended, listening_hosts, run, wait_until

IN_THIS_PROCESS = {
    "processes": False,
    "protocol": "tcp",
    "host": LOOPBACK,
    "dashboard_address": f"{LOOPBACK}:0",
    "silence_logs": logging.CRITICAL,
}


def test_it_listens_on_loopback_and_prints_a_dashboard_that_opens(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("daskrecon"), "propagate", True)
    with caplog.at_level(logging.INFO, "daskrecon"), connect(ClusterConfig(workers=2)) as client:
        workers = list(client.run(os.getpid).values())
        assert len(set(workers)) == 2
        assert listening_hosts([os.getpid(), *workers]) == {LOOPBACK}
        link = next(line for line in caplog.messages if "Dashboard" in line).split()[-1]
        assert link.startswith(f"http://{LOOPBACK}:")
        assert b"bokeh" in build_opener(ProxyHandler({})).open(link, timeout=120).read()


def test_an_error_stops_the_workers_without_waiting_for_their_tasks(tmp_path):
    def never_finish():
        (tmp_path / "running").touch()
        time.sleep(3600)

    with pytest.raises(KeyboardInterrupt), connect(ClusterConfig(workers=1)) as client:
        (worker,) = client.run(os.getpid).values()
        running = client.submit(never_finish)
        wait_until((tmp_path / "running").exists)
        assert not running.done()
        raise KeyboardInterrupt
    assert has_ended(worker)


def test_a_worker_that_is_being_restarted_is_stopped_too(monkeypatch):
    start, replacements = BaseProcess.start, []

    def start_slowly(process):
        replacements.append(process)
        time.sleep(1)
        start(process)

    with connect(ClusterConfig(workers=1)) as client:
        (worker,) = client.run(os.getpid).values()
        monkeypatch.setattr(BaseProcess, "start", start_slowly)
        os.kill(worker, signal.SIGKILL)
        wait_until(lambda: replacements)
    assert [process.exitcode for process in replacements] == [-signal.SIGKILL]


def test_an_adaptive_range_grows_with_the_backlog():
    def slow(_):
        time.sleep(0.5)
        return os.getpid()

    seen = set()
    with connect(ClusterConfig(workers={"min": 0, "max": 2})) as client:
        assert len(client.nthreads()) == 1
        for _, worker in map_tasks(client, slow, range(400), describe=str):
            seen.add(worker)
            if len(seen) == 2:
                break
    assert len(seen) == 2


def test_an_autoscaler_with_dasks_defaults_grows_to_its_maximum():
    """Those of Kubernetes and Gateway ask the scheduler for a target in just this way."""
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **IN_THIS_PROCESS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=1, maximum=12, interval="200ms")
        # Enough work that it does not run out while a busy machine starts the workers.
        for _ in map_tasks(client, time.sleep, [0.5] * 1000, describe=str):
            if (workers := len(cluster.scheduler.workers)) == 12:
                break
    assert workers == 12


def test_options_reach_the_library():
    with connect(ClusterConfig(workers=1, options={"threads_per_worker": 3})) as client:
        assert list(client.nthreads().values()) == [3]


def test_an_unknown_option_is_named():
    config = ClusterConfig(workers=1, options={"memory_limt": "1GB"})
    with pytest.raises(InputError, match=r"memory_limt.*cluster\.options"), connect(config):
        pass


SCRIPT = """
import os
from daskrecon.cluster import ClusterConfig, connect, map_tasks

print("script ran", flush=True)
with connect(ClusterConfig(workers=1)) as client:
    print(*dict(map_tasks(client, lambda _: os.getpid(), [0], describe=str)).values(), flush=True)
    os.kill(os.getpid(), 9)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere workers are spawned")
def test_a_script_needs_no_main_guard_and_its_workers_die_with_it(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    elsewhere = tmp_path / "data"
    elsewhere.mkdir()
    (elsewhere / "numpy.py").write_text("raise SystemExit('imported from the working directory')")
    finished = run(sys.executable, tmp_path / "script.py", cwd=elsewhere)
    first, worker = finished.stdout.splitlines()
    assert first == "script ran"
    wait_until(lambda: has_ended(int(worker)))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere workers are spawned")
def test_the_fork_server_imports_no_library_for_a_client_that_has_left():
    script = (
        "import os; from daskrecon.runtime import fork_server; fork_server.start(); os._exit(0)"
    )
    imported = run(sys.executable, "-c", script, PYTHONPROFILEIMPORTTIME="1").stderr.split()
    assert "daskrecon.cluster.remote" in imported and "numba.core" not in imported
