"""Compiled kernels on disk: each in its own file, named by a hash of all that went into it.

Numba's own cache misses edits to kernels in other files, is tied to the package's path, and keeps
an index that workers compiling at once can corrupt. Replacing it takes some of Numba's internals,
all of which are used here. If a release of Numba moves one, kernels still compile and run,
with a warning that they are not cached.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any
from uuid import uuid4

import numba
import numpy as np

from daskrecon.core.errors import warn

_PACKAGE = Path(__file__).parents[1]
_INTERNALS_MOVED = (ImportError, AttributeError, TypeError)


def attach(dispatcher: Any) -> None:
    """Make a Numba dispatcher load its compiled code from this cache, and save it there."""
    try:
        dispatcher._cache = _KernelCache(dispatcher, dispatcher._cache)
    except _INTERNALS_MOVED:
        _warn_not_cached()


@cache
def folders() -> tuple[Path, ...]:
    """Every folder that is searched for a kernel, in order. They may be read-only or missing."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    parents = os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE / "__pycache__", home
    found = [Path(parent) / "daskrecon-kernels" for parent in parents if parent]
    # Folders after the first writable one are never written, so they need no search.
    for count, folder in enumerate(found, 1):
        if _is_writable(folder):
            return tuple(found[:count])
    return tuple(found)


@cache
def writable_folder() -> Path | None:
    """Where new kernels are saved. With none, each process compiles what it cannot find."""
    return folders()[-1] if _is_writable(folders()[-1]) else None


def count_saved() -> int:
    """How many kernels the writable folder holds."""
    folder = writable_folder()
    return sum(1 for _ in folder.glob("*.kernel")) if folder else 0


def processor() -> tuple[str | None, str | None]:
    """The name and the features of the processor that Numba compiles for."""
    from llvmlite import binding

    name, features = (getattr(numba.config, key, None) for key in ("CPU_NAME", "CPU_FEATURES"))
    if features is None:
        with suppress(RuntimeError):  # LLVM cannot list the features on every platform
            features = binding.get_host_cpu_features().flatten()
    return name or binding.get_host_cpu_name(), features


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


class _KernelCache:
    """Stands in for the dispatcher's do-nothing cache, to which it leaves all other calls."""

    def __init__(self, dispatcher: Any, null_cache: Any) -> None:
        self.dispatcher, self.null_cache = dispatcher, null_cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self.null_cache, name)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, np.__version__
        key = repr((_reachable_code(self.dispatcher), signature, codegen.magic_tuple(), versions))
        digest = hashlib.sha256(key.encode()).hexdigest()[:24]
        return f"{self.dispatcher.__name__}.{digest}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            from numba.core.compiler import CompileResult

            context.refresh()
            name = self._file_name(signature, context.codegen())
            for folder in folders():
                with suppress(OSError, EOFError, pickle.UnpicklingError):
                    payload = pickle.loads((folder / name).read_bytes())
                    return CompileResult._rebuild(context, *payload)
        except _INTERNALS_MOVED:
            _warn_not_cached()
        _say_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            from numba.core.serialize import dumps

            folder = writable_folder()
            if folder is None or compiled.library.has_dynamic_globals:
                return
            path = folder / self._file_name(signature, compiled.codegen)
            content = dumps(compiled._reduce())
        except _INTERNALS_MOVED:
            _warn_not_cached()
            return
        partial = path.with_name(f"{path.name}.{uuid4().hex}")
        with suppress(OSError):  # the next process then compiles for itself
            partial.write_bytes(content)
            partial.replace(path)


@cache
def _say_compiling() -> None:
    logging.getLogger("daskrecon").info("Compiling kernels. They are kept for later runs.")


@cache
def _warn_not_cached() -> None:
    warn(
        f"Compiled kernels cannot be cached with Numba {numba.__version__}, so every process "
        "compiles its own. Results are not affected. Upgrade daskrecon, or use an older Numba."
    )


def _reachable_code(dispatcher: Any) -> list[str]:
    """A kernel's code, and that of every kernel that it can reach, in any file."""
    reached, texts = [dispatcher], []
    for each in reached:
        text, callees = _describe(each)
        texts.append(text)
        reached += [callee for callee in dict.fromkeys(callees) if callee not in reached]
    return texts


@cache
def _describe(dispatcher: Any) -> tuple[str, list[Any]]:
    """One kernel's code and the constants that it uses, and the kernels that it names."""
    function, options = dispatcher.py_func, dict(dispatcher.targetoptions)
    options["fastmath"] = sorted(options["fastmath"] or ())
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
    return _exact_text(parts), callees


def _exact_text(value: Any) -> str:
    """Like repr, which for NumPy values rounds, abbreviates and follows np.set_printoptions."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, np.generic):
        return f"np.{value.dtype}({value.item()!r})"
    if isinstance(value, list):
        return f"[{', '.join(map(_exact_text, value))}]"
    if isinstance(value, tuple):
        items = ", ".join(map(_exact_text, value)) + "," * (len(value) == 1)
        return f"{getattr(value, '_fields', '')}({items})"
    return repr(value)
