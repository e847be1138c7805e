"""Which periods lie ahead of each origin, and which finest periods each is the sum of."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from daskrecon.hierarchy.timeline import ranges, ticks_of
from daskrecon.periods.calendar import Calendar, Step

_NO_DATE = np.iinfo(np.int64).min  # NaT, as an integer


@dataclass(frozen=True)
class Schedule:
    """Each array but `origins` is origin × step. Finest periods go by their horizons."""

    calendar: Calendar
    origins: np.ndarray  # ticks, ascending
    steps: tuple[Step, ...]  # the coarsest period first
    first: np.ndarray  # its first finest period, which is 0 or less if that is observed
    stop: np.ndarray  # the finest period after its last
    is_forecast: np.ndarray  # for any series
    is_active: np.ndarray  # whether it is in that origin's reconciliation
    dates: np.ndarray  # as the forecasts gave them, or else the period's start

    @classmethod
    def of(cls, calendar: Calendar, period_time: xr.DataArray) -> "Schedule":
        """A step is active if every finest period of it that lies ahead is forecast.

        One that nobody forecast is still summed, unless that would take actuals.
        """
        origins = ticks_of(period_time["time"].values)
        given = ticks_of(period_time.transpose("time", "period_step").values)
        listed = [Step.parse(str(label)) for label in period_time["period_step"].values]
        steps, first, stop = _all_steps(calendar, origins, listed)
        dates = np.full(first.shape, _NO_DATE)
        place = {step: index for index, step in enumerate(steps)}
        dates[:, [place[step] for step in listed]] = given
        is_forecast = dates != _NO_DATE

        n_finest = sum(step.period == calendar.finest for step in steps)
        so_far = np.zeros((origins.size, n_finest + 1), np.int64)
        so_far[:, 1:] = is_forecast[:, len(steps) - n_finest :].cumsum(axis=1)
        ahead = np.maximum(first, 1)
        before, through = (
            np.take_along_axis(so_far, np.minimum(end - 1, n_finest), axis=1)
            for end in (ahead, stop)
        )
        is_active = (through - before == stop - ahead) & (is_forecast | (first >= 1))

        observed = calendar.number(calendar.finest, origins)[:, None]
        dates = np.where(is_forecast, dates, calendar.start(calendar.finest, observed + first))
        kept = (is_forecast | is_active).any(axis=0)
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
        return np.where(self.is_active, self.dates, _NO_DATE).view("M8[ns]")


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
