"""Placing parsed rows in the arrays of a base dataset. A value that is given twice is refused.

A job's large or mostly empty arrays are lazy: each read places just the rows of its own region.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.core import limits
from daskrecon.core.errors import InputError, warn
from daskrecon.datasets.regions import FILLED, SLAB_CELLS, RegionArray, slabs
from daskrecon.datasets.schema import BASE_VARIABLES, free_name, labels_variable
from daskrecon.runtime.resources import usable_bytes
from daskrecon.tables.cells import Labels, combined, integers_if_plain
from daskrecon.tables.dimensions import common_clock, extra_keys, labels_of
from daskrecon.tables.parsed_rows import INNER_KEYS, ParsedRows, full_rows
from daskrecon.tables.rows import cells_at
from daskrecon.tables.times import UNKNOWN, Times
from daskrecon.tables.workers import Workers, without_table

Axes = dict[str, np.ndarray]

_BYTES_PER_CELL = 9  # a float64, and a flag that says whether it was given
_SAME_ACTUAL = 1e-6  # relative tolerance, since a table of forecasts may hold them as float32
_MOST_CELLS_PER_VALUE = 100  # in the reconciliations of a lazy array that have any
_MOST_RECONCILIATIONS = 50_000_000


def assemble(
    forecasts: list[ParsedRows],
    actuals: list[ParsedRows],
    residuals: list[ParsedRows],
    clock: Times,
    workers: Workers | None = None,
) -> xr.Dataset:
    """With no `workers`, every array is in memory."""
    everything = [*forecasts, *actuals, *residuals]
    extra = sorted({d for parsed in everything for d in extra_keys(parsed)})
    axes = {"time": labels_of("time", [*forecasts, *actuals])}
    axes |= {d: labels_of(d, everything) for d in (*extra, "series", "sample", "quantile_level")}
    family = _families(forecasts, axes)
    forecasts, entries = _with_pmf_entries(forecasts, axes)

    arrays = {}
    for name in BASE_VARIABLES:
        if group := [parsed for parsed in forecasts if name in parsed.values]:
            arrays[name] = _variable(name, group, axes, workers)
    if actuals:
        arrays["actual"] = _variable("actual", actuals, axes, workers)
    if dated := [parsed for parsed in forecasts if parsed.origin is not None]:
        arrays["origin"] = xr.Variable(*_origins(dated, axes, clock))
    if residuals:
        axes["residual_time"] = labels_of("time", residuals)
        own = axes | {"time": axes["residual_time"]}
        arrays["residual"] = _variable("residual", residuals, own, workers)
        arrays["residual"].dims = ("residual_time", *arrays["residual"].dims[1:])

    coords: dict[str, Any] = {"time": time_coordinate("time", axes["time"], clock)}
    for dim in {str(d): None for array in arrays.values() for d in array.dims if d != "pmf_entry"}:
        if dim == "residual_time":
            coords[dim] = time_coordinate(dim, axes[dim], common_clock(residuals))
        elif dim != "time":
            coords[dim] = dim, axes[dim] if dim == "series" else integers_if_plain(axes[dim])
    series = labels_variable("series", axes["series"])
    coords |= {"series": series, "family": labels_variable(*family), **entries}
    if workers and forecasts and "horizon" in forecasts[0].keys:
        dims = ("time", *extra_keys(forecasts[0]))
        coords[FILLED] = dims, _filled(forecasts, dims, axes)
    return xr.Dataset(arrays, coords).rename({d: free_name(d) for d in extra if free_name(d) != d})


def time_coordinate(name: str, ticks: np.ndarray, clock: Times) -> tuple:
    ticks = ticks.astype(np.int64)
    attrs = {"timezone": clock.zone} if clock.zone else {}
    return name, ticks.view("datetime64[ns]") if clock.dated else ticks, attrs


def _variable(
    name: str, group: list[ParsedRows], axes: Axes, workers: Workers | None
) -> xr.Variable:
    axes = {dim: axes[dim] for dim in _dims(group, axes)}
    cells, given = math.prod(map(len, axes.values())), sum(parsed.n_values for parsed in group)
    if workers is None or (workers.shelf is None and cells <= max(SLAB_CELLS, 4 * given)):
        variable, differing = _placed(name, [parsed.expanded() for parsed in group], axes)
    else:
        variable, differing = _placed_lazily(name, group, axes, workers)
    if differing:
        table, beside = (next(p for p in group if p.may_repeat == flag) for flag in (False, True))
        warn(
            f"{table.rows.table.name} and {beside.rows.table.name} differ in "
            f"{differing:,} of their actuals. Those of the first are used."
        )
    return variable


def _dims(group: list[ParsedRows], axes: Axes) -> tuple[str, ...]:
    keys = {dim for parsed in group for dim in parsed.keys}
    return tuple(dim for dim in axes if dim in keys - ({"series"} if "pmf_entry" in keys else {""}))


def _filled(group: list[ParsedRows], dims: Sequence[str], axes: Axes) -> np.ndarray:
    """Which times and extra labels have any row."""
    filled = np.zeros(_checked_shape("the forecasts", dims, axes, group), bool)
    for parsed in group:  # actuals beside the forecasts may lack a dimension that others have
        own = {dim: parsed.keys[dim] for dim in dims if dim in parsed.keys}
        found = {dim: _positions(k.values, axes[dim])[k.codes] for dim, k in own.items()}
        filled[tuple(found.get(dim, slice(None)) for dim in dims)] = True
    return filled


def fill(name: str, group: list[ParsedRows], axes: Axes) -> tuple[tuple[str, ...], np.ndarray]:
    """The dimensions and values of one variable. It has only the dimensions that its rows have."""
    dims = _dims(group, axes)
    shape = _checked_shape(name, dims, axes, group)
    array = np.full(math.prod(shape), np.nan)
    taken, count = np.zeros(array.size, dtype=bool), 0
    for parsed in group:
        places = _places(parsed, dims, axes)
        values = np.broadcast_to(parsed.values[name], places.shape)
        if parsed.may_repeat:
            known = ~np.isnan(values)
            array[places[known]] = values[known]
        else:
            array[places], taken[places] = values, True
            count += places.size
    if np.count_nonzero(taken) < count:
        raise _duplicate([parsed for parsed in group if not parsed.may_repeat], dims, axes)
    for parsed in (parsed for parsed in group if parsed.may_repeat):
        _check_agreement(name, parsed, parsed.values[name], array[_places(parsed, dims, axes)])
    return dims, array.reshape(shape)


def _checked_shape(
    name: str, dims: Sequence[str], axes: Axes, group: list[ParsedRows]
) -> list[int]:
    shape = [axes[dim].size for dim in dims]
    cells = math.prod(shape)
    if cells > limits.MAX_ARRAY_CELLS:
        problem = f"past the limit of {limits.MAX_ARRAY_CELLS:,}"
    elif (needed := cells * _BYTES_PER_CELL) > (usable := usable_bytes()):
        problem = f"which need {needed / 1e9:.1f} GB of memory, and {usable / 1e9:.1f} GB is left"
    else:
        return shape
    sizes = " × ".join(f"{size:,} ({dim})" for dim, size in zip(dims, shape, strict=True))
    raise InputError(
        f"{group[0].rows.table.name}: {name} would have {sizes} cells, {problem}. Check that these "
        "are the right key columns. If so, run a part of the times at once, or write a base store."
    )


def _places(parsed: ParsedRows, dims: Sequence[str], axes: Axes) -> np.ndarray:
    """Each value's index in the flattened array."""
    places = np.zeros(np.broadcast_shapes(*(parsed.keys[d].codes.shape for d in dims)), np.int64)
    stride = 1
    for dim in reversed(dims):
        labels = parsed.keys[dim]
        places += (_positions(labels.values, axes[dim]) * stride)[labels.codes]
        stride *= axes[dim].size
    return places


