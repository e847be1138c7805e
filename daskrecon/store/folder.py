"""Bytes under keys, on a disk or in object storage. A key is written whole or not at all."""

import errno
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

from daskrecon.core.errors import without_secrets
from daskrecon.runtime.filesystems import is_http, may_pass, options_for, setting_up
from daskrecon.runtime.watch import attempt, watched

Result = TypeVar("Result")

JOB = "_job"  # job metadata (markers, locks, the journal), as opposed to Zarr arrays
SCRATCH = f"{JOB}/scratch"

_DELETES_AT_ONCE = 32
_FEWEST_SYNCS_AT_ONCE, _MOST_SYNCS_AT_ONCE = 4, 8
_ROOT_FILES = ("zarr.json", ".zmetadata", ".zgroup")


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
    if is_http(address):
        return HttpFolder(address, storage_options)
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

    def get_ranges(self, key: str, ranges: Sequence[tuple[int, int]]) -> bytes:
        """These ranges of a key's bytes, end to end."""
        parts = []
        with Path(self.address, key).open("rb") as file:
            for start, stop in ranges:
                file.seek(start)
                parts.append(file.read(stop - start))
        return b"".join(parts)

    def put(self, *steps: Mapping[str, bytes], durable: bool = False) -> None:
        """No key of a step appears before all those of the step before it.

        `durable` waits for the disk, so that the order also holds through a power cut.
        """
        scratch = Path(self.address, SCRATCH)
        scratch.mkdir(parents=True, exist_ok=True)
        ours, written = uuid4().hex, dict[Path, Path]()
        try:
            # All are written before any is renamed: a full disk then changes nothing.
            for key, content in (item for step in steps for item in step.items()):
                temporary = scratch / f"{ours}-{len(written)}"
                written[temporary] = Path(self.address, key)
                temporary.write_bytes(content)
            _together(_sync_file, written if durable else ())
            renames, linked = iter(written.items()), set[Path]()
            for step in steps:
                for temporary, path in islice(renames, len(step)):
                    try:
                        temporary.replace(path)
                    except FileNotFoundError:
                        path.parent.mkdir(parents=True, exist_ok=True)
                        temporary.replace(path)
                if durable:
                    self._sync_directories(step, linked)
        except BaseException:
            for temporary in written:
                with suppress(OSError):
                    temporary.unlink()
            raise

    def _sync_directories(self, keys: Iterable[str], linked: set[Path]) -> None:
        """Flush the keys' names, and those of the directories above them, which may be new too.

        `linked` collects the directories whose own names have been flushed.
        """
        inside = [*map(Path, {key.rpartition("/")[0] for key in keys})]
        holding = {Path(self.address, each) for each in inside}
        above = holding | {Path(self.address, up) for each in inside for up in each.parents}
        _together(_sync_directory, holding | {each.parent for each in above - linked})
        linked |= above

    def delete(self, keys: Iterable[str], durable: bool = False) -> None:
        """`durable` waits for the disk, so that a power cut cannot bring a key back."""
        paths = [Path(self.address, key) for key in keys]
        for path in paths:
            path.unlink(missing_ok=True)
        _together(_sync_directory, {path.parent for path in paths} if durable else ())

    def with_own_connection(self) -> "Folder":
        """The same folder, for requests that must not queue behind bulk transfers."""
        return self

    def delete_tree(self, prefix: str) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(Path(self.address, prefix))

    def remove_if_empty(self) -> None:
        """Remove directories that hold no file. Object storage has none."""
        for directory, _, _ in os.walk(self.address, topdown=False):
            with suppress(OSError):
                Path(directory).rmdir()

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


def _together(sync: Callable[[Path], None], paths: Collection[Path]) -> None:
    """Flush many files at once, so that they share one commit of the file system's journal."""
    if len(paths) < _FEWEST_SYNCS_AT_ONCE:
        for path in paths:
            sync(path)
    else:
        with ThreadPoolExecutor(_MOST_SYNCS_AT_ONCE) as threads:
            list(threads.map(sync, paths))


def _sync_file(path: Path) -> None:
    with path.open("r+b", buffering=0) as file:
        os.fsync(file.fileno())


def _sync_directory(directory: Path) -> None:
    try:
        descriptor = os.open(directory, os.O_RDONLY)
    except (FileNotFoundError, PermissionError):  # Windows cannot open a directory
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):  # as on SMB and FUSE
            raise
    finally:
        os.close(descriptor)


