"""How long `summary`, `report` and `export` take on a large store, and their peak memory.

The store is simulated, with the paper's hierarchy, and is made first unless --store names one.
The baseline is the mean scores by plain xarray, which has to read the results. Times are
wall-clock seconds, start-up included.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scaling import write_job

PLAIN_XARRAY = """
import sys, xarray
result = xarray.open_zarr(sys.argv[1])
names = [name for name in result if name.endswith(("skill", "score", "error", "crps", "covered"))]
result[names].mean(result.status.dims[1:]).compute()
"""
# A child's peak memory counts its parent's at the fork, so each command starts from a small one.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def measure(name: str, *arguments: object, output: Path | None = None) -> float:
    started = time.perf_counter()
    command = [sys.executable, "-c", LAUNCHER, sys.executable, *map(str, arguments)]
    run = subprocess.run(command, capture_output=True, text=True)
    seconds = time.perf_counter() - started
    if run.returncode:
        sys.exit(run.stderr)
    cpu, peak = map(float, run.stdout.split())
    size = f"   file {output.stat().st_size / 1e6:,.2f} MB" if output else ""
    print(
        f"{name:24}{seconds:7.2f} s   CPU {cpu:6.2f} s   peak {peak / 1e6:4.0f} MB{size}",
        flush=True,
    )
    return seconds


def make_store(folder: Path, size: int) -> Path:
    config = write_job(folder / "job", size, samples=2)
    settings = {"methods": ["bottom_up", "exact"], "energy_betas": [2]}
    config.write_text(json.dumps(json.loads(config.read_text()) | settings))
    workers = str(min(os.cpu_count() or 1, 2))
    command = [sys.executable, "-m", "daskrecon", "run", str(config), "--workers", workers]
    subprocess.run(command, check=True)
    return config.with_name("result.zarr")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1_000_000, help="reconciliations")
    parser.add_argument("--store", help="a result store to use in place of a new one")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, ours = Path(name), ("-m", "daskrecon")
        store = arguments.store or make_store(folder, arguments.size)
        summary = measure("summary", *ours, "summary", store)
        baseline = measure("means by plain xarray", "-c", PLAIN_XARRAY, store)
        measure("summary --level 0", *ours, "summary", store, "--level", 0)
        page = folder / "report.html"
        measure("report", *ours, "report", store, "--output", page, output=page)
        for table in (folder / "all.parquet", folder / "all.csv"):
            measure(f"export {table.suffix}", *ours, "export", store, table, output=table)
            table.unlink()
    print(f"summary, intervals included, is {baseline / summary:.1f} times as fast as plain xarray")


if __name__ == "__main__":
    main()
