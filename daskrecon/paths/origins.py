"""The base forecasts by origin, and what the paths of each origin depend on.

A *forecast run* is all that was forecast from one origin under one set of extra labels, such as
by one model. Its index is the origin's position, and then those of the labels.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.steps import shift
from daskrecon.core.errors import InputError
from daskrecon.core.limits import MAX_VALUE
from daskrecon.core.options import NO_PATHS_BY_PERIOD
from daskrecon.datasets.origins import forecast_step, forecast_times, origins_of
from daskrecon.distributions.forecasts import is_count
from daskrecon.distributions.random import Key
from daskrecon.engine.activity import filled_actuals
from daskrecon.engine.batches import batches, parts_with_errors
from daskrecon.engine.block import Block, StructureKey, label_text
from daskrecon.engine.dataset import Inputs
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.methods.batch import Batch
from daskrecon.paths.correlation import STRETCH, error_products

Run = tuple[int, ...]

MOST_HORIZONS = 1000  # the work on correlations grows with their square
_TILE_CELLS = 2**19  # series × draws
_TASK_CELLS = 2**25  # origins × horizons × series × draws


class Row(NamedTuple):
    """One horizon of a forecast run."""

    block: Block  # with one fixed hierarchy
    in_block: int
    batch: Batch
    in_batch: int
    series: np.ndarray  # the position of each of the batch's series in the user's order
    known: int  # how many of the first times had been observed at the origin
    error_origins: np.ndarray | None  # of each time that has past errors, as a number

    @property
    def complete(self) -> bool:
        return bool(self.in_batch in self.batch.rows and self.block.hierarchy.uppers)

    @property
    def actual(self) -> np.ndarray:
        return filled_actuals(self.block.hierarchy, self.block.actual[self.in_block])

    def arrays(self) -> Iterator[Any]:
        """All that its draws depend on."""
        size, row, matrix = self.series.size, self.in_block, self.block.hierarchy.matrix
        for family, cells in self.block.given.items():
            if (own := cells.between(row * size, (row + 1) * size)).index.size:
                yield from (family, own.index, own.pointer, own.labels, own.values)
                yield from own.scalars.values()
        yield from (self.series, matrix.indptr.tolist(), matrix.indices.astype(int), matrix.data)
        yield from (self.block.hierarchy.level, self.batch.forecasts.kind[self.in_batch])
        yield from (self.batch.history.errors(self.in_batch).values, self.error_origins)


class Survey(NamedTuple):
    """What a look at a forecast run found, before anything is drawn."""

    horizons: list[int]  # positions of those that have any forecast
    known: int
    inputs: str  # a fingerprint of what its paths depend on, apart from earlier runs
    actuals: list[str]  # for each horizon, one of the actuals' sums up to it
    largest: float  # a count that no draw should reach; MAX_VALUE unless all series are counts
    products: np.ndarray  # its `error_products`; empty until it has actuals


class Origins:
    """Where each origin's forecasts lie in the base. Some of the origins may have none."""

    def __init__(self, inputs: Inputs, counts: Mapping[str, bool]) -> None:
        if inputs.settings.periods:
            raise InputError(NO_PATHS_BY_PERIOD)
        self.inputs, self.counts, base = inputs, counts, inputs.base
        self.dims = tuple(dim for dim in inputs.extra if dim != "horizon")
        self.shape = tuple(inputs.sizes[dim] for dim in self.dims)
        self.has_horizon = "horizon" in inputs.extra
        self.times, self.n_series = base["time"].values, len(inputs.hierarchy.series)
        sizes = {dim: inputs.sizes.get(dim, 1) for dim in ("time", *self.dims, "horizon")}
        self._of_cells = _origins(inputs).set_dims(sizes).values
        time, *others, column = cells = np.nonzero(~pd.isna(self._of_cells))
        labels, origin = np.unique(self._of_cells[cells], return_inverse=True)
        self.labels = labels.astype(self.times.dtype)
        if self.has_horizon:
            self.horizons = np.sort(base["horizon"].values)
            self._columns = np.argsort(base["horizon"].values)
            horizon = np.argsort(self._columns)[column]
        else:
            horizon = pd.Series(time).groupby(origin).rank(method="dense").to_numpy(int) - 1
            self.horizons = np.arange(1, horizon.max(initial=0) + 2)
            self._columns = np.zeros_like(self.horizons)
        if self.horizons.size > MOST_HORIZONS:
            raise InputError(
                f"paths: an origin would have {self.horizons.size:,} horizons, past the limit of "
                f"{MOST_HORIZONS:,}. If these are forecasts from many origins, give their `origin`."
            )
        # Origin × ... × horizon: the position of its time, or -1.
        self.positions = np.full((labels.size, *self.shape, self.horizons.size), -1)
        self.positions[(origin, *others, horizon)] = time
        self._time_at = np.full((labels.size, self.horizons.size), -1)
        self._time_at[origin, horizon] = time
        if (clash := np.flatnonzero(self._time_at[origin, horizon] != time)).size:
            raise InputError(
                f"paths: horizon {self.horizons[horizon[clash[0]]]} of the origin "
                f"{label_text(self.labels[origin[clash[0]]])} stands for more than one time. "
                "Correct the origins or the horizons."
            )

    def runs(self, origins: Iterable[int] | None = None) -> list[Run]:
        """In order of their labels, and then of their origins."""
        origins = range(self.labels.size) if origins is None else list(origins)
        return [(origin, *labels) for labels in np.ndindex(self.shape) for origin in origins]

    def name(self, run: Run) -> str:
        labels = (
            self.inputs.base.variables[d].values[at]
            for d, at in zip(self.dims, run[1:], strict=True)
        )
        pairs = zip(("origin", *self.dims), (self.labels[run[0]], *labels), strict=True)
        return ", ".join(f"{dim} {label_text(label)}" for dim, label in pairs)

    def cells(self, run: Run) -> dict[int, dict[str, int]]:
        """For each of a run's horizons, its position along each dimension of the base."""
        found = {}
        for horizon in np.flatnonzero(self.positions[run] >= 0).tolist():
            places = self.positions[run][horizon], *run[1:], self._columns[horizon]
            found[horizon] = dict(zip(("time", *self.dims, "horizon"), places, strict=True))
        return found

    def samples(self, draws: int) -> np.ndarray:
        """The paths' labels. With `joint` they are the given trajectories, and no others."""
        return self.inputs.base["sample"].values if self.inputs.settings.joint else np.arange(draws)

    @property
    def room(self) -> int:
        """The series, rounded up so that a launch seldom changes the shape of tiles and chunks."""
        return 1 << (self.n_series - 1).bit_length()

    @property
    def tile(self) -> int:
        """How many paths are drawn at a time."""
        return min(max(_TILE_CELLS // self.room, STRETCH), 1024)

    @property
    def together(self) -> int:
        """How many origins are read at a time."""
        return min(max(_TASK_CELLS // (1024 * self.room * self.horizons.size), 1), 32)

    def stretches(self, runs: Iterable[Run]) -> list[list[Run]]:
        """The runs in groups that can be read together."""
        return [[*own] for _, own in groupby(runs, lambda run: (run[0] // self.together, run[1:]))]

    def rows(self, runs: Sequence[Run]) -> dict[Run, dict[int, Row]]:
        """Read runs that have the same labels. A horizon with no forecast is left out."""
        found: dict[Run, dict[int, Row]] = {run: {} for run in runs}
        labels, wanted = runs[0][1:], defaultdict[int, dict[int, tuple[Run, int]]](dict)
        for run in runs:
            for horizon, cell in self.cells(run).items():
                wanted[cell["horizon"]][cell["time"]] = run, horizon
        nestings: dict[StructureKey, Nesting] = {}  # so that the horizons share their solvers
        for column, places in wanted.items():
            at = dict(zip((*self.dims, "horizon"), (*labels, column), strict=True))
            region = {"time": slice(min(places), max(places) + 1)}
            region |= {dim: slice(at[dim], at[dim] + 1) for dim in self.inputs.extra}
            for time, row in self._read(region, self._of_cells[:, *labels, column], nestings):
                if time in places:
                    found[places[time][0]][places[time][1]] = row
        return {run: dict(sorted(rows.items())) for run, rows in found.items()}

    def _read(
        self, region: dict[str, slice], origins: np.ndarray, nestings: dict[StructureKey, Nesting]
    ) -> Iterator[tuple[int, Row]]:
        block, known = self.inputs.read(region), self.inputs.known_times(region)
        earlier = block.earlier if self.has_horizon else None
        # An error with no origin goes by its time, so that no two have the same number.
        numbers = np.where(
            pd.isna(origins), ~self.times.astype(np.int64), np.nan_to_num(origins).astype(np.int64)
        )
        for part in parts_with_errors(block, self.counts):
            series = self._user_order[part.series]
            for rows, batch in batches(part.block, self.counts):
                batch.nesting = nestings.setdefault(part.key, batch.nesting)
                for own, row in enumerate(range(rows.start, rows.stop)):
                    at, errors, of_errors = part.rows[row], batch.history.errors(own).values, None
                    if earlier and errors is not None:
                        times = earlier.usable[earlier.start[at] : earlier.stop[at]]
                        times = times + max(known.max(), 1) - len(earlier.actual)
                        of_errors = numbers[times[~np.isnan(errors).all(axis=1)]].astype(Key)
                    found = Row(part.block, row, batch, own, series, int(known[at]), of_errors)
                    yield region["time"].start + at, found

    @cached_property
    def _user_order(self) -> np.ndarray:
        return pd.Index(self.inputs.hierarchy.series).get_indexer(self.inputs.sorted.series)

    def moments(self, rows: Mapping[int, Row]) -> np.ndarray:
        """The base forecasts' means and their σ, each over these horizons × all series."""
        found = np.full((2, len(rows), self.n_series), np.nan)
        for place, row in enumerate(rows.values()):
            found[:, place, row.series] = [moment[row.in_batch] for moment in row.batch.moments]
        found[1] **= 0.5
        return found

    def tops(self, rows: Mapping[int, Row]) -> np.ndarray:
        """Which series are at the top in these rows, whatever is above them at other times."""
        is_top = np.zeros(self.n_series, bool)
        for row in rows.values():
            level = row.block.hierarchy.level
            is_top[row.series[level == level.min()]] = True
        return is_top

    def survey(self, runs: Sequence[Run]) -> dict[Run, Survey]:
        """Look at runs that have the same labels, and leave out those with no forecast."""
        return {run: self._survey(run, rows) for run, rows in self.rows(runs).items() if rows}

    def _survey(self, run: Run, rows: Mapping[int, Row]) -> Survey:
        size, (mean, sigma) = self.horizons.size, self.moments(rows)
        errors, actuals = np.full((size, self.n_series), np.nan), [""] * size
        total, seen = np.zeros(self.n_series), np.zeros(self.n_series, bool)
        whole, own = True, [*rows]
        for horizon, row in rows.items():
            errors[horizon, row.series] = actual = row.actual
            total[row.series] += actual
            seen[row.series] = True
            known = np.flatnonzero(seen & ~np.isnan(total))
            actuals[horizon] = digest(known, total[known])
            kinds = row.batch.forecasts.kind[row.in_batch, len(row.block.hierarchy.uppers) :]
            if row.complete:
                fractions = (row.block.hierarchy.matrix.data % 1).any()
                whole = whole and bool(is_count(kinds).all()) and not fractions
        errors[own] = (errors[own] - mean) / np.where(sigma > 0, sigma, np.nan)
        # Series that were not active at this origin have no part in any sum.
        used = np.flatnonzero(~np.isnan(errors).all(axis=0))
        labels = self.name(run), self.horizons[own], self.times[self.positions[run][own]]
        return Survey(
            horizons=own,
            known=min(row.known for row in rows.values()),
            inputs=digest(*labels, *(digest(*row.arrays()) for row in rows.values())),
            actuals=actuals,
            largest=float(np.nansum(np.abs(mean) + 50 * sigma, axis=1).max())
            if whole
            else MAX_VALUE,
            products=error_products(errors[:, used], self.tops(rows)[used])
            if used.size
            else errors[:0],
        )

    def learned(self, surveys: Mapping[Run, Survey], runs: Iterable[Run]) -> Iterator[np.ndarray]:
        """For each run, the summed products of the latest runs that its origin had seen whole."""
        size, window = self.horizons.size, self.inputs.settings.error_window
        for labels, own in groupby(runs, lambda run: run[1:]):
            earlier = [(origin, *labels) for origin in range(self.labels.size)]
            earlier = [run for run in earlier if run in surveys and surveys[run].products.size]
            last = np.array([self.positions[run][surveys[run].horizons].max() for run in earlier])
            products = np.reshape(
                [surveys[run].products.ravel() for run in earlier], (-1, 2, 3, size, size)
            )
            for run in own:
                known = surveys[run].known if run in surveys else 0
                yield products[np.flatnonzero(last < known)[-window:]].sum(axis=0)

    def coords(self, origins: Sequence[int], surveys: Mapping[Run, Survey]) -> dict[str, Any]:
        """The labels of these origins' paths, with the time of each horizon that was forecast."""
        forecast, base = np.zeros(self._time_at.shape, bool), self.inputs.base
        for run, survey in surveys.items():
            forecast[run[0], survey.horizons] = True
        attrs, dims = base["time"].attrs, ("origin", "horizon")
        time, forecast = (
            xr.Variable(dims, self.times[self._time_at[origins]], attrs),
            forecast[origins],
        )
        return {
            "origin": xr.Variable("origin", self.labels[origins], attrs),
            **{dim: base[dim].values for dim in self.dims},
            "horizon": self.horizons,
            "time": time if forecast.all() else time.where(xr.Variable(dims, forecast)),
            "series": np.array(self.inputs.hierarchy.series, object),
        }


def _origins(inputs: Inputs) -> xr.Variable:
    """The origin of each reconciliation. It is NaT or NaN where there is none."""
    base, advice = inputs.base, "Give each forecast's `origin`."
    if "horizon" in inputs.extra:
        if base["horizon"].dtype.kind == "O":
            raise InputError("paths: the horizons are text, and have no order. Give numbers.")
        if (origins := origins_of(base)) is None:
            raise InputError(f"paths: these horizons do not say when a forecast was made. {advice}")
        return origins
    forecast = xr.Variable("time", forecast_times(base))
    if "origin" in base:
        return base.variables["origin"].compute().where(forecast)
    if inputs.looks_back or "horizon" in base.coords:
        raise InputError(f"paths: each time is forecast from an origin of its own here. {advice}")
    step, time = forecast_step(base) or ("D" if base["time"].dtype.kind == "M" else 1), base["time"]
    origin = shift(time.values[[forecast.values.argmax()]], -1, step, time.attrs.get("timezone"))
    return xr.Variable((), origin[0]).where(forecast)


def digest(*values: Any) -> str:
    """A fingerprint of arrays and plain values."""
    found = hashlib.sha256()
    for value in values:
        is_array = isinstance(value, np.ndarray)
        found.update(repr((value.shape, value.dtype.str) if is_array else value).encode())
        found.update(value.tobytes() if is_array else b"")
    return found.hexdigest()[:24]
