"""A time limit for calls into libraries that would wait for ever."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any


def attempt(step: Callable[[], Any], seconds: float) -> Future[Any]:
    """The step's outcome, which is not done if it took too long."""
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(step())
        except BaseException as error:  # closing a cluster cancels its start
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()  # an executor would be joined at exit
    wait([outcome], seconds)
    return outcome


def root_cause(error: BaseException) -> BaseException:
    while error.__cause__ is not None:
        error = error.__cause__
    return error
