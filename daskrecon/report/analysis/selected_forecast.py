"""One reconciliation, picked out of a store by its time and extra labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, listing, warn
from daskrecon.flags import Status
from daskrecon.hierarchy.structure import Structure
from daskrecon.inputs.activity import only_bottoms, present_bottoms
from daskrecon.methods.method import Method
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
        labels = (f"{printable(d)} {printable(self.values[d].values)}" for d in self.extra)
        return ", ".join([f"Time {time_labels(self.values['time'])[0]}", *labels])

    def status(self, label: str) -> Status:
        return Status(int(self.values["status"].sel(reconciler=label)))


def open_selected(source: Source, time: str, filters: Filters) -> SelectedForecast:
    if isinstance(source, xr.Dataset):
        raise InputError("give the path of a result store, which also holds the base forecasts.")
    labels = dict(filters.labels)
    named = labels.pop("series", ())
    results = open_results(source, Filters(labels=labels))
    if named:
        results.filtered(Filters(labels={"series": named}))  # refuses an unknown name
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

    hierarchy, means = results.store.hierarchy, values["forecast_mean"].values[0]
    uppers, bottoms, bottom_up = np.zeros(0, int), np.zeros(0, int), np.full(means.size, np.nan)
    if structure := _structure_of(results.store, values):
        uppers, bottoms = np.split(structure.series, [len(structure.hierarchy.uppers)])
        bottom_up[structure.series] = structure.hierarchy.aggregate(means[bottoms])
    series = [hierarchy.series.index(name) for name in dict.fromkeys(named)]
    if inactive := sorted(set(series) - {*uppers.tolist(), *bottoms.tolist()}):
        names = listing(hierarchy.series[at] for at in inactive)
        raise InputError(f"--series: {names} is inactive at this time, so it has no forecast.")
    series = series or _in_showing_order(values, np.sort(uppers), np.sort(bottoms))
    if not series:
        raise InputError(f"--time: no sum of the hierarchy is valid at {time!r}.")
    return SelectedForecast(results, values, results.extra, series, bottom_up, uppers, bottoms)


def _structure_of(store: Any, values: xr.Dataset) -> Structure | None:
    """The series that are active in this reconciliation, and their sums."""
    for _, structure in store.hierarchy._structures(values["time"].values[None]):
        if store.settings.absent == "missing":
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
