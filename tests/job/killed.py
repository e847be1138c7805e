"""The command line, sent SIGKILL as soon as it has written a key that matches a pattern.

Usage: python -m tests.job.killed PATTERN ARGUMENTS...
"""

import os
import signal
import sys
from fnmatch import fnmatch
from pathlib import Path

from daskrecon.cli import main

if __name__ == "__main__":
    pattern, rename = sys.argv.pop(1), Path.replace

    def rename_and_die(source, target):
        rename(source, target)
        if fnmatch(str(target), f"*.zarr/{pattern}"):
            os.kill(os.getpid(), signal.SIGKILL)

    Path.replace = rename_and_die
    main()
