"""Compiling once, before workers would each do it for themselves."""

import hashlib
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from daskrecon.cluster import remote
from daskrecon.engine.reconciliation import compile_kernels
from daskrecon.methods import METHODS
from daskrecon.runtime.jit import cache_root
from daskrecon.settings import Settings


def ensure_compiled(settings: Settings) -> None:
    """Even loading the kernels would hold up every run, so notes say that they are cached.

    If a note is wrong, the workers compile.
    """
    notes = _notes(method.name for method in settings.methods)
    if not all(note.exists() for note in notes):
        compile_kernels(settings)
        _leave(notes)


def compile_everything() -> None:
    from daskrecon.models import recursion

    compile_kernels()
    recursion.compile_kernels()
    _leave(_notes(METHODS))


def _notes(methods: Iterable[str]) -> list[Path]:
    """There are none without a cache, as what is compiled here would not reach the workers."""
    folder, installation = cache_root(), repr((sys.executable, remote.versions()))
    digest = hashlib.sha256(installation.encode()).hexdigest()[:16]
    return [folder / f"ready-{name}-{digest}" for name in ("base", *methods)] if folder else []


def _leave(notes: list[Path]) -> None:
    for note in notes:
        with suppress(OSError):
            note.touch()
