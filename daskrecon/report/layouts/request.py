"""What every layout is given, and the steps that they share."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, counted, warn
from daskrecon.flags import Status
from daskrecon.report.analysis.results import ResultView
from daskrecon.report.layouts.labels import RowLabels
from daskrecon.report.times import positions_of, time_span


@dataclass(frozen=True)
class Request:
    results: ResultView
    reconcilers: list[str]  # the labels to write, in order
    chosen: xr.DataArray | None = None  # which reconciliations to write, if not all

    @cached_property
    def labels(self) -> RowLabels:
        return RowLabels(self.results)

    def from_origin(self, typed: str) -> "Request":
        """Only the forecasts that were made at this time."""
        dataset = self.results.dataset
        origins = self.labels.origins(dataset)
        known = np.unique(origins.values[origins.notnull().values])
        if not known.size:
            raise InputError("--origin: the input gave no origins or horizons. Leave it out.")
        dtype, attrs = dataset["time"].dtype, dataset["time"].attrs
        times = xr.DataArray(known.astype(dtype), attrs=attrs)
        wanted = known[positions_of(typed, times, "--origin")]
        if not wanted.size:
            raise InputError(f"--origin: none is {typed}. The origins are {time_span(times)}.")
        chosen = origins.isin(wanted) & xr.ones_like(dataset["status"][0], bool).drop_vars(
            "reconciler"
        )
        chosen = chosen.compute()
        kept = {"time": chosen.any(self.results.extra).values}
        results = replace(self.results, dataset=dataset.isel(kept))
        return Request(results, self.reconcilers, chosen)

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
            yield block
        if failed:
            why = ", ".join(f"{n:,} {flag}" for flag, n in failed.items())
            warn(f"{counted(failed.total(), 'reconciliation')} had no result to write ({why}).")

    def values(self, block: xr.Dataset, name: str, **labels: object) -> np.ndarray:
        """A variable at these labels, with a value for each row."""
        return self.labels.flat(block, block[name].sel(labels).variable)


def free_column(name: str, taken: Iterable[str]) -> str:
    """The name of a user's column, with `_` added while one of ours has it."""
    taken = set(taken)
    while name in taken:
        name += "_"
    return name
