"""The command line, sent SIGKILL as soon as it has written a given key of the store."""

import multiprocessing
import os
import signal
from pathlib import Path

from daskrecon.cli import main
from daskrecon.job.sharing import ROWS
from daskrecon.tables import workers


def run_until(key, *arguments):
    """Return the exit code. The cluster's fork server has done the imports, which saves time.

    With the key ROWS the workers read the tables, and it is killed once they have put rows aside.
    """
    context = multiprocessing.get_context("forkserver")
    process = context.Process(target=_run, args=(key, list(map(str, arguments))))
    process.start()
    process.join()
    return process.exitcode


def _die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def _run(key, arguments):
    rename = Path.replace

    def rename_and_die(source, target):
        rename(source, target)
        if str(target).endswith(f".zarr/{key}"):
            _die()

    Path.replace = rename_and_die
    if key == ROWS:
        workers.FEWEST_ROWS, workers.Workers._sharing_labels = 0, _die
    main(arguments)
