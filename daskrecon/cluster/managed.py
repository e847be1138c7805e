"""Clusters that another system provides, and starting and stopping them without hanging."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import Any
from uuid import uuid4

from daskrecon.cluster.config import BATCH_KINDS, ClusterConfig
from daskrecon.core.errors import InputError, JobError, warn
from daskrecon.runtime.watch import attempt

LIBRARIES = {
    **dict.fromkeys(BATCH_KINDS, "dask_jobqueue"),
    "kubernetes": "dask_kubernetes.operator",
    "gateway": "dask_gateway",
}
STOP_SECONDS = 120


@contextmanager
def managed_cluster(config: ClusterConfig) -> Iterator[Any]:
    library = _import_library(config.kind)
    start = {"kubernetes": _kubernetes, "gateway": _gateway}.get(config.kind, _batch_jobs)
    with start(library, config) as cluster:
        yield cluster


def _import_library(kind: str) -> ModuleType:
    try:
        return import_module(LIBRARIES[kind])
    except ImportError as error:
        raise InputError(
            f"cluster: kind: {kind} needs a package that is not installed ({error}). "
            f'Run `pip install ".[{kind}]"` in a clone of daskrecon.'
        ) from None


@contextmanager
def _batch_jobs(_: ModuleType, config: ClusterConfig) -> Iterator[Any]:
    from daskrecon.cluster import jobqueue

    cluster_class = jobqueue.cluster_class(config.kind)
    with _constructed(config, cluster_class, jobqueue.arguments(config)) as cluster:
        _in_time(config, lambda: jobqueue.submit_jobs(cluster, config))
        yield cluster


@contextmanager
def _kubernetes(operator: ModuleType, config: ClusterConfig) -> Iterator[Any]:
    import dask

    arguments = _kubernetes_arguments(operator, config)
    # With this unset, the library deletes a cluster that it created, and leaves one it joined.
    with (
        dask.config.set({"kubernetes.shutdown-on-close": None}),
        _constructed(config, operator.KubeCluster, arguments) as cluster,
    ):
        if cluster.shutdown_on_close and config.workers:
            _resize(cluster, config)
        yield cluster


def _kubernetes_arguments(operator: ModuleType, config: ClusterConfig) -> dict[str, Any]:
    options = {"resource_timeout": config.wait_seconds, "quiet": True, **config.options}
    if "custom_cluster_spec" in options:
        return options
    if "image" not in options:
        if "name" not in options:
            raise InputError(
                "cluster.options: kind: kubernetes needs an `image` that has daskrecon (build one "
                "from deploy/Dockerfile), or the `name` of a running DaskCluster."
            )
        from dask_kubernetes.operator.kubecluster.kubecluster import CreateMode

        return {"create_mode": CreateMode.CONNECT_ONLY, **options}
    # The library's own spec runs dask-scheduler and dask-worker, which Dask no longer installs.
    shape = {
        "name": f"daskrecon-{uuid4().hex[:8]}",
        "image": options["image"],
        "n_workers": config.workers.fewest if config.workers else 1,
        "env": {},
        "resources": {},
        "worker_command": "dask worker",
        "scheduler_service_type": "ClusterIP",
        "idle_timeout": 3600,  # so that a client that is killed leaves nothing behind
    }
    shape.update({key: options[key] for key in shape.keys() & options.keys()})
    spec = operator.make_cluster_spec(**shape)
    scheduler = spec["spec"]["scheduler"]["spec"]["containers"][0]
    if scheduler["args"][0] == "dask-scheduler":
        scheduler["args"][:1] = ["dask", "scheduler"]
    return {**options, "custom_cluster_spec": spec}


@contextmanager
def _gateway(gateway: ModuleType, config: ClusterConfig) -> Iterator[Any]:
    import dask

    class Cluster(gateway.GatewayCluster):  # type: ignore[name-defined]
        def close(self) -> None:
            super().close()
            self.gateway._asynchronous = True  # stops its finaliser from closing it again

    options = {"address": config.address, **config.options}
    if not options["address"] and not dask.config.get("gateway.address", None):
        raise InputError(
            "cluster.address: kind: gateway needs the gateway's URL, here or in Dask's own "
            "configuration."
        )
    if "cluster_name" in options:
        with closing(_in_time(config, lambda: Cluster.from_name(**options))) as theirs:
            yield theirs
        return
    with _constructed(config, Cluster, options) as cluster:
        _resize(cluster, config)
        yield cluster


def _resize(cluster: Any, config: ClusterConfig) -> None:
    fewest, most = config.worker_range(default=1)
    if fewest < most:
        _in_time(config, lambda: cluster.adapt(minimum=fewest, maximum=most))
    else:
        _in_time(config, lambda: cluster.scale(most))


@contextmanager
def _constructed(config: ClusterConfig, kind: Any, arguments: dict[str, Any]) -> Iterator[Any]:
    """The constructor starts the cluster, so create the object first, to close it if that hangs."""
    cluster = kind.__new__(kind)
    try:
        _in_time(config, lambda: kind.__init__(cluster, **arguments))
        yield cluster
    finally:
        _stop(cluster, config)


def _stop(cluster: Any, config: ClusterConfig) -> None:
    def close() -> None:
        with suppress(AttributeError):  # its constructor refused the options: nothing started
            cluster.close()

    closed = attempt(close, STOP_SECONDS)
    if not closed.done() or closed.exception():
        warn(
            f"The {config.kind} cluster {cluster.name} did not confirm that it has stopped. "
            "Check for it, and remove it by hand."
        )


def _in_time(config: ClusterConfig, step: Callable[[], Any]) -> Any:
    """Run a step within the timeout. The libraries would wait for ever for a stuck scheduler."""
    outcome = attempt(step, config.wait_seconds)
    if not outcome.done():
        raise JobError(
            f"The {config.kind} cluster did not start within {config.wait_seconds:g} s. "
            "Check that it answers and has room for the job, or raise cluster.timeout."
        )
    return outcome.result()
