"""The key columns that all layouts share: time, series, origin and extra dimensions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from daskrecon.clock.options import PERIODS
from daskrecon.clock.steps import shift
from daskrecon.core.errors import InputError, warn
from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.hierarchy.keys import TOP, Keys, KeyScheme, SeriesKeys, on_level
from daskrecon.tables.cells import Labels, as_array, combined
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Columns, Rows, load
from daskrecon.tables.stored import StoreView
from daskrecon.tables.times import Times, are_serial_dates
from daskrecon.tables.vocabulary import fold, spellings

ROUND_DATES = ("reference_date", "origin_date", "forecast_date")  # as hubs name them


@dataclass(frozen=True)
class Naming:
    """Names each row's series, in a table that has key columns in place of `series`."""

    scheme: KeyScheme = field(default_factory=KeyScheme)
    bottoms: dict[str, list[str]] | None = None  # the hierarchy's own table of keys, if known

    @property
    def columns(self) -> list[str]:
        return self.scheme.columns

    @cached_property
    def known(self) -> dict[Keys, str]:
        """The name of each series that the hierarchy's table of keys allows."""
        return self._named([self.columns, *self.scheme.levels])

    def irregular(self) -> dict[Keys, str]:
        """As `known`, but it may leave out the series whose keys can be read off their names."""
        scheme, values = self.scheme, set(self.columns).union(*(self.bottoms or {}).values())
        if values & {"", TOP, scheme.total, *scheme.markers} or {"/", "="} & {*"".join(values)}:
            return self.known
        readable = {len(level): level for level in scheme.levels if level}.values()
        return self._named([level for level in scheme.levels if level not in readable])

    def _named(self, levels: list[list[str]]) -> dict[Keys, str]:
        if self.bottoms is None:
            return {}
        columns = self.columns
        given = self.bottoms if any(levels) else {c: self.bottoms[c][:1] for c in columns}
        rows = [*map(self.scheme.cleaned, zip(*(given[c] for c in columns), strict=True))]
        found = set[Keys]().union(*(on_level(rows, columns, level) for level in levels))

        # If two sets of keys give one name, the set that is on a level sorts last and so wins.
        def order(keys: Keys) -> tuple[bool, Keys]:
            return all(keys) or tuple(map(bool, keys)) in self.scheme.places, keys

        return {keys: self.scheme.name(keys) for keys in sorted(found, key=order)}

    def series(self, rows: Rows, positions: dict[str, int]) -> tuple[Labels, dict[str, Keys], str]:
        """Each row's series, the keys of each name, and how the table marks a summed key."""
        columns, scheme = self.columns, self.scheme
        codes, values = combined(
            [rows.texts(positions[c]) if c in positions else Labels.constant("") for c in columns]
        )
        keys = [*map(scheme.cleaned, zip(*values, strict=True))]
        names = Labels(codes, as_array([*map(scheme.name, keys)]))
        # Check the keys, not the name: a city whose state is left out may be named like a state.
        unknown = np.array([key not in self.known for key in keys], dtype=bool)
        if self.bottoms is not None and unknown.any():
            row = names.first_row(unknown)
            written = KeyScheme(scheme.levels, qualified=True).name(keys[codes[row]])
            raise InputError(
                f"{rows.place(row)}: the hierarchy has no series with the keys {written!r}. Check "
                "their spelling, and fill in just the columns of one of the `levels`. If a value "
                "stands for a sum, name it in the hierarchy's `total` or `aggregated`."
            )
        marker = min(scheme.markers.intersection(np.concatenate(values)), default="")
        return names, dict(zip(names.values, keys, strict=True)), marker


class KeyColumns:
    """The positions of a table's key columns. Each is None if the table lacks it."""

    def __init__(
        self, columns: Columns, naming: Naming, has_origin: bool, stored: StoreView | None = None
    ) -> None:
        self.columns, self._naming, self._stored = columns, naming, stored or StoreView()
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
            _period_column(columns, others) if self.name_series or columns.options.periods else None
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
        if rows.options.periods and (periods := _period_labels(rows, self.period)):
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
        roles = {role: getattr(self, role) for role in ("series", "time", "origin", "period")}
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
    if are_serial_dates(ticks) and ("date" in name or name in ("ds", "timestamp")):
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


