"""The dimensions that all tables must share: times, draws, models and any others."""

from dataclasses import replace

import numpy as np
import pandas as pd

from daskrecon.core.errors import InputError, listing
from daskrecon.tables.cells import Labels, combined, integers_if_plain
from daskrecon.tables.parsed_rows import INNER_KEYS, ParsedRows, having
from daskrecon.tables.stored import StoreView
from daskrecon.tables.times import Times

# Draws that are numbered on are numbered anew once their array would be this empty and this large.
_CELLS_PER_DRAW, _FEWEST_CELLS = 4, 100_000


def extra_keys(parsed: ParsedRows) -> list[str]:
    return sorted(parsed.keys.keys() - {"time", *INNER_KEYS})


def labels_of(dimension: str, group: list[ParsedRows]) -> np.ndarray:
    """The distinct labels, sorted so that the order of rows and files does not matter."""
    parts = [parsed.keys[dimension].values for parsed in group if dimension in parsed.keys]
    if not parts or parts[0].dtype != object:
        return np.unique(np.concatenate(parts or [np.empty(0)]))
    parts = list({id(part): part for part in parts}.values())  # many tables share their series
    names = np.array(sorted(dict.fromkeys(np.concatenate(parts))), object)  # runs sort quickly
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


def with_shared_draws(parsed: ParsedRows) -> ParsedRows:
    """Number the draws from 1 again wherever no label is shared, keeping their order.

    Many hubs give each series labels of its own, and some tools number on through the whole file.
    With those labels, the array of forecasts × sample would be mostly empty.
    """
    if (draws := parsed.keys.get("sample")) is None:
        return parsed
    owners = {}  # for each key that a draw's label gives away, its label for each draw
    for dim, labels in parsed.keys_and_origin.items():
        if dim != "sample" and labels.codes.shape == draws.codes.shape:
            owner = np.zeros(draws.values.size, labels.codes.dtype)
            owner[draws.codes] = labels.codes
            if labels.values.size > 1 and (owner[draws.codes] == labels.codes).all():
                owners[dim] = pd.factorize(labels.values)[0][owner]
    if "series" in owners and getattr(parsed.rows.options, "joint", False):
        raise InputError(
            f"{parsed.rows.table.name}: no two series share a `sample`, so these are not joint "
            "draws. Remove `joint: true`."
        )
    if owners.keys() - {"series"}:
        forecasts = combined([labels for dim, labels in parsed.keys.items() if dim != "sample"])
        width = np.bincount(owners.get("series", np.zeros(draws.values.size, int))).max()
        if forecasts[1][0].size * width < max(_CELLS_PER_DRAW * len(parsed.rows), _FEWEST_CELLS):
            owners = {dim: owner for dim, owner in owners.items() if dim == "series"}
    if not owners:
        return parsed
    ranks = pd.Series(integers_if_plain(draws.values)).groupby([*owners.values()]).rank("dense")
    codes = ranks.to_numpy().astype(np.int64) - 1
    numbers = np.arange(1, codes.max() + 2).astype(str).astype(object)
    return replace(
        parsed,
        keys=parsed.keys | {"sample": Labels(codes[draws.codes], numbers)},
        source=replace(parsed.source, unshared_samples="series" in owners),
    )


# ---
# Whether the models that tables name make a dimension `model`, or one set of forecasts.


def with_models(
    forecasts: list[ParsedRows], residuals: list[ParsedRows], wanted: bool, stored: StoreView
) -> tuple[list[ParsedRows], list[ParsedRows]]:
    """Keep the key `model` or drop it. `wanted` asks for the dimension even for one model."""
    residuals = _of_what_is_forecast(residuals, forecasts)
    if wanted or stored.has("model"):
        return forecasts, residuals
    models = labels_of("model", forecasts)
    from_hub = any(parsed.source.hub for parsed in forecasts)
    if models.size > 1:
        if from_hub or (own := _own_series(forecasts)) is None:
            return forecasts, residuals
        forecasts, residuals = _of_own_series(forecasts, own), _of_own_series(residuals, own)
    elif (fitted := labels_of("model", residuals)).size > 1:
        if not forecasts:
            return forecasts, residuals
        raise InputError(
            f"{residuals[0].rows.table.name}: has the models {listing(fitted)}, but the forecasts "
            "name none. Keep one, or give the forecasts a column `model` and `dimensions: [model]`."
        )
    elif from_hub and models.size and stored.layout.model not in (None, models[0]):
        raise InputError(
            f"{forecasts[0].rows.table.name}: is from the model {models[0]!r}, but the store holds "
            f"only {stored.layout.model!r}. Give this model another output. To have both in one "
            "store, run all their files into a new output with `dimensions: [model]`."
        )
    return [f.without("model") for f in forecasts], [f.without("model") for f in residuals]


def _of_what_is_forecast(
    residuals: list[ParsedRows], forecasts: list[ParsedRows]
) -> list[ParsedRows]:
    for dimension in {d for parsed in forecasts for d in extra_keys(parsed)}:
        wanted = labels_of(dimension, forecasts)
        kept = having(residuals, {dimension: wanted})
        if residuals and not kept:
            raise InputError(
                f"{residuals[0].rows.table.name}: has residuals for the {dimension} "
                f"{listing(labels_of(dimension, residuals))}, but the forecasts are for "
                f"{listing(wanted)}. Use the same names."
            )
        residuals = kept
    return residuals


def _own_series(forecasts: list[ParsedRows]) -> dict[str, set[str]] | None:
    """The series that each model forecasts, or None if two models forecast the same one."""
    own: dict[str, set[str]] = {}
    for parsed in forecasts:
        if "model" not in parsed.keys or parsed.keys["model"].values.size > 1:
            return None
        rows, model = parsed.expanded(), parsed.keys["model"].values[0]
        values = next(iter(rows.values.values()))
        given = ~np.isnan(values).reshape(-1, len(rows.rows)).all(axis=0)
        series = rows.keys["series"].where(given).values
        if any(name != model and not others.isdisjoint(series) for name, others in own.items()):
            return None
        own.setdefault(model, set()).update(series)
    return own if all(own.values()) else None


def _of_own_series(group: list[ParsedRows], own: dict[str, set[str]]) -> list[ParsedRows]:
    kept = []
    for parsed in group:
        if "model" in parsed.keys:
            series = np.array([*own[parsed.keys["model"].values[0]]], object)
            kept += having([parsed.expanded()], {"series": series})
        else:
            kept.append(parsed)
    return kept
