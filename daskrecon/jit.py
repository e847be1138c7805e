"""Numba's settings, and where compiled kernels are kept."""

import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast
from uuid import uuid4

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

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
    if hasattr(dispatcher, "_cache"):  # not under NUMBA_DISABLE_JIT
        dispatcher._cache = _KernelCache(function)
    return cast(Function, dispatcher)


class _KernelCache(NullCache):
    """One file for each compiled kernel, named by a hash of all that went into it.

    Numba's own cache misses edits to kernels in other files, is tied to the package's path, and
    keeps an index that workers compiling at once can corrupt.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        root, source = _cache_root(), Path(self.function.__code__.co_filename)
        versions = sys.implementation.cache_tag, numba.__version__, np.__version__
        key = repr((_stamp(source), signature, codegen.magic_tuple(), versions))
        name = f"{source.stem}.{self.function.__name__}.{hashlib.sha256(key.encode()).hexdigest()[:24]}"
        return root and root / name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        path = self._path(signature, context.codegen())
        try:
            payload = path and pickle.loads(path.read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return payload and CompileResult._rebuild(context, *payload)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        path = self._path(signature, compiled.codegen)
        if path is None or compiled.library.has_dynamic_globals:
            return
        partial = path.with_name(f"{path.name}.{uuid4().hex}")
        with suppress(OSError):  # the next process then compiles for itself
            partial.write_bytes(dumps(compiled._reduce()))
            partial.replace(path)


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
