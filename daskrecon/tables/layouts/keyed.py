"""The key columns that all layouts share: time, series, origin and extra dimensions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskrecon.errors import InputError, warn
from daskrecon.hierarchy.keys import SeriesKeys
from daskrecon.source_layout import SourceLayout
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.naming import Naming
from daskrecon.tables.parsing.columns import Columns
from daskrecon.tables.parsing.labels import Labels
from daskrecon.tables.parsing.rows import Rows, load
from daskrecon.tables.parsing.times import Times
from daskrecon.tables.vocabulary import fold

_SERIAL_1970, _SERIAL_2100 = 25569, 73051


class KeyColumns:
    def __init__(self, columns: Columns, naming: Naming, has_origin: bool) -> None:
        self.columns, self._naming = columns, naming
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

    @property
    def name_series(self) -> bool:
        return self.series is not None or bool(self._keys)

    @property
    def positions(self) -> list[int]:
        given = (self.time, self.series, self.origin, *self.extra.values(), *self._keys.values())
        return [position for position in dict.fromkeys(given) if position is not None]

    def load(self, numbers: Sequence[int], labels: Sequence[int] = ()) -> Rows:
        if self.name_series and self.time is None:
            raise self.columns.missing("time")
        table = self.columns.table
        for column in set(numbers) & {*self.positions, *labels}:
            raise InputError(
                f"{table.name}: column {table.column_name(column)} is given two meanings. "
                "Check `columns` and `dimensions`."
            )
        numeric = [*labels, *(p for p in (self.time, self.origin) if p is not None)]
        return load(table, self.columns.options, [*self.positions, *labels], numbers, numeric)

    def parsed(self, rows: Rows) -> ParsedRows:
        origin = None
        if self.time is None:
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
        source = self._source_layout()
        if self.series is not None:
            keys["series"] = rows.names(self.series, "series")
        elif self._keys:
            keys["series"], by_name, marker = self._naming.series(rows, self._keys)
            source = replace(source, keyed=True, aggregated=marker)
            source = source.with_keys(SeriesKeys(self._naming.scheme, by_name))
        from_cutoff = self.origin is not None and fold(rows.table.header[self.origin]) == "cutoff"
        return ParsedRows(
            rows,
            keys,
            clock,
            origin,
            from_cutoff=from_cutoff,
            by_position=self.time is None,
            source=source,
        )

    def _source_layout(self) -> SourceLayout:
        table = self.columns.table
        roles = {"series": self.series, "time": self.time, "origin": self.origin}
        found = {n: c for n, c in (roles | self.extra | self._keys).items() if c is not None}
        return SourceLayout(
            columns={
                n: table.header[c] for n, c in found.items() if table.header[c] not in (n, "")
            },
            dtypes={n: dtype for n, c in found.items() if (dtype := table.dtype(c))},
        )


def _warn_of_serial_dates(rows: Rows, column: int, ticks: np.ndarray) -> None:
    in_range = ticks.size and ticks.min() >= _SERIAL_1970 and ticks.max() < _SERIAL_2100
    if in_range and "date" in fold(rows.table.header[column]):
        warn(
            f"{rows.place(0, column)}: these times are read as plain integers. If they are a "
            "spreadsheet's numbers for dates, format the column as dates and save it again."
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
