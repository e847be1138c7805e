"""Running one function over many items, on a cluster that may change meanwhile."""

from __future__ import annotations

import logging
import math
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import count, islice
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, Generic, TypeVar
from uuid import uuid4

from daskrecon.cluster import checks, remote
from daskrecon.cluster.remote import Outcome
from daskrecon.core.errors import InputError, JobError

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")
Result = TypeVar("Result")

log = logging.getLogger("daskrecon")

ATTEMPTS = 3
FAILURES_IN_A_ROW = 100  # so many must share a cause, such as a full disk
FAILURES_NAMED = 5
# Bounds on the tasks that are submitted and unfinished. Each takes memory on the scheduler.
TASKS_PER_THREAD = 4
MOST_PER_THREAD = 64
MOST_IN_FLIGHT = 10_000
AUTOSCALER_SECONDS = 5  # Dask's default: an autoscaler asks for one thread for this much backlog
LARGE_BYTES = 32_000  # a larger function is sent once to each worker, not with each task
POLL_SECONDS = 1.0
FETCH_SECONDS = 30


def map_tasks(
    client: Client,
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    describe: Callable[[Item], str],
) -> Generator[tuple[Item, Result], None, None]:
    """Yield (item, function(item)) as tasks finish, drawing on `items` only as needed.

    A task's InputError is raised at once. Items that keep failing are named in one JobError
    after the others have finished. Closing the generator cancels what is pending.
    """
    window: _Window[Item] = _Window(client, function, describe)
    try:
        yield from window.run(iter(items))
    finally:
        window.cancel()


def tasks_in_flight(threads: int, task_seconds: float) -> int:
    """Enough backlog that an autoscaler asks for twice the threads that there are.

    With very short tasks the backlog stays small, since the client could not feed more workers.
    """
    least = TASKS_PER_THREAD * (threads + 1)
    if task_seconds * MOST_PER_THREAD < AUTOSCALER_SECONDS:
        return least
    per_thread = min(math.ceil(2 * AUTOSCALER_SECONDS / task_seconds), MOST_PER_THREAD)
    return max(least, min(per_thread * (threads + 1), MOST_IN_FLIGHT))


