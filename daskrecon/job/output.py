"""The result store that a run writes to, and the lock on it."""

from contextlib import ExitStack
from types import TracebackType

from daskrecon.config.job_config import TABLES, Config
from daskrecon.errors import InputError, JobError
from daskrecon.runtime.filesystems import cause, is_storage_fault
from daskrecon.store.folder import open_folder
from daskrecon.store.lock import Lock, hold
from daskrecon.store.root import Root, read_root


class Output:
    """On entry it locks a store that exists. A new one is not touched until `lock` is called."""

    def __init__(self, config: Config, kind: str) -> None:
        if config.output is None:
            raise InputError("output: say where the store goes, with this key or with --output.")
        self.folder, self.kind = open_folder(config.output, config.storage_options), kind
        source = config.hierarchy
        hierarchy = (source.path or source.keys or source.constraints) if source else None
        paths = [*(path for role in TABLES for path in config.tables(role)), hierarchy]
        self.root = read_root(self.folder, kind)
        for path in filter(None, (*paths, config.base_store)):
            if self.folder.holds(path):
                raise InputError(f"{self.folder}: holds this run's own input. Give another output.")
        base = config.base_store and open_folder(config.base_store, config.storage_options)
        if base and base.holds(self.folder.address):
            raise InputError(f"{self.folder}: lies inside the base store. Give another output.")
        self._stack = ExitStack()
        self._lock: Lock | None = None

    def __enter__(self) -> "Output":
        with self._stack:
            if self.root is not None:
                self.lock()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._stack.close()
        if error and is_storage_fault(error):
            raise JobError(
                f"{self.folder}: the run stopped, as storage failed: {cause(error)}. Finished work "
                "is kept. Remove the cause, and run the same command to resume."
            ) from error

    def lock(self) -> Lock:
        if self._lock is None:
            was_there = self.root is not None
            self._lock = self._stack.enter_context(hold(self.folder))
            if self.reread() is not None and not was_there:
                raise JobError(f"{self.folder}: another run has just made it. Run this one again.")
        return self._lock

    def reread(self) -> Root | None:
        self.root = read_root(self.folder, self.kind)
        return self.root
