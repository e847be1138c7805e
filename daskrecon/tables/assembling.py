"""Placing parsed rows in the arrays of a base dataset. A value that is given twice is refused."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.core import limits
from daskrecon.core.errors import InputError, not_in_hierarchy, warn
from daskrecon.core.limits import MAX_VALUE
from daskrecon.datasets.schema import BASE_VARIABLES, free_name
from daskrecon.runtime.resources import usable_bytes
from daskrecon.tables.cells import Labels, combined, integers_if_plain
from daskrecon.tables.dimensions import common_clock, extra_keys, labels_of
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import cells_at
from daskrecon.tables.times import UNKNOWN, Times

# ---
# Which table gave what, so that a fault found after they are joined names the right file.


@dataclass(frozen=True)
class Provenance:
    series: list[tuple[str, np.ndarray]]  # each table's name, with the series that it names
    out_of_range: str | None  # the refusal of the first actual or residual that is too large

    def check(self, hierarchy_series: Sequence[str] | None) -> None:
        """With no hierarchy, any name will do."""
        known = set(hierarchy_series or ())
        for table, names in self.series:
            if hierarchy_series and not known.issuperset(names):
                unknown = [name for name in dict.fromkeys(names) if name not in known]
                raise InputError(f"{table}: {not_in_hierarchy(unknown, hierarchy_series)}")
        if self.out_of_range:
            raise InputError(self.out_of_range)


def record_provenance(base: xr.Dataset, tables: list[ParsedRows]) -> xr.Dataset:
    """Keep it in the dataset's encoding, which is never written to a store."""
    series = [(parsed.rows.table.name, parsed.keys["series"].values) for parsed in tables]
    base.encoding["provenance"] = Provenance(series, _first_out_of_range(tables))
    return base


def _first_out_of_range(tables: Iterable[ParsedRows]) -> str | None:
    for parsed in tables:
        for name in sorted(parsed.values.keys() & {"actual", "residual"}):
            values = np.broadcast_to(parsed.values[name], parsed.shape)
            if (large := np.abs(values) > MAX_VALUE).any():
                index = int(large.argmax())
                return (
                    f"{parsed.rows.place(parsed.row(index))}: the {name} for "
                    f"{parsed.describe(index)} is {values.flat[index]:g}. "
                    "Give a finite number, or leave it empty."
                )
    return None


# ---
# Placing parsed rows in the arrays of a base dataset. A value that is given twice is refused.


Axes = dict[str, np.ndarray]

_BYTES_PER_CELL = 9  # a float64, and a flag that says whether it was given
_SAME_ACTUAL = 1e-6  # relative tolerance, since a table of forecasts may hold them as float32


def assemble(
    forecasts: list[ParsedRows],
    actuals: list[ParsedRows],
    residuals: list[ParsedRows],
    clock: Times,
) -> xr.Dataset:
    everything = [*forecasts, *actuals, *residuals]
    extra = sorted({d for parsed in everything for d in extra_keys(parsed)})
    axes = {"time": labels_of("time", [*forecasts, *actuals])}
    axes |= {d: labels_of(d, everything) for d in (*extra, "series", "sample", "quantile_level")}
    family = _families(forecasts, axes)
    forecasts, entries = _with_pmf_entries(forecasts, axes)

    arrays = {}
    for name in BASE_VARIABLES:
        if group := [parsed for parsed in forecasts if name in parsed.values]:
            arrays[name] = fill(name, group, axes)
    if actuals:
        arrays["actual"] = _actuals(actuals, axes)
    if dated := [parsed for parsed in forecasts if parsed.origin is not None]:
        arrays["origin"] = _origins(dated, axes, clock)
    if residuals:
        axes["residual_time"] = labels_of("time", residuals)
        dims, values = fill("residual", residuals, axes | {"time": axes["residual_time"]})
        arrays["residual"] = ("residual_time", *dims[1:]), values

    coords: dict[str, tuple] = {"time": time_coordinate("time", axes["time"], clock)}
    for dim in {dim: None for dims, _ in arrays.values() for dim in dims if dim != "pmf_entry"}:
        if dim == "residual_time":
            coords[dim] = time_coordinate(dim, axes[dim], common_clock(residuals))
        elif dim != "time":
            coords[dim] = dim, axes[dim] if dim == "series" else integers_if_plain(axes[dim])
    coords |= {"series": ("series", axes["series"]), "family": family, **entries}
    base = xr.Dataset(arrays, coords).rename({d: free_name(d) for d in extra if free_name(d) != d})
    return record_provenance(base, everything)


