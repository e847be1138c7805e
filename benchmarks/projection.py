"""Time `projection` on simulated counts in the shape of all of M5, and beside a peer.

M5 has 3,049 items in 10 stores, and 42,840 series in its 12 crossed levels. The unit is one day of
the plain sampler in market.py, timed in the same run. Every run has the default scores, and 2,000
draws but for the parts `counts` and `gaussians`. Those are jobs of one horizon with the default
draws, on 1,000,000 and 200,000 series in nested levels. The peer is hierarchicalforecast's
bootstrap, which scores nothing.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from common import best_time, one_core, parser, peak_megabytes
from market import plain_sampler

import daskrecon as dr

DRAWS, ITEMS = 2000, 3049
METHOD = {"name": "projection", "draws": DRAWS}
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


def whole_job(
    items: int, horizons: int, method: object, gaussian: bool = False
) -> tuple[float, str]:
    """The command on two workers, from Parquet to a store."""
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # which gives its memory back
            pool.submit(write_job, Path(folder), items, horizons, method, gaussian).result()
        return run_job(Path(folder))


def write_job(folder: Path, items: int, horizons: int, method: object, gaussian: bool) -> None:
    levels = LEVELS if horizons > 1 else NESTED
    base = simulate(items, horizons, levels=levels)[0]
    if gaussian:
        base["sigma"] = np.sqrt(base.mu + base.mu**2 / base["size"])
        base = base.drop_vars(["size", "family"])
    base.to_dataframe(["time", "series"]).reset_index().to_parquet(folder / "forecasts.parquet")
    m5_keys(items).to_parquet(folder / "keys.parquet")
    job = {
        "forecasts": "forecasts.parquet",
        "hierarchy": {"keys": "keys.parquet", "levels": levels},
        "methods": [method],
        "output": "result.zarr",
    }
    (folder / "job.yaml").write_text(yaml.safe_dump(job))


def run_job(folder: Path) -> tuple[float, str]:
    import psutil

    command = [sys.executable, "-m", "daskrecon", "run", str(folder / "job.yaml"), "--workers", "2"]
    start, client, worker, peak, cpu = time.perf_counter(), 0, 0, 0, {}
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            sizes = [member.memory_info().rss / 2**20 for member in family]
            client, worker = max(client, sizes[0]), max([worker, *sizes[1:]])
            peak = max(peak, sum(sizes))
            cpu |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
        time.sleep(0.2)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    memory = f"the client {client:.0f} MB, a worker {worker:.0f} MB, all {peak:.0f} MB"
    return time.perf_counter() - start, f"{sum(cpu.values()):.0f} s of CPU, {memory}"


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
    parts = ["sizes", "job", "counts", "gaussians", "peer"]
    options.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options.add_argument("--scale", type=float, default=1, help="of the jobs' numbers of series")
    arguments = options.parse_args()
    market = dr.read_forecasts(arguments.data / "market" / "forecasts.csv")
    days = market.sortby(-market.mu.mean("time")).isel(time=slice(None, None, 100))
    with one_core():
        unit = best_time(partial(plain_sampler, days), 1) / days.sizes["time"]
    print(f"the unit: {1e3 * unit:.0f} ms")
    if "sizes" in arguments.parts:
        for items in (ITEMS // 10, ITEMS, 10 * ITEMS):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                repeats = arguments.repeats if items <= ITEMS else 1
                seconds, peak = pool.submit(one_horizon, items, repeats).result()
            print(f"{items:,} items: {seconds:.2f} s, {seconds / unit:.1f} units, {peak:.0f} MB")
    jobs = {
        "job": (ITEMS, 28, METHOD),
        "counts": (100_000, 1, "projection"),
        "gaussians": (20_000, 1, "projection", True),
    }
    for part in filter(jobs.__contains__, arguments.parts):
        items = int(jobs[part][0] * arguments.scale)
        seconds, used = whole_job(items, *jobs[part][1:])
        size = f"{10 * items:,} bottoms × {jobs[part][1]} horizon(s)"
        print(f"{part}, {size}: {seconds:.0f} s, {seconds / unit:.0f} units, {used}", flush=True)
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
