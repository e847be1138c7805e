"""Starting or joining the cluster that the config names, and checking it."""

from __future__ import annotations

import json
import logging
import os
import ssl
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from daskrecon.cluster import checks
from daskrecon.cluster.config import DEFAULT_TIMEOUTS, QUEUE_SECONDS, ClusterConfig
from daskrecon.cluster.local import local_cluster
from daskrecon.cluster.managed import managed_cluster
from daskrecon.core.errors import InputError, JobError, without_secrets
from daskrecon.runtime import ADDRESS_VARIABLE, fork_server
from daskrecon.runtime.watch import attempt

if TYPE_CHECKING:
    from distributed import Client, Security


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
            # Closing waits for ever on a frozen scheduler.
            stack.callback(attempt, client.close, CLOSE_SECONDS)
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


# ---
# Joining a scheduler that someone else runs.


CONNECT_SECONDS = 10
GREETING_SECONDS = 10


def join(config: ClusterConfig) -> Client:
    from distributed import Client

    seconds = config.timeout or CONNECT_SECONDS
    address = _address(config, seconds)
    arguments = {"security": _security(config, address), "timeout": seconds, **config.options}
    # Dask's timeout covers only opening the connection. It would wait for ever for a reply.
    joined = attempt(
        lambda: Client(address, set_as_default=False, **arguments), seconds + GREETING_SECONDS
    )
    try:
        return joined.result(timeout=0)
    except (TypeError, ValueError) as error:
        raise InputError(f"cluster.options: Dask's Client refused them: {error}") from None
    except Exception as error:
        joined.add_done_callback(lambda late: late.exception() or late.result().close())
        root = checks.root_cause(error)
        why = getattr(root, "strerror", None) or type(root).__name__
        why = why if joined.done() else "no answer"
        if address.startswith("tls://"):
            advice = "that it trusts cluster.tls.cert and cluster.tls.ca_file signed its own"
        else:
            advice = "whether it needs a tls:// address and cluster.tls"
        raise JobError(
            f"Cannot connect to a Dask scheduler at {address} within {seconds:g} s "
            f"({why}). Check the address, that the scheduler runs, and {advice}."
        ) from None


def _address(config: ClusterConfig, seconds: float) -> str:
    from distributed.comm import get_address_host_port

    if config.scheduler_file:
        address = _read_scheduler_file(config.scheduler_file, seconds)
    else:
        address = config.address or os.environ.get(ADDRESS_VARIABLE, "")
    if not address:
        raise InputError(
            "cluster: kind: address needs a scheduler. Give cluster.address, "
            f"cluster.scheduler_file, --scheduler or {ADDRESS_VARIABLE}."
        )
    if "://" not in address:
        address = f"{'tls' if config.tls else 'tcp'}://{address}"
    try:
        host, port = get_address_host_port(address, strict=True)
    except (ValueError, NotImplementedError):
        host, port = "", 0
    if not host or "@" in host or not 0 < port < 2**16:
        shown = address.rpartition("@")[2]  # what precedes an @ may be a password
        raise InputError(
            f"cluster: {shown!r} is not a scheduler's address. Write it as tcp://host:8786."
        )
    return address


def _read_scheduler_file(path: Path, seconds: float) -> str:
    deadline = time.monotonic() + seconds
    while True:
        try:
            return str(json.loads(path.read_text(encoding="utf-8"))["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline:
                why = error.strerror if isinstance(error, OSError) else "it holds no address"
                raise JobError(
                    f"Cannot read the scheduler file {path} after {seconds:g} s ({why}). Start "
                    "`dask scheduler --scheduler-file` with that path, or raise cluster.timeout."
                ) from None
        time.sleep(0.1)


def _security(config: ClusterConfig, address: str) -> Security:
    from distributed import Security

    encrypted = address.startswith(("tls://", "wss://"))
    if config.tls is None:
        security = Security()  # Dask's own configuration may name the files
        certified = (
            security.get_tls_config_for_role("client")["cert"] or "security" in config.options
        )
        if encrypted and not certified:
            raise InputError(
                f"cluster: the scheduler at {address} needs a client certificate. "
                "Give cluster.tls with ca_file, cert and key."
            )
        return security
    if not encrypted:
        raise InputError(
            f"cluster: tls is given, but {address} is not encrypted. "
            "Use a tls:// address, or remove cluster.tls."
        )
    for key, path in config.tls:
        if path and not path.is_file():
            raise InputError(f"cluster.tls.{key}: there is no file {path}. Correct the path.")
    files = {key: path and str(path) for key, path in config.tls}
    try:
        # With no password given, OpenSSL would ask for one on the terminal and wait.
        context = ssl.create_default_context(cafile=files["ca_file"])
        context.load_cert_chain(files["cert"], files["key"], password="")
    except OSError as error:
        raise InputError(
            f"cluster.tls: cannot load the files ({error}). They must be readable PEM files, "
            "and the key must be the certificate's own, with no password."
        ) from None
    return Security(
        require_encryption=True,
        tls_ca_file=files["ca_file"],
        tls_client_cert=files["cert"],
        tls_client_key=files["key"],
    )
