"""A hash of each origin's input, so that a night checks only the origins whose input has changed.

Hashes are summed, and the sums wrap around. Values go by their labels and gaps add nothing, so a
new series or a longer calendar changes no hash of an origin that it does not bear on.
"""

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.datasets.schema import extra_dims
from daskrecon.hierarchy.timeline import ticks_of
from daskrecon.periods.structure import PeriodHierarchy

_CELLS_AT_ONCE = 4_000_000


def origin_digests(
    base: xr.Dataset, hierarchy: PeriodHierarchy, earlier_cycles: bool, forecasts: bool
) -> np.ndarray:
    """Of each origin's steps, and of the dates, sums and actuals of the finest periods in them.

    With `earlier_cycles`, all earlier actuals count too. With `forecasts`, so does the rest of the
    base, which must then be read.
    """
    schedule, calendar = hierarchy.schedule, hierarchy.schedule.calendar
    first, stop = (np.where(schedule.is_active, e, 1) for e in (schedule.first, schedule.stop))
    steps = _hashed(
        _hashed(_hashed(list(map(str, schedule.steps))) + _hashed(first)) + _hashed(stop)
    )
    digests = _hashed(schedule.origins) + steps.sum(axis=1, where=schedule.is_active)

    observed = calendar.number(calendar.finest, schedule.origins)
    first, stop = observed + first.min(axis=1), observed + stop.max(axis=1)
    times = base["actual_time"].values if "period_actual" in base else np.empty(0, "M8[ns]")
    known = calendar.number(calendar.finest, ticks_of(times))
    oldest = known.min(initial=first.min())
    starts = calendar.start(calendar.finest, np.arange(oldest, known.max(initial=stop.max()) + 1))
    each = _hashed(starts) + hierarchy.across._digests(starts.view("M8[ns]")).astype(np.uint64)
    if known.size:
        each[known - oldest] += _along("actual_time", base, "period_actual")
    so_far = np.insert(_hashed(each).cumsum(), 0, 0)
    digests += so_far[stop - oldest] - so_far[(first - oldest) * (not earlier_cycles)]

    if forecasts:
        for name in sorted(
            {*map(str, base.data_vars), "family"} - {"period_actual", "period_time"}
        ):
            digests = digests + _along("time", base, name)
        for labels in (
            base[dim].values for dim in extra_dims(base)
        ):  # their order makes the blocks
            digests += _hashed(_hashed(labels) + _hashed(np.arange(labels.size))).sum()
    return digests


def _along(dim: str, base: xr.Dataset, name: str) -> np.ndarray:
    """A hash for each position along `dim`, or just one if the variable lacks it."""
    variable = base.variables[name]
    keys = xr.Variable((), _hashed([name])[0])
    for other in (other for other in variable.dims if other != dim):
        labels = [
            c.values for c in base.coords.values() if c.dims == (other,) and c.name != "family"
        ]
        own = sum(map(_hashed, labels or [np.arange(base.sizes[other])]))
        keys = keys + xr.Variable(other, own)
        keys = keys.copy(data=_hashed(keys.values))
    found, step = [], max(_CELLS_AT_ONCE // max(keys.size, 1), 1)
    for start in range(0, variable.sizes.get(dim, 1), step):
        part = variable.isel({dim: slice(start, start + step)}, missing_dims="ignore").compute()
        values = part.set_dims({dim: part.sizes.get(dim, 1), **keys.sizes}).values
        given = (values != "") if name == "family" else ~pd.isna(values)
        hashes = _hashed(_hashed(values) + keys.values)
        found.append(hashes.sum(axis=tuple(range(1, values.ndim)), where=given))
    return np.concatenate(found)


def _hashed(values: object) -> np.ndarray:
    array = np.asarray(values)
    flat = array.ravel().astype(object) if array.dtype.kind in "UT" else array.ravel()
    return pd.util.hash_array(flat, categorize=False).reshape(array.shape)
