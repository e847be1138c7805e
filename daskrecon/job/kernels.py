"""Compiling once, before workers would each do it for themselves."""

import hashlib
import sys
from contextlib import suppress

from daskrecon.block import compile_kernels
from daskrecon.jit import cache_root
from daskrecon.job.cluster import remote
from daskrecon.settings import Settings


def ensure_compiled(settings: Settings) -> None:
    """Even loading the kernels would hold up every run, so a note says that they are cached.

    If the note is wrong, the workers compile.
    """
    folder = cache_root()
    if folder is None:  # what is compiled here would not reach them
        return
    needs = sys.executable, remote.versions(), sorted({method.name for method in settings.methods})
    note = folder / f"ready-{hashlib.sha256(repr(needs).encode()).hexdigest()[:16]}"
    if not note.exists():
        compile_kernels(settings)
        with suppress(OSError):
            note.touch()
