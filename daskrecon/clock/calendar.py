"""The arithmetic of calendar periods.

A moment is a tick: nanoseconds since 1970, in UTC if there is a time zone. Periods of one kind are
numbered in a row, so the month after number 660 is number 661.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from daskrecon.clock.options import WEEKDAYS
from daskrecon.clock.zones import DAY, HOUR, in_utc, wall_clock

_MONTHS = {"month": 1, "quarter": 3, "half": 6, "year": 12}
_THURSDAY = 3  # the weekday of 1 January 1970


class Step(NamedTuple):
    """A period ahead of an origin. Horizon 1 is the first that is not yet wholly observed."""

    period: str
    horizon: int

    def __str__(self) -> str:
        return f"{self.period} {self.horizon}"

    @classmethod
    def parse(cls, label: str) -> "Step":
        period, _, horizon = label.partition(" ")
        return cls(period, int(horizon))


@dataclass(frozen=True)
class Calendar:
    periods: tuple[str, ...]  # the finest first
    week_start: str = "monday"
    zone: str | None = None

    @property
    def finest(self) -> str:
        return self.periods[0]

    def number(self, period: str, ticks: Any) -> np.ndarray:
        """The number of the period that holds each moment."""
        ticks = np.asarray(ticks, np.int64)
        if period == "hour":
            return (ticks + self._past_the_hour) // HOUR
        days = self._wall_clock(ticks) // DAY
        if period == "day":
            return days
        if period == "week":
            return self._week(days)
        if self.finest == "week":  # as in ISO 8601, a week is in the year of its fourth day
            days = self._first_day("week", self._week(days)) + 3
        return days.astype("M8[D]").astype("M8[M]").astype(np.int64) // _MONTHS[period]

    def start(self, period: str, numbers: Any) -> np.ndarray:
        """The first moment of each period."""
        numbers = np.asarray(numbers, np.int64)
        if period == "hour":
            return numbers * HOUR - self._past_the_hour
        return in_utc(self._first_day(period, numbers) * DAY, self.zone)

    def first_finest(self, period: str, numbers: Any) -> np.ndarray:
        """The number of the first finest period inside each period."""
        return self.number(self.finest, self.start(period, numbers))

    def first_ahead(self, period: str, origins: Any) -> np.ndarray:
        """The number of horizon 1. The finest period that holds an origin counts as observed."""
        unobserved = self.number(self.finest, origins) + 1
        return self.number(period, self.start(self.finest, unobserved))

    def describe(self, period: str, number: int) -> str:
        """As in "the month 2025-03", for a message."""
        start = pd.Timestamp(int(self._wall_clock(self.start(period, number))))
        if period == "year":
            return f"the year {1970 + number}"
        spelling = {"hour": "%Y-%m-%d %H:%M", "month": "%Y-%m"}.get(period, "%Y-%m-%d")
        begins = "" if period in ("hour", "day", "month") else " from"
        return f"the {period}{begins} {start.strftime(spelling)}"

    def text(self, tick: int) -> str:
        """A moment as the local clock shows it."""
        wall = self._wall_clock(np.asarray(tick, np.int64))
        return str(pd.Timestamp(int(wall))).removesuffix(" 00:00:00")

    def _wall_clock(self, ticks: np.ndarray) -> np.ndarray:
        return wall_clock(ticks, self.zone)

    @cached_property
    def _past_the_hour(self) -> int:
        """Some zones, such as India's, begin their hours in the middle of UTC's."""
        tick = pd.Timestamp("2020-01-01").value
        return int(self._wall_clock(np.asarray(tick)) - tick) % HOUR

    def _week(self, days: np.ndarray) -> np.ndarray:
        return (days + _THURSDAY - WEEKDAYS.index(self.week_start)) // 7

    def _first_day(self, period: str, numbers: np.ndarray) -> np.ndarray:
        if period == "day":
            return numbers
        if period == "week":
            return 7 * numbers - _THURSDAY + WEEKDAYS.index(self.week_start)
        days = (numbers * _MONTHS[period]).astype("M8[M]").astype("M8[D]").astype(np.int64)
        return self._first_day("week", self._week(days + 3)) if self.finest == "week" else days
