"""Results filled with random numbers, for tests of sums that need no reconciliation."""

import numpy as np
import xarray as xr

from daskrecon.datasets.schema import RESULT_VARIABLES, SCORES

ODD_NAMES = {"all": "<script>alert(1)</script>", "a": "=1+1", "b": r"$\nosuch$ [/b] 東京"}


def random_result(n_times, seed=0, missing=0.2, n_series=4, **extra):
    rng = np.random.default_rng(seed)
    coords = {
        "reconciler": np.array(["base", "one", "two"], object),
        "time": np.arange(n_times),
        **extra,
        "series": np.array([f"s{index}" for index in range(n_series)], object),
        "quantile_level": [0.05, 0.5, 0.95],
        "coverage": [0.5, 0.9],
        "beta": [1.0, 2.0],
    }
    result = xr.Dataset(coords=coords)
    result.coords["level"] = "series", np.minimum(np.arange(n_series), 1)
    for name, variable in RESULT_VARIABLES.items():
        dims = variable.dims_with(tuple(sorted(extra)))
        shape = [result.sizes[dim] for dim in dims]
        if variable.flags:
            result[name] = dims, rng.integers(len(variable.flags), size=shape, dtype=np.int8)
        else:
            result[name] = dims, np.where(rng.random(shape) < missing, np.nan, rng.random(shape))
    for score in SCORES:
        base = result[score].sel(reconciler="base", drop=True)
        skill = 2 * (base - result[score]) / (base + result[score])
        result[f"{score}_skill"] = skill.transpose(*result[score].dims)
    return result