# ---
# Which calendar period a table's rows are for: a column says so, or the table's own name.


def _period_column(columns: Columns, taken: list[int | None]) -> int | None:
    """The column of periods, if the config has `periods`. `taken` are the other key columns."""
    table = columns.table
    if not columns.options.periods:
        column = columns.first_of(sorted(spellings("period")))
        if column is not None and column not in taken:
            warn(
                f"{table.name}: the column {table.column_name(column)} is not used. If it names "
                "calendar periods, list them in the key `periods`. If it is another key, add it "
                "to `dimensions`."
            )
        return None
    for column in taken:
        if column is not None and fold(table.header[column]) in spellings("period"):
            raise InputError(
                f"{table.name}: with `periods`, {table.column_name(column)} says which period a "
                "row is for. Take it out of `columns` and `dimensions`, and leave the temporal "
                "matrix out of `hierarchy`."
            )
    return columns.find("period")


def _period_labels(rows: Rows, column: int | None) -> Labels | None:
    """Each row's period, or None if nothing names it."""
    if column is None:
        named = rows.options.period_in(rows.table.titles)
        return Labels.constant(named) if named else None
    given = rows.names(column, "period")
    periods = [rows.options.period_named(text) for text in given.values]
    if rows.options.calendar is not None:  # it may have more columns than `periods` lists
        periods = [period or text for period, text in zip(periods, given.values, strict=True)]
    if None in periods:
        row = given.first_row(np.array([period is None for period in periods]))
        raise InputError(
            f"{rows.place(row, column)}: unknown period {given.values[given.codes[row]]!r}. "
            f"The periods are {', '.join(PERIODS)}."
        )
    return Labels(given.codes, as_array(periods))


def on_common_dates(
    forecasts: list[ParsedRows], *actuals: list[ParsedRows]
) -> list[list[ParsedRows]]:
    """Date the months and quarters of a hierarchicalforecast frame alike, to reconcile them.

    Such a frame gives each `temporal_id` its own date. All take the latest date of their origin.
    """
    if not forecasts or not all(parsed.has_temporal_ids for parsed in forecasts):
        return [forecasts, *actuals]
    rows = pd.concat(map(_dates_by_origin, forecasts)).drop_duplicates()
    others = [name for name in rows.columns if name not in ("time", "series")]
    if rows.duplicated([*others, "series"]).any():
        return [forecasts, *actuals]  # a series has several dates, so they are its real times
    rows["latest"] = rows.groupby(others, dropna=False)["time"].transform("max")
    return [[_redated(parsed, rows) for parsed in group] for group in (forecasts, *actuals)]


def _keys(parsed: ParsedRows) -> dict[str, Labels]:
    entries = ("count", "sample", "quantile_level", "horizon", "model")
    return parsed.without(*entries).keys_and_origin


def _dates_by_origin(parsed: ParsedRows) -> pd.DataFrame:
    keys = {"origin": Labels.constant(0)} | _keys(parsed)
    return pd.DataFrame(dict(zip(keys, combined(list(keys.values()))[1], strict=True)))


def _redated(parsed: ParsedRows, dates: pd.DataFrame) -> ParsedRows:
    if not parsed.has_temporal_ids:
        return parsed
    keys = {name: labels for name, labels in _keys(parsed).items() if name in dates}
    codes, values = combined(list(keys.values()))
    own = pd.DataFrame(dict(zip(keys, values, strict=True)))
    latest = dates.astype({"latest": "Int64"}).groupby(list(keys))["latest"].max()
    ticks = own.join(latest, on=list(keys))["latest"].fillna(own["time"]).to_numpy(np.int64)
    return replace(parsed, keys=parsed.keys | {"time": Labels(codes, ticks)})
