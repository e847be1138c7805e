"""Time shrunk MinT with 90% intervals beside hierarchicalforecast, on simulated Gaussians.

The hierarchy has the shape of an M5 store: 3,060 series, here with 28 horizons and 250 residuals.
Each side gets its own input in memory and all cores. Ours also scores the result. Then 100,000
series are reconciled in a fresh process, for their peak memory.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
import xarray as xr
from common import best_time, parser, peak_megabytes
from scipy.special import ndtri

import daskrecon as dr

RESIDUALS = 250
METHOD = {"name": "gaussian", "covariance": "shrink"}


def simulate(items: int, departments: int, horizons: int) -> tuple[xr.Dataset, dr.Hierarchy]:
    rng, department = np.random.default_rng(0), np.arange(items) % departments
    keys = {"category": department % 3, "department": department, "item": np.arange(items)}
    hierarchy = dr.Hierarchy.from_keys(keys, [list(keys)[:depth] for depth in range(4)])
    level, n = hierarchy.aggregate(rng.lognormal(1, 1, items)), len(hierarchy.series)
    mu = level * rng.normal(1, 0.05, (horizons, n))
    residual = rng.normal(size=(RESIDUALS, n))
    residual += 0.3 * rng.normal(size=(RESIDUALS, 1))
    residual *= np.sqrt(level)
    variables = {
        "mu": (("time", "series"), mu),
        "sigma": (("time", "series"), np.sqrt(mu)),
        "actual": (("time", "series"), hierarchy.aggregate(rng.poisson(mu[:, -items:]))),
        "residual": (("residual_time", "series"), residual),
    }
    coords = {"time": RESIDUALS + np.arange(horizons), "series": list(hierarchy.series)}
    return xr.Dataset(variables, coords | {"family": "gaussian"}), hierarchy


def peer(
    base: xr.Dataset,
    hierarchy: dr.Hierarchy,
    method: str = "mint_shrink",
    nonnegative: bool = False,
) -> partial:
    from hierarchicalforecast.core import HierarchicalReconciliation
    from hierarchicalforecast.methods import MinTrace

    def long(columns: dict[str, xr.DataArray], time: str) -> pd.DataFrame:
        frame = xr.Dataset(columns).reset_coords(drop=True).to_dataframe(["series", time])
        return frame.rename_axis(["unique_id", "ds"]).reset_index()

    margin, names = ndtri(0.95) * base.sigma, np.array(hierarchy.series, dtype=object)
    forecasts = {"m": base.mu, "m-lo-90": base.mu - margin, "m-hi-90": base.mu + margin}
    summing = pd.DataFrame(
        hierarchy.aggregate(np.eye(len(hierarchy.bottoms))).T, names, hierarchy.bottoms
    )
    return partial(
        HierarchicalReconciliation([MinTrace(method, nonnegative)]).reconcile,
        Y_hat_df=long(forecasts, "time"),
        Y_df=long({"y": base.residual, "m": 0 * base.residual}, "residual_time"),
        S_df=summing.rename_axis("unique_id").reset_index(),
        tags={str(level): names[hierarchy.level == level] for level in range(4)},
        level=[90],
    )


def measure_large(departments: int) -> tuple[float, float]:
    work = partial(dr.reconcile, *simulate(100_000, departments, 1), methods=[METHOD])
    return best_time(work, 1), peak_megabytes()


def main() -> None:
    repeats = parser(__doc__).parse_args().repeats
    for departments in (100, 5000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, peak = pool.submit(measure_large, departments).result()
        print(f"100,000 items in {departments:,} departments: {seconds:.1f} s, {peak:.0f} MB")

    base, hierarchy = simulate(3049, 7, 28)
    work = partial(dr.reconcile, base, hierarchy, methods=[METHOD], energy_betas=[2])
    ours = best_time(work, repeats + 1)
    with warnings.catch_warnings(action="ignore"):
        peer(*simulate(30, 7, 2))()  # so that it is warm too
        theirs = best_time(peer(base, hierarchy), 1)
    print(f"hierarchicalforecast {theirs:.1f} s, daskrecon {ours:.2f} s: {theirs / ours:.0f} times")


if __name__ == "__main__":
    main()
