"""Time `projection` on simulated counts in the shape of all of M5, and beside a peer.

M5 has 3,049 items in 10 stores, and 42,840 series in its 12 crossed levels. The unit is one day of
the plain sampler in market.py, timed in the same run. Every run has the default scores, and every
job two workers. `--parts` chooses among:

    horizon     one horizon of M5's shape with 2,000 draws, on one core
    sizes       the same with a tenth of the items, and with ten times as many
    job         28 such horizons as a job
    counts      a job of 1,000,000 nested bottoms with the default draws, and reading its store
    gaussians   the same job with 200,000 Gaussians
    crossed     200,000 Gaussians in M5's crossed levels, which makes 280,000 series
    checks      a dry run with past_errors, on 10,000, 20,000 and 40,000 bottoms
    peer        hierarchicalforecast's bootstrap, which scores nothing
"""

import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter, sleep
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from common import best_time, one_core, parser, peak_megabytes
from market import plain_sampler

import daskrecon as dr
from daskrecon.cli.job import EXIT_FLAGGED

DRAWS, ITEMS = 2000, 3049
METHOD = {"name": "projection", "draws": DRAWS}
RUN = "run", "job.yaml", "--workers", "2"
PLACES, PRODUCTS = ["state", "store"], ["category", "department", "item"]
LEVELS = [PLACES[:places] + PRODUCTS[:products] for places in range(3) for products in range(4)]
NESTED = [(PLACES + PRODUCTS)[:depth] for depth in range(6)]


def m5_keys(items: int) -> pd.DataFrame:
    store, item = np.divmod(np.arange(10 * items), items)
    department = item % 7
    codes = store * 3 // 10, store, department * 3 // 7, department, item
    names = zip(PLACES + PRODUCTS, codes, strict=True)
    return pd.DataFrame({name: np.char.add(name, code.astype(str)) for name, code in names})


def simulate(
    items: int, horizons: int, residuals: int = 0, levels: list = LEVELS
) -> tuple[xr.Dataset, dr.Hierarchy]:
    """Intermittent sales of about one a day, with forecasts that are off by a tenth."""
    rng, hierarchy = np.random.default_rng(0), dr.Hierarchy.from_keys(m5_keys(items), levels)
    rate = rng.lognormal(-0.7, 1.3, len(hierarchy.bottoms))
    level = hierarchy.aggregate(rate)
    mu = level * rng.lognormal(0, 0.1, (horizons, level.size))
    sales = hierarchy.aggregate(rng.poisson(rate, (horizons + residuals, rate.size)))
    variables = {
        "mu": (("time", "series"), mu),
        "size": (("time", "series"), np.minimum(1 + np.sqrt(mu), 100)),
        "actual": (("time", "series"), sales[:horizons]),
    }
    if residuals:
        variables["residual"] = ("residual_time", "series"), sales[horizons:] - level
    coords = {"time": residuals + np.arange(horizons), "series": list(hierarchy.series)}
    return xr.Dataset(variables, coords | {"family": "nbinom"}), hierarchy


def one_horizon(items: int, repeats: int) -> tuple[float, float]:
    best_time(partial(dr.reconcile, *simulate(7, 1), methods=[METHOD]), 1)  # loads the kernels
    work = partial(dr.reconcile, *simulate(items, 1), methods=[METHOD])
    with one_core():
        return best_time(work, repeats), peak_megabytes()


class Job(NamedTuple):
    items: int
    times: int = 1
    levels: list = NESTED
    method: object = "projection"
    gaussian: bool = False
    residuals: str | None = None


JOBS = {
    "job": Job(ITEMS, 28, LEVELS, METHOD),
    "counts": Job(100_000),
    "gaussians": Job(20_000, gaussian=True),
    "crossed": Job(20_000, levels=LEVELS, gaussian=True),
}


@contextmanager
def job_folder(job: Job) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # which gives its memory back
            pool.submit(write_job, Path(folder), job).result()
        yield Path(folder)


def write_job(folder: Path, job: Job) -> None:
    base = simulate(job.items, job.times, levels=job.levels)[0]
    if job.gaussian:
        base["sigma"] = np.sqrt(base.mu + base.mu**2 / base["size"])
        base = base.drop_vars(["size", "family"])
    base.to_dataframe(["time", "series"]).reset_index().to_parquet(folder / "forecasts.parquet")
    m5_keys(job.items).to_parquet(folder / "keys.parquet")
    config = {
        "forecasts": "forecasts.parquet",
        "hierarchy": {"keys": "keys.parquet", "levels": job.levels},
        "methods": [job.method],
        "residuals": job.residuals,
        "output": "result.zarr",
    }
    (folder / "job.yaml").write_text(yaml.safe_dump(config))


class Usage(NamedTuple):
    """The lists have an entry for the client, and then one for each process that it started."""

    seconds: float
    cpu: list[float]
    megabytes: list[float]

    def describe(self, unit: float) -> str:
        names = ["client", "worker", "worker"]  # the other processes only start and watch these
        used = [*zip(self.cpu, self.megabytes, strict=True)]
        used[1:] = sorted(used[1:], reverse=True)
        each = (f"{n} {cpu:.1f} s, {mb:,.0f} MB" for n, (cpu, mb) in zip(names, used, strict=False))
        cpu = f"CPU {sum(self.cpu):.1f} s"
        return f"{self.seconds:.0f} s, {self.seconds / unit:,.0f} units; {cpu}; {'; '.join(each)}"


