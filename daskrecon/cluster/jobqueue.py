"""Workers as jobs of a batch system such as SLURM, replaced when they reach their wall time."""

import asyncio
import getpass
import logging
import math
import re
import socket
import time
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask_jobqueue
from dask_jobqueue.core import Job, JobQueueCluster
from distributed import Adaptive, SchedulerPlugin
from distributed.core import Status

from daskrecon.cluster import checks
from daskrecon.cluster.config import ClusterConfig
from daskrecon.cluster.local import ADAPTIVE, LOOPBACK
from daskrecon.core.errors import InputError, listing

LISTING_INTERVAL = 10  # seconds between listings of the queue, whose server a whole site shares
LISTING_TIMEOUT = 60


class BatchSystem(NamedTuple):
    name: str  # dask-jobqueue's class is this followed by "Cluster"
    list_command: str  # prints a line for each of the user's jobs, starting with its number
    needs: tuple[str, ...] = ("cores", "memory")
    ended_line: str | None = None  # matches the line of a job that has ended but is still listed


SYSTEMS = {
    "slurm": BatchSystem("SLURM", "squeue --me --all --noheader --format=%i"),
    "pbs": BatchSystem("PBS", "qstat -u {user}", ended_line=r"\s[CF]\s+\S+\s*$"),
    "sge": BatchSystem("SGE", "qstat -u {user}"),
    "lsf": BatchSystem("LSF", "bjobs"),
    "htcondor": BatchSystem(
        "HTCondor", "condor_q {user} -af ClusterId", needs=("cores", "memory", "disk")
    ),
}
_EXAMPLES = {"cores": "8", "memory": "16GB", "disk": "1GB"}


def cluster_class(kind: str) -> type[JobQueueCluster]:
    """dask-jobqueue's class for this kind, changed to close cleanly."""
    theirs: Any = getattr(dask_jobqueue, f"{SYSTEMS[kind].name}Cluster")

    class ClosingJob(theirs.job_cls):
        async def close(self) -> None:
            await super().close()
            self.status = Status.closed  # Dask asserts this when the cluster closes

    class Cluster(theirs):
        job_cls = ClosingJob

        def close(self, timeout: float | None = None) -> Any:
            try:
                return super().close(timeout)
            finally:  # the workers' TLS key would otherwise stay on disk until garbage collection
                for name in ("ca_file", "cert", "key"):
                    if file := getattr(self, f"_job_{name}", None):
                        file.close()

    return Cluster


def arguments(config: ClusterConfig) -> dict[str, Any]:
    section = config.options.get("config_name") or config.kind

    def given(key: str) -> Any:
        return config.options.get(key, dask.config.get(f"jobqueue.{section}.{key}", None))

    needs = SYSTEMS[config.kind].needs
    if not all(map(given, needs)):
        example = ", ".join(f"{key}: {_EXAMPLES[key]}" for key in needs)
        raise InputError(
            f"cluster.options: kind: {config.kind} needs the {', '.join(needs[:-1])} and "
            f"{needs[-1]} of each job, as in {{{example}}}."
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


def submit_jobs(cluster: JobQueueCluster, config: ClusterConfig) -> None:
    per_job = len(_suffixes(cluster))
    fewest, most = (math.ceil(n / per_job) * per_job for n in config.worker_range(default=1))
    arrivals = _Arrivals()

    async def submit() -> None:
        cluster.scheduler.add_plugin(arrivals)
        cluster.scale(fewest)
        await cluster  # raises if the queue refuses a job, which Dask would only log

    cluster.sync(submit)
    cluster.adapt(
        Adaptive=_WholeJobs,
        system=SYSTEMS[config.kind],
        arrivals=arrivals,
        worker_key=_job_of if per_job > 1 else None,
        minimum=fewest,
        maximum=most,
        **ADAPTIVE,
    )


def _suffixes(cluster: Any) -> list[str]:
    """What each worker of a job adds to the job's name."""
    return cluster.new_spec.get("group", [""])


def _job_of(worker: Any) -> str:
    return worker.name.rpartition("-")[0]


def _job_number(text: str) -> str | None:
    """101 from 101, 101.server, 101.0, or an array's 101_[0-3] or 101[].server."""
    found = re.match(r"\s*(\d+)", text)
    return found[1] if found else None


async def _queued_jobs(system: BatchSystem) -> set[str | None]:
    """The numbers of the user's jobs that are waiting or running."""
    words = system.list_command.split()
    command = [getpass.getuser() if word == "{user}" else word for word in words]
    lines = (await asyncio.wait_for(Job._call(command), LISTING_TIMEOUT)).splitlines()
    ended = system.ended_line
    return {_job_number(line) for line in lines if not (ended and re.search(ended, line))}


class _Arrivals(SchedulerPlugin):
    """Records each worker that joins, as it may have left again before the next check."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self.names.add(scheduler.workers[worker].name)


class _WholeJobs(Adaptive):
    """Scales by whole jobs, and replaces those that end.

    Dask's own class would cancel a queued job to shed one worker, and not notice that a job ended.
    """

    def __init__(self, *args: Any, system: BatchSystem, arrivals: _Arrivals, **kwargs: Any) -> None:
        self.system, self.arrivals = system, arrivals
        self.had_workers: set[str] = set()  # job ids
        self.listed_at = time.monotonic()
        super().__init__(*args, **kwargs)

    async def target(self) -> int:
        await self._forget_ended_jobs()
        per_job = len(_suffixes(self.cluster))
        return math.ceil(await super().target() / per_job) * per_job

    async def _forget_ended_jobs(self) -> None:
        """Only a job whose workers joined is replaced, so a broken one cannot flood the queue."""
        cluster: Any = self.cluster
        present, absent = self.observed, {}
        for name, job in cluster.workers.items():
            workers = {name + suffix for suffix in _suffixes(cluster)}
            if workers & self.arrivals.names:
                self.had_workers.add(job.job_id)
                self.arrivals.names -= workers  # the job that replaces it takes the same names
            if job.job_id and not workers & present:
                absent[job.job_id] = name
        if not absent or time.monotonic() - self.listed_at < LISTING_INTERVAL:
            return
        self.listed_at = time.monotonic()
        try:
            queued = await _queued_jobs(self.system)
        except (RuntimeError, OSError):
            return  # the queue's server is busy, so ask again later
        ended = {job_id for job_id in absent if _job_number(job_id) not in queued}
        if replaced := ended & self.had_workers:
            await cluster.scale_down([absent[job_id] for job_id in replaced])
        elif len(ended) == len(cluster.workers):
            checks.faults[cluster] = (
                f"The {self.system.name} job(s) {listing(sorted(ended))} ended before a worker "
                "joined. Read their logs (cluster.options.log_directory says where they go), and "
                f"check that the nodes have this Python and can reach {cluster.scheduler_address}."
            )
