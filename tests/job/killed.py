"""The command line, sent SIGKILL as soon as it has written a given key of the store."""

import multiprocessing
import os
import signal
from pathlib import Path

from daskrecon.cli import main


def run_until(key, *arguments):
    """Return the exit code. The cluster's fork server has done the imports, which saves time."""
    context = multiprocessing.get_context("forkserver")
    process = context.Process(target=_run, args=(key, list(map(str, arguments))))
    process.start()
    process.join()
    return process.exitcode


def _run(key, arguments):
    rename = Path.replace

    def rename_and_die(source, target):
        rename(source, target)
        if str(target).endswith(f".zarr/{key}"):
            os.kill(os.getpid(), signal.SIGKILL)

    Path.replace = rename_and_die
    main(arguments)
