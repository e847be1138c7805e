"""The sums across series and across periods, as one hierarchy that changes with the origin."""

import copy
import hashlib
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from daskrecon.clock.calendar import Calendar, Step
from daskrecon.clock.options import PERIODS
from daskrecon.clock.zones import UNKNOWN
from daskrecon.core.errors import InputError
from daskrecon.datasets.schema import COORDINATES
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.builders import Parts
from daskrecon.hierarchy.structure import Structure
from daskrecon.hierarchy.timeline import groups_of, ranges, ticks_of
from daskrecon.periods.layout import ALONE, SERIES_NAME, joined_names


@dataclass(frozen=True)
class Schedule:
    """Which periods lie ahead of each origin, and which finest periods each is the sum of.

    Each array but `origins` is origin × step. Finest periods go by their horizons.
    """

    calendar: Calendar
    origins: np.ndarray  # ticks, ascending
    steps: tuple[Step, ...]  # the coarsest period first
    first: np.ndarray  # its first finest period, which is 0 or less if that is observed
    stop: np.ndarray  # the finest period after its last
    is_forecast: np.ndarray  # for any series
    is_active: np.ndarray  # whether it is in that origin's reconciliation
    dates: np.ndarray  # as the forecasts gave them, or else the period's start

    @classmethod
    def of(cls, calendar: Calendar, period_time: xr.DataArray, stored: Set[Step]) -> "Schedule":
        """A step is active if every finest period of it that lies ahead is forecast.

        One that nobody forecast is still summed, unless that would take actuals. The steps
        that a store has results for stay, even if they are no longer active at any origin.
        """
        origins = ticks_of(period_time["time"].values)
        given = ticks_of(period_time.transpose("time", "period_step").values)
        listed = [Step.parse(str(label)) for label in period_time["period_step"].values]
        steps, first, stop = _all_steps(calendar, origins, [*listed, *stored])
        dates = np.full(first.shape, UNKNOWN)
        place = {step: index for index, step in enumerate(steps)}
        dates[:, [place[step] for step in listed]] = given
        is_forecast = dates != UNKNOWN

        n_finest = sum(step.period == calendar.finest for step in steps)
        so_far = np.zeros((origins.size, n_finest + 1), np.int64)
        so_far[:, 1:] = is_forecast[:, len(steps) - n_finest :].cumsum(axis=1)
        ahead = np.maximum(first, 1)
        before, through = (
            np.take_along_axis(so_far, np.minimum(end - 1, n_finest), axis=1)
            for end in (ahead, stop)
        )
        is_active = (through - before == stop - ahead) & (is_forecast | (first >= 1))
        is_active &= stop > ahead  # past the end of a calendar's table there is nothing

        observed = calendar.number(calendar.finest, origins)[:, None]
        dates = np.where(is_forecast, dates, calendar.start(calendar.finest, observed + first))
        kept = is_active.any(axis=0)
        kept[[place[step] for step in (*listed, *stored)]] = True
        arrays = (array[:, kept] for array in (first, stop, is_forecast, is_active, dates))
        return cls(calendar, origins, tuple(steps[i] for i in np.flatnonzero(kept)), *arrays)

    @property
    def is_finest(self) -> np.ndarray:
        return np.array([step.period == self.calendar.finest for step in self.steps])

    def rows(self, times: np.ndarray) -> np.ndarray:
        return self.origins.searchsorted(ticks_of(times))

    def sums(self, row: int) -> tuple[np.ndarray, sparse.csr_array]:
        """The horizons of the finest periods that an origin spans, and a matrix step × those."""
        first, stop = (
            np.where(self.is_active[row], end[row], 1) for end in (self.first, self.stop)
        )
        columns = ranges(first, stop - first) - first.min()
        indptr = np.concatenate([[0], np.cumsum(stop - first)])
        horizons = np.arange(first.min(), stop.max())
        shape = first.size, horizons.size
        return horizons, sparse.csr_array((np.ones(columns.size), columns, indptr), shape)

    def numbers(self, row: int, horizons: np.ndarray) -> np.ndarray:
        """The calendar's numbers of the finest periods at these horizons."""
        return self.calendar.number(self.calendar.finest, self.origins[row]) + horizons

    def starts(self, row: int, horizons: np.ndarray) -> np.ndarray:
        return self.calendar.start(self.calendar.finest, self.numbers(row, horizons)).view("M8[ns]")

    def describe(self, row: int, step: int) -> str:
        calendar, (period, horizon) = self.calendar, self.steps[step]
        number = int(calendar.first_ahead(period, self.origins[row])) + horizon - 1
        origin = calendar.text(self.origins[row])
        return f"{calendar.describe(period, number)} from the origin {origin}"

    def origins_over(self) -> np.ndarray:
        """For each origin, how many of the first ones had all their periods observed by then."""
        observed = self.calendar.number(self.calendar.finest, self.origins)
        last = observed + np.where(self.is_active, self.stop - 1, 1).max(axis=1)
        return np.maximum.accumulate(last).searchsorted(observed, side="right")

    def period_time(self) -> np.ndarray:
        """The dates of the steps that are active, and NaT for the others."""
        return np.where(self.is_active, self.dates, UNKNOWN).view("M8[ns]")


