"""A job's calendar: reading the user's table of dates, and checking it against a stored one."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.calendar import Calendar, Spans, Step, packed
from daskrecon.clock.options import MONTHS, PERIODS, WEEKDAYS, PeriodOptions
from daskrecon.clock.zones import DAY, UNKNOWN, in_utc, wall_clock
from daskrecon.core.errors import InputError, listing, suggest, warn
from daskrecon.datasets.source_layout import SourceLayout, calendar_of, has_periods, with_calendar
from daskrecon.hierarchy.timeline import ticks_of
from daskrecon.tables.formats import open_tables
from daskrecon.tables.options import TableOptions
from daskrecon.tables.rows import Columns, Rows, load
from daskrecon.tables.vocabulary import fold

# The least time from one to the next, by which a table's rows are known as days, weeks and so on.
_SHORTEST = dict(zip(PERIODS, np.array([0, 1, 7, 28, 84, 175, 360]) * DAY, strict=True))


class Calendars:
    """The calendar that a config names, and those that it would name with another key."""

    def __init__(self, options: TableOptions, storage_options: dict[str, Any] | None) -> None:
        self._options, self._rows = options, None
        if options.calendar is not None:
            self._rows = _CalendarRows(options, storage_options)

    def chosen(self, zone: str | None, earlier: xr.Dataset | None) -> Calendar:
        """`earlier` holds forecasts that were read before, whose steps must keep their meaning."""
        calendar = self._under(self._options, zone)
        if earlier is None or not SourceLayout.of(earlier).periods:
            return calendar
        before = calendar_of(earlier)
        if not calendar.table and not self._options.frequency:  # like a frequency, it is remembered
            calendar = replace(calendar, table=before.table, business_days=before.business_days)
        if calendar != before and (change := _first_change(earlier, calendar)):
            raise InputError(
                f"{self._rows.name if self._rows else 'frequency'}: the calendar differs from the "
                f"one that the stored input was read by: {change}. Undo that change, or read all "
                "of the tables again into another output."
            )
        return calendar

    def _under(self, options: TableOptions, zone: str | None) -> Calendar:
        weekdays = options.frequency == "B" and options.periods[0] == "day"
        calendar = Calendar(options.periods, options.week_start, zone, options.year_start, weekdays)
        if self._rows is None:
            return calendar
        tables = self._rows.tables(calendar, "week_start" in options.model_fields_set)
        return replace(calendar, periods=tuple(tables), business_days=False, table=packed(tables))

    def warn_of_other_starts(self, calendar: Calendar, dates: dict[str, np.ndarray]) -> None:
        """Dates in mid-period are valid, but may as well be the ends of another calendar's."""
        inside = {p: own for p, own in dates.items() if not _dated_by_ends(calendar, p, own).any()}
        for key, values, periods in (
            ("week_start", WEEKDAYS, calendar.periods if calendar.finest == "week" else ["week"]),
            ("year_start", MONTHS, ["year", "half", "quarter"]),
        ):
            for period in (period for period in periods if period in inside):
                fits = np.zeros((len(values), 2), bool)
                for place, value in enumerate(values):
                    with suppress(InputError):  # the table's columns may not allow it
                        other = self._under(
                            self._options.model_copy(update={key: value}), calendar.zone
                        )
                        fits[place] = _dated_by_ends(other, period, inside[period])
                if fits.any():
                    ways = [
                        f"{verb} under `{key}: {values[int(found.argmax())]}`"
                        for verb, found in zip(("begin them", "end them"), fits.T, strict=True)
                        if found.any()
                    ]
                    first = inside[period].min()
                    warn(
                        f"the dates by {period} are neither first nor last days: "
                        f"{calendar.text(first)} is taken to mean "
                        f"{calendar.describe(period, int(calendar.number(period, first)))}. They "
                        f"would {', or '.join(ways)}. Set that key, or date each by its first day."
                    )
                    break


def _dated_by_ends(calendar: Calendar, period: str, ticks: np.ndarray) -> np.ndarray:
    if not calendar.dated_as_civil(period, ticks):
        return calendar.dated_by_ends(period, ticks)
    first = pd.Timestamp(calendar.text(ticks[0]))
    # 1 July is the usual middle of a year of weeks, and so no sign of another start.
    return np.array([first.day == 1 and first.month != 7, first.day > 1])


