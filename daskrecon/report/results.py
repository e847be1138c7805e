"""The results that a command is about: a store or a Dataset, filtered, and read block by block."""

import math
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.options import WEEKDAYS
from daskrecon.clock.steps import Frequency, infer
from daskrecon.clock.zones import positions_of, shown_times, time_labels, time_span
from daskrecon.core.errors import InputError, listing, suggest, warn
from daskrecon.core.flags import Status
from daskrecon.datasets.origins import steps_back
from daskrecon.datasets.schema import RESULT_VARIABLES, WEIGHT
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.datasets.summaries import (
    SUMMED_VARIABLES,
    coarsest_first,
    is_by_period,
    merge_pooled,
    pooled_sums,
)
from daskrecon.hierarchy.keys import configured_level_names, named_levels
from daskrecon.methods import about_flag
from daskrecon.report.wording import printable
from daskrecon.scores.measures import MEASURES

BLOCK_BYTES = 48 * 2**20
COMBINED = "combined"  # the label of `model` that the setting `combine` adds
LATEST = "latest"  # as an origin
TIME_GROUPS = ("time", "week", "month")
SERIES_NAME = "series_name"  # the user's series, in a result by calendar period
_OF_PERIODS = ("period", "horizon", SERIES_NAME)  # coordinates along `series` in such a result

Source = str | os.PathLike[str] | xr.Dataset


@dataclass(frozen=True)
class Filters:
    start: str | None = None
    end: str | None = None
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by dimension, as typed


