"""What every layout of an export is given: the rows' labels, and the steps that layouts share."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from daskrecon.clock.zones import shown_times
from daskrecon.core.errors import InputError, counted, warn
from daskrecon.core.flags import Status
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.hierarchy.keys import TOP
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.hierarchy.rounding import round_coherently
from daskrecon.report.results import LATEST, ResultView

if TYPE_CHECKING:
    from daskrecon.paths import Paths

# ---
# The label columns of exported rows, with the names and types that the input had.


Columns = dict[str, pa.Array]


class RowLabels:
    """Labels the rows of any block of the results. Rows run over time, extra labels and series."""

    def __init__(self, results: ResultView, across: str = "") -> None:
        """The dimension `across` is left out, for a layout that makes columns of it."""
        self.results = results
        self.dims = tuple(dim for dim in ("time", *results.extra, "series") if dim != across)
        self.source = SourceLayout.of(results.given)

    def of(self, block: xr.Dataset) -> Columns:
        """`origin`, `time`, the extra dimensions and `series`. An unknown origin is null.

        A result by calendar period also has `period`, and its own dates and names for the others.
        """
        dtypes = {"origin": self.source.dtypes.get("time"), **self.source.dtypes}
        columns = self._of_periods(block) if self.results.by_period else self._of_times(block)
        return {
            name: self._spread(block, dims, typed(labels, dtypes.get(name)))
            for name, (dims, labels) in columns.items()
        }

    def _of_periods(self, block: xr.Dataset) -> dict[str, tuple[tuple, pa.Array]]:
        dates, names = self.results.period_dates(block), block[self.results.names.name]
        stamps = xr.DataArray(dates.values.ravel(), attrs=dates.attrs)
        extra = [dim for dim in self.dims[1:-1] if dim != names.name]
        return {
            "origin": (("time",), pa.array(shown_times(block["time"]))),
            "period": (("series",), pa.array(block["period"].values.tolist())),
            "time": (dates.dims, pa.array(shown_times(stamps), from_pandas=True)),
            **{dim: ((dim,), pa.array(block[dim].values.tolist())) for dim in extra},
            "series": (names.dims, pa.array(names.values.tolist())),
        }

    def temporal_ids(self, block: xr.Dataset) -> pa.Array:
        """As hierarchicalforecast names the periods ahead: `month-3`."""
        steps = zip(block["period"].values, block["horizon"].values, strict=True)
        return self._spread(block, ("series",), pa.array([f"{p}-{h}" for p, h in steps]))

    def _of_times(self, block: xr.Dataset) -> dict[str, tuple[tuple, pa.Array]]:
        time, origins = block["time"], self.origins(block)
        for dim in set(origins.dims) - set(self.dims):
            origins = _shared_origins(origins, dim)
        stamps = xr.DataArray(origins.values.ravel(), attrs=time.attrs)
        origin = pa.array(shown_times(stamps), from_pandas=True)
        columns = {"origin": (origins.dims, origin.cast(pa.array(shown_times(time)).type))}
        for dim in self.dims:
            labels = shown_times(time) if dim == "time" else block[dim].values.tolist()
            columns[dim] = (dim,), pa.array(labels)
        return columns

    def keys(self, block: xr.Dataset) -> Columns:
        """The hierarchy's key columns. A key that is summed over reads as it did in the input."""
        source, along = self.source, block[self.results.names.name]
        names = along.values.tolist()
        keys = source.keys_of(names)
        if source.keyed and keys and not source.aggregated:
            # A top series with a name of its own, such as US, had that name in its first key.
            for at, (name, *row) in enumerate(zip(names, *keys.values(), strict=True)):
                if name != TOP and not any(row):
                    keys[source.key_columns[0]][at] = name
        columns = {}
        for column, values in keys.items():
            labels = pa.array([key or source.aggregated or None for key in values], pa.string())
            columns[column] = self._spread(
                block, along.dims, typed(labels, source.dtypes.get(column))
            )
        return columns

    def flat(self, block: xr.Dataset, variable: xr.Variable) -> np.ndarray:
        """A value for each row."""
        return variable.set_dims({dim: block.sizes[dim] for dim in self.dims}).values.ravel()

    @property
    def has_origins(self) -> bool:
        return self.results.origins is not None

    def _spread(self, block: xr.Dataset, dims: tuple, labels: pa.Array) -> pa.Array:
        shape = [block.sizes[dim] for dim in dims]
        places = xr.Variable(dims, np.arange(math.prod(shape)).reshape(shape))
        return labels.take(self.flat(block, places))

    def origins(self, block: xr.Dataset) -> xr.DataArray:
        origins = self.results.origins
        if origins is None:
            return xr.DataArray(
                np.array(None, "M8[ns]" if block["time"].dtype.kind == "M" else float)
            )
        return origins.sel({dim: block[dim].values for dim in origins.dims}).compute()


def _shared_origins(origins: xr.DataArray, dim: Hashable) -> xr.DataArray:
    latest = origins.max([dim])
    if (origins < latest).any():
        raise InputError(
            f"the forecasts of one time have a different origin for each {dim}, so they cannot "
            f"share a row. Choose one with --where {dim}=NAME, or use the layout forecasts."
        )
    return latest


