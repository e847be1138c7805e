"""What a hierarchy that changes at nearly every time costs, against one that never changes.

The data is simulated: Poisson forecasts of items in 20 stores and 5 regions. Half of the items are
launched at random times. The baseline gives each item a forecast of 0 before its launch, under a
fixed hierarchy. Times are seconds of one core.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from common import best_time, one_core, parser

import daskrecon as dr

LEVELS = [[], ["region"], ["region", "store"], ["region", "store", "item"]]


def keys(n_items: int, n_times: int) -> pd.DataFrame:
    item = np.arange(n_items)
    launch = np.random.default_rng(0).integers(0, n_times, n_items) * (item >= n_items // 2)
    columns = {"region": item % 5, "store": item % 20, "item": item}
    named = {name: [f"{name}{value}" for value in values] for name, values in columns.items()}
    return pd.DataFrame({**named, "valid_from": launch})


def forecasts(fixed: dr.Hierarchy, launch: np.ndarray, n_times: int) -> xr.Dataset:
    rng = np.random.default_rng(1)
    rate = 3.0 * (np.arange(n_times)[:, None] >= launch)
    mu = fixed.aggregate(rate) * rng.uniform(0.9, 1.1, (n_times, len(fixed.series)))
    dims = ("time", "series")
    return xr.Dataset(
        {"mu": (dims, mu), "actual": (dims, fixed.aggregate(rng.poisson(rate)))},
        {"time": np.arange(n_times), "series": list(fixed.series), "family": "poisson"},
    )


def main() -> None:
    repeats = parser(__doc__).parse_args().repeats
    warnings.simplefilter("ignore", dr.DaskreconWarning)

    def compare(what: str, fixed: partial, dated: partial) -> None:
        before, after = best_time(fixed, repeats), best_time(dated, repeats)
        print(f"{what}: fixed {before:.2f} s, dated {after:.2f} s, ratio {after / before:.2f}")

    table = keys(30_000, 2_000)
    builds = [
        partial(dr.Hierarchy.from_keys, own, LEVELS)
        for own in (table.drop(columns="valid_from"), table)
    ]
    with one_core():
        compare("building from 30,000 keys with 2,000 changes", *builds)
        table = keys(1_000, 100)
        hierarchies = [
            dr.Hierarchy.from_keys(own, LEVELS) for own in (table.drop(columns="valid_from"), table)
        ]
        base = forecasts(hierarchies[0], table["valid_from"].to_numpy(), 100)
        for settings in (
            {"methods": "projection"},
            {"methods": "gaussian"},
            {"methods": "gaussian", "energy_betas": 2},  # no draws, so the overhead shows most
        ):
            dr.reconcile(base.isel(time=[0]), hierarchies[0], **settings)  # compiles
            runs = (partial(dr.reconcile, base, own, **settings) for own in hierarchies)
            compare(f"1,000 items at 100 times, {settings}", *runs)


if __name__ == "__main__":
    main()