def on_calendar(base: xr.Dataset, given: PeriodOptions) -> xr.Dataset:
    """A base that was read before, under the config's calendar, which may have grown."""
    if not (has_periods(base) and SourceLayout.of(base).periods):
        return base
    keys = given.model_fields_set & TableOptions.model_fields.keys()
    options = TableOptions.model_construct(**{key: getattr(given, key) for key in keys})
    before = calendar_of(base)
    if options.timezone and before.zone and options.timezone != before.zone:
        raise other_zone("timezone", options.timezone, before.zone)
    if not before.is_named_by(options):
        raise InputError(f"the forecasts were read with {before.keys}. Give the same here.")
    calendars = Calendars(options, getattr(given, "storage_options", None))
    return with_calendar(base, calendars.chosen(before.zone, base))


def other_zone(place: str, zone: str, stored: str) -> InputError:
    return InputError(
        f"{place}: the zone is {zone}, but the stored periods are those of {stored}. Set "
        f"`timezone: {stored}`, or read all of the tables again into another output."
    )


def _first_change(base: xr.Dataset, calendar: Calendar) -> str | None:
    """A stored date that would be in another step, or in none. Other changes are only redone."""
    if "period_time" in base:
        dates = ticks_of(base["period_time"].transpose("period_step", "time").values)
        for label, own in zip(base["period_step"].values, dates, strict=True):
            period, horizon = Step.parse(str(label))
            origins, own = ticks_of(base["time"].values)[own != UNKNOWN], own[own != UNKNOWN]
            now = calendar.meant(period, own) - calendar.first_ahead(period, origins) + 1
            if (moved := np.flatnonzero((now != horizon) | ~calendar.holds(period, own))).size:
                date, origin = calendar.text(own[moved[0]]), calendar.text(origins[moved[0]])
                return f"{date} is no longer in {period} {horizon} after the origin {origin}"
    if "actual_time" not in base.dims:
        return None
    starts, finest = ticks_of(base["actual_time"].values), calendar.finest
    moved = starts[calendar.start(finest, calendar.number(finest, starts)) != starts]
    return f"no {finest} begins on {calendar.text(moved[0])} now" if moved.size else None


