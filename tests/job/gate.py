"""A Dask preload that lets a test hold a run half way, whatever the machine's speed.

While STORE.gate exists, a worker waits before it writes any block from the third on.
"""

import os
import time
from pathlib import Path


def dask_setup(worker):
    from daskrecon.store.blocks import Blocks

    write = Blocks.write

    def gated(self, index, *arguments):
        gate = Path(f"{self.folder.address}.gate")
        if index[0] >= 2 and gate.exists():
            Path(f"{self.folder.address}.waiting.{os.getpid()}").touch()
            while gate.exists():
                time.sleep(0.02)
        return write(self, index, *arguments)

    Blocks.write = gated
