"""The command `export`: a row for each reconciler, time, extra label and series."""

import math
import os
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import xarray as xr

from daskrecon.errors import InputError, without_secrets
from daskrecon.report.analysis.results import Filters, ResultView, Source, open_results
from daskrecon.report.times import shown_times
from daskrecon.schema import RESULT_VARIABLES
from daskrecon.tables.writing import existing_columns, write_table

BATCH_ROWS = 100_000


def export(source: Source, path: str | os.PathLike[str], filters: Filters | None = None) -> int:
    """Write the results as CSV or Parquet, and return the number of rows."""
    results = open_results(source, filters)
    existing = existing_columns(path)
    if existing is not None and not {"reconciler", "forecast_mean"} <= set(existing):
        raise InputError(
            f"{without_secrets(os.fspath(path))}: exists, and is not an earlier export. "
            "Give another name, or remove it."
        )
    results.warn_if_incomplete()
    # The results always hold base, for the skills' sake. Its rows are written only if wanted.
    asked = filters.labels.get("reconciler") if filters else None
    first = 1 if asked and "base" not in asked else 0
    write_table(path, _batches(results, slice(first, None)))
    return results.dataset["forecast_mean"][first:].size


def _batches(results: ResultView, reconcilers: slice) -> Iterator[pa.Table]:
    dims = ("time", *results.extra, "reconciler", "series")
    for _, block in results.blocks(RESULT_VARIABLES):
        table = _long_form(block.isel(reconciler=reconcilers), dims)
        for start in range(0, table.num_rows, BATCH_ROWS):
            yield table.slice(start, BATCH_ROWS)


def _long_form(block: xr.Dataset, dims: tuple[str, ...]) -> pa.Table:
    sizes = {dim: block.sizes[dim] for dim in dims}
    positions = np.unravel_index(np.arange(math.prod(sizes.values())), tuple(sizes.values()))
    columns = {}
    for dim, position in zip(dims, positions, strict=True):
        labels = shown_times(block["time"]) if dim == "time" else block[dim].values.tolist()
        columns[dim] = pa.array(labels).take(position)
    columns["level"] = pa.array(block["level"].values[positions[-1]])

    def flat(variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(sizes).values.ravel()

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
