"""The decorators that compile our kernels with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from daskrecon.runtime import kernel_cache

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL so that a worker's heartbeat goes on."""
    return _compile(function, nogil=True)


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, which lets them run in SIMD lanes.

    It is inlined so that callers never run its stand-alone machine code. Only a process that has
    just compiled it has that code, which may add in another order than the copy in a cached caller.
    """
    return _compile(function, nogil=True, forceinline=True, fastmath={"reassoc", "contract", "nsz"})


def inline_kernel(function: Function) -> Function:
    """A small kernel for inner loops, where a call would cost as much as its body."""
    return _compile(function, nogil=True, forceinline=True)


def python_bridge(function: Function) -> Function:
    """A kernel that takes the GIL back to call a library."""
    return _compile(function)


def _compile(function: Function, **options: Any) -> Function:
    # Unless these are given, a kernel takes them from whichever caller compiles it first.
    options = {"fastmath": False, "forceinline": False} | options
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    if dispatcher is not function:  # NUMBA_DISABLE_JIT leaves it a plain function
        kernel_cache.attach(dispatcher)
    return cast(Function, dispatcher)
