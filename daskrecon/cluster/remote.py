"""What runs on the scheduler and the workers. It imports nothing heavy."""

import asyncio
import hashlib
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

import daskrecon
from daskrecon.core.errors import InputError

LIBRARIES = ("distributed", "numba", "numpy", "pandas", "scipy", "xarray", "zarr")
FUNCTIONS_KEPT = 8  # several jobs may share a worker; an evicted function is sent again
PIECE_BYTES = 2**20  # a larger function is compressed, a piece at a time

_functions: dict[str, Callable[[Any], Any]] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Outcome:
    """How a task ended. Errors come back as text, since an exception may not pickle."""

    kind: Literal["done", "bad_input", "failed", "function_needed"]
    value: Any
    details: str = ""
    seconds: float = 0.0  # how long the function ran


@cache
def build() -> str:
    """Our version and a hash of our source, as two checkouts can share a version."""
    digest = hashlib.sha256()
    for path in sorted(Path(daskrecon.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{daskrecon.__version__} (source {digest.hexdigest()[:8]})"


@cache
def versions() -> dict[str, str | None]:
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return {"Python": python, "daskrecon": build(), **{name: _version(name) for name in LIBRARIES}}


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


async def run_probe(probe: bytes) -> str | None:
    """None if the probe returns True, else the cause. A thread keeps the event loop free."""
    try:
        return None if await asyncio.to_thread(lambda: _load(probe)()) else ""
    except Exception as error:
        return cause(error)


async def keep_function(name: str, function: bytes) -> str | None:
    """Keep a large function for the tasks to come. Return the cause if it does not load."""
    try:
        await asyncio.to_thread(_function, name, function)
    except Exception as error:
        return cause(error)
    return None


def run_task(client_build: str, name: str, function: bytes | None, item: bytes) -> Outcome:
    if client_build != build():
        return Outcome("failed", f"the worker has daskrecon {build()}, not {client_build}")
    try:
        loaded = _function(name, function)
        if loaded is None:
            from distributed import get_worker

            return Outcome("function_needed", get_worker().address)
        started = time.perf_counter()
        value = loaded(_load(item))
        return Outcome("done", value, seconds=time.perf_counter() - started)
    except InputError as error:
        return Outcome("bad_input", str(error))
    except Exception as error:
        return Outcome("failed", cause(error), traceback.format_exc())


def cause(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def deflated(pickled: bytes) -> bytes:
    """A smaller pickle of the same object, since Dask keeps several copies of what it sends.

    Most of a large function is labels. With their bytes shuffled, regular times take next to none.
    """
    if len(pickled) < PIECE_BYTES:
        return pickled
    from numcodecs import Shuffle, Zstd

    pieces = (pickled[start : start + PIECE_BYTES] for start in range(0, len(pickled), PIECE_BYTES))
    shuffled = (Shuffle(8).encode(piece.ljust(PIECE_BYTES, b"\0")) for piece in pieces)
    return pickle.dumps(_Deflated([Zstd(1).encode(piece) for piece in shuffled]))


@dataclass(frozen=True)
class _Deflated:
    pieces: list[bytes]

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _inflate, (self.pieces,)


def _inflate(pieces: list[bytes]) -> Any:
    from numcodecs import Shuffle, Zstd

    return pickle.loads(b"".join(Shuffle(8).decode(Zstd().decode(piece)) for piece in pieces))


def _load(pickled: bytes) -> Any:
    with _lock:  # two threads that import the same modules at once can deadlock
        return pickle.loads(pickled)


def _function(name: str, pickled: bytes | None) -> Callable[[Any], Any] | None:
    with _lock:
        function = _functions.pop(name, None)
        if function is None and pickled is not None:
            function = pickle.loads(pickled)
        if function is not None:
            _functions[name] = function  # last in the dict is the most recently used
            if len(_functions) > FUNCTIONS_KEPT:
                del _functions[next(iter(_functions))]
        return function