def _positions(labels: np.ndarray, axis: np.ndarray) -> np.ndarray:
    if axis.dtype == object:
        return pd.Index(axis, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    return np.searchsorted(axis, labels)


def _duplicate(group: list[ParsedRows], dims: Sequence[str], axes: Axes) -> InputError:
    places = [_places(parsed, dims, axes).ravel() for parsed in group]
    starts, joined = np.cumsum([0, *map(len, places)]), np.concatenate(places)
    twice = np.flatnonzero(joined == joined[np.argmax(pd.Index(joined).duplicated())])[:2]
    owners = np.searchsorted(starts, twice, side="right") - 1
    (first, i), (second, j) = (
        (group[o], n - starts[o]) for o, n in zip(owners, twice, strict=True)
    )
    table, rows = second.rows.table, [first.row(i), second.row(j)]
    earlier, remedy = first.rows.place(rows[0]), "Remove one of them."
    if first.rows.table.name == table.name and first.rows.table.header == table.header:
        earlier = earlier.removeprefix(f"{table.name}, ")
        unread = [c for c, name in enumerate(table.header) if name and c not in second.rows.columns]
        cells = [
            cells_at(parsed.rows.table, [parsed.rows.position(row)], unread)[0]
            for parsed, row in zip((first, second), rows, strict=True)
            if unread
        ]
        if name := next((table.header[c] for c in unread if cells[0][c] != cells[1][c]), None):
            remedy += f" They differ in {name!r}: if that is a key, set `dimensions: [{name}]`."
        if "series" in second.keys and second.keys["series"].codes.ndim > 1:
            remedy += " The table is read as wide, since it has no column `series`."
    return InputError(
        f"{second.rows.place(rows[1])}: a duplicate of {earlier}: both are for "
        f"{second.describe(j)}. {remedy}"
    )


def _check_agreement(name: str, parsed: ParsedRows, given: np.ndarray, kept: np.ndarray) -> None:
    given = np.broadcast_to(given, kept.shape)
    if (differs := (given != kept) & ~np.isnan(given)).any():
        index = int(differs.argmax())
        raise InputError(
            f"{parsed.place(index)}: the {name} for {parsed.describe(index)} is "
            f"{given.flat[index]:.15g}, but another row has {kept.flat[index]:.15g}. Make them "
            "agree, or add what tells them apart to `dimensions`."
        )


def _placed(name: str, group: list[ParsedRows], axes: Axes) -> tuple[xr.Variable, int]:
    """A table of actuals overrides those beside the forecasts, as it is likely more recent.

    Also returns in how many cells those two differ.
    """
    parts = ([parsed for parsed in group if parsed.may_repeat == flag] for flag in (False, True))
    table, *others = (xr.Variable(*fill(name, part, axes)) for part in parts if part)
    if not others:
        return table, 0
    with np.errstate(invalid="ignore"):
        differing = int((abs(table - others[0]) > _SAME_ACTUAL * abs(table)).sum())
    return table.fillna(others[0]).transpose(*axes, missing_dims="ignore"), differing


def _origins(
    group: list[ParsedRows], axes: Axes, clock: Times
) -> tuple[tuple[str, ...], np.ndarray]:
    dims = ("time", *extra_keys(group[0]))
    shape = [axes[dim].size for dim in dims]
    origins = np.full(math.prod(shape), UNKNOWN)
    stated = [(parsed, parsed.origin) for parsed in group if parsed.origin]
    for parsed, origin in stated:
        ticks = origin.by_row
        origins[_places(parsed, dims, axes)[ticks != UNKNOWN]] = ticks[ticks != UNKNOWN]
    for parsed, origin in stated:
        places, ticks = _places(parsed, dims, axes), origin.by_row
        if (differs := (origins[places] != ticks) & (ticks != UNKNOWN)).any():
            row = int(differs.argmax())
            raise InputError(
                f"{parsed.rows.place(row)}: the origin is {clock.text(ticks[row])}, but another "
                f"row for the same time has {clock.text(origins[places[row]])}. Forecasts that are "
                "reconciled together share one origin, so give them all the latest."
            )
    if clock.dated:
        return dims, origins.view("datetime64[ns]").reshape(shape)
    return dims, np.where(origins == UNKNOWN, np.nan, origins).reshape(shape)


def _families(forecasts: list[ParsedRows], axes: Axes) -> tuple[tuple[str, ...], np.ndarray]:
    """Each series' family, over just those extra dimensions along which it changes."""
    names = ["", *dict.fromkeys(parsed.family for parsed in forecasts)]
    codes = np.zeros(axes["series"].size, np.int8)
    for parsed in forecasts:  # by the names alone, which is enough unless a series has several
        places = _positions(parsed.keys["series"].values, axes["series"])
        code = names.index(parsed.family)
        if ((codes[places] != 0) & (codes[places] != code)).any():
            break
        codes[places] = code
    else:
        return ("series",), np.array(names, dtype=object)[codes]
    dims = [*extra_keys(forecasts[0]), "series"]
    codes = np.zeros(_checked_shape("family", dims, axes, forecasts), np.int8)
    flat = codes.reshape(-1)
    for parsed in (outline.expanded() for outline in forecasts):
        places, code = _places(parsed, dims, axes), names.index(parsed.family)
        earlier = np.broadcast_to(flat[places], parsed.shape)
        if (differs := (earlier != 0) & (earlier != code)).any():
            index = int(differs.argmax())
            raise InputError(
                f"{parsed.place(index)}: the forecast for "
                f"{parsed.describe(index)} is {parsed.family}, but another row gives that series "
                f"{names[earlier.flat[index]]}. A series keeps one family at all times, so convert "
                "one of them."
            )
        flat[places] = code
    for axis in reversed(range(len(dims) - 1)):
        shared = codes.max(axis=axis, keepdims=True)
        if ((codes == shared) | (codes == 0)).all():
            codes = shared.squeeze(axis)
            del dims[axis]
    return tuple(dims), np.array(names, dtype=object)[codes]


def _with_pmf_entries(
    forecasts: list[ParsedRows], axes: Axes
) -> tuple[list[ParsedRows], dict[str, tuple]]:
    """Index pmfs by the (series, count) pairs that occur, so a long tail widens only its series."""
    series, span = pd.Index(axes["series"], dtype=object), 2**32
    keyed = []
    for parsed in forecasts:
        if parsed.family == "pmf":
            codes, (names, counts) = combined([parsed.keys["series"], parsed.keys["count"]])
            entry = Labels(codes, series.get_indexer(names) * span + counts)
            parsed = replace(parsed, keys=parsed.keys | {"pmf_entry": entry})
        keyed.append(parsed)
    entries = labels_of("pmf_entry", keyed)
    if not entries.size:
        return keyed, {}
    axes["pmf_entry"] = entries
    return keyed, {
        "pmf_series": ("pmf_entry", axes["series"][entries // span]),
        "pmf_count": ("pmf_entry", entries % span),
    }


# ---
# Arrays that are filled a region at a time, in any process.


def _placed_lazily(
    name: str, group: list[ParsedRows], axes: Axes, workers: Workers
) -> tuple[xr.Variable, int]:
    """As `_placed`. Each slab is placed once now, to find its faults, and then forgotten."""
    outer = [dim for dim in axes if dim not in INNER_KEYS]
    width = math.prod(axis.size for dim, axis in axes.items() if dim in INNER_KEYS)
    if math.prod(axes[dim].size for dim in outer) > _MOST_RECONCILIATIONS:
        _checked_shape(name, [*axes], axes, group)
    filled = _filled(group, outer, axes)
    if int(filled.sum()) * width > _MOST_CELLS_PER_VALUE * sum(p.n_values for p in group):
        _checked_shape(name, [*axes], axes, group)
    group = [parsed.outlined(workers.shelf) for parsed in group]
    lazy, differing = _LazyArray(name, group, axes), 0
    windows = list(slabs(xr.Variable(outer, filled), width))
    for slab, found in zip(windows, workers.map(lazy.differing, windows), strict=True):
        if found is None:  # again here, where the tables and their labels are at hand
            labels = {dim: axes[dim][positions] for dim, positions in slab.items()}
            found = _placed(name, full_rows(group, labels), axes | labels)[1]
        differing += found
    return lazy.variable([*axes]), differing


class _LazyArray(RegionArray):
    """Its outlines have positions for labels and no tables, so that it is cheap to send."""

    dtype = np.dtype(np.float64)

    def __init__(self, name: str, group: list[ParsedRows], axes: Axes) -> None:
        self.name, self.sizes = name, {dim: axis.size for dim, axis in axes.items()}
        self.shape, self.group = tuple(self.sizes.values()), []
        found: dict[tuple[str, int], np.ndarray] = {}
        for parsed in group:
            keys = {dim: labels for dim, labels in parsed.keys.items() if dim in axes}
            for dim, (codes, labels) in keys.items():
                if (dim, id(labels)) not in found:
                    found[dim, id(labels)] = _positions(labels, axes[dim])
                keys[dim] = Labels(codes, found[dim, id(labels)])
            self.group.append(without_table(replace(parsed, keys=keys)))
        times = [parsed.keys["time"].values for parsed in self.group]
        self.first, self.last = np.transpose([(own.min(), own.max()) for own in times])

    def read(self, key: Sequence[Any]) -> np.ndarray:
        window, picks = {}, {}
        for (dim, size), part in zip(self.sizes.items(), key, strict=True):
            if dim in INNER_KEYS:
                picks[dim] = part
            else:
                wanted = np.arange(size)[part]
                window[dim] = np.unique(wanted)
                if not np.array_equal(wanted, window[dim]):
                    picks[dim] = window[dim].searchsorted(wanted)
        return self.placed(window)[0][picks].values

    def placed(self, window: Axes) -> tuple[xr.Variable, int]:
        """The values at these ascending positions of the times and extra dimensions."""
        axes = {dim: window.get(dim, np.arange(size)) for dim, size in self.sizes.items()}
        times = window["time"]
        near = times.searchsorted(self.first) < times.searchsorted(self.last, "right")
        rows = full_rows([self.group[index] for index in np.flatnonzero(near)], window)
        values, differing = _placed(self.name, rows, axes) if rows else (xr.Variable((), np.nan), 0)
        return values.set_dims({dim: axis.size for dim, axis in axes.items()}), differing

    def differing(self, window: Axes) -> int | None:
        """How many actuals differ between tables, or None if some row is at fault."""
        try:
            return self.placed(window)[1]
        except InputError:
            return None
