"""One writer at a time.

A run writes a claim of its own and then lists the claims. It holds the store if no other is
alive: of two runs that start together, at least one sees the other. That needs no conditional
write, which some object stores ignore. A claim is written once, so when a later run has removed
it as dead, its run and its tasks can tell that they must not write.
"""

import json
import os
import random
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from uuid import uuid4

import psutil

from daskrecon.errors import InputError, JobError
from daskrecon.store.folder import JOB, Folder, cause

LOCKS = f"{JOB}/locks"
LEASE_SECONDS = 60
RENEW_SECONDS = 10
ATTEMPTS = 5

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
        """Call just before writing."""
        if not self.is_held():
            raise JobError(
                f"{self.folder}: this run's lock is gone, so it has stopped writing. Another run "
                "has taken over, or the store was removed or is not shared with every worker."
            )


@contextmanager
def hold(folder: Folder) -> Iterator[Lock]:
    lock, stop = Lock(folder, uuid4().hex), threading.Event()
    renewal = threading.Thread(target=_renew, args=(lock, stop), daemon=True)
    try:
        _acquire(lock)
        renewal.start()
        yield lock
    finally:
        stop.set()
        if renewal.is_alive():
            renewal.join()
        try:
            folder.delete(_keys(lock.run))
        except OSError:
            _abandoned.add(lock.run)


def holder(folder: Folder, but: str | None = None) -> Claim | None:
    """The earliest claim whose run is alive."""
    runs = [name.removesuffix(".json") for name in folder.names(LOCKS) if name.endswith(".json")]
    claims = (_live_claim(folder, run) for run in runs if run != but)
    return min(filter(None, claims), key=lambda claim: claim.since, default=None)


def _acquire(lock: Lock) -> None:
    folder, started = lock.folder, psutil.Process().create_time()
    own = Claim(lock.run, socket.gethostname(), _machine(), os.getpid(), started, time.time())
    try:
        for _ in range(ATTEMPTS):
            folder.put({_keys(lock.run)[0]: json.dumps(asdict(own)).encode()})
            runs = {name.partition(".")[0] for name in folder.names(LOCKS)} - {lock.run}
            alive = list(filter(None, (_live_claim(folder, run) for run in runs)))
            if not alive:
                folder.delete(key for run in runs for key in _keys(run))
                return
            folder.delete(_keys(lock.run))
            time.sleep(random.uniform(0.02, 0.2))  # the other may have stepped back too
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written: {cause(error)}. Check the path, the space left and "
            "the permissions, or give another output."
        ) from None
    other = min(alive, key=lambda claim: claim.since)
    lapse = "at once" if other.machine == own.machine else f"after {LEASE_SECONDS} s"
    raise InputError(
        f"{folder}: is being written by another run ({other}). Wait for it, or stop it. "
        f"If it dies, its lock is taken over {lapse}."
    )


def _live_claim(folder: Folder, run: str) -> Claim | None:
    written, renewed = folder.get_many(_keys(run)).values()
    try:
        claim = Claim(**json.loads(written or b""))
        last_sign = float(renewed or claim.since)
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
                return claim
        except psutil.NoSuchProcess:
            return None
        except psutil.AccessDenied:
            pass
        # The number has gone to another process, or the clock was set: the lease decides.
    return claim if time.time() - last_sign < LEASE_SECONDS else None


def _renew(lock: Lock, stop: threading.Event) -> None:
    while not stop.wait(RENEW_SECONDS):
        with suppress(OSError):  # the next renewal may get through
            if lock.is_held():
                lock.folder.put({_keys(lock.run)[1]: repr(time.time()).encode()})


def _keys(run: str) -> tuple[str, str]:
    return f"{LOCKS}/{run}.json", f"{LOCKS}/{run}.renewed"


def _machine() -> str:
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)
