"""What the benchmarks share: finding the real data, timing, and staying on one core."""

import argparse
import os
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from threadpoolctl import threadpool_limits


def parser(
    description: str | None, data: bool = False, repeats: bool = True
) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    if repeats:
        options.add_argument(
            "--repeats", type=int, default=3, help="each time is the best of these"
        )
    if data:
        folder = os.environ.get("DASKRECON_DATA")
        options.add_argument("--data", type=Path, default=folder, required=not folder)
    return options


def best_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    with warnings.catch_warnings(action="ignore"):  # advice on the data would bury the figures
        for _ in range(repeats):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
    return min(times)


@contextmanager
def one_core() -> Iterator[None]:
    """For every thread of this process, and those that it starts."""
    cores = os.sched_getaffinity(0)

    def pin(allowed: set[int]) -> None:
        for thread in Path("/proc/self/task").iterdir():
            os.sched_setaffinity(int(thread.name), allowed)

    pin({min(cores)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        pin(cores)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
