"""One reconciliation, picked out of a store by its time and extra labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.zones import positions_of, time_labels, time_span
from daskrecon.core.errors import InputError, listing, warn
from daskrecon.core.flags import Status
from daskrecon.engine.activity import only_bottoms, present_bottoms
from daskrecon.hierarchy.structure import Hierarchy, Structure
from daskrecon.methods.method import Method
from daskrecon.report.results import Filters, ResultView, Source, open_results
from daskrecon.report.wording import joined, printable

if TYPE_CHECKING:
    from daskrecon.engine.block import Block
    from daskrecon.engine.resolved_settings import ResolvedSettings


# ---
# Reconciling a part of a store again, for what the store does not hold.
#
# Random numbers depend only on the seed and the labels, so the distributions are the stored ones.


def read_again(
    store: Any, part: xr.Dataset, changes: Mapping[str, Any]
) -> tuple["Block", "ResolvedSettings"]:
    """The base forecasts of the smallest region that holds this part, with settings changed."""
    from daskrecon.engine.checks import summarise_input
    from daskrecon.engine.resolved_settings import decide

    inputs = store.inputs(store.settings.model_copy(update=changes))
    region = {}
    for dim in inputs.sizes:
        at = pd.Index(inputs.base[dim].values).get_indexer(np.atleast_1d(part[dim].values))
        if (at < 0).any():
            raise _changed(store)
        region[dim] = slice(at.min(), at.max() + 1)
    block = inputs.read(region)
    return block, decide(inputs, summarise_input(block), store.counts)


def check_unchanged(store: Any, stored: xr.DataArray, fresh: xr.DataArray) -> None:
    """Refuse unless the means that were computed again are the stored ones."""
    if not np.allclose(fresh.values, stored.values, rtol=1e-6, atol=1e-9, equal_nan=True):
        raise _changed(store)


def _changed(store: Any) -> InputError:
    return InputError(
        f"{store.path}: the base forecasts no longer give the stored results. Run the job again."
    )


class Recomputed:
    """One reconciler's distributions over a block of stored results."""

    def __init__(self, store: Any, stored: xr.Dataset, label: str) -> None:
        self._store, self._stored, self._label = store, stored, label
        methods = tuple(method for method in store.settings.methods if method.label == label)
        self._changes = {"methods": methods, "energy_betas": (2.0,)}

    def quantiles(self, levels: Sequence[float] | np.ndarray) -> xr.DataArray:
        return self._checked(quantiles=tuple(levels))[2]

    def draws(self, n: int) -> xr.DataArray:
        from daskrecon.engine.reconciliation import joint_draws, reconcile_block

        return self._own(reconcile_block(*self._checked()[:2], joint_draws(n))["draw"])

    def probabilities(self, max_count: int) -> xr.DataArray:
        from daskrecon.engine.reconciliation import count_pmfs, reconcile_block

        pmfs = reconcile_block(*self._checked()[:2], count_pmfs(max_count))
        return self._own(pmfs["probability"])

    def _checked(self, **changes: Any) -> tuple["Block", "ResolvedSettings", xr.DataArray]:
        from daskrecon.engine.reconciliation import reconcile_block

        block, resolved = read_again(self._store, self._stored, self._changes | changes)
        again = reconcile_block(block, resolved)
        stored = self._stored["forecast_mean"].sel(reconciler=self._label)
        check_unchanged(self._store, stored, self._own(again["forecast_mean"]))
        return block, resolved, self._own(again["forecast_quantile"])

    def _own(self, fresh: xr.DataArray) -> xr.DataArray:
        """At the stored block's labels, and NaN where the job has not reached yet."""
        stored = self._stored.sel(reconciler=self._label)
        labels = {dim: stored[dim].values for dim in stored["forecast_mean"].dims}
        own = fresh.sel(reconciler=self._label).sel(labels)
        return own.where(stored["status"].variable != 0)


# ---
# One reconciliation, picked out of a store by its time and extra labels.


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
        return series_names(self.results, self.values)

    def status(self, label: str) -> Status:
        return Status(int(self.values["status"].sel(reconciler=label)))


def series_names(results: ResultView, values: xr.Dataset) -> list[str]:
    """How each series of one time is shown. By period, as in "Bern, month 2024-03-01"."""
    labels = results.series_labels
    if not results.by_period:
        return labels["series"].tolist()
    dates = time_labels(results.period_dates(values)[0])
    prefixes = labels["series"] + ", " if "series" in labels else [""] * len(labels)
    parts = zip(prefixes, labels["period"], dates, strict=True)
    return [f"{prefix}{period} {date}" for prefix, period, date in parts]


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
    hierarchy = results.hierarchy
    uppers, bottoms, bottom_up = np.zeros(0, int), np.zeros(0, int), np.full(means.size, np.nan)
    if structure := _structure_of(hierarchy, store.settings.absent, values):
        uppers, bottoms = np.split(structure.series, [len(structure.hierarchy.uppers)])
        bottom_up[structure.series] = structure.hierarchy.aggregate(means[bottoms])
    if results.by_period:
        bottom_up += observed_part(store, values)[0]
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


def observed_part(store: Any, values: xr.Dataset) -> np.ndarray:
    """The part of each period that lies at or before the origin, as reconciliation × series."""
    block, _ = read_again(store, values, {})
    assert block.observed is not None
    return block.observed[:, pd.Index(block.hierarchy.series).get_indexer(values["series"].values)]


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