class _CalendarRows:
    """The table of the key `calendar`, in order of time."""

    def __init__(self, options: TableOptions, storage_options: dict[str, Any] | None) -> None:
        tables = list(open_tables(options.calendar, "calendar", options, storage_options))
        if len(tables) != 1:
            raise InputError(f"calendar: give one table, not {len(tables)}.")
        columns, self.name = Columns(tables[0], options), tables[0].name
        time = columns.need("time")
        headers = {options.period_named(tables[0].header[c]): c for c in columns.rest([time])[::-1]}
        self._columns = {period: headers[period] for period in options.periods if period in headers}
        if lacking := [p for p in options.periods if p not in (*PERIODS, *self._columns)]:
            raise InputError(
                f"{self.name}: has no column for the period {lacking[0]!r}."
                f"{suggest(lacking[0], tables[0].header)} It has {listing(tables[0].header, 12)}."
            )
        self._rows: Rows = load(tables[0], options, [time, *self._columns.values()])
        filled = [self._rows.filled(column) for column in (time, *self._columns.values())]
        self._rows = self._rows.where(np.any(filled, axis=0))
        if not self._rows:
            raise InputError(f"{self.name}: has no rows below its header. Write it again.")
        [(codes, self._clock)] = self._rows.times(time)
        if not self._clock.dated:
            raise InputError(
                f"{self.name}: its times are integers, but a calendar needs dates. If they are "
                "written as 20250131, set `date_order: ymd`."
            )
        self._order = np.argsort(self._clock.ticks[codes], kind="stable")
        self._ticks = self._clock.ticks[codes][self._order]
        self._wall = wall_clock(self._ticks, self._clock.zone)

    def tables(self, civil: Calendar, weeks_stated: bool) -> dict[str, Spans]:
        """Each period's spans, the finest first. One that has no column is the civil one."""
        gaps = np.diff(np.unique(self._wall))
        usual = np.median(gaps) if gaps.size else np.inf
        unit = [p for p in PERIODS if _SHORTEST[p] <= usual][-1]
        unit = min([unit, *(set(civil.periods) - set(self._columns))], key=PERIODS.index)
        rows = self._row_spans(civil, unit, weeks_stated)
        wall = Spans(*(wall_clock(ends, civil.zone) for ends in rows)) if unit == "hour" else rows
        tables = {
            p: rows
            if p == unit and (p == "hour" or p not in self._columns)
            else self._grouped(civil, p, wall, unit)
            for p in civil.periods
        }
        tables = dict(sorted(tables.items(), key=lambda item: -item[1].starts.size))
        finest, *coarser = tables
        for period in coarser if finest != "hour" else ():
            parts = np.diff(tables[period].number(wall.starts)) > 0
            within = np.diff(tables[finest].number(wall.starts)) == 0
            if (cut := np.flatnonzero(parts & within)).size:
                raise self._not_whole(cut[0] + 1, period, finest)
        return tables

    def _row_spans(self, civil: Calendar, unit: str, weeks_stated: bool) -> Spans:
        """A row is the civil period that holds its time, or else it lasts until the next row."""
        whole, moments = civil.civil(unit), self._wall
        if unit == "hour":
            moments = self._ticks if self._clock.zone else in_utc(self._wall, civil.zone)
        own = whole.take(whole.number(moments).clip(0, whole.starts.size - 1))
        days = moments // DAY * DAY
        by_ends = (own.starts == days).all() or (own.stops == days + DAY).all()
        if not (unit in ("hour", "day") or (weeks_stated if unit == "week" else by_ends)):
            longest = 7 * DAY if unit == "week" else np.diff(days).max(initial=_SHORTEST[unit])
            own = Spans(days, np.minimum(days + longest, np.append(days[1:], days[-1] + longest)))
        if (again := np.flatnonzero(np.diff(own.starts) == 0)).size:
            raise InputError(
                f"{self._place(again[0] + 1)}: {self._date(again[0] + 1)} is the same {unit} as "
                f"{self._place(again[0])}. Give each {unit} one row."
            )
        return own

    def _grouped(self, civil: Calendar, period: str, rows: Spans, unit: str) -> Spans:
        """Where a column agrees with the civil calendar, its periods take in their closed days."""
        first = self._first_rows(period) if period in self._columns else None
        for kind in [period] if period in PERIODS else PERIODS[1:]:
            whole = civil.civil(kind)
            numbers = whole.number(rows.starts).clip(0, whole.starts.size - 1)
            used, begins = np.unique(numbers, return_index=True)
            cut = np.flatnonzero(rows.stops > whole.stops[numbers])
            if first is None and cut.size:
                raise self._not_whole(cut[0], period, unit)
            if first is None or (np.array_equal(begins, first) and not cut.size):
                return whole.take(used)
        assert first is not None
        return Spans(rows.starts[first], rows.stops[np.append(first[1:], 0) - 1])

    def _first_rows(self, period: str) -> np.ndarray:
        names = self._rows.names(self._columns[period], period).by_row[self._order]
        folded = np.array([*map(fold, names)], object)  # FEB and Feb are one month
        first = np.flatnonzero(np.append(True, folded[1:] != folded[:-1]))
        if (again := first[pd.Index(folded[first]).duplicated()]).size:
            raise InputError(
                f"{self._place(again[0])}: the {period} {names[again[0]]!r} is in two pieces: it "
                f"begins again on {self._date(again[0])}, after another. Give each {period} a "
                "value of its own, with its year if need be, as in 2025-P01."
            )
        return first

    def _not_whole(self, row: int, period: str, part: str) -> InputError:
        remedy = "Correct it" if period in self._columns else f"Add a column {period!r}"
        return InputError(
            f"{self._place(row)}: a {period} ends within the {part} of {self._date(row)}, so it is "
            f"no sum of whole {part}s. {remedy}, or add forecasts by day."
        )

    def _place(self, row: int) -> str:
        return self._rows.place(int(self._order[row]))

    def _date(self, row: int) -> str:
        return str(pd.Timestamp(self._wall[row])).removesuffix(" 00:00:00")
