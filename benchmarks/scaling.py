"""How the whole command scales with the reconciliations and with the workers.

It runs `daskrecon run` on simulated base stores of two sizes, ten times apart, and then on the
larger with one worker. The hierarchy is the paper's: five negative binomial sectors and a total.
Times are wall-clock seconds, start-up included. Memory is each process's peak resident size.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import xarray as xr

from daskrecon.engine.settings import Settings
from daskrecon.engine.warmup import compile_kernels

SECTORS = ["FIN", "ICT", "MFG", "ENG", "TRD"]
DAYS = 1000


class Measured(NamedTuple):
    seconds: float
    client_mb: float
    worker_mb: float


def write_job(folder: Path, reconciliations: int, samples: int) -> Path:
    rng = np.random.default_rng(0)
    shape = DAYS, reconciliations // DAYS, len(SECTORS)
    mu = rng.lognormal(-1.5, 0.8, shape)
    actual = rng.poisson(mu * rng.gamma(2, 0.5, shape)).astype(float)
    dims = "time", "store", "series"
    base = xr.Dataset(
        {
            "mu": (dims, np.dstack([mu.sum(-1) * rng.lognormal(0, 0.2, shape[:2]), mu])),
            "size": 2.0,
            "actual": (dims, np.dstack([actual.sum(-1), actual])),
        },
        {"time": range(DAYS), "store": range(shape[1]), "series": ["ALL", *SECTORS]},
    )
    folder.mkdir()
    encoding = {name: {"chunks": (50, 100, 6)} for name in ("mu", "actual")}
    with warnings.catch_warnings(action="ignore"):
        base.assign_coords(family="nbinom").to_zarr(folder / "base.zarr", encoding=encoding)
    (folder / "edges.csv").write_text("parent,child\n" + "".join(f"ALL,{s}\n" for s in SECTORS))
    config = {"forecasts": "base.zarr", "hierarchy": "edges.csv", "output": "result.zarr"}
    (folder / "job.yaml").write_text(json.dumps({**config, "samples": samples}))
    return folder / "job.yaml"


def measure(config: Path, workers: int, *flags: str) -> Measured:
    command = [sys.executable, "-m", "daskrecon", "run", config, "--workers", str(workers), *flags]
    peaks: dict[int, int] = {}
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        client = psutil.Popen(command, stderr=log)
        while client.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for process in (client, *client.children(recursive=True)):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), peak_bytes(process))
            time.sleep(0.1)
        seconds = time.perf_counter() - started
        if client.returncode:
            log.seek(0)
            sys.exit(log.read())
    return Measured(seconds, peaks.pop(client.pid) / 1e6, max(peaks.values(), default=0) / 1e6)


def peak_bytes(process: psutil.Process) -> int:
    """Linux keeps the true peak. Elsewhere it is sampled."""
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def show(name: str, run: Measured) -> Measured:
    memory = f"client {run.client_mb:4.0f} MB, worker {run.worker_mb:4.0f} MB"
    print(f"{name:38}{run.seconds:7.1f} s   {memory}", flush=True)
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1_000_000, help="reconciliations, at most")
    parser.add_argument("--samples", type=int, default=10_000)
    arguments = parser.parse_args()
    sizes = arguments.size // 10, arguments.size
    compile_kernels(Settings())
    with tempfile.TemporaryDirectory() as folder:
        jobs = [write_job(Path(folder, str(size)), size, arguments.samples) for size in sizes]
        small = show(f"{sizes[0]:>9,} on two workers", measure(jobs[0], 2))
        large = show(f"{sizes[1]:>9,} on two workers", measure(jobs[1], 2))
        show(f"{sizes[1]:>9,} again, with nothing to do", measure(jobs[1], 2))
        alone = show(f"{sizes[1]:>9,} on one worker", measure(jobs[1], 1, "--overwrite"))
    time_grew, client_grew, worker_grew = (b / a for a, b in zip(small, large, strict=True))
    print(f"Ten times the work takes {time_grew:.1f} times as long")
    print(f"The client's memory grows {client_grew:.2f} times, a worker's {worker_grew:.2f} times")
    print(f"Two workers are {alone.seconds / large.seconds:.2f} times as fast as one")


if __name__ == "__main__":
    main()
