"""A bar on a terminal, and plain log lines elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from threading import Event, Thread

log = logging.getLogger("daskrecon")

SECONDS_BETWEEN_LINES = 10
SECONDS_BETWEEN_COUNTS = 4


@contextmanager
def progress(title: str, total: int, quiet: bool = False) -> Iterator[Callable[[], None]]:
    """Yield what to call after each block. A `quiet` step says nothing unless it takes long."""
    if _on_a_terminal():
        with _bar(title, total, quiet) as advance:
            yield advance
    else:
        yield _Lines(title, total, quiet).advance


@contextmanager
def counting(title: str, count: Callable[[], int]) -> Iterator[None]:
    """Show a count that rises to no known end. Nothing is shown while it is 0."""
    over = Event()

    def watch(show: Callable[[str], object], seconds: float) -> None:
        while not over.wait(seconds):
            if done := count():
                show(f"{title}: {done:,} done")

    with ExitStack() as stack:
        if _on_a_terminal():
            from rich.console import Console
            from rich.live import Live

            line = Live(console=Console(stderr=True), transient=True, redirect_stdout=False)
            watcher = Thread(target=watch, args=(stack.enter_context(line).update, 0.25))
        else:
            watcher = Thread(target=watch, args=(log.info, SECONDS_BETWEEN_COUNTS))
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(over.set)
        yield


def _on_a_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def _bar(title: str, total: int, quiet: bool) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = title, BarColumn(), MofNCompleteColumn(), "blocks", TimeRemainingColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=quiet, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield lambda: bar.advance(task)


class _Lines:
    def __init__(self, title: str, total: int, quiet: bool) -> None:
        self.title, self.total, self.quiet = title, total, quiet
        self.done = 0
        self.started = self.said = time.monotonic()

    def advance(self) -> None:
        self.done += 1
        now, left = time.monotonic(), self.total - self.done
        if now - self.said < SECONDS_BETWEEN_LINES and (left or self.quiet):
            return
        self.said = now
        remaining = timedelta(seconds=round((now - self.started) * left / self.done))
        outlook = f", about {remaining} left" if left else ""
        log.info(f"{self.title}: {self.done:,} of {self.total:,} blocks{outlook}")
