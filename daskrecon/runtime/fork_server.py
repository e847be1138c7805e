"""The process that local workers are forked from. This module imports nothing slow."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from daskrecon.runtime import CLIENT_VARIABLE

AVAILABLE = sys.platform == "linux"  # elsewhere, system libraries do not survive a fork


def start() -> None:
    """Start the server, which imports the workers' libraries in the background. Safe to repeat."""
    if AVAILABLE:
        from multiprocessing import forkserver

        forkserver.set_forkserver_preload(["daskrecon.cluster.preload"])
        # The server runs as `python -c`, which would import from the working directory first.
        paths = {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        with _environment(paths | {CLIENT_VARIABLE: str(os.getpid())}):
            forkserver.ensure_running()


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)
