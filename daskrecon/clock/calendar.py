"""Calendars. Each is a table of where its periods start and stop: the civil one, or a user's own.

A moment is a tick: nanoseconds since 1970, in UTC if there is a time zone. Periods of one kind are
numbered in a row, from the first that the calendar has.
"""

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskrecon.clock.options import MONTHS, WEEKDAYS, PeriodOptions
from daskrecon.clock.zones import DAY, HOUR, in_utc, wall_clock

_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6, "year": 12}
_THURSDAY = 3  # the weekday of 1 January 1970
_FIRST_MONTH, _LAST_MONTH = np.datetime64("1678-01"), np.datetime64("2262-01")  # as ticks allow


class Step(NamedTuple):
    """A period ahead of an origin. Horizon 1 is the first that is not yet wholly observed."""

    period: str
    horizon: int

    def __str__(self) -> str:
        return f"{self.period} {self.horizon}"

    @classmethod
    def parse(cls, label: str) -> "Step":
        period, _, horizon = label.rpartition(" ")
        return cls(period, int(horizon))


class Spans(NamedTuple):
    """The periods of one kind, in order, on the wall clock. Hours are in UTC, as one may repeat."""

    starts: np.ndarray
    stops: np.ndarray  # before the next start, if closed days lie between

    def take(self, chosen: np.ndarray) -> "Spans":
        return Spans(self.starts[chosen], self.stops[chosen])

    def number(self, moments: np.ndarray) -> np.ndarray:
        """The last that has begun by each moment. It is out of range before and after them all."""
        return self.starts.searchsorted(moments, side="right") - 1 + (moments >= self.stops[-1])

    def start(self, numbers: np.ndarray) -> np.ndarray:
        inside = self.starts[numbers.clip(0, self.starts.size - 1)]
        outside = np.where(numbers < 0, self.starts[0] - DAY, self.stops[-1])
        return np.where((numbers >= 0) & (numbers < self.starts.size), inside, outside)


