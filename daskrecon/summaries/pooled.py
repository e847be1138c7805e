"""The `pooled` group: a few sums from which `summary` answers without reading the results.

Its size does not grow with the times or with extra dimensions such as `store`. The time axis is
cut into at most 64 consecutive stretches, which the bootstrap resamples. Their length is a power
of two, so when the axis grows, neighbouring stretches are merged and nothing is summed again.

Each measure is stored twice. Under its own name it is summed by level, horizon and model. As
`series_<name>` it is summed by series and model, and also by stretch if the series are few.
"""

from collections.abc import Collection

import numpy as np
import xarray as xr

from daskrecon.schema import COORDINATES, with_long_names
from daskrecon.summaries.groups import group_codes
from daskrecon.summaries.totals import PART, PARTS, flag_labels, sums_between

MAX_STRETCHES = 64
MAX_SERIES_WITH_STRETCHES = 200
KEPT_BY_LEVEL = ("horizon", "model")
KEPT_BY_SERIES = ("model",)


def pooled_sums(
    block: xr.Dataset, first_time: int, keep: Collection[str] | None = None
) -> xr.Dataset:
    """Pool a block of results whose first time is at this position on the store's time axis.

    `keep` names the extra dimensions to keep apart, in place of the usual ones.
    """
    positions = first_time + np.arange(block.sizes["time"])
    length = 1 << (int(positions[-1]) // MAX_STRETCHES).bit_length()
    stretches, starts = np.unique(positions // length * length, return_index=True)
    extra = [str(dim) for dim in block.variables["status"].dims[2:]]
    by_level, by_series = (KEPT_BY_LEVEL, KEPT_BY_SERIES) if keep is None else (keep, keep)
    level_of = group_codes(block)
    levels = np.unique(level_of)
    in_level = (level_of[:, None] == levels).astype(np.float64)

    out_of_levels = [dim for dim in extra if dim not in by_level]
    out_of_series = [dim for dim in extra if dim not in by_series]
    if level_of.size > MAX_SERIES_WITH_STRETCHES:
        out_of_series.append("time")

    variables = {}
    for name, dims, values in sums_between(block, starts):
        kept, sums = _sum_out(dims, values, out_of_levels)
        if "series" in dims:
            variables[f"series_{name}"] = _sum_out(dims, values, out_of_series)
            axis = kept.index("series")
            sums = np.moveaxis(np.tensordot(sums, in_level, (axis, 0)), -1, axis)
            kept = (*kept[:axis], "level", *kept[axis + 1 :])
        variables[name] = kept, sums

    used = {dim for dims, _ in variables.values() for dim in dims}
    labels = {
        **{dim: block.variables[dim].values for dim in sorted(used) if dim in block.variables},
        **flag_labels(),
        PART: np.array(PARTS, object),
        "time": stretches,
        "level": levels,
        "series_level": ("series", level_of),
    }
    return xr.Dataset(variables, labels, {"stretch_length": length})


def merge(a: xr.Dataset, b: xr.Dataset) -> xr.Dataset:
    """Add the pooled sums of any two disjoint parts of a store."""
    length = max(a.attrs["stretch_length"], b.attrs["stretch_length"])
    sides = [_coarsened(side, length) for side in (a, b)]
    joined = {
        dim: np.union1d(*(side.variables[dim].values for side in sides))
        for dim in a.dims
        if not np.array_equal(sides[0].variables[dim].values, sides[1].variables[dim].values)
    }
    places = [
        {dim: np.searchsorted(labels, side.variables[dim].values) for dim, labels in joined.items()}
        for side in sides
    ]
    variables = {}
    for name in a.data_vars:
        dims = a.variables[name].dims
        shape = [joined[dim].size if dim in joined else sides[0].sizes[dim] for dim in dims]
        total = np.zeros(shape)
        for side, place in zip(sides, places, strict=True):
            moved = [axis for axis, dim in enumerate(dims) if dim in place]
            front = range(len(moved))
            index = np.ix_(*(place[dims[axis]] for axis in moved))
            np.moveaxis(total, moved, front)[index] += np.moveaxis(
                side.variables[name].values, moved, front
            )
        variables[name] = dims, total
    labels = {name: sides[0].variables[name] for name in a.coords}
    return xr.Dataset(variables, {**labels, **joined}, {"stretch_length": length})


def described(sums: xr.Dataset) -> xr.Dataset:
    meanings = {
        **{str(name): f"pooled sums of {name}" for name in sums.data_vars},
        PART: "which of a measure's counts and sums",
        "time": "position on the time axis at which the stretch starts",
        "series_level": COORDINATES["level"],
    }
    return with_long_names(sums, meanings)


def _sum_out(
    dims: tuple[str, ...], values: np.ndarray, dropped: Collection[str]
) -> tuple[tuple[str, ...], np.ndarray]:
    kept = [axis for axis, dim in enumerate(dims) if dim not in dropped]
    return tuple(dims[axis] for axis in kept), np.einsum(values, range(len(dims)), kept)


def _coarsened(sums: xr.Dataset, length: int) -> xr.Dataset:
    if sums.attrs["stretch_length"] == length:
        return sums
    firsts = sums.variables["time"].values // length * length
    stretches, starts = np.unique(firsts, return_index=True)
    variables = {}
    for name in sums.data_vars:
        dims, values = sums.variables[name].dims, sums.variables[name].values
        if "time" in dims:
            values = np.add.reduceat(values, starts, axis=dims.index("time"))
        variables[name] = dims, values
    labels = {name: sums.variables[name] for name in sums.coords}
    return xr.Dataset(variables, {**labels, "time": stretches})
