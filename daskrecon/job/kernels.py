"""Compiling once, before workers would each do it for themselves."""

import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress

from daskrecon.cluster import remote
from daskrecon.engine.reconciliation import compile_kernels
from daskrecon.errors import InputError
from daskrecon.methods import METHODS
from daskrecon.runtime import kernel_cache
from daskrecon.settings import Settings


def ensure_compiled(settings: Settings) -> None:
    """Compile the kernels of these methods, unless they are cached already.

    Marker files record which kernels are cached, so that a run can skip the slow check of loading
    them. If a marker is wrong, the workers compile what they lack.
    """
    if kernel_cache.writable_folder() is None:  # what is compiled here could not reach the workers
        return
    markers = _markers(method.name for method in settings.methods)
    if not all(map(_exists, markers)):
        compile_kernels(settings)
        _write(markers)


def compile_everything() -> None:
    from daskrecon.models import recursion

    if kernel_cache.writable_folder() is None:
        raise InputError(
            "there is no writable folder to keep compiled kernels in. Set NUMBA_CACHE_DIR to one."
        )
    compile_kernels()
    recursion.compile_kernels()
    _write(_markers(METHODS))


def _markers(methods: Iterable[str]) -> list[str]:
    installation = repr((sys.executable, remote.versions(), kernel_cache.processor()))
    digest = hashlib.sha256(installation.encode()).hexdigest()[:16]
    return [f"ready-{name}-{digest}" for name in ("base", *methods)]


def _exists(marker: str) -> bool:
    # Unlike Path.exists, this is false for a folder that we may not enter.
    return any(os.access(folder / marker, os.F_OK) for folder in kernel_cache.folders())


def _write(markers: list[str]) -> None:
    if folder := kernel_cache.writable_folder():
        for marker in markers:
            with suppress(OSError):
                (folder / marker).touch()
