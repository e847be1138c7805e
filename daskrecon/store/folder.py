"""Bytes under keys, on a disk or in object storage. A key is written whole or not at all."""

import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from daskrecon.errors import InputError, without_secrets

JOB = "_job"  # what is no array: markers, locks and the journal
SCRATCH = f"{JOB}/scratch"

_DELETES_AT_ONCE = 32


def absolute(path: str | os.PathLike[str], folder: Path | None = None) -> str:
    """A URL as it is, or a path that means the same in a worker's working directory."""
    text = os.fspath(path).removeprefix("file://")
    if "://" in text:
        return text
    return str((folder or Path.cwd()) / Path(text).expanduser())


def open_folder(
    address: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
) -> "Folder":
    address = absolute(address)
    return RemoteFolder(address, storage_options) if "://" in address else Folder(address)


class Folder:
    """A directory. Every fault of the storage is an OSError."""

    storage_options: dict[str, Any] | None = None

    def __init__(self, address: str) -> None:
        self.address = address

    def __str__(self) -> str:
        return without_secrets(self.address)

    def get(self, key: str) -> bytes | None:
        try:
            return Path(self.address, key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def get_many(self, keys: Iterable[str]) -> dict[str, bytes | None]:
        return {key: self.get(key) for key in keys}

    def put(self, *steps: Mapping[str, bytes], durable: bool = False) -> None:
        """No key of a step appears before all those of the step before it.

        `durable` waits for the disk, so that the order also holds through a power cut.
        """
        scratch = Path(self.address, SCRATCH)
        scratch.mkdir(parents=True, exist_ok=True)
        written: dict[Path, Path] = {}
        try:
            # All are written before any is renamed: a full disk then changes nothing.
            for key, content in (item for step in steps for item in step.items()):
                temporary = scratch / uuid4().hex
                written[temporary] = Path(self.address, key)
                temporary.write_bytes(content)
            # Flushed together, they share a commit of the file system's journal.
            for temporary in written if durable else ():
                with temporary.open("r+b") as file:
                    os.fsync(file.fileno())
            for temporary, path in written.items():
                try:
                    temporary.replace(path)
                except FileNotFoundError:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    temporary.replace(path)
        except BaseException:
            for temporary in written:
                with suppress(OSError):
                    temporary.unlink()
            raise

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            Path(self.address, key).unlink(missing_ok=True)

    def delete_tree(self, prefix: str) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(Path(self.address, prefix))

    def names(self, prefix: str = "") -> list[str]:
        """What lies directly under a prefix."""
        try:
            return os.listdir(Path(self.address, prefix))  # noqa: PTH208
        except FileNotFoundError:
            return []

    def keys(self, prefix: str) -> list[str]:
        """Every key under a prefix, however deep."""
        files = (path for path in Path(self.address, prefix).rglob("*") if path.is_file())
        return [path.relative_to(self.address).as_posix() for path in files]

    def holds(self, address: str) -> bool:
        """Whether that address is this folder or lies inside it."""
        inside = Path(address).resolve().is_relative_to(Path(self.address).resolve())
        return inside and "://" not in address


class RemoteFolder(Folder):
    """A prefix in any storage that fsspec knows, where one request writes one whole object."""

    def __init__(self, address: str, storage_options: Mapping[str, Any] | None) -> None:
        self.address = address.rstrip("/")
        # A cached listing would hide another run's lock.
        self.storage_options = {**(storage_options or {}), "use_listings_cache": False}
        try:
            self._locate()
        except ImportError as error:
            remedy = "Install daskrecon[s3]" if address.startswith("s3") else error
            raise InputError(f"{self}: its file system is not installed. {remedy}.") from None
        except (ValueError, TypeError) as error:
            raise InputError(f"{self}: {error}. Check the URL and storage_options.") from None

    def _locate(self) -> tuple[Any, str]:
        import fsspec

        return fsspec.core.url_to_fs(self.address, **(self.storage_options or {}))

    @contextmanager
    def _storage(self) -> Iterator[tuple[Any, str]]:
        try:
            yield self._locate()
        except OSError:
            raise
        except Exception as error:  # each file system has errors of its own
            raise OSError(str(error).replace(self.address, str(self))) from None

    def get(self, key: str) -> bytes | None:
        with self._storage() as (files, root), suppress(FileNotFoundError):
            return files.cat_file(f"{root}/{key}")
        return None

    def get_many(self, keys: Iterable[str]) -> dict[str, bytes | None]:
        keys = list(keys)
        with self._storage() as (files, root):
            ends = [None] * len(keys)
            paths = [f"{root}/{key}" for key in keys]
            found = files.cat_ranges(paths, ends, ends, on_error="return") if keys else []
            for content in found:
                if isinstance(content, Exception) and not isinstance(content, FileNotFoundError):
                    raise content
        return {k: c if isinstance(c, bytes) else None for k, c in zip(keys, found, strict=True)}

    def put(self, *steps: Mapping[str, bytes], durable: bool = False) -> None:
        with self._storage() as (files, root):
            for step in filter(None, steps):
                files.pipe({f"{root}/{key}": content for key, content in step.items()})

    def delete(self, keys: Iterable[str]) -> None:
        """One by one: `rm` takes a key for a pattern, and on S3 it ignores a key's failure."""
        with self._storage() as (files, root), ThreadPoolExecutor(_DELETES_AT_ONCE) as pool:

            def remove(key: str) -> None:
                with suppress(FileNotFoundError):
                    files.rm_file(f"{root}/{key}")

            list(pool.map(remove, keys))

    def delete_tree(self, prefix: str) -> None:
        self.delete(self.keys(prefix))

    def names(self, prefix: str = "") -> list[str]:
        with self._storage() as (files, root), suppress(FileNotFoundError):
            folder = f"{root}/{prefix}".rstrip("/")
            paths = [path.rstrip("/") for path in files.ls(folder, detail=False)]
            if paths == [folder] and files.isfile(folder):
                raise NotADirectoryError(f"{self} is a file")
            return [path.rpartition("/")[2] for path in paths if path != folder]
        return []

    def keys(self, prefix: str) -> list[str]:
        with self._storage() as (files, root):
            return [path.removeprefix(f"{root}/") for path in files.find(f"{root}/{prefix}")]

    def holds(self, address: str) -> bool:
        return f"{address}/".startswith(f"{self.address}/")


def cause(error: OSError) -> str:
    """What the storage said, for a message."""
    return without_secrets(error.strerror or str(error) or type(error).__name__).rstrip(".")
