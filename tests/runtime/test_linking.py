"""Only the kernels that Python calls get machine code, and they behave as Numba's own do."""

import subprocess
import sys

import numba
import numpy as np
import pytest

from daskrecon.runtime.jit import kernel

MODULE = """
import numba
import numpy as np
from daskrecon.runtime.jit import kernel, python_bridge

@kernel
def tail(values):
    return values[1:]

@python_bridge
def median(values):
    with numba.objmode(found="float64"):
        found = float(np.median(values))
    return found

@kernel
def outer(values):
    return median(tail(values))
"""


def test_a_part_that_another_process_compiled_can_be_given_a_wrapper(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (tmp_path / "mine.py").write_text(MODULE)

    def printed(expression):
        program = [sys.executable, "-c", f"from mine import *; print({expression})"]
        return subprocess.check_output(program, cwd=tmp_path, text=True).strip()

    assert printed("outer(np.arange(4.0))") == "2.0"
    saved = {path.name.split(".")[0] + path.suffix for path in tmp_path.glob("*-kernels/*")}
    assert saved == {"tail.part", "median.part", "outer.part", "outer.whole"}
    each = "outer(np.arange(6.0)), tail(np.arange(3.0)).tolist(), median(np.arange(3.0))"
    assert printed(each) == "3.0 [1.0, 2.0] 1.0"
    assert printed(each) == "3.0 [1.0, 2.0] 1.0"  # now the wrappers are loaded too


@kernel
def ones(size):
    if size < 0:
        raise ValueError("no such size")
    return np.ones(size, np.int16)


@kernel
def count(size):
    return ones(size).size


def test_an_error_in_a_part_reaches_python():
    assert count(3) == 3
    with pytest.raises(ValueError, match="no such size"):
        count(-1)


def test_the_users_own_functions_compile_as_usual_afterwards():
    count(3)
    theirs = numba.njit(lambda size: np.ones(size, np.int16).sum() + count(size))
    assert theirs(4) == 8
    assert "ret" in theirs.inspect_asm(theirs.signatures[0])
