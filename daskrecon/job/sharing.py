"""Sharing the reading of large tables among the workers, which pass rows on through the output.

The rows lie in a folder of their own until they are stored or refused. They are no part of the
store, so a run that is killed meanwhile has changed nothing, and the next run removes them.
"""

import logging
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import TYPE_CHECKING, Any

from daskrecon.cluster import check_visible, map_tasks
from daskrecon.core.errors import InputError, JobError
from daskrecon.store.folder import JOB
from daskrecon.store.lock import Lock

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("daskrecon")

ROWS = f"{JOB}/rows"


@dataclass(frozen=True)
class RowShelf:
    lock: Lock

    def put(self, name: str, content: bytes) -> None:
        self.lock.check()
        self.lock.folder.put({f"{ROWS}/{name}": content})

    def get(self, name: str, ranges: Sequence[tuple[int, int]]) -> bytes:
        content = self.lock.folder.get_ranges(f"{ROWS}/{name}", ranges)
        if len(content) != sum(stop - start for start, stop in ranges):
            raise OSError(f"{ROWS}/{name}, which this run wrote, was cut short")
        return content


class Sharing(ExitStack):
    """Until `start` is called, and if it fails, `map` is the built-in one and there is no shelf."""

    def __init__(self, client: Callable[[], "Client"], lock: Callable[[], Lock]) -> None:
        super().__init__()
        self._client, self._lock = client, lock
        self.shelf: RowShelf | None = None

    def start(self) -> None:
        client, lock = self._client(), self._lock()
        try:
            check_visible(client, f"the output {lock.folder}", lock.is_held)
        except JobError as error:
            log.info(f"The tables are read on this machine. {error}")
            return
        log.info("Reading the tables on the workers")
        lock.folder.delete_tree(ROWS)
        self.shelf = RowShelf(lock)
        self.callback(lock.folder.delete_tree, ROWS)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        if self.shelf is None:
            return map(function, items)
        return self.enter_context(closing(_in_order(self._client(), function, items)))


def _in_order(
    client: "Client", function: Callable[[Any], Any], items: Iterable[Any]
) -> Generator[Any, None, None]:
    is_wanted, early, turn = True, {}, 0
    numbered = takewhile(lambda _: is_wanted, enumerate(items))
    task = partial(_on_item, function)
    with closing(map_tasks(client, task, numbered, describe=_describe)) as results:
        try:
            for (number, _), result in results:
                early[number] = result
                while turn in early:
                    yield early.pop(turn)
                    turn += 1
        except GeneratorExit:  # a task that is left running could write after the rows are removed
            is_wanted = False
            with suppress(InputError, JobError):
                for _ in results:
                    pass


def _on_item(function: Callable[[Any], Any], numbered: tuple[int, Any]) -> Any:
    return function(numbered[1])


def _describe(numbered: tuple[int, Any]) -> str:
    return f"reading {getattr(numbered[1], 'name', 'a part of the tables')}"
