"""Starting or joining the cluster that the config names, and checking it."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from daskrecon.cluster import checks
from daskrecon.cluster.address import join
from daskrecon.cluster.config import DEFAULT_TIMEOUTS, QUEUE_SECONDS, ClusterConfig
from daskrecon.cluster.local import local_cluster
from daskrecon.cluster.managed import managed_cluster
from daskrecon.errors import InputError, JobError, without_secrets
from daskrecon.runtime import fork_server
from daskrecon.runtime.watch import attempt

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("daskrecon")

DASK_LOGGERS = ("distributed", "distributed.client", "dask_jobqueue", "dask_gateway")
CLOSE_SECONDS = 5


@contextmanager
def connect(config: ClusterConfig, client: Client | None = None) -> Iterator[Client]:
    """Yield a client whose cluster has workers and our packages. Stop only what we started."""
    with ExitStack() as stack:
        wanted = 1
        if client is not None:
            _check_given_client(client)
            default_wait = _default_wait(client)
        else:
            default_wait = config.wait_seconds
            if config.kind == "local":
                fork_server.start()  # it loads its libraries while this process loads Dask
            stack.enter_context(_quiet_dask(config))
            client = _open(config, stack)
            stack.callback(_close, client)
            if config.kind == "address" and config.workers:
                wanted = config.workers.fewest
        checks.timeouts[client] = config.timeout or checks.timeouts.get(client) or default_wait
        # A caller's client outlives the run, and must not keep this run's checks.
        stack.callback(checks.visibility_checks.pop, client, None)
        with suppress(KeyError):  # a scheduler may have no web server
            log.info("Dashboard: %s", without_secrets(client.dashboard_link))
        checks.wait_for_workers(client, wanted)
        checks.check_packages(client)
        yield client


def _default_wait(client: Client) -> float:
    """Seconds to wait for the workers of a caller's client. They may be in a batch queue."""
    from distributed import LocalCluster

    return DEFAULT_TIMEOUTS["local"] if isinstance(client.cluster, LocalCluster) else QUEUE_SECONDS


def _check_given_client(client: Any) -> None:
    from distributed import Client

    if not isinstance(client, Client) or client.asynchronous:
        raise InputError("client: give a synchronous distributed.Client, as in Client(cluster).")
    if client.status != "running":
        raise InputError(f"client: it is {client.status}. Give a client that is connected.")


def _open(config: ClusterConfig, stack: ExitStack) -> Client:
    from distributed import Client
    from distributed.versions import VersionMismatchWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VersionMismatchWarning)  # check_packages reports these
        if config.kind == "address":
            return join(config)
        start = local_cluster if config.kind == "local" else managed_cluster
        try:
            return Client(stack.enter_context(start(config)), set_as_default=False)
        except (InputError, JobError):
            raise
        except Exception as error:
            raise _did_not_start(config, error) from None


def _close(client: Client) -> None:
    attempt(client.close, CLOSE_SECONDS)  # closing waits for ever on a frozen scheduler


def _did_not_start(config: ClusterConfig, error: BaseException) -> Exception:
    if config.kind == "local":
        error = checks.root_cause(error)  # Dask's own text is "Nanny failed to start"
    # dask-jobqueue appends all its options, and these may hold secrets.
    text = " ".join(without_secrets(str(error)).partition("job_kwargs")[0].split())
    access = "" if config.kind == "local" else ", and that this machine has access to the cluster"
    refused = isinstance(error, TypeError | ValueError)
    return (InputError if refused else JobError)(
        f"The {config.kind} cluster did not start ({text or type(error).__name__}). "
        f"Check cluster.options{access}."
    )


@contextmanager
def _quiet_dask(config: ClusterConfig) -> Iterator[None]:
    """Silence Dask's log, since we report faults ourselves. `silence_logs` overrides this."""
    import distributed  # noqa: F401  (it sets its loggers' levels on import)

    with ExitStack() as restore:
        if "silence_logs" not in config.options:
            for logger in map(logging.getLogger, DASK_LOGGERS):
                restore.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL)
        yield
