"""Workers as SLURM jobs, replaced when they reach their wall time."""

import logging
import math
import socket
import time
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Adaptive, SchedulerPlugin
from distributed.core import Status

from daskrecon.cluster import checks
from daskrecon.cluster.config import ClusterConfig
from daskrecon.cluster.local import ADAPTIVE, LOOPBACK
from daskrecon.errors import InputError, listing

SQUEUE_SECONDS = 10  # between questions to a controller that the whole site shares


def arguments(config: ClusterConfig) -> dict[str, Any]:
    def given(key: str) -> Any:
        return config.options.get(key, dask.config.get(f"jobqueue.slurm.{key}", None))

    if not (given("cores") and given("memory")):
        raise InputError(
            "cluster.options: kind: slurm needs the cores and memory of each job, "
            "as in {cores: 8, memory: 16GB}."
        )
    scheduler = {"dashboard_address": f"{LOOPBACK}:0", **(given("scheduler_options") or {})}
    if not given("interface") and "interface" not in scheduler:
        scheduler.setdefault("host", socket.gethostname())
    return {
        "silence_logs": logging.CRITICAL,
        **config.options,
        "processes": given("processes") or given("cores"),  # one thread for each worker
        # Whoever reaches a scheduler can run code on it, and a site has many users.
        "security": config.options.get("security", True) or None,
        "shared_temp_directory": given("shared_temp_directory") or str(Path.home()),
        "scheduler_options": scheduler,
        "worker_extra_args": [
            *("--dashboard-address", f"{LOOPBACK}:0"),
            *(given("worker_extra_args") or []),
        ],
    }


def submit_jobs(cluster: SLURMCluster, config: ClusterConfig) -> None:
    each = len(_suffixes(cluster))
    fewest, most = (math.ceil(count / each) * each for count in config.worker_range(default=1))
    arrivals = _Arrivals()

    async def submit() -> None:
        cluster.scheduler.add_plugin(arrivals)
        cluster.scale(fewest)
        await cluster  # or a job that sbatch refuses would only be logged

    cluster.sync(submit)
    job_of = _job_of if each > 1 else None
    limits = {"minimum": fewest, "maximum": most}
    cluster.adapt(Adaptive=_WholeJobs, arrivals=arrivals, worker_key=job_of, **limits, **ADAPTIVE)


def _suffixes(cluster: Any) -> list[str]:
    """What each worker of a job adds to the job's name."""
    return cluster.new_spec.get("group", [""])


def _job_of(worker: Any) -> str:
    return worker.name.rpartition("-")[0]


class _Job(SLURMJob):
    async def close(self) -> None:
        await super().close()
        self.status = Status.closed  # Dask asserts this when the cluster closes


class Cluster(SLURMCluster):
    job_cls = _Job

    def close(self, timeout: float | None = None) -> Any:
        try:
            return super().close(timeout)
        finally:  # or the workers' key would stay on disk until we are garbage collected
            for name in ("ca_file", "cert", "key"):
                if file := getattr(self, f"_job_{name}", None):
                    file.close()


class _Arrivals(SchedulerPlugin):
    """The names of workers that joined. One may be gone again before anyone looks."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self.names.add(scheduler.workers[worker].name)


class _WholeJobs(Adaptive):
    """Dask's own class would cancel a queued job to shed one worker, and miss that one ended."""

    def __init__(self, *args: Any, arrivals: _Arrivals, **kwargs: Any) -> None:
        self.arrivals = arrivals
        self.served: set[str] = set()
        self.asked = time.monotonic()
        super().__init__(*args, **kwargs)

    async def target(self) -> int:
        await self._forget_ended_jobs()
        each = len(_suffixes(self.cluster))
        return math.ceil(await super().target() / each) * each

    async def _forget_ended_jobs(self) -> None:
        """Only a job that has served is replaced: a broken script must not flood the queue."""
        cluster: Any = self.cluster
        present, absent = self.observed, {}
        for name, job in cluster.workers.items():
            workers = {name + suffix for suffix in _suffixes(cluster)}
            if workers & self.arrivals.names:
                self.served.add(job.job_id)
                self.arrivals.names -= workers  # the job that replaces it takes the same names
            if job.job_id and not workers & present:
                absent[job.job_id] = name
        if not absent or time.monotonic() - self.asked < SQUEUE_SECONDS:
            return
        self.asked = time.monotonic()
        try:
            queue = await SLURMJob._call(["squeue", "--me", "--all", "--noheader", "--format=%i"])
        except (RuntimeError, OSError):
            return  # a busy controller; ask again later
        ended = absent.keys() - queue.split()
        if replaced := ended & self.served:
            await cluster.scale_down([absent[job_id] for job_id in replaced])
        elif len(ended) == len(cluster.workers):
            checks.faults[cluster] = (
                f"The SLURM job(s) {listing(sorted(ended))} ended before a worker joined. Read "
                "their logs (slurm-ID.out, or in cluster.options.log_directory), and check that "
                f"the nodes have this Python and can reach {cluster.scheduler_address}."
            )
