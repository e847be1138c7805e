"""From a path, a glob or a URL to bytes, whatever they are packed in."""

from __future__ import annotations

import bz2
import glob
import gzip
import lzma
import os
import re
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import fsspec
import pyarrow as pa
from fsspec.callbacks import Callback

from daskrecon.core import limits
from daskrecon.core.errors import InputError, JobError, suggest, without_secrets
from daskrecon.runtime.filesystems import (
    is_http,
    may_pass,
    options_for,
    setting_up,
    storage_error,
)

_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_FIRST_READ, _LARGEST_READ = 2**18, 2**24
# What Spark, Dask and Hadoop leave beside the parts of a table.
_MARKER = re.compile(r"_SUCCESS|_(common_)?metadata|_(committed|started)_.*|.*(\.crc|_\$folder\$)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def locate(path: str, storage_options: dict[str, Any] | None) -> tuple[Any, str]:
    """The file system of a path or a URL, and the path within it."""
    if "://" not in path:
        return fsspec.filesystem("file"), str(Path(path).expanduser().absolute())
    with setting_up(path):
        return fsspec.core.url_to_fs(path, **options_for(path, storage_options))


@dataclass
class File:
    name: str
    filesystem: Any
    path: str
    size: int
    download: Download | None = None  # a local copy, which is read in its place
    share_read: float = 1.0  # how much of the file `chunks` has read so far
    modified: Any = None
    folder: str = ""  # the name of the table that it is a part of, if any
    path_columns: dict[str, str] = field(default_factory=dict)  # from folders named key=value

    def is_here(self) -> bool:
        """Whether this machine can read the same file at this path as the one that found it."""
        try:
            detail = self.filesystem.info(self.path)
            self.filesystem.cat_file(self.path, start=0, end=1)
        except Exception:  # each remote file system has errors of its own
            return False
        return (detail["size"], detail.get("mtime")) == (self.size, self.modified)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        copy = self.download
        try:
            with Path(copy.path).open("rb") if copy else self.filesystem.open(self.path) as file:
                yield file
        except PermissionError:
            raise InputError(f"{self.name}: we have no permission to read it.") from None
        except Exception as error:
            # Each remote file system has errors of its own.
            expected = isinstance(error, _DAMAGE) or "://" in self.name
            if isinstance(error, InputError | JobError | MemoryError) or not expected:
                raise
            remedy = "If it is damaged or was cut short, write it again."
            raise storage_error(error, f"{self.name}: cannot be read", remedy) from None

    def format(self) -> str:
        """Judged by the first bytes, as a file's extension may be wrong."""
        with self.open() as file:
            start = file.read(8)
            if start.startswith(b"PK\x03\x04"):
                members = zipfile.ZipFile(file).namelist()
                is_workbook = "content.xml" in members or any(m.startswith("xl/") for m in members)
                return "workbook" if is_workbook else "text"
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            return "workbook"
        return "parquet" if start.startswith(b"PAR1") else "text"

    def chunks(self) -> Iterator[bytes]:
        """The unpacked bytes. The first chunks are small, since a header needs no more."""
        with self.open() as file, ExitStack() as stack:
            stream, total, size = self._unpacked(file, stack), 0, _FIRST_READ
            while chunk := stream.read(size):
                total += len(chunk)
                self.share_read = file.tell() / max(self.size, file.tell())
                if total > max(limits.PACKING_FLOOR_BYTES, limits.MAX_PACKING_RATIO * file.tell()):
                    raise InputError(
                        f"{self.name}: unpacks to over {limits.MAX_PACKING_RATIO} times its size, "
                        "which is the limit. If it really is a table, unpack it first."
                    )
                yield chunk
                size = min(4 * size, _LARGEST_READ)

    def _unpacked(self, file: IO[bytes], stack: ExitStack) -> IO[bytes]:
        start = file.read(8)
        file.seek(0)
        if start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            members = [m for m in archive.namelist() if not re.search(r"^__MACOSX/|/$", m)]
            if len(members) != 1 or archive.getinfo(members[0]).flag_bits & 1:
                raise InputError(
                    f"{self.name}: a zip file must hold one table, with no password. Unpack it."
                )
            return stack.enter_context(archive.open(members[0]))
        for mark, unpacker in _UNPACKERS.items():
            if start.startswith(mark):
                return stack.enter_context(unpacker(file))
        return file


def find_files(given: str | os.PathLike[str], storage_options: dict[str, Any] | None) -> list[File]:
    """The file or the parts in the folder of this name, or else those that it matches as a glob."""
    text = os.fspath(given)
    shown = without_secrets(text)
    filesystem, path = locate(text, storage_options)
    try:
        is_pattern = glob.has_magic(path.partition("?")[0] if is_http(text) else path)
        if not is_pattern or filesystem.exists(path):
            found = {shown: path}
        elif "://" in text:
            matches = _remote_matches(filesystem, path)
            found = {without_secrets(filesystem.unstrip_protocol(p)): p for p in matches}
        else:
            found = {match: match for match in _local_matches(Path(path))}
        if is_http(text):
            files = [_downloaded(name, filesystem, found[name]) for name in sorted(found)]
        else:
            files = _in_place(shown, filesystem, path, found)
    except InputError:
        raise
    except Exception as error:  # each remote file system has errors of its own
        if not isinstance(error, FileNotFoundError) or may_pass(error):
            raise storage_error(error, f"{shown}: cannot be read") from None
        folder = Path(path).parent
        beside = [p.name for p in folder.iterdir()] if "://" not in text and folder.is_dir() else []
        nearest = suggest(Path(path).name, beside) or " Check the path."
        raise InputError(f"{shown}: there is no such file.{nearest}") from None
    if not files:
        raise InputError(f"{shown}: no file matches. Check the path.")
    return files


def _in_place(shown: str, filesystem: Any, given: str, found: dict[str, str]) -> list[File]:
    """`found` has the path of each match of `given`, by its name in messages."""
    files = []
    for name, path in sorted(found.items()):
        if path != given and _MARKER.fullmatch(Path(path).name):
            continue
        detail = filesystem.info(path)
        if detail["type"] == "directory":
            files += _parts_in(name, filesystem, path.rstrip("/"))
        else:
            files.append(_file(name, filesystem, path, detail))
    if given not in found.values():
        fixed = re.split(r"[*?[]", given)[0].rpartition("/")[0]
        for file in files:
            file.path_columns = file.path_columns or _path_columns(file.path.removeprefix(fixed))
            file.folder = shown if file.path_columns else file.folder
    return files


def _file(name: str, filesystem: Any, path: str, detail: dict[str, Any]) -> File:
    _check_size(name, detail["size"] or 0)
    return File(name, filesystem, path, detail["size"] or 0, modified=detail.get("mtime"))


def _parts_in(name: str, filesystem: Any, folder: str) -> list[File]:
    files = []
    for path, detail in sorted(filesystem.find(folder, detail=True).items()):
        inside = path[len(folder) :].strip("/").split("/")
        if inside[0] == "_delta_log":
            raise InputError(
                f"{name}: is a Delta table, whose folder also holds rows that were deleted. "
                "Write it as plain Parquet."
            )
        if inside[0] == "_temporary":
            raise InputError(f"{name}: is still being written, or was left half done. Finish it.")
        is_hidden = any(part.startswith((".", "_")) and "=" not in part for part in inside)
        if not (is_hidden or path.endswith("/") or _MARKER.fullmatch(inside[-1])):
            detail = filesystem.info(path) if detail.get("islink") else detail
            file = _file("/".join([name.rstrip("/"), *inside]), filesystem, path, detail)
            file.folder, file.path_columns = name, _path_columns(path)
            files.append(file)
    other = next((file for file in files if file.format() != "parquet"), None)
    if other or not files:
        why = f"{other.name} is not Parquet" if other else "it has no Parquet file"
        raise InputError(
            f"{name}: is a folder, and {why}. Name a table, a folder of Parquet parts, or a glob "
            f"such as {name}/*.csv."
        )
    return files


def _path_columns(path: str) -> dict[str, str]:
    """From the folders named key=value that lead directly to a file."""
    folders = re.search(r"(/[^/=]+=[^/]*)*(?=/[^/]*$)", path.replace(os.sep, "/"))
    pairs = (part.split("=", 1) for part in folders[0].split("/")[1:]) if folders else ()
    return {unquote(key): "" if value == _NO_VALUE else unquote(value) for key, value in pairs}


def _downloaded(name: str, filesystem: Any, url: str) -> File:
    download = Download(filesystem, url, name)
    return File(name, filesystem, url, Path(download.path).stat().st_size, download)


def _remote_matches(filesystem: Any, pattern: str) -> list[str]:
    matches = filesystem.glob(pattern)
    if not matches:
        # fsspec takes a folder that it cannot reach for an empty one. Listing it raises the cause.
        with suppress(FileNotFoundError):
            filesystem.ls(re.split(r"[*?[]", pattern)[0].rpartition("/")[0])
    return matches


def _local_matches(pattern: Path) -> list[str]:
    # A folder that exists is meant as it is spelled, even with brackets in its name.
    folder = next(parent for parent in pattern.parents if parent.is_dir())
    matches = folder.glob(str(pattern.relative_to(folder)))
    # Editors and Excel leave hidden and lock files beside the ones that they have open.
    return [str(match) for match in matches if not match.name.startswith((".", "~$"))]


class Download:
    """A table on a web server, fetched with one plain request into a temporary file at `path`.

    Readers need to seek, and to read a file more than once. Many servers allow neither: they send
    no size, ignore Range, refuse HEAD, or build a new reply for each request.
    """

    def __init__(self, filesystem: Any, url: str, name: str) -> None:
        with tempfile.NamedTemporaryFile(prefix="daskrecon-", delete=False) as file:
            self.path = file.name
        # The file is removed when this object is.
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
        _check_size(self.name, max(self.size or 0, self.value))


def _check_size(name: str, size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{name}: is larger than the limit of {limits.MAX_FILE_BYTES / 1e9:g} GB. "
            "Split it by time, or write a base store."
        )