def _all_steps(
    calendar: Calendar, origins: np.ndarray, listed: list[Step]
) -> tuple[list[Step], np.ndarray, np.ndarray]:
    """Every step up to the furthest forecast, with its first finest period and its stop."""
    furthest = dict.fromkeys(calendar.periods, 0)
    for period, horizon in listed:
        furthest[period] = max(furthest[period], horizon)
    observed = calendar.number(calendar.finest, origins)
    end = calendar.start(calendar.finest, observed + furthest[calendar.finest])
    steps, edges = [], []
    for period in reversed(calendar.periods):
        ahead = calendar.first_ahead(period, origins)
        count = max(furthest[period], int((calendar.number(period, end) - ahead).max()) + 1)
        steps += [Step(period, horizon) for horizon in range(1, count + 1)]
        numbers = ahead[:, None] + np.arange(count + 1)
        edges.append(calendar.first_finest(period, numbers) - observed[:, None])
    return steps, np.hstack([e[:, :-1] for e in edges]), np.hstack([e[:, 1:] for e in edges])


class Epoch(NamedTuple):
    """The user's hierarchy over some finest periods. Series go by name."""

    periods: np.ndarray  # their positions among those that were asked about
    summing: sparse.csr_array  # series × series, with entries in the bottoms' columns
    is_bottom: np.ndarray
    level: np.ndarray


class _OneOrigin(Hierarchy):
    """The sums of one reconciliation, which knows each series' own finest periods."""

    def _take(self, uppers: np.ndarray, bottoms: np.ndarray) -> Hierarchy:
        assert self._finest_terms is not None
        part, kept = super()._take(uppers, bottoms), np.append(uppers, bottoms + len(self.uppers))
        part._finest_terms = self._finest_terms[kept][:, kept]
        return part


