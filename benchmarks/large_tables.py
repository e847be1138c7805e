"""Memory and time of jobs on large simulated tables, each in a fresh process with two workers.

`history` stores a Parquet file for each origin, of 14 horizons, and then ten times as many.
`horizons` reconciles one origin of 365 horizons. `series` stores one time of very many series.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import yaml
from common import parser


def simulate(folder: Path, n_series: int, origins: int, horizons: int) -> None:
    """Shops of 100 items under one total."""
    items = np.arange(n_series * 100 // 101 - 1)
    shops = [f"shop_{shop}" for shop in range(items[-1] // 100 + 1)]
    names = np.array(["total", *shops, *(f"item_{item}" for item in items)], object)
    parents = [*["total"] * len(shops), *names[1 + items // 100]]
    pd.DataFrame({"parent": parents, "child": names[1:]}).to_parquet(folder / "hierarchy.parquet")
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=origins + horizons)
    for origin in range(origins):
        mu = rng.gamma(2, 3, (horizons, items.size))
        sums = np.add.reduceat(mu, items[::100], axis=1)
        mu = np.hstack([sums.sum(axis=1, keepdims=True), sums, mu])
        rows = {
            "origin": days[origin],
            "time": days[origin + 1 : origin + 1 + horizons].repeat(names.size),
            "series": np.tile(names, horizons),
            "mu": mu.ravel() * rng.normal(1, 0.01, mu.size),
            "sigma": np.sqrt(mu.ravel()),
        }
        pd.DataFrame(rows).to_parquet(folder / f"origin_{origin}.parquet")


def measure(command: str, n_series: int, origins: int, horizons: int) -> np.ndarray:
    """Seconds, CPU seconds, and the peak megabytes of the client and of any other process."""
    with tempfile.TemporaryDirectory() as folder:
        simulate(Path(folder), n_series, origins, horizons)
        config = {
            "forecasts": "origin_*.parquet",
            "hierarchy": "hierarchy.parquet",
            "dimensions": ["horizon"],
            "methods": ["gaussian"],
            "cluster": {"kind": "local", "workers": 2},
        }
        Path(folder, "job.yaml").write_text(yaml.safe_dump(config))
        start, peaks, seconds = time.perf_counter(), {}, {}
        client = psutil.Popen(
            [sys.executable, "-m", "daskrecon", command, "job.yaml", "--output", "out.zarr"],
            cwd=folder,
            stdout=subprocess.DEVNULL,
        )
        while client.poll() is None:
            with suppress(psutil.NoSuchProcess, OSError, IndexError):
                for process in (client, *client.children(recursive=True)):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process.pid] = int(status.split("VmHWM:")[1].split()[0]) / 1024
                    seconds[process.pid] = sum(process.cpu_times()[:2])
            time.sleep(0.1)
        if client.returncode:
            sys.exit(client.returncode)
        own, elapsed = peaks.pop(client.pid), time.perf_counter() - start
    figures = np.array([elapsed, sum(seconds.values()), own, max(peaks.values(), default=0)])
    print(
        f"{command} {n_series:,} series × {origins} origins × {horizons} horizons: "
        "{:.1f} s, {:.1f} s of CPU, client {:,.0f} MB, worker {:,.0f} MB".format(*figures)
    )
    return figures


def main() -> None:
    options = parser(__doc__, repeats=False)
    options.add_argument("--only", choices=["history", "horizons", "series"])
    options.add_argument("--scale", type=float, default=1, help="multiplies the series")
    options.add_argument(
        "--command", choices=["prepare", "run"], default="prepare", help="history's"
    )
    given = options.parse_args()
    if given.only in (None, "history"):
        short, long = (
            measure(given.command, round(10_000 * given.scale), n, 14) for n in (20, 200)
        )
        ratios = "time {:.1f}, CPU {:.1f}, client {:.2f}, worker {:.2f}".format(*long / short)
        print(f"Ten times the history: {ratios}")
    if given.only in (None, "horizons"):
        measure("run", round(4_000 * given.scale), 1, 365)
    if given.only in (None, "series"):
        measure("prepare", round(1_000_000 * given.scale), 1, 1)


if __name__ == "__main__":
    main()
