"""One writer at a time.

A run writes a claim of its own and then lists the claims. It holds the store if no other is
alive: of two runs that start together, at least one sees the other. That needs no conditional
write, which some object stores ignore. A claim is written once, so when a later run has removed
it as dead, its run and its tasks can tell that they must not write.

A claim from this machine is alive while its process is. One from another machine is a lease,
which is alive while its run keeps renewing it.
"""

import json
import logging
import os
import random
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import psutil

from daskrecon.core.errors import InputError, JobError
from daskrecon.runtime import watch
from daskrecon.runtime.filesystems import RETRY, cause, storage_error
from daskrecon.store.folder import JOB, Folder

log = logging.getLogger("daskrecon")

LOCKS = f"{JOB}/locks"
LEASE_SECONDS = 60
RENEW_SECONDS = 10
ATTEMPTS = 5
SLOW_SECONDS = 5  # a renewal that takes this long is reported
OUTAGE_SECONDS = 75  # and one that takes this long stops the run, whose lease has lapsed by then
RELEASE_SECONDS = 30
POLL_SECONDS = 1.0

_abandoned: set[str] = set()  # runs of this process whose claims could not be removed


@dataclass(frozen=True)
class Claim:
    run: str
    host: str
    machine: str  # containers can share a host's name, but not its process numbers
    pid: int
    process_start: float
    since: float

    def __str__(self) -> str:
        since = datetime.fromtimestamp(self.since, UTC)
        return f"process {self.pid} on {self.host}, since {since:%Y-%m-%d %H:%M:%S} UTC"


@dataclass(frozen=True)
class Lock:
    folder: Folder
    run: str

    def is_held(self) -> bool:
        return self.folder.get(f"{LOCKS}/{self.run}.json") is not None

    def check(self) -> None:
        """Raise if this run no longer holds the lock. Call it just before writing."""
        if not self.is_held():
            raise JobError(
                f"{self.folder}: this run's lock is gone, so it has stopped writing. Another run "
                "has taken over, or the store was removed or is not shared with every worker."
            )


@contextmanager
def hold(folder: Folder) -> Iterator[Lock]:
    """Lock the store. If it then goes out of reach, the caller's waits end in a JobError."""
    lock = Lock(folder, uuid4().hex)
    renewal = _Renewal(Lock(folder.with_own_connection(), lock.run))
    try:
        _acquire(lock)
        renewal.start()
        with watch.watching(renewal.check):
            yield lock
    finally:
        renewal.stop.set()
        _release(lock, renewal)


def holder(folder: Folder, but: str | None = None) -> Claim | None:
    """The earliest claim whose run is alive, or whose lease has not run out yet."""
    runs = [name.removesuffix(".json") for name in folder.names(LOCKS) if name.endswith(".json")]
    found = filter(None, (_sighting(folder, run) for run in runs if run != but))
    return min((each.claim for each in found), key=lambda claim: claim.since, default=None)


class _Sighting(NamedTuple):
    claim: Claim
    renewed: float  # by the clock of the claim's machine
    running: bool  # its process was found on this machine, so the lease does not matter


def _acquire(lock: Lock) -> None:
    folder, started = lock.folder, psutil.Process().create_time()
    lapsed: set[_Sighting] = set()
    try:
        for attempt in count(1):
            own = Claim(
                lock.run, socket.gethostname(), _machine(), os.getpid(), started, time.time()
            )
            folder.put({_keys(lock.run)[0]: json.dumps(asdict(own)).encode()})
            runs = {name.partition(".")[0] for name in folder.names(LOCKS)} - {lock.run}
            others = set(filter(None, (_sighting(folder, run) for run in runs))) - lapsed
            if not others:
                folder.delete(key for run in runs for key in _keys(run))
                return
            folder.delete(_keys(lock.run))
            time.sleep(random.uniform(0.02, 0.2))  # the other may have stepped back too
            other = min(others, key=lambda each: each.claim.since)
            if not other.running and _wait_out(folder, other):
                lapsed.add(other)
            elif not other.running or attempt >= ATTEMPTS:
                break
    except OSError as error:
        remedy = "Check the path and the permissions, or give another output."
        raise storage_error(error, f"{folder}: cannot be written", remedy) from None
    lapse = "at once" if other.running else f"after {LEASE_SECONDS} s"
    raise InputError(
        f"{folder}: is being written by another run ({other.claim}). Wait for it, or stop it. "
        f"If it dies, its lock is taken over {lapse}."
    )


