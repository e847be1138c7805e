"""Reading a region of a base dataset into a block. Only that region is ever loaded."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.steps import Frequency, shift
from daskrecon.core.errors import InputError
from daskrecon.datasets import origins
from daskrecon.datasets.schema import extra_dims, labels_variable
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.distributions.families import FAMILIES, POINT_FAMILIES
from daskrecon.distributions.family import Cells
from daskrecon.engine.activity import active_cells, find_activity, joined_cells, on_clock
from daskrecon.engine.block import Block, EarlierForecasts
from daskrecon.engine.combination import Combination, with_combined_label
from daskrecon.engine.layout import conform, factorize
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.history import History, Windows

Region = Mapping[str, slice]

_ENTRY_DIMS = {"probability": "count", "sample_value": "sample", "quantile_value": "quantile_level"}


class Inputs:
    """A base dataset whose layout has been checked, with its hierarchy and settings."""

    def __init__(
        self,
        base: xr.Dataset,
        hierarchy: Hierarchy,
        settings: Settings,
        source: str = "base",
        past_errors: bool = False,
        horizon_is_steps: bool = True,
        scores: np.ndarray | None = None,
    ) -> None:
        """Check the layout of `base`.

        A caller that passes a slice of a larger base sets `horizon_is_steps` to False if the
        horizons of the whole base are not counts of steps. `scores` are those that a
        combination learns from, if they are known already.
        """
        self.base = self.given_base = conform(base, hierarchy, source)
        if settings.combine:
            self.base = with_combined_label(self.given_base, settings.combine, source)
        self.hierarchy = on_clock(hierarchy, self.base["time"])
        self.settings, self.source = settings, source
        self.past_errors = past_errors
        self.horizon_is_steps = horizon_is_steps and origins.horizon_is_steps(self.base)
        self.extra = extra_dims(self.base)
        self.sizes = {dim: self.base.sizes[dim] for dim in ("time", *self.extra)}
        given_with = self.base["actual"].dims if "actual" in self.base else ()
        if settings.absent == "inactive":  # each reconciliation has its own series and sums
            given_with = self.extra
        self.actual_dims = ("time", *(d for d in self.extra if d in given_with), "series")
        self.sorted = self.hierarchy._sorted()
        self._names = pd.Index(self.sorted.series, dtype=object)
        self._columns = self._positions("series")
        has_points = not set(self.base["family"].values.flat).isdisjoint(POINT_FAMILIES)
        self._uses_residuals = has_points or any(m.uses_residuals for m in settings.methods)
        learners = [method.label for method in settings.methods if method.uses_past_actuals]
        self._uses_past_actuals = bool(learners)
        if past_errors:
            self._check_origins("past_errors", "Give them, or residuals.")
        if learners:
            self._check_origins(learners[0], "Give those of the times before the forecasts.")
        self.combination = Combination(self, settings.combine, scores) if settings.combine else None
        if self.combination and self.combination.learns:
            self._check_origins("combine", "")

    @property
    def looks_back(self) -> bool:
        """Whether a region is read with some of the times before it."""
        learns = self.combination is not None and self.combination.learns
        return self.past_errors or self._uses_past_actuals or learns

    @property
    def scores(self) -> np.ndarray | None:
        return self.combination.learn() if self.combination and self.combination.learns else None

    @property
    def given_hierarchy(self) -> Hierarchy:
        """The hierarchy as the user gave it, which is what a store keeps."""
        return self.hierarchy

    @property
    def has_actuals(self) -> bool:
        return "actual" in self.base

    @property
    def has_residuals(self) -> bool:
        return self.past_errors or "residual" in self.base

    @property
    def bytes_each(self) -> int:
        """The memory that one reconciliation takes in a block, with its working copies."""
        settings, n_series = self.settings, len(self.sorted.series)
        results = 16 + 2 * len(settings.quantiles) + 8 * len(settings.coverages)
        cells = n_series * (16 + results * len(settings.reconcilers))
        for name in ("pmf_probability", *_ENTRY_DIMS, "residual", "covariance"):
            if name in self.base:
                sizes = self.base[name].sizes
                own = math.prod(size for dim, size in sizes.items() if dim not in self.sizes)
                if name not in ("residual", "covariance"):
                    cells += 8 * own * (1 if {"series", "pmf_entry"} & set(sizes) else n_series)
                elif set(sizes) & set(self.sizes):
                    cells += 4 * own
        return 8 * (cells + self.past_errors * settings.error_window * n_series // 4)

    @cached_property
    def families(self) -> xr.Variable:
        """Each series' family, in order of name, and "" if it has none."""
        family = self.base["family"].variable
        dims = [dim for dim in self.extra if dim in family.dims]
        given = family.set_dims({d: self.base.sizes[d] for d in (*dims, "series")}).values
        names = np.full((*given.shape[:-1], len(self._names)), "", dtype=object)
        names[..., self._columns] = given
        return labels_variable((*dims, "series"), names)

    @property
    def has_family(self) -> np.ndarray:
        return (self.families.values.reshape(-1, len(self._names)) != "").any(axis=0)

    def read(self, region: Region, history: bool = True) -> Block:
        """Without `history` no earlier time is read, which is enough to check the region."""
        region = self.whole(region)
        wants_given = any(method.uses_given_covariance for method in self.settings.methods)
        static = self._uses_residuals and not self.past_errors
        earlier = history and self._uses_residuals and self.past_errors
        known = History(
            len(self._names),
            residuals=self._shared("residual", "residual_time", region) if static else None,
            past_actuals=self._past_actuals(region)
            if history and self._uses_past_actuals
            else None,
            covariance=self._shared("covariance", "other_series", region) if wants_given else None,
        )
        return Block(
            self.source,
            self.sorted,
            self.settings,
            {dim: self.base[dim].values[part] for dim, part in region.items()},
            self._cells(region),
            self._by_series("actual", region),
            known,
            self._earlier(region) if earlier else None,
        )

    def warnings(self) -> Iterator[str]:
        """Warnings that follow from the dimensions and coordinates, with no values read."""
        return iter(())

    def time_digests(self, forecasts: bool) -> np.ndarray | None:
        """A hash of what each time reads from outside its own row, if it reads anything there.

        With `forecasts`, it covers the row too.
        """
        return None

    def whole(self, region: Region) -> Region:
        """The region with an explicit start and stop along every dimension."""
        return {d: slice(*region.get(d, slice(None)).indices(n)) for d, n in self.sizes.items()}

    def _n_rows(self, region: Region) -> int:
        return math.prod(part.stop - part.start for part in region.values())

    def _actuals(self, region: Region, given: dict[str, Cells]) -> np.ndarray:
        return self._by_series("actual", region)

    def _load(self, variable: xr.Variable, region: Region, *own: str) -> np.ndarray:
        """Load a variable as row × `own` dimensions, broadcast over those that it lacks."""
        sizes = {dim: part.stop - part.start for dim, part in region.items()}
        rest = {dim: variable.sizes.get(dim) or self.base.sizes[dim] for dim in own}
        loaded = variable.isel(region, missing_dims="ignore").compute(scheduler="synchronous")
        return loaded.set_dims(sizes | rest).values.reshape(
            math.prod(sizes.values()), *rest.values()
        )

    def _positions(self, name: str) -> np.ndarray:
        """For each label of the coordinate `name`, its position among the series sorted by name."""
        codes, names = factorize(self.base[name].values)
        return self._names.get_indexer(pd.Index(names, dtype=object))[codes]

    def _in_order(self, values: np.ndarray) -> np.ndarray:
        ordered = np.full((*values.shape[:-1], len(self._names)), np.nan)
        ordered[..., self._columns] = values
        return ordered

    def _by_series(self, name: str, region: Region) -> np.ndarray:
        if name in self.base:
            return self._in_order(self._load(self.base[name].variable, region, "series"))
        if name == "sigma":  # the layout allows this only beside a covariance
            given = self._shared("covariance", "other_series", region)
            assert given is not None
            return np.sqrt(np.maximum(given.values.diagonal(axis1=1, axis2=2), 0.0))[given.of_row]
        return np.full((self._n_rows(region), len(self._names)), np.nan)

    def _cells(self, region: Region) -> dict[str, Cells]:
        given = self.given_cells(region)
        if self.combination and self.combination.is_in(region):
            return joined_cells(given, self.combination.cells(region))
        return given

    def given_cells(self, region: Region) -> dict[str, Cells]:
        given, loaded = {}, {}
        names = self.families.isel(region, missing_dims="ignore")
        present = set(names.values.ravel())
        for name, family in FAMILIES.items():
            if name not in present:
                continue
            chosen = self._load(self.families == name, region, "series").ravel()
            if family.entries is not None:
                cells = self._entries(family.entries, chosen, region)
                if name == "quantiles" and "quantile_mean" in self.base:
                    means = self._by_series("quantile_mean", region).ravel()[cells.index]
                    if not np.isnan(means).all():  # so that other blocks keep their fingerprints
                        cells.scalars["quantile_mean"] = means
            else:
                for scalar in family.scalars:
                    if scalar not in loaded:
                        loaded[scalar] = self._by_series(scalar, region).ravel()
                index = np.flatnonzero(chosen & ~np.isnan(loaded[family.scalars[0]]))
                scalars = {scalar: loaded[scalar][index] for scalar in family.scalars}
                cells = Cells(index, scalars, np.zeros(index.size + 1, np.int64), *np.empty((2, 0)))
            if cells.index.size:
                given[name] = cells
        return given

    def _entries(self, name: str, chosen: np.ndarray, region: Region) -> Cells:
        base, n_series = self.base, len(self._names)
        if name not in base:
            values = self._load(base["pmf_probability"].variable, region, "pmf_entry")
            series = self._positions("pmf_series")
            labels = base["pmf_count"].values
        else:
            dim = _ENTRY_DIMS[name]
            values = self._load(base[name].variable, region, "series", dim)
            labels = np.arange(base.sizes[dim]) if dim == "sample" else base[dim].values
            series, labels = (
                np.repeat(self._columns, labels.size),
                np.tile(labels, self._columns.size),
            )
            values = values.reshape(len(values), -1)

        present = ~np.isnan(values) & chosen.reshape(-1, n_series)[:, series]
        kept = present
        if name == "probability":
            # Zeros are left out, unless a pmf has nothing else and must be refused for it.
            kept = present & (values != 0)
            rows, entries = np.nonzero(kept)
            has_mass = np.zeros((len(values), n_series), bool)
            has_mass[rows, series[entries]] = True
            kept |= present & ~has_mass[:, series]
        order = np.argsort(series, kind="stable")  # enough if each series' labels ascend
        if ((labels[order[1:]] < labels[order[:-1]]) & (np.diff(series[order]) == 0)).any():
            order = np.lexsort((labels, series))
        rows, entries = np.nonzero(kept[:, order])
        entries = order[entries]
        cell = rows * n_series + series[entries]
        starts = np.flatnonzero(np.diff(cell, prepend=-1))
        labels, values = (
            labels[entries].astype(np.float64),
            values[rows, entries].astype(np.float64),
        )
        return Cells(cell[starts], {}, np.append(starts, cell.size), labels, values)

    def _shared(self, name: str, dim: str, region: Region) -> Windows | None:
        if name not in self.base:
            return None
        variable = self.base[name].variable
        own = {d: part for d, part in region.items() if d in variable.dims}
        values, series = self._load(variable, own, dim, "series"), np.arange(len(self._names))
        if dim == "other_series":
            square = np.full((len(values), series.size, series.size), np.nan)
            square[:, self._positions(dim)] = self._in_order(values)
            values = square
        else:  # often only the uppers have residuals
            largest = np.fmax.reduce(values, axis=(0, 1), dtype=np.float64, initial=np.nan)
            columns = np.flatnonzero(~np.isnan(largest))
            columns = columns[np.argsort(self._columns[columns])]
            values, series = values.take(columns, axis=2), self._columns[columns]
            times = ~np.isnan(values).all(axis=(0, 2))
            values = (values if times.all() else values[:, times]).astype(np.float64, copy=False)
        shape = [part.stop - part.start if d in own else 1 for d, part in region.items()]
        of_row = np.arange(len(values)).reshape(shape)
        full = [part.stop - part.start for part in region.values()]
        return Windows.whole(values, np.broadcast_to(of_row, full).ravel(), series)

    def _check_origins(self, user: str, remedy: str) -> None:
        if not self.has_actuals:
            raise InputError(f"{self.source}: {user} needs actuals. {remedy}")
        if "origin" not in self.base and not self.horizon_is_steps:
            raise InputError(
                f"{self.source}: {user} needs to know when each forecast was made, and a "
                "horizon that is not a whole number from 1 up does not say. Add `origin`."
            )

    @cached_property
    def step(self) -> Frequency | None:
        """What a horizon counts, for forecasts that do not give their origin."""
        return origins.forecast_step(self.base)

    def known_times(self, region: Region) -> np.ndarray:
        """For each row, how many of the first times had been observed at its origin."""
        times = self.base["time"].values
        own = self._load(xr.Variable("time", np.arange(times.size)), region)
        known, given = np.zeros_like(own), np.zeros(own.size, bool)
        if "origin" in self.base:
            origin = self._load(self.base["origin"].variable, region)
            # A hub's origin is its reference date, which is itself still to be observed.
            unobserved = SourceLayout.of(self.base).origin_unobserved
            known = times.searchsorted(origin, side="left" if unobserved else "right")
            given = ~pd.isna(origin)
        if given.all():
            return np.clip(known, 0, own)
        return np.clip(np.where(given, known, self._known_by_horizon(region, own)), 0, own)

    def in_hindsight(self, region: Region) -> np.ndarray:
        """The rows that were forecast after their time, which a later origin may not know of."""
        if "origin" not in self.base:
            return np.zeros(self._n_rows(region), bool)
        origin, time = (self.base[name].variable.to_base_variable() for name in ("origin", "time"))
        return self._load(origin, region) > self._load(time, region)

    def _known_by_horizon(self, region: Region, own: np.ndarray) -> np.ndarray:
        """Count back both in times and in steps, and take the earlier.

        The times may hold actuals between the steps, such as weekends, or lack some, as holidays.
        """
        if not self.horizon_is_steps:
            return np.zeros_like(own)
        steps = self.base.variables.get("horizon", xr.Variable((), 1))
        horizon = self._load(steps.to_base_variable(), region)
        if self.step is None or SourceLayout.of(self.base).irregular:
            return own + 1 - horizon
        time = self.base["time"]
        origin = shift(time.values[own], -horizon, self.step, time.attrs.get("timezone"))
        return np.minimum(own + 1 - horizon, time.values.searchsorted(origin, side="right"))

    def _past_actuals(self, region: Region) -> Windows:
        known, dims = self.known_times(region), self.base["actual"].dims
        last = max(int(known.max()), 1)
        # Rows share a history if they differ only in labels that the actuals do not have.
        own = {dim: region[dim] if dim in dims else slice(0, 1) for dim in self.extra}
        actual = self._by_series("actual", {"time": slice(0, last), **own})
        _, actual = find_activity(
            self.sorted, self.settings, self.base["time"].values[:last], {}, actual
        )
        shape = [part.stop - part.start for part in own.values()]
        full = [part.stop - part.start for part in region.values()]
        of_row = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), full).ravel()
        histories = actual.reshape(last, -1, len(self._names)).swapaxes(0, 1)
        return Windows.up_to(histories, of_row, known)

    def _earlier(self, region: Region) -> EarlierForecasts:
        """The earlier forecasts and actuals that give each row its window of past errors.

        Some times have no usable error, so it reads further back until every window is full.
        """
        window, n_series = self.settings.error_window, len(self._names)
        known = self.known_times(region).reshape(region["time"].stop - region["time"].start, -1)
        n_extra, last, reach = known.shape[1], max(int(known.max()), 1), window
        while True:
            first = max(int(known.min()) - reach, 0)
            earlier = {**region, "time": slice(first, last)}
            given = self._cells(earlier)
            actual = self._actuals(earlier, given)
            times = self.base["time"].values[first:last]
            active, actual = find_activity(self.sorted, self.settings, times, given, actual)
            given, observed = active_cells(given, active), ~np.isnan(actual).ravel()
            usable = np.zeros((last - first, n_extra), bool)
            for cells in given.values():
                usable.flat[cells.index[observed[cells.index]] // n_series] = True
            so_far = np.vstack([np.zeros(n_extra, np.int64), usable.cumsum(axis=0)])
            stop = np.take_along_axis(so_far, known - first, axis=0)
            if first == 0 or stop.min() >= window:
                break
            reach *= 2

        extra, time = np.nonzero(usable.T)
        offset = np.cumsum(so_far[-1]) - so_far[-1]
        start = np.maximum(stop - window, 0)
        rows = time * n_extra + extra
        start, stop = (start + offset).ravel(), (stop + offset).ravel()
        return EarlierForecasts(given, actual, rows, start, stop, first + time)
