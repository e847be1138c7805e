"""Time the methods for counts on real data, on one core, with the default scores.

The unit is one day of the plain sampler of market.py, timed just before each row. Times are CPU
times of `reconcile` in memory, so they include the base forecasts' own scores.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from common import one_core, parser
from market import plain_sampler

import daskrecon as dr


def cpu_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def load(folder: Path, *tables: object) -> tuple[xr.Dataset, dr.Hierarchy]:
    edges = pd.read_csv(folder / "hierarchy.csv", dtype=str)
    return dr.read_forecasts(*tables), dr.Hierarchy.from_edges(edges)


def retail(folder: Path, every: int) -> None:
    """Each day alone, as the median is wanted."""
    levels = yaml.safe_load((folder / "job.yaml").read_text())["hierarchy"]["levels"]
    hierarchy = dr.Hierarchy.from_keys(pd.read_csv(folder / "keys.csv", dtype=str), levels)
    base = dr.read_forecasts(folder / "forecasts.csv.gz", folder / "actuals.csv.gz", levels=levels)
    days = np.flatnonzero(base.mu.notnull().any("series"))[::every]
    for method, chosen in (("mcmc", days), ("importance", days[:: max(days.size // 5, 1)])):
        found = []
        for day in [chosen[0], *chosen]:  # the first run loads the kernels
            start = time.process_time()
            result = dr.reconcile(base.isel(time=[day]), hierarchy, methods=[method])
            found.append((time.process_time() - start, result.ess[1, 0], result.status[1, 0] != 1))
        seconds, ess, flagged = np.array(found[1:], float).T
        print(
            f"retail, {method}, {chosen.size} days: median {np.median(seconds):.2f} s (longest "
            f"{seconds.max():.2f}), median ESS {np.median(ess):.0f} (least {ess.min():.0f}), "
            f"{flagged.sum():.0f} flagged"
        )


def main() -> None:
    options = parser(__doc__, data=True)
    options.add_argument("--every", type=int, default=1, help="take every n-th week and day")
    arguments = options.parse_args()
    data, repeats = arguments.data, arguments.repeats
    warnings.simplefilter("ignore", dr.DaskreconWarning)
    market, sectors = load(data / "market", data / "market" / "forecasts.csv")
    market = market.sel(series=list(sectors.series)).isel(time=slice(None, None, 350))

    def show(name: str, base: xr.Dataset, hierarchy: dr.Hierarchy, method: object) -> None:
        work = partial(dr.reconcile, base, hierarchy, methods=[method])
        rows = int((work().status[1] == 1).sum())
        unit = cpu_time(partial(plain_sampler, market), repeats) / market.sizes["time"]
        seconds = cpu_time(work, repeats) / rows
        print(f"{name}: {1e3 * seconds:.1f} ms, {seconds / unit:.2f} units of {1e3 * unit:.0f} ms")

    with one_core():
        folder = data / "flu"
        flu, states = load(folder, folder / "forecasts.csv.gz", folder / "actuals.csv")
        for method in ("exact", "top_down"):
            show(
                f"flu, {method}", flu.isel(time=slice(None, None, arguments.every)), states, method
            )

        folder = data / "m5"
        forecasts = [folder / "forecasts_upper.csv", folder / "forecasts_items.csv.gz"]
        day, store = load(folder, forecasts, folder / "actuals.csv", folder / "residuals.csv.gz")
        importance = {"name": "importance", "scale": "residuals"}
        show("m5, importance, one day", day, store, importance)
        days = day.isel(time=[0] * 10).assign_coords(time=np.arange(10))
        show(
            "m5, importance, each of ten days",
            days.drop_vars("origin", errors="ignore"),
            store,
            importance,
        )

        retail(data / "retail", arguments.every)


if __name__ == "__main__":
    main()