def typed(labels: pa.Array, dtype: str | None) -> pa.Array:
    """The labels in a pandas type. They stay as they are if it cannot hold them all."""
    if dtype is None:
        return labels
    if dtype == "category":
        return labels if pa.types.is_temporal(labels.type) else labels.dictionary_encode()
    with suppress(pa.ArrowException, TypeError):
        if dtype == "date":
            return labels.cast(pa.date32())
        wanted = pd.api.types.pandas_dtype(dtype)
        if wanted.kind in "iuf":
            return labels.cast(pa.from_numpy_dtype(getattr(wanted, "numpy_dtype", wanted)))
        if wanted.kind == "M" and pa.types.is_timestamp(labels.type):
            kind = pa.array(pd.Series([], dtype=wanted)).type
            return (labels if kind.tz else pc.local_timestamp(labels)).cast(kind)
    return labels


def with_pandas_types(frame: pd.DataFrame, dtypes: Mapping[str, str]) -> pd.DataFrame:
    """Restore the types that Arrow does not tell apart, such as object, Int64 and periods."""
    for name in frame.columns.intersection(list(dtypes)):
        column, dtype = frame[name], dtypes[name]
        with suppress(TypeError, ValueError):
            if column.dtype.kind == "M" and dtype in ("object", "category"):
                column = column.astype(str)  # the dates were given as text
            frame[name] = column if dtype == "date" else column.astype(dtype)
    return frame


# ---
# What every layout is given, and the steps that they share.


@dataclass(frozen=True)
class Request:
    results: ResultView
    reconcilers: list[str]  # the labels to write, in order
    chosen: xr.DataArray | None = None  # which reconciliations to write, if not all
    whole_means: bool = False
    origin: object = None  # as it was asked for, in the layouts that pick it themselves

    @cached_property
    def labels(self) -> RowLabels:
        return RowLabels(self.results)

    @cached_property
    def paths(self) -> "Callable[[str], Paths]":
        """What draws a method's paths again. It looks at the earlier origins only once."""
        from daskrecon.paths import Paths

        return cache(partial(Paths.of_store, self.results.source_store))

    def from_origin(self, typed: str) -> "Request":
        """Only the forecasts that were made at this time, or at the `latest`."""
        if self.results.origins is None and typed != LATEST:
            raise InputError("--origin: the input gave no origins or horizons. Leave it out.")
        wanted = self.results.origins_named(typed).values
        labels = {dim: self.results.dataset[dim] for dim in ("time", *self.results.extra)}
        chosen = xr.DataArray(
            np.isin(self.results.origins_or_times(), wanted), labels, list(labels)
        )
        kept = {"time": chosen.any(self.results.extra).values}
        results = replace(self.results, dataset=self.results.dataset.isel(kept))
        return replace(self, results=results, chosen=chosen)

    def wanted(self, block: xr.Dataset) -> xr.Variable:
        """Whether each reconciliation of a block is to be written."""
        if self.chosen is None:
            return xr.Variable((), True)
        return self.chosen.sel({dim: block[dim].values for dim in self.chosen.dims}).variable

    def blocks(
        self, names: Collection[str], whole: str = "", copies: int = 1
    ) -> Iterator[xr.Dataset]:
        """These variables, block by block. It warns at the end of what a layout will leave out."""
        failed: Counter[str] = Counter()
        for _, block in self.results.blocks({*names, "forecast_mean", "status"}, whole, copies):
            has_forecast = block["forecast_mean"].notnull().any(["reconciler", "series"])
            some_forecast = (has_forecast.variable & self.wanted(block)).values
            block = block.sel(reconciler=self.reconcilers)
            lacking = block["forecast_mean"].isnull().all("series").values & some_forecast
            failed.update(Status(code).name for code in block["status"].values[lacking])
            yield self._with_whole_means(block) if self.whole_means else block
        if failed:
            why = ", ".join(f"{n:,} {flag}" for flag, n in failed.items())
            warn(f"{counted(failed.total(), 'reconciliation')} had no result to write ({why}).")

    def _with_whole_means(self, block: xr.Dataset) -> xr.Dataset:
        # Series that a filter hides still take part, so that no filter changes a number.
        own = block["forecast_mean"]
        labels = {dim: own[dim].values for dim in own.dims if dim != "series"}
        means = self.results.unfiltered.dataset["forecast_mean"].sel(labels).compute()
        # The base forecasts never added up, so each is rounded on its own.
        whole = whole_numbers(self.results, means).where(own["reconciler"] != "base", means.round())
        return block.assign(forecast_mean=whole.sel(series=own["series"].values).variable)

    def values(self, block: xr.Dataset, name: str, **labels: object) -> np.ndarray:
        """A variable at these labels, with a value for each row."""
        return self.labels.flat(block, block[name].sel(labels).variable)


def whole_numbers(results: ResultView, values: xr.DataArray) -> xr.DataArray:
    """Values of all of a store's series, rounded so that they still add up."""
    ordered = values.transpose("time", ..., "series")
    given = ordered.values.reshape(ordered.shape[0], -1, ordered.shape[-1])
    whole = np.round(given)
    for times, (fixed, series) in results.hierarchy._structures(values["time"].values):
        nesting = Nesting(fixed)
        if not nesting.plain.all():
            raise InputError(
                f"{fixed.series[nesting.plain.argmin()]!r} is a sum with weights, so its parts "
                "cannot be rounded to whole numbers that add up. Export them as they are."
            )
        cells = np.ix_(times, range(given.shape[1]), series)
        rounded = round_coherently(nesting, given[cells].reshape(-1, series.size))
        whole[cells] = rounded.reshape(times.size, -1, series.size)
    return ordered.copy(data=whole.reshape(ordered.shape) + 0.0).transpose(*values.dims)  # no -0


def free_column(name: str, taken: Iterable[str]) -> str:
    """The name of a user's column, with `_` added while one of ours has it."""
    taken = set(taken)
    while name in taken:
        name += "_"
    return name
