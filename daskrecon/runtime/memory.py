"""How much memory this process may still take."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

# A container's limit, under versions 2 and 1 of Linux control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
