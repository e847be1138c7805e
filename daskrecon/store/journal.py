"""Changing several keys as one.

The store may hold the only copy of earlier nights' tables, and a day inserted in order moves
every later chunk. So new contents are staged first, and one small write, the journal, commits
them. Whoever finds a journal copies the staged keys into place, which is safe to repeat.
"""

import json
from collections.abc import Iterable, Iterator
from itertools import islice

from daskrecon.runtime.filesystems import storage_error
from daskrecon.store.arrays import to_json
from daskrecon.store.folder import JOB, SCRATCH, Folder
from daskrecon.store.lock import Lock

JOURNAL = f"{JOB}/journal.json"
STAGED = f"{JOB}/staged"
BATCH_KEYS = 64
BATCH_BYTES = 32_000_000

Objects = Iterable[tuple[str, bytes]]


class Transaction:
    def __init__(self, lock: Lock) -> None:
        self.lock, self.folder = lock, lock.folder
        self.changed: list[str] = []
        self.removed: list[str] = []

    def stage(self, objects: Objects, replacing: str | None = None) -> None:
        """Stage what differs from the store. Other keys under the prefix `replacing` will go."""
        others = set(self.folder.keys(replacing)) if replacing else set()
        for batch in batches(objects):
            others -= batch.keys()
            present = self.folder.get_many(batch)
            differing = [key for key in batch if batch[key] != present[key]]
            if differing:
                self.lock.check()
                self.folder.put({f"{STAGED}/{key}": batch[key] for key in differing}, durable=True)
                self.changed += differing
        self.removed += sorted(others)

    def commit(self) -> None:
        """Commit the change. Keys are put in place in the order in which they were staged."""
        if self.changed or self.removed:
            self.lock.check()
            entries = {"put": self.changed, "delete": self.removed}
            self.folder.put({JOURNAL: to_json(entries)}, durable=True)
            finish(self.lock)


def is_pending(folder: Folder) -> bool:
    return folder.get(JOURNAL) is not None


def as_committed(folder: Folder) -> Folder:
    """The store for reading, as it will be once a pending journal is carried out."""
    try:
        journal = folder.get(JOURNAL)
    except OSError as error:  # this is a reader's first request, where wrong credentials show
        raise storage_error(error, f"{folder}: cannot be read") from None
    return folder if journal is None else Committed(folder, json.loads(journal))


class Committed(Folder):
    def __init__(self, folder: Folder, entries: dict[str, list[str]]) -> None:
        self.address, self.storage_options = folder.address, folder.storage_options
        self._folder, self._staged, self._gone = folder, {*entries["put"]}, {*entries["delete"]}

    def get(self, key: str) -> bytes | None:
        # A staged key is removed only after it has been copied into place.
        staged = self._folder.get(f"{STAGED}/{key}") if key in self._staged else None
        return staged or (None if key in self._gone else self._folder.get(key))

    def get_many(self, keys: Iterable[str]) -> dict[str, bytes | None]:
        keys = list(keys)
        found = self._folder.get_many(set(keys) - self._staged - self._gone)
        return {key: found[key] if key in found else self.get(key) for key in keys}

    def names(self, prefix: str = "") -> list[str]:
        return self._folder.names(prefix)

    def keys(self, prefix: str) -> list[str]:
        coming = {key for key in self._staged if key.startswith(f"{prefix}/")}
        return sorted({*self._folder.keys(prefix), *coming} - self._gone)


def finish(lock: Lock) -> None:
    """Carry out a committed transaction, and drop whatever was staged without one."""
    folder = lock.folder
    if (journal := folder.get(JOURNAL)) is not None:
        entries = json.loads(journal)
        for batch in batches(_staged(folder, entries["put"])):
            lock.check()
            folder.put(*({key: content} for key, content in batch.items()), durable=True)
        folder.delete(entries["delete"], durable=True)
        folder.delete([JOURNAL], durable=True)
    folder.delete_tree(STAGED)


def remove_scratch(folder: Folder) -> None:
    """Drop the half-written files of a run that was killed."""
    folder.delete(folder.keys(SCRATCH))


def put(lock: Lock, objects: Objects, durable: bool = False) -> None:
    """Write objects in place, with no transaction."""
    for batch in batches(objects):
        lock.check()
        lock.folder.put(batch, durable=durable)


def batches(objects: Objects) -> Iterator[dict[str, bytes]]:
    """Group objects into batches that are large enough to hide latency, yet fit in memory."""
    remaining = iter(objects)
    while True:
        batch, size = {}, 0
        for key, content in islice(remaining, BATCH_KEYS):
            batch[key] = content
            size += len(content)
            if size > BATCH_BYTES:
                break
        if not batch:
            return
        yield batch


def _staged(folder: Folder, keys: list[str]) -> Objects:
    for key in keys:
        content = folder.get(f"{STAGED}/{key}")
        if content is None:
            raise FileNotFoundError(f"{STAGED}/{key}, which the journal names, is missing")
        yield key, content
