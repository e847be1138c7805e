"""kind: gateway. The opt-in tests start dask-gateway-server's local back end on loopback."""

import os
import socket
import sys

import psutil
import pytest

from daskrecon.cluster import ClusterConfig, connect, map_tasks
from daskrecon.core.errors import InputError, JobError
from tests.cluster.harness import (
    LOOPBACK,
    ROOT,
    Processes,
    assert_reconciled,
    free_port,
    listening_hosts,
    localised,
    opt_in,
    run,
    wait_for_line,
    wait_until,
    write_job,
)

SERVER_CONFIG = """
from dask_gateway_server.options import Integer, Options

c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.DaskGateway.address = "127.0.0.1:{api_port}"
c.Proxy.address = "127.0.0.1:{port}"
c.LocalBackend.clusters_directory = "{folder}"
c.LocalBackend.inherited_environment = ["PATH", "PYTHONPATH", "NUMBA_CACHE_DIR"]
c.LocalBackend.cluster_start_timeout = c.LocalBackend.worker_start_timeout = 240
c.Backend.cluster_options = Options(Integer("worker_threads", default=1, min=1, max=4))
c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["dask", "worker"]
"""


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    from dask_gateway import Gateway

    folder, port = tmp_path_factory.mktemp("gateway"), free_port()
    config = folder / "gateway.py"
    config.write_text(SERVER_CONFIG.format(folder=folder, port=port, api_port=free_port()))
    with Processes(folder) as processes:
        server = processes.start("dask-gateway-server", "-f", config)
        wait_for_line(server, "Dask-Gateway server started")
        wait_until(lambda: accepts(port))
        family = [server.pid, *(child.pid for child in psutil.Process(server.pid).children())]
        assert listening_hosts(family) == {LOOPBACK}
        with Gateway(f"http://{LOOPBACK}:{port}") as client:
            wait_until(lambda: answers(client))
            yield client
        client._asynchronous = True  # or its finaliser closes it again, and fails
        server.terminate()  # it stops its clusters, which have sessions of their own
        server.wait(120)


def answers(gateway):
    try:
        return gateway.get_versions()
    except ValueError:  # the proxy has no routes yet
        return None


@opt_in("gateway")
def test_the_example_config_runs_the_job_and_stops_its_cluster(gateway, tmp_path):
    job = write_job(tmp_path)
    places = {"https://gateway.example.com": gateway.address, "s3://my-bucket": tmp_path}
    job.write_text(localised((ROOT / "configs/gateway.yaml").read_text(), places))
    smaller = ("--set", "cluster.workers={min: 1, max: 2}")
    finished = run(sys.executable, "-m", "daskrecon", "run", job, *smaller)
    assert finished.returncode == 0, finished.stderr
    assert f"Dashboard: {gateway.address}/clusters/" in finished.stderr
    assert "Traceback" not in finished.stderr
    assert_reconciled(tmp_path / "result.zarr")
    assert gateway.list_clusters() == []


@opt_in("gateway")
def test_options_reach_the_gateway_and_a_joined_cluster_is_left_running(gateway):
    def config(**options):
        return ClusterConfig(kind="gateway", address=gateway.address, workers=1, options=options)

    with pytest.raises(InputError, match="worker_threds"), connect(config(worker_threds=2)):
        pass
    with pytest.raises(KeyboardInterrupt), connect(config(worker_threads=2)) as owner:
        assert list(owner.nthreads().values()) == [2]
        (running,) = gateway.list_clusters()
        with connect(config(cluster_name=running.name)) as guest:
            (worker,) = dict(map_tasks(guest, lambda _: os.getpid(), [0], describe=str)).values()
        assert [each.name for each in gateway.list_clusters()] == [running.name]
        assert owner.submit(os.getpid).result() == worker
        raise KeyboardInterrupt
    assert gateway.list_clusters() == []


def test_a_gateway_that_is_not_named_or_not_there():
    with (
        pytest.raises(InputError, match="needs the gateway's URL"),
        connect(ClusterConfig(kind="gateway")),
    ):
        pass
    config = ClusterConfig(kind="gateway", address=f"http://me:hunter2@{LOOPBACK}:{free_port()}")
    with pytest.raises(JobError, match="gateway cluster did not start") as error, connect(config):
        pass
    assert "hunter2" not in str(error.value)


def test_a_gateway_that_never_answers():
    with socket.create_server((LOOPBACK, 0)) as silent:
        address = f"http://{LOOPBACK}:{silent.getsockname()[1]}"
        config = ClusterConfig(kind="gateway", address=address, timeout=1)
        with pytest.raises(JobError, match="did not start within 1 s"), connect(config):
            pass