def time_coordinate(name: str, ticks: np.ndarray, clock: Times) -> tuple:
    ticks = ticks.astype(np.int64)
    attrs = {"timezone": clock.zone} if clock.zone else {}
    return name, ticks.view("datetime64[ns]") if clock.dated else ticks, attrs


def fill(name: str, group: list[ParsedRows], axes: Axes) -> tuple[tuple[str, ...], np.ndarray]:
    """The dimensions and values of one variable. It has only the dimensions that its rows have."""
    keys = group[0].keys.keys() - ({"series"} if "pmf_entry" in group[0].keys else set())
    dims = tuple(dim for dim in axes if dim in keys)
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
        labels, axis = parsed.keys[dim], axes[dim]
        if axis.dtype == object:
            found = pd.Index(axis, dtype=object).get_indexer(pd.Index(labels.values, dtype=object))
        else:
            found = np.searchsorted(axis, labels.values)
        places += (found * stride)[labels.codes]
        stride *= axis.size
    return places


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
    if first.rows.table is table:
        earlier = earlier.removeprefix(f"{table.name}, ")
        positions = [first.rows.position(rows[0]), second.rows.position(rows[1])]
        unread = [c for c, name in enumerate(table.header) if name and not second.rows.has(c)]
        cells = cells_at(table, positions, unread) if unread else []
        if name := next((table.header[c] for c in unread if cells[0][c] != cells[1][c]), None):
            remedy += f" They differ in {name!r}: if that is a key, set `dimensions: [{name}]`."
        if second.keys["series"].codes.ndim > 1:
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
            f"{parsed.rows.place(parsed.row(index))}: the {name} for {parsed.describe(index)} is "
            f"{given.flat[index]:.15g}, but another row has {kept.flat[index]:.15g}. Make them "
            "agree, or add what tells them apart to `dimensions`."
        )


def _actuals(group: list[ParsedRows], axes: Axes) -> tuple[tuple[str, ...], np.ndarray]:
    """A table of actuals overrides those beside the forecasts, as it is likely more recent."""
    parts = [
        [parsed for parsed in group if parsed.may_repeat == beside] for beside in (False, True)
    ]
    filled = [xr.Variable(*fill("actual", part, axes)) for part in parts if part]
    if len(filled) == 2:
        table, beside = filled
        with np.errstate(invalid="ignore"):
            differing = int((abs(table - beside) > _SAME_ACTUAL * abs(table)).sum())
        if differing:
            warn(
                f"{parts[0][0].rows.table.name} and {parts[1][0].rows.table.name} differ in "
                f"{differing:,} of their actuals. Those of the first are used."
            )
        filled = [table.fillna(beside).transpose(*axes, missing_dims="ignore")]
    return tuple(map(str, filled[0].dims)), filled[0].values


def _origins(
    group: list[ParsedRows], axes: Axes, clock: Times
) -> tuple[tuple[str, ...], np.ndarray]:
    dims = ("time", *extra_keys(group[0]))
    shape = [axes[dim].size for dim in dims]
    origins = np.full(math.prod(shape), UNKNOWN)

    def stated() -> Iterator[tuple[ParsedRows, np.ndarray, np.ndarray]]:
        for parsed in group:
            assert parsed.origin is not None
            yield parsed, _places(parsed, dims, axes), parsed.origin.values[parsed.origin.codes]

    for _, places, ticks in stated():
        origins[places[ticks != UNKNOWN]] = ticks[ticks != UNKNOWN]
    for parsed, places, ticks in stated():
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
    dims = [*extra_keys(forecasts[0]), "series"] if len(names) > 2 else ["series"]
    codes = np.zeros(_checked_shape("family", dims, axes, forecasts), np.int8)
    flat = codes.reshape(-1)
    for parsed in forecasts:
        if len(names) == 2:
            series = parsed.keys["series"].values
            parsed = replace(parsed, keys={"series": Labels(np.arange(series.size), series)})
        places, code = _places(parsed, dims, axes), names.index(parsed.family)
        earlier = np.broadcast_to(flat[places], parsed.shape)
        if (differs := (earlier != 0) & (earlier != code)).any():
            index = int(differs.argmax())
            raise InputError(
                f"{parsed.rows.place(parsed.row(index))}: the forecast for "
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
