"""Bringing the facts of all tables to the same times and extra dimensions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from daskrecon.errors import InputError, listing
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.options import TableOptions
from daskrecon.tables.parsing.labels import Labels, combined, integers_if_plain
from daskrecon.tables.parsing.times import UNKNOWN, Times

OWN_KEYS = ("time", "series", "count", "pmf_entry", "sample", "quantile_level")


def further_keys(parsed: ParsedRows) -> list[str]:
    return sorted(parsed.keys.keys() - set(OWN_KEYS))


def labels_of(dimension: str, group: list[ParsedRows]) -> np.ndarray:
    """Sorted, so that the order of rows and of files decides nothing."""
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
    """A table with no times is matched by position, which is safe only if nothing is offset."""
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


def with_horizons(forecasts: list[ParsedRows], options: TableOptions) -> list[ParsedRows]:
    """Count steps from the origin where a cutoff asks for it, or where windows overlap."""
    lacking = [f for f in forecasts if f.origin is not None and "horizon" not in f.keys]
    if not lacking or not (
        "horizon" in options.dimensions
        or any(parsed.from_cutoff for parsed in lacking)
        or _windows_overlap(lacking)
    ):
        return forecasts
    times = labels_of("time", forecasts)
    cutoffs = [f.origin.values for f in lacking if f.from_cutoff and f.origin]
    steps = np.unique(np.concatenate([times, *cutoffs]))
    return [
        parsed if parsed.origin is None or "horizon" in parsed.keys else _counted(parsed, steps)
        for parsed in forecasts
    ]


def _counted(parsed: ParsedRows, steps: np.ndarray) -> ParsedRows:
    assert parsed.origin is not None
    if (unknown := parsed.origin.values == UNKNOWN).any():
        raise InputError(
            f"{parsed.rows.place(parsed.origin.first_row(unknown))}: the row has no origin to "
            "count its horizon from. Fill it in."
        )
    time, origin = (
        np.searchsorted(steps, labels.values, side="right")[labels.codes]
        for labels in (parsed.keys["time"], parsed.origin)
    )
    codes, horizons = pd.factorize(time - origin)
    return replace(parsed, keys=parsed.keys | {"horizon": Labels(codes, horizons)})


def _windows_overlap(group: list[ParsedRows]) -> bool:
    """Whether one series is forecast for one time from two origins."""

    def overlap(*dimensions: str) -> bool:
        frames = [
            pd.DataFrame(dict(enumerate(combined([f.origin, *(f.keys[d] for d in dimensions)])[1])))
            for f in group
            if f.origin
        ]
        return pd.concat(frames).drop_duplicates().drop(columns=0).duplicated().any()

    shared = [d for d in further_keys(group[0]) if all(d in parsed.keys for parsed in group)]
    return overlap("time") and overlap("time", "series", *shared)


def with_models(
    forecasts: list[ParsedRows], residuals: list[ParsedRows], options: TableOptions
) -> tuple[list[ParsedRows], list[ParsedRows]]:
    """Several models make a dimension. Residuals count only for what is forecast."""
    for dimension in {d for parsed in forecasts for d in further_keys(parsed)}:
        wanted = labels_of(dimension, forecasts)
        kept = [part for parsed in residuals for part in _only(parsed, dimension, wanted)]
        if residuals and not kept:
            raise InputError(
                f"{residuals[0].rows.table.name}: has residuals for the {dimension} "
                f"{listing(labels_of(dimension, residuals))}, but the forecasts are for "
                f"{listing(wanted)}. Use the same names."
            )
        residuals = kept
    if "model" in options.dimensions or labels_of("model", forecasts).size > 1:
        return forecasts, residuals
    if (fitted := labels_of("model", residuals)).size > 1:
        if not forecasts:
            return forecasts, residuals
        raise InputError(
            f"{residuals[0].rows.table.name}: has the models {listing(fitted)}, but the forecasts "
            "name none. Keep one, or give the forecasts a column `model` and `dimensions: [model]`."
        )
    return [f.without("model") for f in forecasts], [f.without("model") for f in residuals]


def _only(parsed: ParsedRows, dimension: str, wanted: np.ndarray) -> list[ParsedRows]:
    if dimension not in parsed.keys:
        return [parsed]
    labels = parsed.keys[dimension]
    kept = pd.Index(labels.values).isin(wanted)[labels.codes]
    return [parsed.where(kept)] if kept.any() else []


def check_same_keys(group: list[ParsedRows], required: tuple[str, ...] = ()) -> None:
    wanted = {*required, *(d for parsed in group for d in further_keys(parsed))}
    for parsed in group:
        for name in sorted(wanted - parsed.keys.keys()):
            having = [other.rows.table.name for other in group if name in other.keys]
            why = f"{having[0]} has" if having else "`dimensions` names"
            raise InputError(
                f"{parsed.rows.table.name}: has no column {name!r}, which {why}. Add it, or name "
                f"yours with `columns: {{{name}: ...}}`."
            )


def with_shared_draws(forecasts: list[ParsedRows]) -> list[ParsedRows]:
    """Hubs name the draws of each series apart. Side by side they would be mostly padding."""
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
    return replace(parsed, keys=parsed.keys | {"sample": Labels(draws.codes, numbers)})
