"""A table on a web server, fetched with one plain request into a temporary file.

Readers need to seek, and to read a file more than once. Many servers allow neither: they send no
size, ignore Range, refuse HEAD, or build a new reply for each request.
"""

import tempfile
import weakref
from pathlib import Path
from typing import Any

from fsspec.callbacks import Callback

from daskrecon.errors import InputError
from daskrecon.tables import limits


class Download:
    """The file at `path` is removed when this object is."""

    def __init__(self, filesystem: Any, url: str, name: str) -> None:
        with tempfile.NamedTemporaryFile(prefix="daskrecon-", delete=False) as file:
            self.path = file.name
        remove = weakref.finalize(self, Path(self.path).unlink, missing_ok=True)
        try:
            filesystem.get_file(url, self.path, callback=_SizeCheck(name))
        except BaseException:
            remove()
            raise


class _SizeCheck(Callback):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def call(self, *_: Any, **__: Any) -> None:
        check_size(self.name, max(self.size or 0, self.value))


def check_size(name: str, size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{name}: is larger than the limit of {limits.MAX_FILE_BYTES / 1e9:g} GB. "
            "Split it by time, or write a base store."
        )
