"""A hub's target data: time series with a row for each revision, and oracle output."""

from dataclasses import replace

import numpy as np
import pandas as pd

from daskrecon.errors import InputError, listing
from daskrecon.tables.layouts.hub import of_target
from daskrecon.tables.layouts.keyed import KeyColumns
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.parsing.labels import Labels
from daskrecon.tables.parsing.rows import Rows
from daskrecon.tables.vocabulary import fold

# For these output types, the oracle value only marks the category or bin that came true.
_INDICATORS = ("pmf", "cdf")


def is_target_data(keys: KeyColumns) -> bool:
    return keys.columns.first_of(("as_of", "oracle_value")) is not None


def hub_actuals(keys: KeyColumns, value: int) -> ParsedRows:
    columns = keys.columns
    target, kind = columns.find("target"), columns.find("output_type")
    as_of = columns.first_of(("as_of",))
    target = None if target == value else target
    # What was observed is the same for every horizon, though oracle output may list each one.
    repeats = columns.named("oracle_value") == value
    if repeats:
        keys.extra.pop("horizon", None)
    rows = keys.load([value], [c for c in (target, kind, as_of) if c is not None])
    rows = of_target(rows.without_strays(), target)
    if kind is not None and len(rows):
        rows = _with_observations(rows, kind)
    parsed = keys.parsed(rows).stating({"actual": rows.numbers(value)})
    version = None if as_of is None else _versions(rows, as_of, keys.time)
    return replace(parsed, may_repeat=repeats, version=version)


def _with_observations(rows: Rows, column: int) -> Rows:
    types = rows.texts(column)
    observed = np.array([fold(text) not in _INDICATORS for text in types.values])
    if not observed.any():
        raise InputError(
            f"{rows.table.name}: has only the output types {listing(types.values)}, whose oracle "
            "values are not the observations. Give the hub's time series as the actuals."
        )
    return rows.where(observed[types.codes])


def _versions(rows: Rows, as_of: int, time: int | None) -> Labels:
    try:
        [(codes, dates)] = rows.times(as_of)
    except InputError:
        if time is None:
            raise
        (codes, dates), _ = rows.times(as_of, time)  # the other dates may show the order of days
    return Labels(codes, dates.ticks)


def latest_versions(actuals: list[ParsedRows]) -> list[ParsedRows]:
    """Of the rows that give one actual as of several dates, in any tables, keep the latest."""
    frames = {
        index: pd.DataFrame(
            {d: labels.values[labels.codes] for d, labels in (parsed.keys | {"": version}).items()}
        )
        for index, parsed in enumerate(actuals)
        if (version := parsed.version) is not None
    }
    if not frames:
        return actuals
    rows = pd.concat(frames)
    keys = [name for name in rows.columns if name]
    is_latest = rows[""] == rows.groupby(keys, dropna=False, sort=False)[""].transform("max")
    kept = [
        parsed.where(is_latest[index].to_numpy()) if index in frames else parsed
        for index, parsed in enumerate(actuals)
    ]
    return [parsed for parsed in kept if parsed.rows]
