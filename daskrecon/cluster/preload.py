"""What the fork server imports once, so that each local worker starts ready to work.

Only the fork server may import this module: it changes the whole process.
"""

import atexit
import gc
import os
import signal
from contextlib import suppress
from importlib import import_module
from multiprocessing import spawn
from typing import Any

from daskrecon.cluster import remote
from daskrecon.cluster.local import ONE_THREAD
from daskrecon.runtime import CLIENT_VARIABLE

# xarray imports dask.array when it is first used.
MODULES = (
    "distributed",
    "pandas",
    "xarray",
    "dask.array",
    "zarr",
    "numba",
    "daskrecon.job.compute",
)

_prepare = spawn.prepare


def _prepare_without_main(data: dict[str, Any]) -> None:
    """Keep workers from running the user's script again, so that it needs no main guard."""
    if data.get("name", "").startswith("Dask Worker"):
        data = {key: value for key, value in data.items() if not key.startswith("init_main")}
    _prepare(data)


def _import_modules() -> None:
    client = int(os.environ.pop(CLIENT_VARIABLE, os.getppid()))
    gc.disable()
    for name in MODULES:
        if os.getppid() != client:  # the client has exited without needing workers
            os._exit(0)
        with suppress(ImportError):  # a task that needs the module reports why
            import_module(name)
    with suppress(ImportError):
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()  # the slow part of loading the first kernel
    remote.versions()
    gc.freeze()
    gc.enable()


signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the client, which stops the workers
os.environ.update(ONE_THREAD)
spawn.prepare = _prepare_without_main  # type: ignore[assignment]
_import_modules()
# Skip Python's slow shutdown, during which the client's stdout and stderr would stay open.
atexit.register(os._exit, 0)
