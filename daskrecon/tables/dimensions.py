"""Bringing the facts of all tables to the same times and further dimensions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from daskrecon.errors import InputError, listing
from daskrecon.tables.facts import Facts
from daskrecon.tables.labels import Labels, combined, integers_if_plain
from daskrecon.tables.options import TableOptions
from daskrecon.tables.times import UNKNOWN, Times

OWN_KEYS = ("time", "series", "count", "pmf_entry", "sample", "quantile_level")


def further_keys(facts: Facts) -> list[str]:
    return sorted(facts.keys.keys() - set(OWN_KEYS))


def labels_of(dimension: str, group: list[Facts]) -> np.ndarray:
    """Sorted, so that the order of rows and of files decides nothing."""
    parts = [facts.keys[dimension].values for facts in group if dimension in facts.keys]
    if not parts or parts[0].dtype != object:
        return np.unique(np.concatenate(parts or [np.empty(0)]))
    names = np.array(sorted(set().union(*parts)), dtype=object)
    return names if dimension == "series" else names[np.argsort(integers_if_plain(names))]


def common_clock(group: list[Facts]) -> Times:
    first = group[0]
    for facts in group:
        if facts.clock.kind != first.clock.kind:
            dated = facts.clock.dated and first.clock.dated
            remedy = "Name the zone with a key such as `timezone: Europe/Rome`"
            if not dated:
                remedy = "Write both alike. A spreadsheet may have turned dates into numbers"
            raise InputError(
                f"{facts.rows.table.name}: its times are {facts.clock.kind}, but those of "
                f"{first.rows.table.name} are {first.clock.kind}. {remedy}."
            )
    return first.clock


def check_row_counts(group: list[Facts]) -> None:
    """A table with no times is matched by position, which is safe only if nothing is offset."""
    counted = next((facts for facts in group if facts.by_position), None)
    if counted is None:
        return
    length, timed = len(counted.rows), [facts for facts in group if not facts.by_position]
    others = [facts for facts in group if facts.by_position and len(facts.rows) != length]
    if timed and not np.array_equal(labels_of("time", timed), np.arange(length)):
        others += timed
    if others:
        raise InputError(
            f"{counted.rows.table.name}: has no column `time`, so its rows count as the times 0 "
            f"to {length - 1:,}, which are not the times of {others[0].rows.table.name}. "
            "Give each table a column `time`, or name yours with `columns: {time: ...}`."
        )


def with_horizons(forecasts: list[Facts], options: TableOptions) -> list[Facts]:
    """Count steps from the origin where a cutoff asks for it, or where windows overlap."""
    lacking = [f for f in forecasts if f.origin is not None and "horizon" not in f.keys]
    if not lacking or not (
        "horizon" in options.dimensions
        or any(facts.from_cutoff for facts in lacking)
        or _windows_overlap(lacking)
    ):
        return forecasts
    times = labels_of("time", forecasts)
    cutoffs = [f.origin.values for f in lacking if f.from_cutoff and f.origin]
    steps = np.unique(np.concatenate([times, *cutoffs]))
    return [
        facts if facts.origin is None or "horizon" in facts.keys else _counted(facts, steps)
        for facts in forecasts
    ]


def _counted(facts: Facts, steps: np.ndarray) -> Facts:
    assert facts.origin is not None
    if (unknown := facts.origin.values == UNKNOWN).any():
        raise InputError(
            f"{facts.rows.place(facts.origin.first_row(unknown))}: the row has no origin to "
            "count its horizon from. Fill it in."
        )
    time, origin = (
        np.searchsorted(steps, labels.values, side="right")[labels.codes]
        for labels in (facts.keys["time"], facts.origin)
    )
    codes, horizons = pd.factorize(time - origin)
    return replace(facts, keys=facts.keys | {"horizon": Labels(codes, horizons)})


def _windows_overlap(group: list[Facts]) -> bool:
    """Whether one series is forecast for one time from two origins."""

    def overlap(*dimensions: str) -> bool:
        frames = [
            pd.DataFrame(dict(enumerate(combined([f.origin, *(f.keys[d] for d in dimensions)])[1])))
            for f in group
            if f.origin
        ]
        return pd.concat(frames).drop_duplicates().drop(columns=0).duplicated().any()

    shared = [d for d in further_keys(group[0]) if all(d in facts.keys for facts in group)]
    return overlap("time") and overlap("time", "series", *shared)


def with_models(
    forecasts: list[Facts], residuals: list[Facts], options: TableOptions
) -> tuple[list[Facts], list[Facts]]:
    """Several models make a dimension. Residuals count only for what is forecast."""
    for dimension in {d for facts in forecasts for d in further_keys(facts)}:
        wanted = labels_of(dimension, forecasts)
        kept = [part for facts in residuals for part in _only(facts, dimension, wanted)]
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


def _only(facts: Facts, dimension: str, wanted: np.ndarray) -> list[Facts]:
    if dimension not in facts.keys:
        return [facts]
    labels = facts.keys[dimension]
    kept = pd.Index(labels.values).isin(wanted)[labels.codes]
    return [facts.where(kept)] if kept.any() else []


def check_same_keys(group: list[Facts], required: tuple[str, ...] = ()) -> None:
    wanted = {*required, *(d for facts in group for d in further_keys(facts))}
    for facts in group:
        for name in sorted(wanted - facts.keys.keys()):
            having = [other.rows.table.name for other in group if name in other.keys]
            why = f"{having[0]} has" if having else "`dimensions` names"
            raise InputError(
                f"{facts.rows.table.name}: has no column {name!r}, which {why}. Add it, or name "
                f"yours with `columns: {{{name}: ...}}`."
            )


def with_shared_draws(forecasts: list[Facts]) -> list[Facts]:
    """Hubs name the draws of each series apart. Side by side they would be mostly padding."""
    return [_renumbered(facts) if "sample" in facts.keys else facts for facts in forecasts]


def _renumbered(facts: Facts) -> Facts:
    draws, series = facts.keys["sample"], facts.keys["series"]
    if draws.codes.shape != series.codes.shape:
        return facts
    owner = np.zeros(draws.values.size, series.codes.dtype)
    owner[draws.codes] = series.codes
    if series.values.size < 2 or (owner[draws.codes] != series.codes).any():
        return facts
    if getattr(facts.rows.options, "joint", False):
        raise InputError(
            f"{facts.rows.table.name}: no two series share a `sample`, so these are not joint "
            "draws. Remove `joint: true`."
        )
    owners = pd.Series(integers_if_plain(draws.values)).groupby(series.values[owner])
    numbers = owners.rank(method="dense").to_numpy().astype(np.int64).astype(str).astype(object)
    return replace(facts, keys=facts.keys | {"sample": Labels(draws.codes, numbers)})
