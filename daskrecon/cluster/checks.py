"""Checks of a cluster before it is given work. No check can hang or stop a worker."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

from daskrecon.cluster import remote
from daskrecon.cluster.config import DEFAULT_TIMEOUTS
from daskrecon.core.errors import JobError, listing, warn
from daskrecon.runtime import watch

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("daskrecon")

SCHEDULER_SECONDS = 60
REPLY_SECONDS = 120  # generous: a cold worker may be importing from a network disk
MUST_MATCH = ("Python", "daskrecon", "distributed")


class VisibilityCheck(NamedTuple):
    """A test that a worker can see a store. It is kept for workers that join later."""

    description: str
    probe: bytes  # a pickled function
    passed: set[str]  # workers' addresses


visibility_checks: WeakKeyDictionary[Client, list[VisibilityCheck]] = WeakKeyDictionary()
timeouts: WeakKeyDictionary[Client, float] = WeakKeyDictionary()
faults: WeakKeyDictionary[Any, str] = WeakKeyDictionary()  # why a cluster will get no workers


def wait_seconds(client: Client) -> float:
    """The config's `timeout`, for a client that came through `connect`."""
    return timeouts.get(client, DEFAULT_TIMEOUTS["address"])


@contextmanager
def talking_to(client: Client) -> Iterator[None]:
    """Turn a scheduler that is gone or silent into one message."""
    if client.status != "running":
        raise lost_scheduler()
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) or client.status != "running":
            raise lost_scheduler() from None
        raise


def root_cause(error: BaseException) -> BaseException:
    while error.__cause__ is not None:
        error = error.__cause__
    return error


def lost_scheduler() -> JobError:
    return JobError(
        "The Dask scheduler has gone or does not answer. Finished work is kept: "
        "start the scheduler again, and run the same command to resume."
    )


def running_threads(client: Client) -> dict[str, int]:
    """The thread count of each worker, without those that Dask has paused for lack of memory."""
    watch.poll()  # every wait for the cluster calls this function about once a second
    with talking_to(client):
        threads = client.sync(client.scheduler.ncores_running, callback_timeout=SCHEDULER_SECONDS)
    if not threads and client.cluster is not None and client.cluster in faults:
        raise JobError(faults[client.cluster])
    return threads


def wait_for_workers(client: Client, wanted: int) -> None:
    present = len(running_threads(client))
    if present >= wanted:
        return
    seconds = wait_seconds(client)
    log.info("Waiting up to %g s for %d worker(s)", seconds, wanted)
    deadline = time.monotonic() + seconds
    with talking_to(client):
        demand = client.submit(int, pure=False)  # with no task, an autoscaler starts no worker
    try:
        while (present := len(running_threads(client))) < wanted:
            if time.monotonic() > deadline:
                found = f"Only {present} of {wanted} workers" if present else "No workers"
                raise JobError(
                    f"{found} joined the scheduler at {client.scheduler.address} within "
                    f"{seconds:g} s. Start workers or read their logs, or raise cluster.timeout."
                )
            time.sleep(0.1)
    finally:
        demand.release()


def ask_workers(
    client: Client, function: Callable[..., Any], *args: Any, workers: list[str] | None = None
) -> dict[str, Any]:
    """Each worker's answer or exception. A worker that has left meanwhile is left out."""
    with talking_to(client):
        try:
            answers = client.run(
                function, *args, workers=workers, on_error="return", callback_timeout=REPLY_SECONDS
            )
        except TimeoutError:
            running_threads(client)
            raise JobError(
                f"A worker did not answer within {REPLY_SECONDS} s. Restart the workers, and "
                "check that the scheduler can reach their ports."
            ) from None
    if any(isinstance(answer, OSError) for answer in answers.values()):
        present = running_threads(client)
        return {worker: answer for worker, answer in answers.items() if worker in present}
    return answers


def check_packages(client: Client) -> None:
    """Refuse a different version of daskrecon, Python or Dask. Warn if other libraries differ."""
    with talking_to(client):
        try:
            scheduler = client.run_on_scheduler(remote.versions, callback_timeout=REPLY_SECONDS)
        except (ImportError, AttributeError) as error:
            scheduler = error
    if fault := _package_fault(scheduler):
        raise _wrong_packages(f"The scheduler at {client.scheduler.address}", fault)
    for worker, theirs in check_worker_packages(client).items():
        if differing := _differences(theirs, remote.LIBRARIES):
            warn(
                f"The worker {worker} has {differing}. Results may differ in their last digits "
                "from one machine to another; install the same versions everywhere."
            )
            break


def check_worker_packages(client: Client) -> dict[str, dict[str, str | None]]:
    found = ask_workers(client, remote.versions)
    faults = {worker: fault for worker in found if (fault := _package_fault(found[worker]))}
    for worker, fault in faults.items():
        others = f" (and {len(faults) - 1} more)" if len(faults) > 1 else ""
        if isinstance(found[worker], OSError):
            raise JobError(
                f"The scheduler cannot reach the worker {worker}{others}. "
                "Open the workers' ports to it, or start them on another --interface."
            )
        raise _wrong_packages(f"The worker {worker}{others}", fault)
    return found


def _package_fault(theirs: dict[str, str | None] | Exception) -> str | None:
    if isinstance(theirs, Exception):
        return f"cannot import this daskrecon ({remote.cause(theirs)})"
    if differing := _differences(theirs, MUST_MATCH):
        return f"has {differing}"
    ours = remote.versions()
    missing = [name for name in remote.LIBRARIES if ours[name] and not theirs.get(name)]
    return f"lacks {listing(missing)}" if missing else None


def _differences(theirs: dict[str, str | None], names: tuple[str, ...]) -> str:
    ours = remote.versions()
    return "; ".join(
        f"{name} {theirs.get(name)} where this machine has {ours[name]}"
        for name in names
        if theirs.get(name) != ours[name]
    )


def _wrong_packages(who: str, fault: str) -> JobError:
    return JobError(
        f"{who} {fault}. Install the same packages on the scheduler and on every worker, "
        "and restart them."
    )


def check_visible(client: Client, description: str, probe: Callable[[], bool]) -> None:
    """Refuse unless the picklable `probe` returns True on every worker."""
    from distributed.protocol.pickle import dumps

    check = VisibilityCheck(description, dumps(probe), set())
    _ask_visible(client, check, None)
    visibility_checks.setdefault(client, []).append(check)


def check_newcomers(client: Client, known: set[str]) -> None:
    """Check the workers that joined since the start, as one may be why a task failed."""
    present = running_threads(client).keys()
    if not present <= known:
        known.update(check_worker_packages(client))
    for check in visibility_checks.get(client, ()):
        if unchecked := present - check.passed:
            _ask_visible(client, check, list(unchecked))


def _ask_visible(client: Client, check: VisibilityCheck, workers: list[str] | None) -> None:
    answers = ask_workers(client, remote.run_probe, check.probe, workers=workers)
    failed = {worker: why for worker, why in answers.items() if why is not None}
    check.passed.update(answers.keys() - failed.keys())
    if failed:
        why = next(iter(failed.values()))
        raise JobError(
            f"{len(failed)} of {len(failed) + len(check.passed)} workers cannot see "
            f"{check.description}{f' ({why})' if why else ''}: {listing(failed, 3)}. Put it on "
            "a disk that every worker mounts at the same path, or in object storage that they "
            "have access to."
        )
