"""Numba's settings, and where compiled kernels are kept."""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast
from uuid import uuid4

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.core.types import unliteral

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]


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
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    if hasattr(dispatcher, "_cache"):  # not under NUMBA_DISABLE_JIT
        dispatcher._cache = _KernelCache(dispatcher)
        # Or a kernel would be compiled again for each constant that another passes it.
        typed = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, kws: typed(tuple(map(unliteral, args)), kws)
    return cast(Function, dispatcher)


class _KernelCache(NullCache):
    """One file for each compiled kernel, named by a hash of all that went into it.

    Numba's own cache misses edits to kernels in other files, is tied to the package's path, and
    keeps an index that workers compiling at once can corrupt.
    """

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        versions = sys.implementation.cache_tag, numba.__version__, np.__version__
        key = repr((_stamp(self.dispatcher), signature, codegen.magic_tuple(), versions))
        root, digest = cache_root(), hashlib.sha256(key.encode()).hexdigest()
        return root and root / f"{self.dispatcher.__name__}.{digest[:24]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        path = self._path(signature, context.codegen())
        try:
            payload = path and pickle.loads(path.read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            _say_compiling()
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
def _say_compiling() -> None:
    logging.getLogger("daskrecon").info("Compiling kernels: a minute, once for each method.")


@cache
def cache_root() -> Path | None:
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


def _stamp(dispatcher: Any) -> list[str]:
    """A kernel's code, and that of every kernel that it can reach, in any file."""
    reached, texts = [dispatcher], []
    for each in reached:
        text, callees = _describe(each)
        texts.append(text)
        reached += [callee for callee in dict.fromkeys(callees) if callee not in reached]
    return texts


@cache
def _describe(dispatcher: Any) -> tuple[str, list[Any]]:
    """Its code and the constants that it uses, and the kernels that it names."""
    function, options = dispatcher.py_func, dict(dispatcher.targetoptions)
    options["fastmath"] = sorted(options.get("fastmath", ()))
    parts: list[Any] = [function.__module__, function.__qualname__, sorted(options.items())]
    names: list[str] = []
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        parts += [code.co_code, code.co_varnames, code.co_names]
        parts += [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
        names += code.co_names

    scopes, callees = [function.__globals__], []
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            if isinstance(value, ModuleType):
                scopes += [vars(value)] if value.__name__.startswith("daskrecon.") else []
            elif hasattr(value, "py_func"):
                callees.append(value)
            else:
                parts.append(
                    getattr(value, "_fields", value.__name__) if callable(value) else value
                )
    return repr(parts), callees
