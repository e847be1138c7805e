"""Time `exact` on simulated stores of intermittent items, with the smaller as the baseline.

Items lie under departments of about 400, in three categories under one total. Times are for one
core and include scoring base. Each size runs in a fresh process, whose peak memory is shown.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import xarray as xr
from common import best_time, one_core, parser, peak_megabytes

import daskrecon as dr

DAYS = 5


def simulate(items: int) -> tuple[xr.Dataset, dr.Hierarchy]:
    rng, department = np.random.default_rng(0), np.arange(items) // 400
    keys = {"category": department % 3, "department": department, "item": np.arange(items)}
    hierarchy = dr.Hierarchy.from_keys(keys, [list(keys)[:depth] for depth in range(4)])
    rates, n_uppers = rng.lognormal(-0.8, 1, (DAYS, items)), len(hierarchy.uppers)
    mu = hierarchy.aggregate(rates)
    mu[:, :n_uppers] *= rng.normal(1, 0.05, (DAYS, n_uppers))
    variables = {
        "mu": (("time", "series"), mu),
        "size": ("series", np.r_[np.full(n_uppers, 200.0), rng.uniform(0.5, 3, items)]),
        "actual": (("time", "series"), hierarchy.aggregate(rng.poisson(rates))),
    }
    coords = {"time": range(DAYS), "series": list(hierarchy.series), "family": "nbinom"}
    return xr.Dataset(variables, coords), hierarchy


def measure(items: int, betas: list[int], repeats: int) -> tuple[float, float]:
    work = partial(dr.reconcile, *simulate(items), methods=["exact"], energy_betas=betas)
    assert (work().status == 1).all()
    with one_core():
        return best_time(work, repeats) / DAYS, peak_megabytes()


def main() -> None:
    repeats = parser(__doc__).parse_args().repeats
    for betas in ([2], [1, 2]):
        times = []
        for items in (3000, 30_000):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                seconds, peak = pool.submit(measure, items, betas, repeats).result()
            times.append(seconds)
            print(
                f"{items:,} items, energy_betas {betas}: {seconds:.3f} s a day, "
                f"{seconds / times[0]:.1f} times the smaller, {peak:.0f} MB"
            )


if __name__ == "__main__":
    main()
