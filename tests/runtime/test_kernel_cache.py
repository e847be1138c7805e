"""Compiling is paid once for an installation."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import daskrecon
from daskrecon.core.errors import DaskreconWarning
from daskrecon.job import kernels
from daskrecon.runtime import kernel_cache
from daskrecon.runtime.jit import kernel
from tests.job.helpers import simulate

PROGRAM = """
import numpy as np
from daskrecon.distributions.random import fill_uniform
fill_uniform(np.uint64(1), np.empty(3))
print(sum(fill_uniform.stats.cache_misses.values()))
"""


ENERGY = """
import numpy as np
from daskrecon.scores.sink import DrawSink, Tile, close_tile
none, energy = np.zeros(0), np.zeros((99, 2))
sink = DrawSink(1, none, none, np.array([1.0, 2.0]), energy, none, none, none, none)
for row in range(99):
    squares = np.random.default_rng(row).random((2, 10 * row + 5))
    close_tile(sink, Tile(row, 0, 1, none, none, *squares))
print(hash(tuple(energy.flat)))
"""


def compiled(folder, program=PROGRAM):
    environment = {
        **os.environ,
        "PYTHONPATH": str(folder),
        "NUMBA_CACHE_DIR": str(folder.parent / "cache"),
    }
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return int(done.stdout)


def test_kernels_survive_a_move_but_not_an_edit_to_what_they_call(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(daskrecon.__file__).parent, tmp_path / "one" / "daskrecon", ignore=ignored)
    assert compiled(tmp_path / "one") == 1
    moved = (tmp_path / "one").rename(tmp_path / "two")
    assert compiled(moved) == 0
    source = moved / "daskrecon" / "distributions" / "random.py"
    source.write_text(
        source.read_text().replace("np.uint64(31)", "np.uint64(29)")
    )  # two calls down
    assert compiled(moved) == 1


def test_a_process_that_compiles_gets_the_same_bits_as_one_that_loads(tmp_path):
    (tmp_path / "one").symlink_to(Path(daskrecon.__file__).parents[1])
    assert compiled(tmp_path / "one", ENERGY) == compiled(tmp_path / "one", ENERGY)


def forget():
    for name in ("folders", "writable_folder", "_warn_not_cached"):
        getattr(kernel_cache, name).cache_clear()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(kernel_cache, "_PACKAGE", tmp_path / "package")
    forget()
    yield tmp_path / "cache"
    forget()


def look_up(table, at=1):
    """Define a kernel anew, as another process would. Return its answer, and whether it loaded."""
    scope = {"TABLE": table, "ONE": np.float64(1), "__name__": __name__}
    exec("def entry(i): return TABLE[i] * ONE", scope)
    entry = kernel(scope["entry"])
    return entry(at), bool(entry.stats.cache_hits)


@pytest.mark.parametrize("other_folders_writable", [True, False])
def test_a_read_only_cache_is_read(cache, monkeypatch, other_folders_writable):
    assert look_up(np.arange(3.0)) == (1, False)
    create = kernel_cache.tempfile.TemporaryFile

    def read_only(dir):  # permissions would not stop root
        if cache in dir.parents or not other_folders_writable:
            raise OSError(30, "Read-only file system")
        return create(dir=dir)

    monkeypatch.setattr(kernel_cache.tempfile, "TemporaryFile", read_only)
    forget()
    assert look_up(np.arange(3.0)) == (1, True)
    assert look_up(np.arange(4.0)) == (1, False)
    assert look_up(np.arange(4.0)) == (1, other_folders_writable)
    assert sorted(path.suffix for path in cache.rglob("entry.*")) == [".kernel"]


def test_the_key_follows_an_arrays_values_and_not_how_it_prints(cache):
    table = np.arange(2000) / 3
    assert look_up(table, 900) == (300, False)
    with np.printoptions(precision=2, threshold=5, legacy="1.21"):
        assert look_up(table, 900) == (300, True)
    table[900] = -1  # in the part that repr leaves out
    assert look_up(table, 900) == (-1, False)


def test_a_job_compiles_its_methods_once_for_a_kind_of_processor(cache, monkeypatch, new_job):
    calls = []
    monkeypatch.setattr(kernels, "_compile", lambda client, work, names: calls.append(names))
    forecasts, actuals = simulate()
    runs = [("haswell", ["exact"]), ("haswell", ["exact", "bottom_up"]), ("znver3", ["exact"])]
    for number, (name, methods) in enumerate([runs[0], *runs]):
        monkeypatch.setattr("llvmlite.binding.get_host_cpu_name", lambda name=name: name)
        new_job(str(number), methods=methods).run(forecasts=forecasts, actuals=actuals)
    assert calls == [["base", "exact"], ["bottom_up"], ["base", "exact"]]


@pytest.mark.parametrize("internal", ["serialize.dumps", "compiler.CompileResult._reduce"])
def test_kernels_run_with_a_warning_if_numba_moves_an_internal(cache, monkeypatch, internal):
    numba.njit(lambda: 0)()  # Numba has imported its own internals by now
    with monkeypatch.context() as patch, pytest.warns(DaskreconWarning, match="cannot be cached"):
        patch.delattr(f"numba.core.{internal}")
        entry = kernel(lambda x: x + 1)
        assert entry(1) == 2


def test_compiling_with_nowhere_to_keep_the_result_is_refused(cache, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_is_writable", lambda _: False)
    with pytest.raises(daskrecon.InputError, match="NUMBA_CACHE_DIR"):
        kernels.compile_everything()
