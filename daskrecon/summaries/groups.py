"""Which series are summarised together: those of one level, and of one calendar period if any."""

import numpy as np
import xarray as xr

from daskrecon.period_options import PERIODS

_LEVELS_PER_PERIOD = 10_000
COARSEST_FIRST = PERIODS[::-1]


def group_codes(result: xr.Dataset) -> np.ndarray:
    """A number for each series' group. Without periods it is the level."""
    level = result.variables["level"].values
    if not is_by_period(result):
        return level
    periods, of_series = np.unique(result.variables["period"].values.tolist(), return_inverse=True)
    ranks = np.array([COARSEST_FIRST.index(period) for period in periods])
    return ranks[of_series] * _LEVELS_PER_PERIOD + level


def is_by_period(result: xr.Dataset) -> bool:
    """Whether a result is of calendar periods. A user's own dimension may be called `period`."""
    return "period" in result.coords and result.variables["period"].dims == ("series",)


def period_and_level(code: int) -> tuple[str, int]:
    """The meaning of a group's number, in a result that has periods."""
    rank, level = divmod(int(code), _LEVELS_PER_PERIOD)
    return COARSEST_FIRST[rank], level


def sum_by_group(sums: xr.Dataset, dim: str, groups: np.ndarray) -> xr.Dataset:
    """Sum along `dim` within groups, which are numbered from 0 and become its labels."""
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    grouped = sums.drop_dims(dim).assign_coords({dim: np.arange(starts.size)})
    variables = {}
    for name, array in sums.data_vars.items():
        if dim in array.dims:
            axis = array.dims.index(dim)
            variables[name] = (
                array.dims,
                np.add.reduceat(array.values.take(order, axis), starts, axis),
            )
    return grouped.assign(variables)