class PeriodHierarchy(Hierarchy):
    """Every series of `across` at every step of a schedule.

    At one origin its summing matrix is T ⊗ S, where T sums finest periods into steps and S sums
    bottoms into series. If `across` is dated, each finest period takes the S of its own start.
    `level` is the level in `across`.
    """

    _varies = True

    def __init__(self, across: Hierarchy, schedule: Schedule) -> None:
        self.across, self.schedule = across, schedule
        given, self._level_names = across.series, across._level_names
        self._by_name = np.array(sorted(range(len(given)), key=given.__getitem__))
        self.names = tuple(given[index] for index in self._by_name)
        self._joined = joined_names(self.names, schedule.steps)
        bottoms = pd.Index(self.names).isin(across.bottoms)
        self.is_bottom = schedule.is_finest[:, None] & bottoms
        cells = np.arange(self._joined.size).reshape(self._joined.shape)
        self._arrange(cells[:, np.argsort(self._by_name)].ravel())

    def _arrange(self, cells: np.ndarray) -> None:
        """Put the series in this order. A cell is a flat index into step × name."""
        self.cells, is_bottom = cells, self.is_bottom.ravel()[cells]
        names = self._joined.ravel()[cells]
        self.series = tuple(names)
        self.uppers, self.bottoms = tuple(names[~is_bottom]), tuple(names[is_bottom])
        self.level = self.across.level[self._by_name][cells % len(self.names)]
        self.place = np.argsort(cells)  # of each cell in `series`

    def _arranged(self, cells: np.ndarray) -> "PeriodHierarchy":
        other = copy.copy(self)
        other._arrange(cells)
        return other

    def _sorted(self) -> "PeriodHierarchy":
        return self._arranged(np.argsort(self.is_bottom.ravel(), kind="stable"))

    def after(self, stored: Sequence[str]) -> "PeriodHierarchy":
        """With a store's series first and in its order, since it adds new ones at the end."""
        first = pd.Index(self._joined.ravel(), dtype=object).get_indexer(pd.Index(stored))
        first = first[first >= 0]
        return self._arranged(np.concatenate([first, self.cells[~np.isin(self.cells, first)]]))

    @property
    def matrix(self) -> sparse.csr_array:  # type: ignore[override]
        raise InputError("with `periods` the sums depend on the origin, so there is no one matrix.")

    def epochs(self, times: np.ndarray) -> Iterator[Epoch]:
        """The forms that the user's hierarchy takes at these times."""
        n_series, place = len(self.names), np.argsort(self._by_name)
        for periods, (fixed, series) in self.across._structures(times):
            rows, columns = place[series], place[series[len(fixed.uppers) :]]
            own = sparse.vstack([fixed.matrix, sparse.eye_array(columns.size)], format="coo")
            entries = own.data, (rows[own.row], columns[own.col])
            is_bottom, level = np.zeros(n_series, bool), np.zeros(n_series, np.int64)
            is_bottom[columns], level[rows] = True, fixed.level
            yield Epoch(periods, sparse.csr_array(entries, (n_series,) * 2), is_bottom, level)

    def _structures(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, Structure]]:
        rows = self.schedule.rows(times)
        for positions in groups_of(self._digests(times)):
            if structure := self._structure(int(rows[positions[0]])):
                yield positions, structure

    def _structure(self, row: int) -> Structure | None:
        schedule, n_series = self.schedule, len(self.names)
        horizons, in_time = schedule.sums(row)
        in_time, horizons = in_time[:, horizons >= 1], horizons[horizons >= 1]
        finest = np.flatnonzero(schedule.is_finest & schedule.is_active[row])
        own_period = in_time[finest].indices  # the one column of each finest step
        in_time, horizons = in_time[:, own_period], horizons[own_period]

        summing = sparse.csr_array((self._joined.size, finest.size * n_series))
        is_bottom, level = np.zeros(self._joined.shape, bool), np.zeros(n_series, np.int64)
        for epoch in self.epochs(schedule.starts(row, horizons)):
            chosen = sparse.diags_array(np.isin(np.arange(finest.size), epoch.periods) * 1.0)
            summing += sparse.kron(in_time @ chosen, epoch.summing, format="csr")
            is_bottom[finest[epoch.periods]] = epoch.is_bottom
            level = np.maximum(level, epoch.level)
        summing.eliminate_zeros()
        bottoms = np.flatnonzero(is_bottom)
        if not bottoms.size:
            return None
        uppers = np.flatnonzero((np.diff(summing.indptr) > 0) & ~is_bottom.ravel())
        matrix = summing[uppers][:, np.flatnonzero(is_bottom[finest])]

        # Methods need levels that go down the sums, so a finer period's follow a coarser one's.
        cells = np.concatenate([uppers, bottoms])
        depth = len(schedule.calendar.periods) - 1 - self._step_keys[:, 0]
        levels = (depth[:, None] * (level.max() + 1) + level).ravel()[cells]
        names = self._joined.ravel()
        parts = Parts(names[uppers].tolist(), names[bottoms].tolist(), matrix, levels)
        fixed = _OneOrigin(parts, _needs_uppers=False)
        by_step = in_time @ sparse.eye_array(len(schedule.steps), format="csr")[finest]
        fixed._finest_terms = sparse.kron(by_step, sparse.eye_array(n_series), "csr")[cells][
            :, cells
        ]
        return Structure(fixed, self.place[cells])

    def _digests(self, times: np.ndarray) -> np.ndarray:
        return np.array([self._digest_of(row) for row in self.schedule.rows(times)], np.uint64)

    def _digest_of(self, row: int) -> int:
        schedule = self.schedule
        active = np.flatnonzero(schedule.is_active[row])
        ends = np.maximum(schedule.first[row, active], 1), schedule.stop[row, active]
        digest = hashlib.blake2b(self._step_keys[active].tobytes(), digest_size=8)
        digest.update(np.concatenate(ends).tobytes())
        horizons = ends[0][schedule.is_finest[active]]
        digest.update(self.across._digests(schedule.starts(row, horizons)).tobytes())
        return int.from_bytes(digest.digest(), "little")

    @cached_property
    def _step_keys(self) -> np.ndarray:
        periods = self.schedule.calendar.periods
        return np.array([(periods.index(p), horizon) for p, horizon in self.schedule.steps])

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = Hierarchy.__hash__

    def _coords(self, origins: np.ndarray) -> dict[str, Any]:
        """The way out: coordinates that tie the results to the user's series and dates."""
        schedule = self.schedule
        step, name = np.divmod(self.cells, len(self.names))
        periods, horizons = zip(*schedule.steps, strict=True)
        steps, dates = (
            list(map(str, schedule.steps)),
            schedule.period_time()[schedule.rows(origins)],
        )
        described = {
            "period": ("series", np.array(periods, object)[step], "calendar period"),
            "horizon": ("series", np.array(horizons)[step], "number of such periods ahead"),
            SERIES_NAME: ("series", np.array(self.names, object)[name], "series in the input"),
            "period_step": ("period_step", np.array(steps, object), COORDINATES["period_step"]),
            "period_time": (
                ("time", "period_step"),
                dates,
                "date of the period, as the forecasts gave it",
            ),
        }
        if self.names == (ALONE,):  # the user's series are a dimension of their own
            del described[SERIES_NAME]
        coords = {
            key: xr.Variable(dims, values, {"long_name": meaning})
            for key, (dims, values, meaning) in described.items()
        }
        if not {*periods} <= {*PERIODS}:  # a name of the user's own does not say how long it is
            coords["period"].attrs["coarsest_first"] = list(schedule.calendar.periods[::-1])
        return coords
