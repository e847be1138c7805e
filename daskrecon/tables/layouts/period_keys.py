"""Which calendar period a table's rows are for: a column says so, or the table's own name."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from daskrecon.errors import InputError, warn
from daskrecon.period_options import PERIODS, period_named
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.parsing.columns import Columns
from daskrecon.tables.parsing.labels import Labels, as_array, combined
from daskrecon.tables.parsing.rows import Rows
from daskrecon.tables.vocabulary import fold, spellings


def period_column(columns: Columns, taken: list[int | None]) -> int | None:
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


def period_labels(rows: Rows, column: int | None) -> Labels | None:
    """Each row's period, or None if nothing names it."""
    if column is None:
        words = (word for title in rows.table.titles for word in re.findall(r"[^\W\d_]+", title))
        named = {*map(period_named, rows.table.titles)} - {None} or {*map(period_named, words)}
        named -= {None}
        return Labels.constant(named.pop()) if len(named) == 1 else None
    given = rows.names(column, "period")
    periods = [period_named(text) for text in given.values]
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
    keys = {name: labels for name, labels in parsed.keys.items() if name not in entries}
    return keys if parsed.origin is None else keys | {"origin": parsed.origin}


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
