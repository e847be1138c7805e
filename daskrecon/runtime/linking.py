"""Making machine code once for each kernel that Python calls, and never for the others.

Left alone, Numba gives every function a wrapper for Python, optimises it together with all that it
calls, and makes machine code of the lot. A kernel five calls deep is then compiled five times.
Here each kernel first becomes a *part*: LLVM code with no wrapper and no machine code. A kernel
that Python calls is its part plus a wrapper, and only that is optimised and made to run.

This takes some of Numba's internals. If one is gone, `kernel_cache.attach` warns and does without.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from operator import attrgetter
from typing import Any

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.targetconfig import ConfigStack

_WRAPPERS = ("_ZN7cpython", "cfunc.")  # how the names of Numba's wrappers begin


def compile_in_parts(dispatcher: Any) -> Any:
    """Make a dispatcher build on parts. Return the dispatcher of the parts, which cannot run."""
    from numba.core.types import unliteral

    context = dispatcher.targetctx
    _check_internals(dispatcher)
    options = {**dispatcher.targetoptions, "no_cpython_wrapper": True}
    parts: Any = numba.jit(**options)(dispatcher.py_func)

    def called_by_kernel(args: tuple, kws: dict) -> Any:
        # Without `unliteral`, a kernel is compiled again for each constant that is passed to it.
        with _making_parts(context):
            return parts.get_call_template(tuple(map(unliteral, args)), kws)

    def called_by_python(args: tuple, return_type: Any) -> Any:
        with _making_parts(context):
            parts.compile(tuple(args))
            return _with_wrapper(parts.overloads[tuple(args)], options.get("nogil", False))

    dispatcher._compiler.compile = called_by_python
    dispatcher.get_call_template, dispatcher.get_overload = called_by_kernel, parts.get_overload
    return parts


def _check_internals(dispatcher: Any) -> None:
    """Raise AttributeError now, while Numba's usual way of compiling is still open."""
    codegen = dispatcher.targetctx.codegen()
    attrgetter("_library_class", "_data_layout", "_function_pass_manager", "set_env")(codegen)
    attrgetter("_compiler.compile", "get_call_template", "get_overload")(dispatcher)
    attrgetter("_finalize_dynamic_globals", "_get_module_for_linking")(JITCodeLibrary)
    attrgetter(*(name for name, value in vars(_Library).items() if callable(value)))(JITCodeLibrary)


def _with_wrapper(part: Any, nogil: bool) -> Any:
    # A part from the cache comes with a bare context, whose wrappers would not count references.
    context = part.target_context.subtarget(enable_nrt=True)
    # The wrapper keeps Python objects in an environment. It must not share the part's, which other
    # kernels may have saved without them.
    function = copy(part.fndesc)
    function.env_name += ".wrapper"
    own = Environment.from_fndesc(function)
    library = context.codegen().create_library(part.library.name)
    library.enable_object_caching()
    library.add_linking_library(part.library)
    with context.push_code_library(library):
        context.create_cpython_wrapper(library, function, own, None, nogil)
    whole = part._replace(
        fndesc=function,
        environment=own,
        library=library,
        entry_point=context.get_executable(library, function, own),
        metadata={},
    )
    for environment in whole._find_referenced_environments():
        context.codegen().set_env(environment.env_name, environment)
    return whole


@contextmanager
def _making_parts(context: Any) -> Iterator[None]:
    """Meanwhile Numba's own helpers, such as np.zeros, become parts too.

    The lock keeps this from anyone else's functions, since Numba compiles one thing at a time.
    """
    with global_compiler_lock:
        codegen = context.codegen()
        if codegen._library_class is _Library:
            yield
            return
        context.refresh()  # Numba's runtime must get its machine code as usual
        set_env = codegen.set_env

        def set_env_if_it_runs(name: str, environment: Any) -> None:
            if codegen._engine.is_symbol_defined(name):
                set_env(name, environment)

        codegen._library_class, codegen.set_env = _Library, set_env_if_it_runs
        collecting = gc.isenabled()
        gc.disable()  # it would take a tenth of the time, and find little
        try:
            yield
        finally:
            del codegen._library_class, codegen.set_env
            if collecting:
                gc.enable()


class _Library(JITCodeLibrary):
    """LLVM code that is left as it is, unless it has a wrapper through which it can be run."""

    runs = False
    reorders = False  # whether it is a vector kernel

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_WRAPPERS) and not function.is_declaration:
                self.runs = True
                # A wrapper is long, and spends its time in calls to Python.
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        flags = ConfigStack.top_or_none()
        self.reorders |= flags is not None and bool(flags.fastmath)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """As Numba does, but not for declarations, which are most of a module's functions."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration and not function.name.startswith(_WRAPPERS):
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        # The order of a vectorised sum is fixed here, so that every caller gets the same bits.
        if self.runs or self.reorders:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self.runs:
            super()._finalize_final_module()
        else:
            self._finalize_dynamic_globals()
            self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return super().get_pointer_to_function(name) if self.runs else 0

    def serialize_using_object_code(self) -> tuple:
        if self.runs:
            return super().serialize_using_object_code()
        return self.name, "part", self._get_module_for_linking().as_bitcode()

    @classmethod
    def _unserialize(cls, codegen: Any, state: tuple) -> Any:
        name, kind, code = state
        if kind != "part":
            return JITCodeLibrary._unserialize(codegen, state)
        library = cls(codegen, name)
        library._final_module = library._shared_module = binding.parse_bitcode(code)
        library._finalized = True
        return library