@dataclass(frozen=True)
class Calendar:
    periods: tuple[str, ...]  # the finest first
    week_start: str = "monday"
    zone: str | None = None
    year_start: str = "january"
    business_days: bool = False
    table: str | None = None  # a user's own periods, from `packed`

    @property
    def finest(self) -> str:
        return self.periods[0]

    @property
    def keys(self) -> str:
        """As a config gives them."""
        return (
            f"`periods: [{', '.join(self.periods)}]`, `week_start: {self.week_start}` and "
            f"`year_start: {self.year_start}`"
        )

    def is_named_by(self, options: PeriodOptions) -> bool:
        ours, theirs = (({*c.periods}, c.week_start, c.year_start) for c in (self, options))
        return ours == theirs

    def spans(self, period: str) -> Spans:
        return _tables(self)[period]

    def number(self, period: str, ticks: Any) -> np.ndarray:
        """The number of the period that holds each moment, or else of the one before it."""
        return self.spans(period).number(self._on_clock(period, ticks))

    def holds(self, period: str, ticks: Any) -> np.ndarray:
        """Whether each moment is in such a period, and not on a closed day or past the ends."""
        spans, moments = self.spans(period), self._on_clock(period, ticks)
        return spans.starts.searchsorted(moments, "right") > spans.stops.searchsorted(
            moments, "right"
        )

    def meant(self, period: str, ticks: np.ndarray) -> np.ndarray:
        """The numbers of the periods that a table means by these dates.

        A year of weeks need not hold its own 1 January or 31 December, but people date it by them.
        """
        if self.dated_as_civil(period, ticks) and not self.dated_by_ends(period, ticks).any():
            return self.civil(period).number(wall_clock(ticks, self.zone))
        return self.number(period, ticks)

    def dated_as_civil(self, period: str, ticks: np.ndarray) -> bool:
        """Whether these are years of weeks, each dated by the first or last day of a civil year."""
        if (self.finest, period, self.table) != ("week", "year", None):
            return False
        days, (starts, stops) = wall_clock(ticks, self.zone) // DAY * DAY, self.civil(period)
        return bool((np.isin(days, starts) | np.isin(days + DAY, stops)).all())

    def dated_by_ends(self, period: str, ticks: np.ndarray) -> np.ndarray:
        """Whether all the dates begin their periods, and whether they all end them.

        The first and the last finest period of each may stand for it, as December does for a year.
        """
        numbers, finest = self.number(period, ticks), self.number(self.finest, ticks)
        inside = self.holds(self.finest, ticks)
        inside &= self._is_day(self.finest, ticks, 0) | self._is_day(self.finest, ticks, -1)
        inside &= period != self.finest
        begins = inside & (finest == self.first_finest(period, numbers))
        ends = inside & (finest == self.first_finest(period, numbers + 1) - 1)
        begins, ends = (
            begins | self._is_day(period, ticks, 0),
            ends | self._is_day(period, ticks, -1),
        )
        return np.array([begins.all(), ends.all()])

    def start(self, period: str, numbers: Any) -> np.ndarray:
        """The first moment of each period."""
        starts = self.spans(period).start(np.asarray(numbers, np.int64))
        return starts if period == "hour" else in_utc(starts, self.zone)

    def first_finest(self, period: str, numbers: Any) -> np.ndarray:
        """The number of the first finest period inside each period."""
        if self.finest == "hour":
            starts = self.start(period, numbers)
        else:
            starts = self.spans(period).start(np.asarray(numbers, np.int64))
        return self.spans(self.finest).starts.searchsorted(starts)

    def first_ahead(self, period: str, origins: Any) -> np.ndarray:
        """The number of horizon 1. The finest period that holds an origin counts as observed."""
        unobserved = self.number(self.finest, origins) + 1
        return self.number(period, self.start(self.finest, unobserved))

    def describe(self, period: str, number: int) -> str:
        """As in "the month 2025-03", for a message."""
        start = pd.Timestamp(int(wall_clock(self.start(period, number), self.zone)))
        if period == "year" and (near := start + pd.Timedelta(days=3)).day_of_year <= 7:
            return f"the year {near.year}"
        if period == "month" and start.day == 1:
            return f"the month {start:%Y-%m}"
        if period == "hour":
            return f"the hour {start:%Y-%m-%d %H:%M}"
        return f"the {period}{'' if period == 'day' else ' from'} {start:%Y-%m-%d}"

    def text(self, tick: int) -> str:
        """A moment as the local clock shows it."""
        return str(pd.Timestamp(int(wall_clock(tick, self.zone)))).removesuffix(" 00:00:00")

    def civil(self, period: str) -> Spans:
        """All the periods of this kind that there are, closed or not."""
        first, last = (np.int64(month.astype("M8[ns]")) for month in (_FIRST_MONTH, _LAST_MONTH))
        if period == "hour":
            # Some zones, such as India's, begin their hours in the middle of UTC's.
            offset = wall_clock(pd.Timestamp("2020-01-01").value, self.zone) % HOUR
            edges = np.arange(first // HOUR, last // HOUR) * HOUR - offset
        elif period in ("day", "week"):
            days = np.arange(first // DAY, last // DAY)
            begin = (WEEKDAYS.index(self.week_start) - _THURSDAY - days[0]) % 7
            edges = (days if period == "day" else days[begin::7]) * DAY
        else:
            length = _MONTHS_IN[period]
            begin = _FIRST_MONTH + MONTHS.index(self.year_start) % length
            edges = np.arange(begin, _LAST_MONTH, length).astype("M8[ns]").view(np.int64)
        return Spans(edges[:-1], edges[1:])

    def _on_clock(self, period: str, ticks: Any) -> np.ndarray:
        return wall_clock(ticks, None if period == "hour" else self.zone)

    def _is_day(self, period: str, ticks: np.ndarray, which: int) -> np.ndarray:
        """Whether each moment is on the first day (0) or the last day (−1) of its period."""
        spans = self.spans(period)
        own = spans.take(self.number(period, ticks).clip(0, spans.starts.size - 1))
        return self._on_clock(period, ticks) // DAY == (own[which] + which) // DAY


@lru_cache(4)
def _tables(calendar: Calendar) -> dict[str, Spans]:
    if calendar.table:
        return _unpacked(calendar.table)
    tables = {period: calendar.civil(period) for period in calendar.periods}
    finest = tables[calendar.finest]
    if calendar.business_days:
        tables["day"] = finest.take((finest.starts // DAY + _THURSDAY) % 7 < 5)
    if calendar.finest == "week":  # as in ISO 8601, a week is in the year of its fourth day
        tables["year"] = Spans(*(finest.start(finest.number(e + 3 * DAY)) for e in tables["year"]))
    return tables


def packed(tables: Mapping[str, Spans]) -> str:
    """A calendar as text for a dataset's attributes. The gaps repeat, so decades take a few kB."""
    gaps = {name: np.diff(spans, prepend=0).tolist() for name, spans in tables.items()}
    return base64.b64encode(zlib.compress(json.dumps(gaps).encode())).decode()


def _unpacked(text: str) -> dict[str, Spans]:
    gaps = json.loads(zlib.decompress(base64.b64decode(text)))
    return {name: Spans(*np.cumsum(own, axis=1, dtype=np.int64)) for name, own in gaps.items()}