@dataclass(frozen=True)
class ResultView:
    dataset: xr.Dataset  # lazy; its first reconciler is base
    store: Any = None  # what open_result gave, unless the results are a user's Dataset
    narrowed: frozenset[str] = frozenset()  # the dimensions that filters have cut
    before_filters: "ResultView | None" = None
    # The coordinate `origin`, before any filter. It is kept apart so that blocks do not load it.
    all_origins: xr.DataArray | None = None

    @property
    def unfiltered(self) -> "ResultView":
        return self.before_filters or self

    @property
    def extra(self) -> tuple[str, ...]:
        return tuple(map(str, self.dataset["status"].dims[2:]))

    @property
    def by_period(self) -> bool:
        """If so, `time` holds the origins, and `series` each series at each period ahead."""
        return is_by_period(self.dataset)

    @property
    def names(self) -> xr.DataArray:
        """The user's names of the series."""
        return self.dataset[SERIES_NAME if self.by_period else "series"]

    @property
    def dimensions(self) -> tuple[str, ...]:
        """Those that filters and breakdowns can name."""
        own = ("series", "level", "level_name", *["period", "horizon"] * self.by_period)
        return (*own, *(dim for dim in self.extra if dim != self.names.name))

    @cached_property
    def series_labels(self) -> pd.DataFrame:
        """The labels of each position along `series`, under the names that `dimensions` uses."""
        dataset = self.dataset
        labels: dict[str, Any] = {}
        if self.by_period:
            periods = dataset["period"].values.tolist()
            labels["period"] = pd.Categorical(periods, coarsest_first(dataset), ordered=True)
        labels["level"] = dataset["level"].values
        if self.names.dims == ("series",):
            labels["series"] = self.names.values.tolist()
        if self.by_period:
            labels["horizon"] = dataset["horizon"].values
        return pd.DataFrame(labels)

    @cached_property
    def level_names(self) -> dict[int, str]:
        levels, first = np.unique(self.dataset["level"].values, return_index=True)
        return dict(zip(levels.tolist(), self.dataset["level_name"].values[first], strict=True))

    def time_groups(self, kinds: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
        """A number for each time's group, and each group's labels. A week goes by its first day."""
        time = self.dataset["time"]
        dated = time.dtype.kind == "M"
        labels: dict[str, Any] = {"time": time_labels(time) if dated else time.values}
        if dated:
            days = pd.DatetimeIndex(shown_times(time)).tz_localize(None)
            first_day = WEEKDAYS.index(self._config.get("week_start") or "monday")
            weeks = days - pd.to_timedelta((days.day_of_week - first_day) % 7, "D")
            labels |= {"week": weeks.strftime("%Y-%m-%d"), "month": days.strftime("%Y-%m")}
        elif set(kinds) != {"time"}:
            raise InputError("--by: weeks and months need dates, but these times are numbers.")
        table = pd.DataFrame({kind: labels[kind] for kind in kinds})
        groups = table.groupby(list(kinds), sort=False).ngroup().to_numpy()
        return groups, table.drop_duplicates(ignore_index=True)

    @property
    def methods(self) -> list[str]:
        return [str(label) for label in self.dataset["reconciler"].values[1:]]

    @property
    def method_names(self) -> dict[str, str]:
        """The method behind each label, where a store records it."""
        # Parsing the settings would import the methods, and with them Numba, which is slow.
        methods = self.store.config["methods"] if self.store else ()
        return {method["label"]: method["name"] for method in methods}

    @property
    def usable_methods(self) -> tuple[str, ...]:
        """The methods that accept this job, as its last run noted them. Advice names no others."""
        attrs = self.store.root.attrs if self.store else self.dataset.attrs
        return tuple(attrs.get("usable_methods", ()))

    def flag_meaning(self, flag: str, labels: Collection[str] = ()) -> str:
        """What a status means for these reconcilers, and what to do about it."""
        names = [self.method_names.get(label, label) for label in labels]
        return about_flag(flag, names, self.usable_methods)

    @cached_property
    def source_store(self) -> Any:
        """The store that the results are from, even if they were given as a Dataset. Or None."""
        encoding = self.dataset.encoding
        if self.store is None and "source" in encoding:
            from daskrecon.store.reading import open_result

            with suppress(InputError):  # it may be the user's own copy
                return open_result(encoding["source"], encoding.get("storage_options"))
        return self.store

    @cached_property
    def hierarchy(self) -> Any:
        """The sums of the store's `series`, which by period are each series at each period."""
        store = self.source_store
        return store.inputs().hierarchy if self.by_period else store.hierarchy

    @cached_property
    def given(self) -> xr.Dataset:
        """The base dataset's labels and attributes, as far as they are still known."""
        if (store := self.source_store) is None:
            return xr.Dataset(attrs=self.dataset.attrs)
        return store.inputs().base if store.root.attrs["base_store"] else store.base

    @cached_property
    def step(self) -> Frequency | None:
        """The step between times, as the input stated it or as the times show it."""
        # A user's base store is slow to open and may be gone, and it has the results' times.
        outside = self.store and self.store.root.attrs["base_store"]
        given = self.unfiltered.dataset if outside else self.given
        time = (given if "time" in given else self.unfiltered.dataset)["time"]
        stated = SourceLayout.of(given).frequency or self._config.get("frequency")
        dated = time.dtype.kind == "M"
        ticks = time.values.astype("M8[ns]").view(np.int64) if dated else time.values
        return stated or infer(ticks, dated, time.attrs.get("timezone"))

    @property
    def season(self) -> int:
        """The lag of the naive forecast that scales MASE and RMSSE."""
        return self._config.get("season", 1)

    @property
    def _config(self) -> Mapping[str, Any]:
        return (self.store.root.attrs if self.store else self.dataset.attrs).get("config", {})

    def period_dates(self, part: xr.Dataset) -> xr.DataArray:
        """For a part of a result by period, the date of each (time, series), or else NaT."""
        steps = pd.Index(self.dataset["period_step"].values.tolist())
        own = zip(part["period"].values.flat, part["horizon"].values.flat, strict=True)
        places = steps.get_indexer(pd.Index([f"{period} {horizon}" for period, horizon in own]))
        origins = np.atleast_1d(part["time"].values)
        dates = self.dataset["period_time"].sel(time=origins).values[:, places]
        return xr.DataArray(dates, dims=("time", "series"), attrs=self.dataset["time"].attrs)

    @cached_property
    def origins(self) -> xr.DataArray | None:
        """Over time and the extra dimensions, lazily, and null where no series has a forecast."""
        found, dataset = self.all_origins, self.dataset
        if found is None and self.store is None and self.source_store:
            found = self.source_store.dataset.coords.get("origin")
        if found is not None:
            return found.sel({dim: dataset[dim].values for dim in found.dims})
        # What is left is a copy of an earlier release's results, saved without its store.
        counts = (
            self.store is None and "horizon" in self.extra and dataset["horizon"].dtype.kind in "iu"
        )
        if self.by_period:
            return dataset["time"].where(self.filled)
        if counts and self.step is not None:
            return xr.DataArray(steps_back(dataset, self.step)).where(self.filled)
        return None

    @cached_property
    def filled(self) -> xr.DataArray:
        """Whether any series has a forecast, over time and the extra dimensions."""
        if self.store and "origin" in self.store.root.nodes and self.origins is not None:
            return self.origins.notnull()
        means = self.dataset[["forecast_mean"]].isel(reconciler=0, drop=True)
        labels = {dim: means[dim] for dim in ("time", *self.extra)}
        filled = xr.DataArray(False, labels, list(labels))
        for region, block in self.pieces(means, list(labels)):
            filled[region] = block["forecast_mean"].notnull().any("series").values
        return filled

    @cached_property
    def n_unfilled(self) -> int:
        """How many reconciliations are `missing_forecast` only because no origin reaches them."""
        missing = self.dataset["status"][0].values == Status.missing_forecast
        return int((missing & ~self.filled.values).sum())

    def origins_or_times(self) -> np.ndarray:
        """Without origins, each observed time stands for one, and all later times for one."""
        if self.origins is not None:
            return self.origins.values
        time, actual = self.dataset["time"], self.dataset["actual"]
        observed = actual.notnull().any(actual.dims[1:]).values
        ahead = np.flatnonzero(observed).max(initial=-1) + 1
        ahead += (
            int(self.filled[ahead:].any(self.extra).values.argmax()) if ahead < time.size else 0
        )
        own = xr.DataArray(time.values[np.minimum(np.arange(time.size), ahead)], dims="time")
        return own.where(self.filled).values

    def since(self, position: int) -> "ResultView":
        dataset = self.dataset.isel(time=slice(max(position, 0), None))
        return replace(self, dataset=dataset, narrowed=self.narrowed | {"time"})

    def origins_named(self, typed: str) -> xr.DataArray:
        """The latest origin, or those in a typed time. It reads no further back than it must."""
        time, reach = self.dataset["time"], 16
        is_latest = typed == LATEST
        start = time.size if is_latest else positions_of(typed, time, "--origin").start
        while True:
            origins = self.since(start - reach).origins_or_times()
            known = np.unique(origins[~pd.isna(origins)]).astype(time.dtype)
            times = xr.DataArray(known, dims="time", attrs=time.attrs)
            wanted = times[-1:] if is_latest else times[positions_of(typed, times, "--origin")]
            if wanted.size and (reach >= start or time.values[start - reach] < wanted.values[0]):
                return wanted
            if reach >= start:
                held = f"The origins are {time_span(times)}" if known.size else "None has forecasts"
                raise InputError(f"--origin: none is {typed}. {held}.")
            reach *= 4

    def of_each_model(self) -> Iterator[tuple[object | None, "ResultView"]]:
        """Each model's label and results. Without that dimension, the one label is None."""
        if "model" not in self.extra:
            yield None, self
            return
        for model in self.dataset["model"].values.tolist():
            yield model, self.filtered(Filters(labels={"model": [str(model)]}))

    def labels_at(self, part: xr.Dataset, at: Sequence[int]) -> str:
        """As in "horizon 2, store 7", from a position along each extra dimension of one model."""
        labels = ((dim, i) for dim, i in zip(self.extra, at, strict=True) if dim != "model")
        return ", ".join(f"{printable(d)} {printable(part[d].values[i])}" for d, i in labels)

    @cached_property
    def has_actuals(self) -> bool:
        return any(block["actual"].notnull().any() for _, block in self.blocks(["actual"]))

    @property
    def complete(self) -> bool:
        return self.store is None or self.store.complete

    @property
    def incomplete_notice(self) -> str | None:
        if self.complete:
            return None
        return (
            f"The store {self.store.path} is incomplete, so only finished work is shown. "
            "Run its job again to finish it."
        )

    def warn_if_incomplete(self) -> None:
        if self.incomplete_notice:
            warn(self.incomplete_notice)

    def filtered(self, filters: Filters) -> "ResultView":
        picks: dict[str, Any] = {}
        if filters.start is not None or filters.end is not None:
            picks["time"] = _period(self.dataset["time"], filters)
        for dim, typed in filters.labels.items():
            if dim not in ("reconciler", *self.dimensions, *self.extra):
                raise self.no_such_dimension(dim, "--where")
            if dim == "level" and not all(name.isdigit() for name in typed):
                numbered = {str(level): name for level, name in self.level_names.items()}
                dim, typed = "level_name", [numbered.get(name, name) for name in typed]
            labels = self.names if dim == "series" else self.dataset[dim]
            wanted = _matches(labels, dim, typed)
            if dim == "reconciler":
                wanted |= self.dataset[dim].values == "base"
            along = str(labels.dims[0])
            picks[along] = wanted & picks.get(along, True)
            if not picks[along].any():
                raise InputError("no series passes all of those filters. Drop one of them.")
        dataset = self.dataset.isel(picks)
        cut = {dim for dim in picks if dataset.sizes[dim] < self.dataset.sizes[dim]}
        return replace(
            self, dataset=dataset, narrowed=self.narrowed | cut, before_filters=self.unfiltered
        )

    def no_such_dimension(self, dim: str, option: str, further: Sequence[str] = ()) -> InputError:
        known = dict.fromkeys([*self.dimensions, *further])
        return InputError(
            f"{option}: the results have no dimension {dim!r}.{suggest(dim, known)} "
            f"They have {listing(known, 12)}."
        )

    @cached_property
    def sums(self) -> xr.Dataset:
        """The pooled sums. Those that the job stored are used if the filters allow it."""
        stored_apart = {"reconciler", "model"}
        if self.store and self.complete and self.narrowed <= stored_apart:
            stored = self.store.pooled
            if stored is not None:
                return stored.sel({dim: self.dataset[dim].values for dim in self.narrowed}).load()
        return self.sums_by(None)

    def sums_by(self, keep: Collection[str] | None, spans: np.ndarray | None = None) -> xr.Dataset:
        """Read the results and sum them, over all extra dimensions but those in `keep`."""
        blocks = self.blocks(SUMMED_VARIABLES)
        return reduce(merge_pooled, (pooled_sums(block, at, keep, spans) for at, block in blocks))

    def blocks(
        self, names: Collection[str], whole: str = "", copies: int = 1
    ) -> Iterator[tuple[int, xr.Dataset]]:
        """These variables in blocks of bounded size, each with the position of its first time.

        The dimension `whole` is never split. Blocks leave room for that many `copies` of them.
        """
        dims = [dim for dim in ("time", *self.extra) if dim != whole]
        for region, block in self.pieces(self.dataset[list(names)], dims, copies):
            yield region["time"].start, block

    def pieces(
        self, dataset: xr.Dataset, dims: Sequence[str], copies: int = 1
    ) -> Iterator[tuple[dict[str, slice], xr.Dataset]]:
        """Load any dataset that has these results' labels, split along `dims`."""
        steps = self._block_shape(dims, copies * 8 * sum(v.size for v in dataset.values()))
        for corner in product(*(range(0, self.dataset.sizes[d], n) for d, n in steps.items())):
            region = {d: slice(at, at + steps[d]) for d, at in zip(steps, corner, strict=True)}
            yield region, dataset.isel(region, missing_dims="ignore").compute()

    def _block_shape(self, dims: Sequence[str], n_bytes: int) -> dict[str, int]:
        """A block's length along each dimension. Whole chunks are decompressed only once."""
        sizes = {dim: self.dataset.sizes[dim] for dim in dims}
        room = max(BLOCK_BYTES * math.prod(sizes.values()) // n_bytes, 1)
        chunks = self.store.chunks if self.store else {}
        steps = {dim: min(chunks.get(dim, 1), size) for dim, size in sizes.items()}
        for dim in steps:
            pieces = math.ceil(math.prod(steps.values()) / room)
            steps[dim] = math.ceil(steps[dim] / pieces)
        for dim in reversed(steps):
            steps[dim] = min(steps[dim] * max(room // math.prod(steps.values()), 1), sizes[dim])
        return steps


def open_results(
    source: Source, filters: Filters | None = None, compared: bool = True
) -> ResultView:
    """`compared` says that methods will be compared with base, so a Dataset must hold both."""
    if isinstance(source, xr.Dataset):
        store, dataset = None, _in_schema_order(source, compared)
    else:
        from daskrecon.store.reading import open_result

        store = open_result(os.fspath(source))
        dataset = store.dataset
    origins = dataset.coords.get("origin")
    dataset = dataset.drop_vars("origin", errors="ignore")
    if "level_name" not in dataset:  # last run by an earlier release
        names = configured_level_names(dataset.attrs.get("config", {}))
        dataset.coords["level_name"] = "series", named_levels(dataset["level"].values, names)
    results = ResultView(dataset, store, all_origins=origins)
    return results.filtered(filters) if filters else results


def _in_schema_order(result: xr.Dataset, compared: bool) -> xr.Dataset:
    """Undo what a user's `sel` or `transpose` did to the layout."""
    # A store lacks the measures that are newer than its last run, and they read as unknown.
    missing = [name for name in RESULT_VARIABLES if name not in result]
    if "crps" in missing or any(name.removesuffix("_skill") not in MEASURES for name in missing):
        raise InputError(
            f"this Dataset lacks {listing(missing)}. Give what reconcile or run returned, "
            "or the path of a result store."
        )
    labels = [str(label) for label in np.atleast_1d(result["reconciler"].values)]
    if compared and ("base" not in labels or len(labels) < 2):
        raise InputError("keep 'base' and at least one method along `reconciler`.")
    own = {dim for variable in RESULT_VARIABLES.values() for dim in variable.dims}
    period_time = result.coords.get("period_time")
    of_series = [name for name in ("level", "level_name") if name in result.coords]
    if period_time is not None:
        of_series += [
            name for name in _OF_PERIODS if name in result.coords and name not in result.dims
        ]
    own |= {*of_series}
    origins = result.variables.get("origin")
    result = result.drop_vars("origin", errors="ignore")
    picked = [name for name, coord in result.coords.items() if not coord.dims and name not in own]
    result = result.expand_dims(picked)
    extra = tuple(sorted(str(dim) for dim in result["status"].dims if dim not in own))
    variables = {}
    for name, variable in (RESULT_VARIABLES | {WEIGHT.name: WEIGHT}).items():
        if name not in result:
            continue
        array, dims = result[name], variable.dims_with(extra)
        lost = [dim for dim in dims if dim not in array.dims and dim not in extra]
        array = array.expand_dims(lost).transpose(*dims, missing_dims="ignore")
        variables[name] = array.drop_vars(of_series, errors="ignore")
    along = {
        name: ("series", np.atleast_1d(result[name].values), result[name].attrs)
        for name in of_series
    }
    ordered = xr.Dataset(variables, along)
    if period_time is not None:
        dates = period_time.values.reshape(ordered.sizes["time"], -1)
        ordered.coords["period_step"] = result["period_step"].variable
        ordered.coords["period_time"] = ("time", "period_step"), dates
    if origins is not None:
        ordered.coords["origin"] = origins.set_dims({d: ordered.sizes[d] for d in ("time", *extra)})
    for name in missing:
        dims = RESULT_VARIABLES[name].dims_with(extra)
        ordered[name] = dims, np.broadcast_to(np.nan, [ordered.sizes[dim] for dim in dims])
    ordered.attrs, ordered.encoding = result.attrs, result.encoding
    if 0 in ordered.sizes.values():
        raise InputError("this Dataset is empty. Select at least one time and one series.")
    order = np.argsort([label != "base" for label in labels], kind="stable")
    return ordered.isel(reconciler=order)


def _period(time: xr.DataArray, filters: Filters) -> slice:
    first = 0 if filters.start is None else positions_of(filters.start, time, "--start").start
    stop = time.size if filters.end is None else positions_of(filters.end, time, "--end").stop
    if first >= stop:
        raise InputError(
            f"no time lies between --start and --end. The store has {time_span(time)}."
        )
    return slice(first, stop)


def _matches(coordinate: xr.DataArray, dim: str, typed: Sequence[str]) -> np.ndarray:
    labels = [str(label) for label in coordinate.values]
    known, wanted = dict.fromkeys(labels), set(typed)
    kind = "method" if dim == "reconciler" else dim
    for name in typed:
        if name not in known:
            raise InputError(
                f"the results have no {kind} {name!r}.{suggest(name, known)} "
                f"They have {listing(known, 8)}."
            )
    return np.array([label in wanted for label in labels])
