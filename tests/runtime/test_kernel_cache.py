"""Compiling is paid once for an installation."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import daskrecon

PROGRAM = """
import numpy as np
from daskrecon.distributions.random import fill_uniform
fill_uniform(np.uint64(1), np.empty(3))
print(sum(fill_uniform.stats.cache_misses.values()))
"""


def compiled(folder):
    environment = {
        **os.environ,
        "PYTHONPATH": str(folder),
        "NUMBA_CACHE_DIR": str(folder.parent / "cache"),
    }
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=folder, env=environment, capture_output=True, text=True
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
