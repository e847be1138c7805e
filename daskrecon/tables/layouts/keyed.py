"""The key columns that all layouts share: time, series, origin and extra dimensions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskrecon.errors import InputError, warn
from daskrecon.frequency import shift
from daskrecon.hierarchy.keys import SeriesKeys
from daskrecon.source_layout import SourceLayout
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.layouts.period_keys import period_column, period_labels
from daskrecon.tables.naming import Naming
from daskrecon.tables.parsing.columns import Columns
from daskrecon.tables.parsing.labels import Labels, combined
from daskrecon.tables.parsing.rows import Rows, load
from daskrecon.tables.parsing.times import Times, are_serial_dates
from daskrecon.tables.stored import StoredBase
from daskrecon.tables.vocabulary import fold

ROUND_DATES = ("reference_date", "origin_date", "forecast_date")  # as hubs name them


class KeyColumns:
    """The positions of a table's key columns. Each is None if the table lacks it."""

    def __init__(
        self, columns: Columns, naming: Naming, has_origin: bool, stored: StoredBase | None = None
    ) -> None:
        self.columns, self._naming, self._stored = columns, naming, stored or StoredBase()
        self.frequency = columns.options.frequency or self._stored.layout.frequency
        self._origin_unobserved = False
        self.time = columns.find("time")
        self.series = columns.find("series")
        extra = {name: columns.dimension(name) for name in columns.options.dimensions}
        self.extra = columns.found("horizon")
        self.extra |= {name: column for name, column in extra.items() if column is not None}
        self.origin = columns.find("origin") if has_origin else None
        if has_origin:
            for name, column in (("origin", self.origin), ("horizon", self.extra.get("horizon"))):
                if column is None and name in columns.options.columns:
                    raise columns.missing(name)
        keys = {key: columns.named(key) for key in naming.columns if self.series is None}
        self._keys = {key: position for key, position in keys.items() if position is not None}
        others = [self.time, self.series, self.origin, *self.extra.values(), *self._keys.values()]
        self.period = (
            period_column(columns, others) if self.name_series or columns.options.periods else None
        )
        if has_origin and self.name_series and self.time is None and "horizon" in self.extra:
            self.use_round_date()

    def use_round_date(self) -> None:
        """Take a hub's date of the round as the origin, unless there is a column `origin`."""
        if self.origin is None:
            self.origin = self.columns.first_of(ROUND_DATES)
            self._origin_unobserved = self.origin is not None

    def stored_family(self, rows: Rows, model: str | None = None) -> str | None:
        """The family that earlier runs gave the series of these rows, if it is one for all."""
        if not self._stored.has_forecasts:
            return None
        if self.series is not None:
            return self._stored.family(model, rows.texts(self.series).values)
        return self._stored.family(model, self._naming.series(rows, self._keys)[0].values)

    @property
    def _time_follows_from_horizon(self) -> bool:
        named = "time" in self.columns.options.columns
        lacks_time = self.name_series and self.time is None and not named
        return lacks_time and self.origin is not None and "horizon" in self.extra

    @property
    def name_series(self) -> bool:
        """Whether each row names its series. If not, the table has a column for each series."""
        return self.series is not None or bool(self._keys)

    @property
    def positions(self) -> list[int]:
        own = (self.time, self.series, self.origin, self.period)
        given = (*own, *self.extra.values(), *self._keys.values())
        return [position for position in dict.fromkeys(given) if position is not None]

    def load(self, numbers: Sequence[int], labels: Sequence[int] = ()) -> Rows:
        if self.name_series and self.time is None and not self._time_follows_from_horizon:
            raise self.columns.missing("time")
        table = self.columns.table
        if twice := set(numbers) & {*self.positions, *labels}:
            raise InputError(
                f"{table.name}: column {table.column_name(min(twice))} is given two meanings. "
                "Check `columns` and `dimensions`."
            )
        numeric = [*labels, *(p for p in (self.time, self.origin) if p is not None)]
        return load(table, self.columns.options, [*self.positions, *labels], numbers, numeric)

    def parsed(self, rows: Rows) -> ParsedRows:
        origin = None
        if self._time_follows_from_horizon:
            origin, codes, clock = self._times_from_horizons(rows)
        elif self.time is None:
            codes, clock = np.arange(len(rows)), Times(np.arange(len(rows)), dated=False)
        elif self.origin is None:
            [(codes, clock)] = rows.times(self.time)
        else:
            (codes, clock), (origin_codes, origins) = rows.times(self.time, self.origin)
            origin = Labels(origin_codes, origins.ticks)
        if self.time is not None and not clock.dated:
            _warn_of_serial_dates(rows, self.time, clock.ticks)
        keys = {"time": Labels(codes, clock.ticks)}
        for name, column in self.extra.items():
            is_horizon = name == "horizon"
            keys[name] = (
                whole_labels(rows, column, name) if is_horizon else rows.names(column, name)
            )
        if rows.options.periods and (periods := period_labels(rows, self.period)):
            keys["period"] = periods
        source = self._source_layout()
        if self.series is not None:
            keys["series"] = rows.names(self.series, "series")
        elif self._keys:
            keys["series"], by_name, marker = self._naming.series(rows, self._keys)
            source = replace(source, keyed=True, aggregated=marker)
            source = source.with_keys(SeriesKeys(self._naming.scheme, by_name))
        return ParsedRows(
            rows,
            keys,
            clock,
            origin,
            from_cutoff=self._is_named(self.origin, "cutoff"),
            by_position=self.time is None and not self._time_follows_from_horizon,
            has_temporal_ids=any(
                self._is_named(c, "temporal_id") for c in (self.series, self.period)
            ),
            source=source,
        )

    def _is_named(self, column: int | None, name: str) -> bool:
        return column is not None and fold(self.columns.table.header[column]) == name

    def _times_from_horizons(self, rows: Rows) -> tuple[Labels, np.ndarray, Times]:
        """The origins, and the codes and times of origin + horizon × step."""
        assert self.origin is not None
        [(codes, clock)] = rows.times(self.origin)
        origin = Labels(codes, clock.ticks)
        if not len(rows):
            return origin, codes, clock
        if not clock.dated:
            _warn_of_serial_dates(rows, self.origin, clock.ticks)
        frequency = self.frequency or (None if clock.dated else 1)
        if frequency is None:
            raise InputError(
                f"{rows.table.name}: has {rows.table.column_name(self.origin)} and a horizon, but "
                "no target date. Give the length of one step, as in `frequency: W` for weeks, "
                "`D` for days or `MS` for months."
            )
        clock.check_step(frequency, rows.table.name)
        horizon = whole_labels(rows, self.extra["horizon"], "horizon")
        codes, (origins, steps) = combined([origin, horizon])
        try:
            ticks = shift(origins, steps, frequency, clock.zone)
        except (OverflowError, ValueError):
            raise InputError(
                f"{rows.table.name}: a horizon of {np.abs(steps).max():,} steps of {frequency} "
                "leads outside the years 1678 to 2261. Correct it."
            ) from None
        return origin, codes, clock._replace(ticks=ticks)

    def _source_layout(self) -> SourceLayout:
        table = self.columns.table
        roles = {
            "series": self.series,
            "time": self.time,
            "origin": self.origin,
            "period": self.period,
        }
        found = {n: c for n, c in (roles | self.extra | self._keys).items() if c is not None}
        return SourceLayout(
            columns={
                n: table.header[c] for n, c in found.items() if table.header[c] not in (n, "")
            },
            dtypes={n: dtype for n, c in found.items() if (dtype := table.dtype(c))},
            frequency=self.frequency if self._time_follows_from_horizon else None,
            origin_unobserved=self._origin_unobserved,
        )


def _warn_of_serial_dates(rows: Rows, column: int, ticks: np.ndarray) -> None:
    name = fold(rows.table.header[column])
    if are_serial_dates(ticks) and ("date" in name or name == "ds"):
        warn(
            f"{rows.place(0, column)}: these times are read as plain integers. If they are a "
            "spreadsheet's numbers for dates, set `date_order: ymd` to read them as dates."
        )


def whole_labels(
    rows: Rows, column: int, what: str, low: int = -(10**15), high: int = 10**15
) -> Labels:
    labels = rows.numeric_labels(column, what)
    numbers = labels.values
    if (bad := (numbers != np.round(numbers)) | (numbers < low) | (numbers > high)).any():
        row = labels.first_row(bad)
        span = f" from {low:,} to the limit of {high:,}" if low == 0 else ""
        raise InputError(
            f"{rows.place(row, column)}: the {what} is {numbers[labels.codes[row]]:.15g}. "
            f"Give a whole number{span}."
        )
    return Labels(labels.codes, numbers.astype(np.int64))