class RemoteFolder(Folder):
    """A prefix in any storage that fsspec knows, where one request writes one whole object."""

    def __init__(self, address: str, storage_options: Mapping[str, Any] | None) -> None:
        self.address = address.rstrip("/")
        with setting_up(address):
            self.storage_options = options_for(address, storage_options)
            self.storage_options["use_listings_cache"] = False  # it would hide another run's lock
            self._locate()

    def _locate(self) -> tuple[Any, str]:
        import fsspec

        return fsspec.core.url_to_fs(self.address, **(self.storage_options or {}))

    def _request(self, step: Callable[[Any, str], Result]) -> Result:
        """Call `step(file system, root path)`. A run stops waiting for it if its lease lapses."""

        def call() -> Result:
            try:
                return step(*self._locate())
            except OSError:
                raise
            except Exception as error:  # each file system has errors of its own
                raise OSError(str(error).replace(self.address, str(self))) from None

        return watched(call)

    def with_own_connection(self) -> Folder:
        # fsspec shares one pool of connections among equal options. This option has no effect.
        other = copy(self)
        other.storage_options = {**(self.storage_options or {}), "listings_expiry_time": 1}
        return other

    def get(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError):
            return self._request(lambda files, root: files.cat_file(f"{root}/{key}"))
        return None

    def get_many(self, keys: Iterable[str]) -> dict[str, bytes | None]:
        keys = list(keys)

        def read(files: Any, root: str) -> list[Any]:
            paths, ends = [f"{root}/{key}" for key in keys], [None] * len(keys)
            found = files.cat_ranges(paths, ends, ends, on_error="return")
            for content in found:
                if isinstance(content, Exception) and not isinstance(content, FileNotFoundError):
                    raise content
            return found

        found = self._request(read) if keys else []
        return {k: c if isinstance(c, bytes) else None for k, c in zip(keys, found, strict=True)}

    def get_ranges(self, key: str, ranges: Sequence[tuple[int, int]]) -> bytes:
        def read(files: Any, root: str) -> bytes:
            starts, stops = map(list, zip(*ranges, strict=True))
            found = files.cat_ranges([f"{root}/{key}"] * len(ranges), starts, stops)
            for error in (content for content in found if isinstance(content, Exception)):
                raise error
            return b"".join(found)

        return self._request(read)

    def put(self, *steps: Mapping[str, bytes], durable: bool = False) -> None:
        def write(step: Mapping[str, bytes], files: Any, root: str) -> None:
            files.pipe({f"{root}/{key}": content for key, content in step.items()})

        for step in filter(None, steps):
            self._request(partial(write, step))

    def delete(self, keys: Iterable[str], durable: bool = False) -> None:
        """Delete the keys one by one.

        fsspec's `rm` would read a key as a glob pattern, and on S3 it ignores keys that fail.
        """

        def remove(batch: list[str], files: Any, root: str) -> None:
            # Not a ThreadPoolExecutor: a request that hangs would keep the process from exiting.
            requests = [attempt(partial(files.rm_file, f"{root}/{key}"), 0) for key in batch]
            wait(requests)
            for request in requests:
                with suppress(FileNotFoundError):
                    request.result()

        remaining = iter(keys)
        while batch := list(islice(remaining, _DELETES_AT_ONCE)):
            self._request(partial(remove, batch))

    def delete_tree(self, prefix: str) -> None:
        self.delete(self.keys(prefix))

    def names(self, prefix: str = "") -> list[str]:
        def listed(files: Any, root: str) -> list[str]:
            folder = f"{root}/{prefix}".rstrip("/")
            paths = [path.rstrip("/") for path in files.ls(folder, detail=False)]
            if paths == [folder] and files.isfile(folder):
                raise NotADirectoryError(f"{self} is a file")
            return [path.rpartition("/")[2] for path in paths if path != folder]

        with suppress(FileNotFoundError):
            return self._request(listed)
        return []

    def keys(self, prefix: str) -> list[str]:
        def listed(files: Any, root: str) -> list[str]:
            return [path.removeprefix(f"{root}/") for path in files.find(f"{root}/{prefix}")]

        return self._request(listed)

    def holds(self, address: str) -> bool:
        return f"{address}/".startswith(f"{self.address}/")


class HttpFolder(RemoteFolder):
    """A store on a web server. It is only read, and the server need not list directories."""

    def names(self, prefix: str = "") -> list[str]:
        """With no listing, the root shows only its Zarr metadata, and other prefixes fail."""
        if prefix:
            self._need_listing()
            return super().names(prefix)
        if self._listing:
            return self._listing
        # Without a listing only consolidated metadata can name the arrays, so that comes first.
        refusal = None
        for name in _ROOT_FILES:
            try:
                if self.get(name) is not None:
                    return [name]
            except OSError as error:  # some hosts answer 403 for a file that they lack
                if may_pass(error):
                    raise
                refusal = error
        if refusal:
            raise refusal
        return []

    def keys(self, prefix: str) -> list[str]:
        self._need_listing()
        return super().keys(prefix)

    def put(self, *steps: Mapping[str, bytes], durable: bool = False) -> None:
        raise OSError(errno.EROFS, "a store can be read over HTTP, but not written")

    def delete(self, keys: Iterable[str], durable: bool = False) -> None:
        self.put()

    @cached_property
    def _listing(self) -> list[str]:
        """The root's names, if the server shows a directory page that has the store's files."""
        try:
            names = super().names()
        except OSError as error:
            if may_pass(error):
                raise
            return []
        return names if set(names) & set(_ROOT_FILES) else []

    def _need_listing(self) -> None:
        if not self._listing:
            raise OSError(errno.ENOTSUP, "the server does not list directories, which this needs")