def command(folder: Path, *arguments: str, exits: tuple[int, ...] = (0,)) -> Usage:
    import psutil

    line, start, cpu, peaks = (
        [sys.executable, "-m", "daskrecon", *arguments],
        perf_counter(),
        {},
        {},
    )
    process = psutil.Popen(line, cwd=folder, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess, OSError):
            for member in [process, *process.children(recursive=True)]:
                status = Path(f"/proc/{member.pid}/status").read_text()
                if peak := re.search(r"VmHWM:\s*(\d+)", status):  # which no sampling can miss
                    cpu[member.pid] = sum(member.cpu_times()[:2])
                    peaks[member.pid] = int(peak[1]) / 1024
        sleep(0.1)
    if process.returncode not in exits:
        raise subprocess.CalledProcessError(process.returncode, line)
    return Usage(perf_counter() - start, [*cpu.values()], [*peaks.values()])


def read_store(folder: Path, unit: float) -> None:
    for name, *more in (["status"], ["summary"], ["check"], ["export", "out.parquet"]):
        exits = (0, EXIT_FLAGGED) if name == "check" else (0,)
        used = command(folder, name, "result.zarr", *more, exits=exits)
        print(f"  {name}: {used.describe(unit)}", flush=True)


def input_checks(scale: float, repeats: int, unit: float) -> None:
    """All three sizes are read on the workers, so their differences leave start-up out."""
    cpu = []
    for items in (int(size * scale) for size in (1000, 2000, 4000)):
        with job_folder(Job(items, 150, LEVELS, residuals="past_errors")) as folder:
            runs = [command(folder, *RUN, "--dry-run") for _ in range(repeats)]
        used = min(runs, key=lambda run: sum(run.cpu))
        cpu.append(sum(used.cpu))
        print(f"checks, {10 * items:,} bottoms × 150 times: {used.describe(unit)}", flush=True)
    growth = (cpu[2] - cpu[1]) / (cpu[1] - cpu[0])
    print(f"checks: the second doubling adds {growth:.1f} times the CPU of the first; 2 is linear")


def peer(base: xr.Dataset, hierarchy: dr.Hierarchy) -> partial:
    """Its method on arrays, since its `reconcile` always takes intervals from 200 draws."""
    from hierarchicalforecast.methods import MinTrace

    residuals = base.residual.values.T
    return partial(
        MinTrace("wls_struct").fit_predict,
        S=hierarchy.aggregate(np.eye(len(hierarchy.bottoms))).T,
        y_hat=base.mu.values.T,
        y_insample=residuals,
        y_hat_insample=np.zeros_like(residuals),
        level=[90],
        intervals_method="bootstrap",
        num_samples=DRAWS,
        seed=0,
    )


def main() -> None:
    options = parser(__doc__, data=True)
    parts = ["horizon", "sizes", *JOBS, "checks", "peer"]
    options.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options.add_argument("--scale", type=float, default=1, help="of the jobs' numbers of series")
    arguments = options.parse_args()
    market = dr.read_forecasts(arguments.data / "market" / "forecasts.csv")
    days = market.sortby(-market.mu.mean("time")).isel(time=slice(None, None, 100))
    with one_core():
        unit = best_time(partial(plain_sampler, days), 1) / days.sizes["time"]
    print(f"the unit: {1e3 * unit:.0f} ms")
    for items, part in ((ITEMS, "horizon"), (ITEMS // 10, "sizes"), (10 * ITEMS, "sizes")):
        if part in arguments.parts:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                repeats = arguments.repeats if items <= ITEMS else 1
                seconds, peak = pool.submit(one_horizon, items, repeats).result()
            print(f"{items:,} items: {seconds:.2f} s, {seconds / unit:.1f} units, {peak:.0f} MB")
    for part in filter(JOBS.__contains__, arguments.parts):
        job = JOBS[part]._replace(items=int(JOBS[part].items * arguments.scale))
        with job_folder(job) as folder:
            size = f"{10 * job.items:,} bottoms × {job.times} horizon(s)"
            print(f"{part}, {size}: {command(folder, *RUN).describe(unit)}", flush=True)
            if part == "counts":
                read_store(folder, unit)
    if "checks" in arguments.parts:
        input_checks(arguments.scale, arguments.repeats, unit)
    if "peer" in arguments.parts:
        base, hierarchy = simulate(ITEMS // 10, 7, residuals=100)
        work = partial(dr.reconcile, base, hierarchy, methods=[METHOD], energy_betas=[2])
        with one_core(), warnings.catch_warnings(action="ignore"):
            ours = best_time(work, arguments.repeats)
            peer(*simulate(7, 2, residuals=100))()  # so that it is warm too
            theirs = best_time(peer(base, hierarchy), 1)
        print(f"hierarchicalforecast {theirs:.1f} s, ours {ours:.2f} s: {theirs / ours:.0f} times")


if __name__ == "__main__":
    main()
