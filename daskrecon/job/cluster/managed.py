"""Clusters that another system provides: SLURM, Kubernetes and Dask Gateway."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import closing, contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from daskrecon.errors import InputError, JobError
from daskrecon.job.cluster.config import ClusterConfig
from daskrecon.job.cluster.local import LOOPBACK

LIBRARIES = {
    "slurm": "dask_jobqueue",
    "kubernetes": "dask_kubernetes.operator",
    "gateway": "dask_gateway",
}


@contextmanager
def managed_cluster(config: ClusterConfig) -> Iterator[Any]:
    library = _import_library(config.kind)
    start = {"slurm": _slurm, "kubernetes": _kubernetes, "gateway": _gateway}[config.kind]
    with closing(_within_timeout(config, lambda: start(library, config))) as cluster:
        if config.kind == "slurm":
            cluster.sync(_submit_first_jobs, cluster, config)
        yield cluster


def _import_library(kind: str) -> ModuleType:
    try:
        return import_module(LIBRARIES[kind])
    except ImportError as error:
        raise InputError(
            f"cluster: kind: {kind} needs a package that is not installed ({error}). "
            f'Run `pip install ".[{kind}]"` in a clone of daskrecon.'
        ) from None


def _within_timeout(config: ClusterConfig, start: Callable[[], Any]) -> Any:
    """The libraries wait for ever for a scheduler that is stuck in a queue."""
    started: Future[Any] = Future()

    def attempt() -> None:
        try:
            started.set_result(start())
        except Exception as error:
            started.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        if not wait([started], config.patience).done:
            raise JobError(
                f"The {config.kind} cluster did not start within {config.patience:g} s. "
                "Check that it has room for a scheduler, or raise cluster.timeout."
            )
    except BaseException:
        # If the process ends first, the library's own exit handler closes the cluster.
        started.add_done_callback(lambda late: late.exception() or late.result().close())
        raise
    return started.result()


def _slurm(jobqueue: ModuleType, config: ClusterConfig) -> Any:
    options = {"silence_logs": logging.CRITICAL, **config.options}
    if "cores" in options:
        options.setdefault("processes", options["cores"])  # one thread for each worker
    options["scheduler_options"] = {
        "dashboard_address": f"{LOOPBACK}:0",
        **options.get("scheduler_options", {}),
    }
    return jobqueue.SLURMCluster(**options)


async def _submit_first_jobs(cluster: Any, config: ClusterConfig) -> None:
    """Await the submission, as a job that sbatch refuses would otherwise only be logged."""
    cluster.scale(config.workers.fewest if config.workers else 1)
    await cluster


def _kubernetes(operator: ModuleType, config: ClusterConfig) -> Any:
    if not {"image", "custom_cluster_spec", "name"} & set(config.options):
        raise InputError(
            "cluster.options.image: kind: kubernetes needs an image that has daskrecon. "
            "Build one from deploy/Dockerfile."
        )
    defaults = {
        "n_workers": config.workers.fewest if config.workers else 1,
        "resource_timeout": config.patience,
        "idle_timeout": 3600,  # so that a client that is killed leaves nothing behind
        "quiet": True,
    }
    return operator.KubeCluster(**{**defaults, **config.options})


def _gateway(gateway: ModuleType, config: ClusterConfig) -> Any:
    return gateway.GatewayCluster(**{"address": config.address, **config.options})
