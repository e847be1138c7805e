"""From a path, a glob or a URL to bytes, whatever they are packed in."""

import bz2
import glob
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fsspec
import pyarrow as pa

from daskrecon.errors import InputError, suggest, without_secrets
from daskrecon.tables import limits

_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_FIRST_READ, _LARGEST_READ = 2**18, 2**24


def _cause(error: Exception) -> str:
    return without_secrets(str(error)).rstrip(".")


def locate(path: str, storage_options: dict[str, Any] | None) -> tuple[Any, str]:
    if "://" not in path:
        return fsspec.filesystem("file"), str(Path(path).expanduser().absolute())
    try:
        # A cached listing would hide tonight's file from a process that ran last night too.
        options = {"use_listings_cache": False, **(storage_options or {})}
        return fsspec.core.url_to_fs(path, **options)
    except ImportError as error:
        remedy = "Install daskrecon[s3]" if path.startswith("s3") else error
        raise InputError(
            f"{without_secrets(path)}: its file system is not installed. {remedy}."
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{without_secrets(path)}: {error}.") from None


@dataclass
class File:
    name: str
    filesystem: Any
    path: str
    size: int
    share_read: float = 1.0  # by `chunks`, so far

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with self.filesystem.open(self.path, "rb") as file:
                yield file
        except PermissionError:
            raise InputError(f"{self.name}: we have no permission to read it.") from None
        except Exception as error:
            # Each remote file system has errors of its own.
            expected = isinstance(error, _DAMAGE) or "://" in self.name
            if isinstance(error, InputError) or not expected:
                raise
            raise InputError(
                f"{self.name}: cannot be read: {_cause(error)}. "
                "If it is damaged or was cut short, write it again."
            ) from None

    def format(self) -> str:
        """By its first bytes, since names mislead."""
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
    """The file of this name or, if there is none, those that it matches as a glob."""
    text = os.fspath(given)
    filesystem, path = locate(text, storage_options)
    try:
        if not glob.has_magic(path) or filesystem.exists(path):
            found = {without_secrets(text): path}
        elif "://" in text:
            found = {
                without_secrets(filesystem.unstrip_protocol(p)): p for p in filesystem.glob(path)
            }
        else:
            found = {match: match for match in _local_matches(Path(path))}
        details = {name: filesystem.info(found[name]) for name in sorted(found)}
    except FileNotFoundError:
        folder = Path(path).parent
        beside = [p.name for p in folder.iterdir()] if "://" not in text and folder.is_dir() else []
        nearest = suggest(Path(path).name, beside) or " Check the path."
        raise InputError(f"{without_secrets(text)}: there is no such file.{nearest}") from None
    except Exception as error:  # each remote file system has errors of its own
        raise InputError(f"{without_secrets(text)}: cannot be read: {_cause(error)}.") from None
    if not found:
        raise InputError(f"{without_secrets(text)}: no file matches. Check the path.")
    for name, detail in details.items():
        if detail["type"] == "directory":
            raise InputError(f"{name}: is a folder. Name a table, or a glob such as {name}/*.csv.")
        if (detail["size"] or 0) > limits.MAX_FILE_BYTES:
            raise InputError(
                f"{name}: is larger than the limit of {limits.MAX_FILE_BYTES / 1e9:g} GB. "
                "Split it by time, or write a base store."
            )
    return [File(name, filesystem, found[name], d["size"] or 0) for name, d in details.items()]


def _local_matches(pattern: Path) -> list[str]:
    # A folder that exists is meant as it is spelled, even with brackets in its name.
    folder = next(parent for parent in pattern.parents if parent.is_dir())
    matches = folder.glob(str(pattern.relative_to(folder)))
    # Editors and Excel leave hidden and lock files beside the ones that they have open.
    return [str(match) for match in matches if not match.name.startswith((".", "~$"))]