@contextmanager
def _no_size_warning() -> Iterator[None]:
    """Dask's advice on a large task is for whoever built it, so a user could not follow it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


@dataclass
class _Task(Generic[Item]):
    item: Item
    number: int = 0  # in order of submission
    failures: int = 0
    resubmissions: int = 0  # because its worker did not have the function yet
    alone: bool = False  # a worker died while holding it, so it now runs with no other task


class _Call:
    """Runs a task by being unpickled.

    A worker exits on a task that names a module it lacks, and one may join at any time. Sent
    as `pickle.loads` of this, the task merely fails there, and the scheduler imports nothing.
    """

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __reduce__(self) -> tuple[Callable[..., Outcome], tuple[Any, ...]]:
        return remote.run_task, self.arguments


class _Window(Generic[Item]):
    """The tasks in flight."""

    def __init__(
        self, client: Client, function: Callable[[Item], Any], describe: Callable[[Item], str]
    ) -> None:
        from distributed.protocol.pickle import dumps

        self.client, self.describe, self.dumps = client, describe, dumps
        self.function = remote.deflated(dumps(function))
        label = getattr(getattr(function, "func", function), "__name__", "task")
        self.name = f"{label.strip('_<>')}-{uuid4().hex}"
        self.numbers = count()
        self.pending: dict[Future, _Task[Item]] = {}
        self.finished: SimpleQueue[Future] = SimpleQueue()
        self.suspects: deque[_Task[Item]] = deque()  # tasks that may have killed a worker
        self.sent_function_at: dict[str, int] = {}
        self.failed: list[tuple[str, str]] = []
        self.checked: set[str] = set()
        self.failures_in_a_row = 0
        self.size = 0
        self.recent_seconds: deque[float] = deque(maxlen=50)
        self.polled = float("-inf")
        self.saw_workers = time.monotonic()

    def run(self, items: Iterator[Item]) -> Iterator[tuple[Item, Any]]:
        while self.failures_in_a_row < FAILURES_IN_A_ROW:
            self._watch_cluster()
            room = 0 if self.suspects else max(self.size - len(self.pending), 0)
            for item in islice(items, room):
                self._submit(_Task(item))
            if not self.pending:
                if not self.suspects:
                    break
                self._submit(self.suspects[0])  # nothing new starts until it has ended
            yield from self._collect_one()
        if self.failed:
            raise JobError(self._failure_message())

    def cancel(self) -> None:
        for future in self.pending:
            future.release()
        self.pending.clear()

    def _watch_cluster(self) -> None:
        now = time.monotonic()
        if now - self.polled < POLL_SECONDS:
            return
        threads = sum(checks.running_threads(self.client).values())
        task_seconds = sum(self.recent_seconds) / max(len(self.recent_seconds), 1)
        self.size, self.polled = tasks_in_flight(threads, task_seconds), now
        if threads:
            self.saw_workers = now
        elif now - self.saw_workers > checks.wait_seconds(self.client):
            raise JobError(
                f"No workers have taken tasks for {checks.wait_seconds(self.client):g} s: they "
                "have left, or are out of memory. Finished work is kept. Start workers or raise "
                "cluster.timeout, and run the same command to resume."
            )

    def _submit(self, task: _Task[Item]) -> None:
        task.number = next(self.numbers)
        # A task that kills its workers only ever meets new ones, so it must carry the function.
        attach_large = task.resubmissions > 1
        attached = self.function if len(self.function) <= LARGE_BYTES or attach_large else None
        call = pickle.dumps(_Call(remote.build(), self.name, attached, self.dumps(task.item)))
        with checks.talking_to(self.client), _no_size_warning() if attach_large else nullcontext():
            future = self.client.submit(pickle.loads, call, key=(self.name, task.number))
        self.pending[future] = task
        future.add_done_callback(self.finished.put)

    def _collect_one(self) -> Iterator[tuple[Item, Any]]:
        try:
            future = self.finished.get(timeout=POLL_SECONDS)
        except Empty:
            return
        outcome = self._fetch(future)
        if outcome is None:
            self.finished.put(future)
            return
        task = self.pending.pop(future)
        future.release()
        if self.suspects and task is self.suspects[0]:
            self.suspects.popleft()
        if isinstance(outcome, Exception):
            self._handle_dask_error(task, outcome)
        elif outcome.kind == "done":
            self.failures_in_a_row = 0
            self.recent_seconds.append(outcome.seconds)
            yield task.item, outcome.value
        elif outcome.kind == "bad_input":
            raise InputError(outcome.value)
        elif outcome.kind == "function_needed":
            self._send_function(task, outcome.value)
        else:
            log.debug("%s failed:\n%s", self.describe(task.item), outcome.details)
            self._retry(task, outcome.value)

    def _fetch(self, future: Future) -> Outcome | Exception | None:
        """None if the result was lost with its worker, and is being computed again."""
        if future.status in ("lost", "pending"):
            time.sleep(0.01)
            return None
        try:
            return future.result(timeout=FETCH_SECONDS)
        except TimeoutError:
            return None
        except Exception as error:
            return error

    def _handle_dask_error(self, task: _Task[Item], error: Exception) -> None:
        from distributed import KilledWorker

        checks.running_threads(self.client)  # raises if the scheduler is the cause
        if not isinstance(error, KilledWorker):
            self._retry(task, remote.cause(error))
        elif task.alone:
            self._give_up(task, "it kills its worker, perhaps by running out of memory")
        else:
            # Dask blames every task that was on a worker when it died, so try each by itself.
            task.alone = True
            self.suspects.append(task)

    def _send_function(self, task: _Task[Item], worker: str) -> None:
        # Tasks submitted before the worker got the function also ask for it. Send it only once.
        if task.number > self.sent_function_at.get(worker, -1):
            answers = checks.ask_workers(
                self.client, remote.keep_function, self.name, self.function, workers=[worker]
            )
            if why := answers.get(worker):
                raise JobError(
                    f"The worker {worker} cannot load the job ({why}). "
                    "Install the same packages on every worker, and restart them."
                )
            self.sent_function_at[worker] = next(self.numbers)
        task.resubmissions += 1
        self._submit(task)

    def _retry(self, task: _Task[Item], cause: str) -> None:
        task.failures += 1
        checks.check_newcomers(self.client, self.checked)
        if task.failures < ATTEMPTS:
            self._submit(task)
        else:
            self._give_up(task, cause)

    def _give_up(self, task: _Task[Item], cause: str) -> None:
        self.failed.append((self.describe(task.item), cause))
        self.failures_in_a_row += 1

    def _failure_message(self) -> str:
        lines = [f"  {name}: {cause}" for name, cause in self.failed[:FAILURES_NAMED]]
        if len(self.failed) > FAILURES_NAMED:
            lines.append(f"  and {len(self.failed) - FAILURES_NAMED:,} more")
        stopped = ", so the run stopped" if self.failures_in_a_row >= FAILURES_IN_A_ROW else ""
        return "\n".join(
            [
                f"{len(self.failed):,} task(s) kept failing{stopped}:",
                *lines,
                "Finished work is kept. Remove the cause, and run the same command to resume.",
            ]
        )
