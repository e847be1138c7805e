"""Time the reader on a simulated clean CSV, beside pyarrow parsing it and encoding its keys.

The reader also checks every row and builds the labelled arrays. Each figure is the best of
`--repeats`, and both sides use all cores. The peak memory is that of a fresh process.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from daskrecon import read_forecasts

N_SERIES = 2000


def simulate(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    names = pa.array([f"store_{i // 100}/item_{i % 100}" for i in range(N_SERIES)])
    with path.open("wb") as file:
        file.write(b"time,series,family,mu,size\n")
        for start in range(0, rows, 10**6):
            day, series = np.divmod(np.arange(start, min(start + 10**6, rows)), N_SERIES)
            columns = {
                "time": np.datetime64("2000-01-01") + day,
                "series": names.take(series),
                "family": pa.repeat("nbinom", day.size),
                "mu": rng.gamma(2, 3, day.size),
                "size": rng.gamma(5, 1, day.size),
            }
            options = csv.WriteOptions(include_header=False, quoting_style="none")
            csv.write_csv(pa.table(columns), file, options)


def baseline(path: Path) -> object:
    table = csv.read_csv(path)
    return [table[key].dictionary_encode() for key in ("time", "series", "family")]


def best(read: Callable[[Path], object], path: Path, repeats: int) -> np.ndarray:
    """Elapsed and CPU seconds."""
    seconds = []
    for _ in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        read(path)
        seconds.append([time.perf_counter(), time.process_time()] - start)
    return np.min(seconds, axis=0)


def peak_megabytes(path: Path) -> float:
    code = "import sys, daskrecon; daskrecon.read_forecasts(sys.argv[1])"
    subprocess.run([sys.executable, "-c", code, path], check=True)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        paths = {
            rows: Path(folder, f"{rows}.csv") for rows in (arguments.rows // 10, arguments.rows)
        }
        for rows, path in paths.items():
            simulate(path, rows)
        # Before this process grows, since a child's peak starts from its parent's.
        peak = peak_megabytes(path)
        print("        rows     MB  pyarrow s  daskrecon s  ratio  in CPU")
        for rows, path in paths.items():
            theirs, ours = (
                best(read, path, arguments.repeats) for read in (baseline, read_forecasts)
            )
            elapsed, cpu = ours / theirs
            print(
                f"{rows:12,} {path.stat().st_size / 1e6:6.0f} {theirs[0]:10.2f} {ours[0]:12.2f} "
                f"{elapsed:6.2f} {cpu:7.2f}"
            )
    print(f"Peak memory for {rows:,} rows: {peak:,.0f} MB")


if __name__ == "__main__":
    main()
