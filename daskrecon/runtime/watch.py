"""Lets a background thread stop a run that is waiting, as for tasks or for storage."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

POLL_SECONDS = 0.5

_checks: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("checks", default=())


@contextmanager
def watching(check: Callable[[], None]) -> Iterator[None]:
    """Have this thread's long waits call `check`, which raises an error to end them."""
    token = _checks.set((*_checks.get(), check))
    try:
        yield
    finally:
        _checks.reset(token)


def poll() -> None:
    """Call this about once a second while waiting."""
    for check in _checks.get():
        check()


def watched(step: Callable[[], Result]) -> Result:
    """Run a step that may hang, and abandon it if a check raises meanwhile."""
    if not _checks.get():
        return step()
    poll()
    outcome = attempt(step, POLL_SECONDS)
    while not outcome.done():
        poll()
        wait([outcome], POLL_SECONDS)
    return outcome.result()


def attempt(step: Callable[[], Any], seconds: float) -> Future[Any]:
    """Run a step in a thread, and wait this long. The future is not done if the time ran out."""
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(step())
        except BaseException as error:  # includes CancelledError, from a cluster that is closed
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()  # an executor would be joined at exit
    wait([outcome], seconds)
    return outcome
