"""Numba's settings, and where compiled kernels are kept."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_OWN_IMPORT = re.compile(r"^from daskrecon\.([\w.]+) import \(?([\w\s,]+?)\)?$", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL so that a worker's heartbeat goes on."""
    return _compile(function, nogil=True)


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, which lets them run in SIMD lanes."""
    return _compile(function, nogil=True, fastmath={"reassoc", "contract", "nsz"})


def inline_kernel(function: Function) -> Function:
    """A small kernel for inner loops, where a call would cost as much as its body."""
    return _compile(function, nogil=True, forceinline=True)


def python_bridge(function: Function) -> Function:
    """A kernel that takes the GIL back to call a library."""
    return _compile(function)


def _compile(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    root = _cache_root()
    if root is not None and hasattr(dispatcher, "enable_caching"):
        # Numba misses edits to kernels in other files, so the folder's name covers them.
        users_setting = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(root / _stamp(Path(function.__code__.co_filename)))
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = users_setting
    return cast(Function, dispatcher)


@cache
def _cache_root() -> Path | None:
    """The first writable place. With none, every process compiles for itself."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for parent in (os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE / "__pycache__", home):
        if not parent:
            continue
        folder = Path(parent) / "daskrecon-kernels"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


@cache
def _stamp(source: Path) -> str:
    """A hash of a file and of every file of ours that it imports, directly or not."""
    text = source.read_text(encoding="utf-8")
    digest = hashlib.sha256(text.encode())
    for module, names in _OWN_IMPORT.findall(text):
        path = _PACKAGE.joinpath(*module.split("."))
        submodules = [path / f"{name}.py" for name in re.findall(r"\w+", names)]
        for imported in (path.with_suffix(".py"), *submodules):
            if imported.is_file():
                digest.update(_stamp(imported).encode())
    return digest.hexdigest()[:16]
