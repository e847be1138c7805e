"""A cluster on this machine that starts and stops quickly."""

from __future__ import annotations

import asyncio
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from daskrecon.cluster.config import ClusterConfig
from daskrecon.runtime import fork_server

if TYPE_CHECKING:
    from distributed import LocalCluster

LOOPBACK = "127.0.0.1"
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Grow while the backlog is over a second of work, and keep idle workers between a job's steps.
ADAPTIVE: dict[str, Any] = {"target_duration": "1s", "wait_count": 30}


@contextmanager
def local_cluster(config: ClusterConfig) -> Iterator[LocalCluster]:
    import dask
    from distributed import LocalCluster

    with dask.config.set(_dask_settings(config)):
        cluster = LocalCluster(**_arguments(config))
        try:
            if config.workers and config.workers.fewest < config.workers.max:
                cluster.adapt(minimum=config.workers.fewest, maximum=config.workers.max, **ADAPTIVE)
            yield cluster
        finally:
            cluster.sync(_kill_workers, cluster)
            with suppress(TimeoutError):  # a killed worker can linger, as on a slow disk
                cluster.close()


def _dask_settings(config: ClusterConfig) -> dict[str, Any]:
    import dask

    forks = fork_server.AVAILABLE
    routes = dask.config.get("distributed.scheduler.http.routes")
    if "dashboard_address" not in config.options:
        routes = [*routes, "daskrecon.cluster.dashboard"]
    return {
        "distributed.scheduler.http.routes": routes,
        "distributed.worker.multiprocessing-method": "forkserver" if forks else "spawn",
        # Dask's own monitoring would take a tenth of a core.
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.system-monitor.interval": "2s",
        # Dask drops a worker for good if its restart takes longer than this.
        "distributed.deploy.lost-worker-timeout": "1 week",
        # Dask would set these variables in the caller's process. The fork server has its own.
        "distributed.nanny.pre-spawn-environ": {} if forks else ONE_THREAD,
    }


def _arguments(config: ClusterConfig) -> dict[str, Any]:
    from dask.system import CPU_COUNT

    options = config.options
    arguments = {
        "n_workers": config.workers.fewest if config.workers else CPU_COUNT,
        "threads_per_worker": 1,
        "protocol": "tls" if options.get("security") else "tcp",
        "host": None if "interface" in options else LOOPBACK,
        "silence_logs": logging.CRITICAL,
        "death_timeout": config.wait_seconds,
        **options,
    }
    if "dashboard_address" not in options:
        on_demand = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        arguments["scheduler_kwargs"] = {**on_demand, **options.get("scheduler_kwargs", {})}
    if options.get("processes", True):
        # The fork server keeps the environment of its first run, which may be stale by now.
        arguments["env"] = {**os.environ, **ONE_THREAD, **options.get("env", {})}
    return arguments


async def _kill_workers(cluster: LocalCluster) -> None:
    """Workers hold nothing worth saving, and closing them would wait for running tasks."""
    from distributed import Nanny

    kills = []
    for nanny in cluster.workers.values():
        if isinstance(nanny, Nanny) and nanny.process:
            nanny.close_gracefully()  # so that it does not restart the worker
            if process := nanny.process.process:
                # A worker that is being restarted has no pid yet. This call waits until it has.
                kills.append(process.kill())
    await asyncio.gather(*kills, return_exceptions=True)  # a worker may have failed to start
