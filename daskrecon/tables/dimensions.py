"""Checking that all tables have the same kind of times and the same extra dimensions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from daskrecon.errors import InputError
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.parsing.labels import Labels, integers_if_plain
from daskrecon.tables.parsing.times import Times

OWN_KEYS = ("time", "series", "count", "pmf_entry", "sample", "quantile_level")


def extra_keys(parsed: ParsedRows) -> list[str]:
    return sorted(parsed.keys.keys() - set(OWN_KEYS))


def labels_of(dimension: str, group: list[ParsedRows]) -> np.ndarray:
    """The distinct labels, sorted so that the order of rows and files does not matter."""
    parts = [parsed.keys[dimension].values for parsed in group if dimension in parsed.keys]
    if not parts or parts[0].dtype != object:
        return np.unique(np.concatenate(parts or [np.empty(0)]))
    names = np.array(sorted(set().union(*parts)), dtype=object)
    return names if dimension == "series" else names[np.argsort(integers_if_plain(names))]


def common_clock(group: list[ParsedRows]) -> Times:
    first = group[0]
    for parsed in group:
        if parsed.clock.kind != first.clock.kind:
            dated = parsed.clock.dated and first.clock.dated
            remedy = "Name the zone with a key such as `timezone: Europe/Rome`"
            if not dated:
                remedy = "Write both alike. A spreadsheet may have turned dates into numbers"
            raise InputError(
                f"{parsed.rows.table.name}: its times are {parsed.clock.kind}, but those of "
                f"{first.rows.table.name} are {first.clock.kind}. {remedy}."
            )
    return first.clock


def check_row_counts(group: list[ParsedRows]) -> None:
    """A table with no times is matched by position, so all tables must have the same rows."""
    counted = next((parsed for parsed in group if parsed.by_position), None)
    if counted is None:
        return
    length, timed = len(counted.rows), [parsed for parsed in group if not parsed.by_position]
    others = [parsed for parsed in group if parsed.by_position and len(parsed.rows) != length]
    if timed and not np.array_equal(labels_of("time", timed), np.arange(length)):
        others += timed
    if others:
        raise InputError(
            f"{counted.rows.table.name}: has no column `time`, so its rows count as the times 0 "
            f"to {length - 1:,}, which are not the times of {others[0].rows.table.name}. "
            "Give each table a column `time`, or name yours with `columns: {time: ...}`."
        )


def check_same_keys(group: list[ParsedRows], required: tuple[str, ...] = ()) -> None:
    wanted = {*required, *(d for parsed in group for d in extra_keys(parsed))}
    for parsed in group:
        if parsed.rows.options.periods:
            wanted.discard("period")  # actuals may lack it, and forecasts are checked for it later
        if lacking := wanted - parsed.keys.keys():
            name = min(lacking)
            having = [other.rows.table.name for other in group if name in other.keys]
            why = f"{having[0]} has" if having else "`dimensions` names"
            raise InputError(
                f"{parsed.rows.table.name}: has no column {name!r}, which {why}. Add it, or name "
                f"yours with `columns: {{{name}: ...}}`."
            )


def with_shared_draws(forecasts: list[ParsedRows]) -> list[ParsedRows]:
    """Number each series' draws from 1 if no two series share a label, as in many hubs' files.

    With their own labels, the array of series × sample would be mostly empty.
    """
    return [_renumbered(parsed) if "sample" in parsed.keys else parsed for parsed in forecasts]


def _renumbered(parsed: ParsedRows) -> ParsedRows:
    draws, series = parsed.keys["sample"], parsed.keys["series"]
    if draws.codes.shape != series.codes.shape:
        return parsed
    owner = np.zeros(draws.values.size, series.codes.dtype)
    owner[draws.codes] = series.codes
    if series.values.size < 2 or (owner[draws.codes] != series.codes).any():
        return parsed
    if getattr(parsed.rows.options, "joint", False):
        raise InputError(
            f"{parsed.rows.table.name}: no two series share a `sample`, so these are not joint "
            "draws. Remove `joint: true`."
        )
    owners = pd.Series(integers_if_plain(draws.values)).groupby(series.values[owner])
    numbers = owners.rank(method="dense").to_numpy().astype(np.int64).astype(str).astype(object)
    keys = parsed.keys | {"sample": Labels(draws.codes, numbers)}
    return replace(parsed, keys=keys, source=replace(parsed.source, unshared_samples=True))
