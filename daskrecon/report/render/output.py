"""Pages and pictures, written whole or not at all."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

from daskrecon.errors import InputError


def checked_output(path: str | os.PathLike[str], *suffixes: str) -> Path:
    """Refuse a name of another kind before any work, so that a slip cannot replace an input."""
    if "://" in os.fspath(path):
        raise InputError("--output: give a path on this machine, not a URL.")
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: end the name with {' or '.join(suffixes)}.")
    return target


def write_whole(target: Path, content: bytes) -> None:
    partial = target.with_name(f".{uuid.uuid4().hex[:8]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(target)
    except OSError as error:
        raise InputError(
            f"{target}: cannot be written: {error.strerror or error}. Give another path."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()