def _wait_out(folder: Folder, first: _Sighting) -> bool:
    """Watch another machine's lease. True once it runs out or is released, False if renewed."""
    # The other machine's clock may be ahead, so ours sets a limit too.
    deadline, said = time.monotonic() + LEASE_SECONDS, False
    while time.monotonic() < deadline:
        latest = _sighting(folder, first.claim.run)
        if latest != first:
            return latest is None
        if not said:
            log.info(
                f"{folder} is locked by {first.claim}. Waiting up to {LEASE_SECONDS} s to see "
                "whether that run is still alive."
            )
            said = True
        time.sleep(POLL_SECONDS)
    return True


def _sighting(folder: Folder, run: str) -> _Sighting | None:
    """Look at another run's claim. None if it has been released, or the run is known to be dead."""
    written, renewal = folder.get_many(_keys(run)).values()
    try:
        claim = Claim(**json.loads(written or b""))
        renewed = float(renewal or claim.since)
    except (ValueError, TypeError):  # released meanwhile, or emptied by a power cut
        return None
    if run in _abandoned:
        return None
    if claim.machine == _machine():
        try:
            process = psutil.Process(claim.pid)
            if process.status() == psutil.STATUS_ZOMBIE:
                return None
            if abs(process.create_time() - claim.process_start) < 1:
                return _Sighting(claim, renewed, running=True)
        except psutil.NoSuchProcess:
            return None
        except psutil.AccessDenied:
            pass
        # The process id was reused, or the clock was set, so the lease decides.
    expired = time.time() - renewed >= LEASE_SECONDS
    return None if expired else _Sighting(claim, renewed, running=False)


class _Renewal(threading.Thread):
    """Renews a lease. As it writes every few seconds, it is also the first to see an outage."""

    def __init__(self, lock: Lock) -> None:
        super().__init__(daemon=True)
        self.lock, self.stop = lock, threading.Event()
        self.failing = False
        self.why = ""  # what the storage last said, if it said anything
        self.lost = False

    def check(self) -> None:
        if self.lost:
            raise JobError(
                f"{self.lock.folder}: the run stopped, as the store could not be written for "
                f"{OUTAGE_SECONDS} s ({self.why}). {RETRY}"
            )

    def run(self) -> None:
        while not self.lost and not self.stop.wait(RENEW_SECONDS):
            self._renew_patiently()

    def _renew_patiently(self) -> None:
        # Polls are counted instead of time, so that a suspended process sees no outage.
        self.why, request = "no answer", watch.attempt(self._renew, POLL_SECONDS)
        for polls in count(1):
            if request.done() and not request.exception():
                break
            if polls * POLL_SECONDS >= OUTAGE_SECONDS:
                self.lost = True
                return
            if request.done():
                self.why = cause(request.exception() or OSError())
            if not self.failing and (request.done() or polls * POLL_SECONDS >= SLOW_SECONDS):
                self.failing = True
                log.warning(
                    f"{self.lock.folder} cannot be written ({self.why}). "
                    f"The run stops if this lasts {OUTAGE_SECONDS} s."
                )
            if request.done():
                if self.stop.wait(POLL_SECONDS):
                    return
                request = watch.attempt(self._renew, 0)
            else:
                wait([request], POLL_SECONDS)
        if self.failing:
            self.failing = False
            log.warning(f"{self.lock.folder} can be written again.")

    def _renew(self) -> None:
        if self.lock.is_held():
            self.lock.folder.put({_keys(self.lock.run)[1]: repr(time.time()).encode()})


def _release(lock: Lock, renewal: _Renewal) -> None:
    def remove() -> None:
        if renewal.is_alive():
            renewal.join()
        lock.folder.delete(_keys(lock.run))

    seconds = SLOW_SECONDS if renewal.failing else RELEASE_SECONDS
    removed = watch.attempt(remove, seconds)
    if not removed.done() or removed.exception():
        _abandoned.add(lock.run)


def _keys(run: str) -> tuple[str, str]:
    return f"{LOCKS}/{run}.json", f"{LOCKS}/{run}.renewed"


def _machine() -> str:
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)
