"""The layout `results`: every variable, with a row for each time, label, reconciler and series."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import xarray as xr

from daskrecon.report.layouts.request import Request
from daskrecon.report.times import shown_times
from daskrecon.schema import RESULT_VARIABLES


def tables(request: Request) -> Iterator[pa.Table]:
    dims = ("time", *request.results.extra, "reconciler", "series")
    for _, block in request.results.blocks(RESULT_VARIABLES):
        block = block.sel(reconciler=request.reconcilers)
        dates = request.results.period_dates(block) if request.results.by_period else None
        yield _long_form(block, dims, dates)


def their_columns(request: Request) -> dict[str, str]:
    return {}


def _long_form(block: xr.Dataset, dims: tuple[str, ...], dates: xr.DataArray | None) -> pa.Table:
    sizes = {dim: block.sizes[dim] for dim in dims}
    positions = np.unravel_index(np.arange(math.prod(sizes.values())), tuple(sizes.values()))
    columns = {}
    for dim, position in zip(dims, positions, strict=True):
        labels = shown_times(block["time"]) if dim == "time" else block[dim].values.tolist()
        columns[dim] = pa.array(labels).take(position)
    columns["level"] = pa.array(block["level"].values[positions[-1]])

    def flat(variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(sizes).values.ravel()

    if dates is not None:
        for name in ("series_name", "period", "horizon"):
            if name not in dims:
                columns[name] = pa.array(block[name].values.tolist()).take(positions[-1])
        stamps = xr.DataArray(flat(dates.variable), attrs=dates.attrs)
        columns["period_time"] = pa.array(shown_times(stamps), from_pandas=True)

    for name, declared in RESULT_VARIABLES.items():
        variable = block.variables[name]
        if declared.flags:
            columns[name] = pa.array([flag.name for flag in declared.flags]).take(flat(variable))
        elif variable.dims[-1] in sizes:
            columns[name] = pa.array(flat(variable), from_pandas=True)
        else:
            for index, label in enumerate(block[variable.dims[-1]].values):
                values = flat(variable[..., index])
                columns[f"{name}_{label:.15g}"] = pa.array(values, from_pandas=True)
    return pa.table(columns)
