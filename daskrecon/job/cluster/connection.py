"""From the config key `cluster` to a client that is fit for work."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from daskrecon.errors import InputError, JobError
from daskrecon.job.cluster import checks
from daskrecon.job.cluster.address import join
from daskrecon.job.cluster.config import ClusterConfig, Workers
from daskrecon.job.cluster.local import local_cluster, warm_up
from daskrecon.job.cluster.managed import managed_cluster

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("daskrecon")

DASK_LOGGERS = ("distributed", "distributed.client", "dask_jobqueue")
# Grow while the backlog is over a second of work, and keep idle workers between a job's steps.
ADAPTIVE = {"target_duration": "1s", "wait_count": 30}


@contextmanager
def connect(config: ClusterConfig, client: Client | None = None) -> Iterator[Client]:
    """Yield a client whose cluster has workers and our packages. Stop only what we started."""
    with ExitStack() as stack:
        wanted = 1
        if client is not None:
            _check_callers(client)
        else:
            warm_up(config)
            stack.enter_context(_quiet_dask(config))
            client = stack.enter_context(closing(_open(config, stack)))
            if config.kind == "address" and config.workers:
                wanted = config.workers.fewest
        checks.timeouts[client] = config.timeout or checks.timeouts.get(client) or config.patience
        with suppress(KeyError):  # a scheduler may have no web server
            log.info("Dashboard: %s", _without_password(client.dashboard_link))
        checks.wait_for_workers(client, wanted)
        checks.check_packages(client)
        yield client


def _check_callers(client: Any) -> None:
    from distributed import Client

    if not isinstance(client, Client) or client.asynchronous:
        raise InputError("client: give a synchronous distributed.Client, as in Client(cluster).")
    if client.status != "running":
        raise InputError(f"client: it is {client.status}. Give a client that is connected.")


def _open(config: ClusterConfig, stack: ExitStack) -> Client:
    from distributed import Client
    from distributed.versions import VersionMismatchWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VersionMismatchWarning)  # our own check says more
        if config.kind == "address":
            return join(config)
        start = local_cluster if config.kind == "local" else managed_cluster
        try:
            cluster = stack.enter_context(start(config))
            _resize(cluster, config)
            return Client(cluster, set_as_default=False)
        except (InputError, JobError):
            raise
        except Exception as error:
            raise _did_not_start(config, error) from None


def _resize(cluster: Any, config: ClusterConfig) -> None:
    workers = config.workers or Workers(max=1)
    adaptive = workers.fewest < workers.max
    if config.kind == "slurm" or (config.kind == "local" and adaptive):
        # On SLURM a fixed number adapts too, which replaces the jobs that reach their wall time.
        cluster.adapt(minimum=workers.fewest, maximum=workers.max, **ADAPTIVE)
    elif config.kind == "local" or not getattr(cluster, "shutdown_on_close", True):
        return  # it has its workers, or it is someone else's
    elif adaptive:
        cluster.adapt(minimum=workers.fewest, maximum=workers.max)
    else:
        cluster.scale(workers.max)


def _did_not_start(config: ClusterConfig, error: Exception) -> Exception:
    # dask-jobqueue appends all its options, and these may hold secrets.
    text = " ".join(_without_password(str(error)).partition("job_kwargs")[0].split())
    if isinstance(error, TypeError | ValueError):
        return InputError(f"cluster.options: the {config.kind} back end refused them: {text}")
    return JobError(
        f"The {config.kind} cluster did not start ({text or type(error).__name__}). "
        "Check cluster.options, and that this machine has access to the cluster."
    )


def _without_password(text: str) -> str:
    return re.sub(r"(?<=://)[^/\s]*@", "", str(text))


@contextmanager
def _quiet_dask(config: ClusterConfig) -> Iterator[None]:
    """We report what goes wrong ourselves, unless the user asks for Dask's log."""
    import distributed  # noqa: F401  (it sets its loggers' levels on import)

    with ExitStack() as restore:
        if "silence_logs" not in config.options:
            for logger in map(logging.getLogger, DASK_LOGGERS):
                restore.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL)
        yield
