"""One reconciliation, picked out of a store by its time and extra labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.errors import InputError, listing, warn
from daskrecon.flags import Status
from daskrecon.hierarchy.structure import Hierarchy, Structure
from daskrecon.inputs.activity import only_bottoms, present_bottoms
from daskrecon.methods.method import Method
from daskrecon.report.analysis.recomputing import read_again
from daskrecon.report.analysis.results import Filters, ResultView, Source, open_results
from daskrecon.report.times import positions_of, time_labels, time_span
from daskrecon.report.wording import joined, printable


@dataclass(frozen=True)
class SelectedForecast:
    results: ResultView
    values: xr.Dataset  # over reconciler and every series, in memory
    extra: tuple[str, ...]
    series: list[int]  # positions of the series to show, in the order to show them
    bottom_up_mean: np.ndarray
    uppers: np.ndarray  # positions of those that are active
    bottoms: np.ndarray

    @property
    def store(self) -> Any:
        return self.results.store

    def method(self, label: str) -> Method:
        return next(method for method in self.store.settings.methods if method.label == label)

    @property
    def title(self) -> str:
        labels = (
            f"{'series' if dim == self.results.names.name else printable(dim)} "
            f"{printable(self.values[dim].values)}"
            for dim in self.extra
        )
        kind = "Origin" if self.results.by_period else "Time"
        return ", ".join([f"{kind} {time_labels(self.values['time'])[0]}", *labels])

    @cached_property
    def names(self) -> list[str]:
        """How each series is shown. By period, that is as in "Bern, month 2024-03-01"."""
        labels = self.results.series_labels
        if not self.results.by_period:
            return labels["series"].tolist()
        dates = time_labels(self.results.period_dates(self.values)[0])
        prefixes = labels["series"] + ", " if "series" in labels else [""] * len(labels)
        parts = zip(prefixes, labels["period"], dates, strict=True)
        return [f"{prefix}{period} {date}" for prefix, period, date in parts]

    def status(self, label: str) -> Status:
        return Status(int(self.values["status"].sel(reconciler=label)))


def open_selected(source: Source, time: str, filters: Filters) -> SelectedForecast:
    if isinstance(source, xr.Dataset):
        raise InputError("give the path of a result store, which also holds the base forecasts.")
    whole = open_results(source)
    # A reconciliation is loaded whole. Filters along `series` choose only what is shown of it.
    of_series = {dim: typed for dim, typed in filters.labels.items() if dim in whole.series_labels}
    others = {dim: typed for dim, typed in filters.labels.items() if dim not in of_series}
    results = whole.filtered(Filters(labels=others))
    named = results.filtered(Filters(labels=of_series)).dataset["series"].values.tolist()
    if list(of_series) == ["series"] and not results.by_period:
        named = list(dict.fromkeys(of_series["series"]))  # in the order that they were typed
    results.warn_if_incomplete()

    dataset = results.dataset.isel(time=_position(time, results.dataset["time"]))
    status = dataset["status"].values[0]
    has_result = (status != Status.missing_forecast) & (status != Status.pending)
    first = np.unravel_index(has_result.argmax(), status.shape)
    values = dataset.isel(dict(zip(results.extra, first, strict=True))).compute()
    open_dims = [dim for dim in results.extra if dataset.sizes[dim] > 1]
    if open_dims:
        shown = joined([f"--where {dim}={printable(values[dim].values)}" for dim in open_dims])
        warn(f"this time has {status.size:,} reconciliations. Showing the one at {shown}.")

    store, means = results.store, values["forecast_mean"].values[0]
    hierarchy = store.inputs().hierarchy if results.by_period else store.hierarchy
    uppers, bottoms, bottom_up = np.zeros(0, int), np.zeros(0, int), np.full(means.size, np.nan)
    if structure := _structure_of(hierarchy, store.settings.absent, values):
        uppers, bottoms = np.split(structure.series, [len(structure.hierarchy.uppers)])
        bottom_up[structure.series] = structure.hierarchy.aggregate(means[bottoms])
    if results.by_period:
        bottom_up += _observed(store, values)
    series = pd.Index(hierarchy.series).get_indexer(named).tolist() if of_series else []
    inactive = set(series) - {*uppers.tolist(), *bottoms.tolist()}
    # Some of the periods ahead are inactive at most origins, and that is no fault.
    if inactive and (not results.by_period or len(inactive) == len(series)):
        names = listing(hierarchy.series[at] for at in sorted(inactive))
        raise InputError(f"--series: {names} is inactive at this time, so it has no forecast.")
    series = [at for at in series if at not in inactive]
    series = series or _in_showing_order(values, np.sort(uppers), np.sort(bottoms))
    if not series:
        raise InputError(f"--time: no sum of the hierarchy is valid at {time!r}.")
    return SelectedForecast(results, values, results.extra, series, bottom_up, uppers, bottoms)


def _observed(store: Any, values: xr.Dataset) -> np.ndarray:
    """The part of each sum that lies at or before the origin, and so counts by its actuals."""
    block, _ = read_again(store, values, {})
    assert block.observed is not None
    return block.observed[0, pd.Index(block.hierarchy.series).get_indexer(values["series"].values)]


def _structure_of(hierarchy: Hierarchy, absent: str, values: xr.Dataset) -> Structure | None:
    """The series that are active in this reconciliation, and their sums."""
    for _, structure in hierarchy._structures(values["time"].values[None]):
        if absent == "missing":
            return structure
        bottoms = structure.series[len(structure.hierarchy.uppers) :]
        forecast = ~np.isnan(values["forecast_mean"].values[:1, bottoms])
        return only_bottoms(structure, present_bottoms(forecast)[0])
    return None


def _position(text: str, time: xr.DataArray) -> int:
    found = positions_of(text, time, "--time")
    if found.stop - found.start == 1:
        return found.start
    if found.stop > found.start:
        raise InputError(f"--time: {text!r} covers {time_span(time[found])}. Give one of them.")
    nearest = joined(time_labels(time[max(found.start - 1, 0) : found.start + 1]))
    raise InputError(
        f"--time: the store has no time {text!r}. Nearest: {nearest}. It has {time_span(time)}."
    )


def _in_showing_order(values: xr.Dataset, uppers: np.ndarray, bottoms: np.ndarray) -> list[int]:
    """The uppers from the top down, then the bottoms. Of many bottoms, the most moved go first."""
    means = values["forecast_mean"].values
    uppers = uppers[np.argsort(values["level"].values[uppers], kind="stable")]
    moved = np.nan_to_num(np.abs(means - means[0])).max(axis=0)[bottoms]
    bottoms = bottoms[np.argsort(-moved, kind="stable")] if moved.size > 8 else bottoms
    return [*uppers.tolist(), *bottoms.tolist()]
