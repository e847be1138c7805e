"""Scores with no units, so that small and large series can be averaged.

For one series, over the forecasts that have an actual y:

    scaled_crps = Σ CRPS / Σ |y|                                  (Rangapuram et al., 2021)
    mase        = mean |y − median| / mean |y[t] − y[t − season]|  (Hyndman and Koehler, 2006)
    rmsse       = √(mean (y − mean)² / mean (y[t] − y[t − season])²)

The divisors of the last two are the errors of the naive forecast, over the actuals before the
series' first forecast. A measure is NaN where its divisor is 0 or unknown.
"""

import numpy as np
import xarray as xr

HEADINGS = {"scaled_crps": "scaled CRPS", "mase": "MASE", "rmsse": "RMSSE"}
# The means over time that they are made of, as the `summary` group names them.
MEANS = ("crps", "absolute_actual", "absolute_error", "squared_error")


def scaled_scores(sums: xr.Dataset, naive: xr.Dataset) -> xr.Dataset:
    """From the sums of `MEANS`, their count `n_scored`, and the naive mean errors."""
    n = sums["n_scored"]

    def over(error: xr.DataArray, scale: xr.DataArray) -> xr.DataArray:
        return error / scale.where(scale > 0)

    return xr.Dataset(
        {
            "scaled_crps": over(sums["crps"], sums["absolute_actual"]),
            "mase": over(sums["absolute_error"], n * naive["absolute_error"]),
            "rmsse": np.sqrt(over(sums["squared_error"], n * naive["squared_error"])),
        }
    )
