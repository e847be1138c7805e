"""The threads and the memory that this process may use."""

import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController

# A container's limit, under versions 2 and 1 of Linux control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Each task has one core, and more threads would change the last digits."""
    # Some builds have one limit for the process, and others one for each thread.
    with _PROCESS_LIMIT, _libraries().limit(limits=1):
        yield


class _ProcessLimit:
    """The process-wide limit, which holds while any task is running.

    threadpoolctl lets only the thread that set a limit lift it, so a thread of its own does both.
    """

    def __init__(self) -> None:
        self.lock, self.tasks = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.tasks:
                self.keeper = ThreadPoolExecutor(1)
                self.limit = self.keeper.submit(_libraries().limit, limits=1).result()
            self.tasks += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.tasks -= 1
            if not self.tasks:
                with self.keeper:
                    self.keeper.submit(self.limit.restore_original_limits).result()


_PROCESS_LIMIT = _ProcessLimit()


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


def usable_bytes() -> int:
    """The tightest of the limits of the machine, the container and `ulimit -v`, less our use."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().total - used.rss]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no container, or one with no limit
            room.append(int(Path(path).read_text()) - used.rss)
    if sys.platform == "linux":
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
    return max(min(room), 0)


def reuse_freed_memory() -> None:
    """glibc returns freed memory to the system, unless it has seen a larger block freed.

    Each reconciliation would then fault its few megabytes in again, for a third of its time.
    """
    import numpy as np

    np.empty(24 * 2**20, np.uint8)  # never touched, so it takes no memory
