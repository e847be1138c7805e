"""The zeros that a table of sales leaves out, for `absent_actuals: zero`."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.datasets.origins import FORECAST_LEADS
from daskrecon.datasets.schema import free_name
from daskrecon.tables.cells import Labels
from daskrecon.tables.dimensions import extra_keys, labels_of
from daskrecon.tables.parsed_rows import ParsedRows

Axes = dict[str, np.ndarray]

_NEVER = np.iinfo(np.int64).max
_TIMES_AT_ONCE = 16


def absent_zeros(
    actuals: list[ParsedRows],
    stated: list[ParsedRows],
    bottoms: Sequence[str],
    stored: xr.Dataset,
) -> list[ParsedRows]:
    """A 0 for each bottom that has begun and has no actual, at the times of the `actuals`.

    `stated` are the forecasts and the actuals beside them. A 0 never replaces a stored actual, so
    a table that corrects one row leaves the others of its time alone.
    """
    axes = {"time": labels_of("time", actuals)}
    axes |= {dim: labels_of(dim, [*actuals, *stated]) for dim in extra_keys(actuals[0])}
    axes["series"] = np.array(bottoms, dtype=object)
    given = np.zeros([labels.size for labels in axes.values()], bool)
    first = np.full(given.shape[1:], _NEVER)
    for tables, rows_count in ((actuals, True), (stated, False)):
        for parsed in tables:
            # An empty cell says "unknown" in a long table. In a wide one, it is an absent row.
            is_long = not (parsed.records.is_wide if parsed.records else len(parsed.shape) > 1)
            _note(parsed.expanded(), rows_count and is_long, axes, given, first)
    if "time" in stored.dims:
        _note_stored(stored, axes, given, first)

    begun = axes["time"].reshape(-1, *[1] * first.ndim) >= first
    cells = np.nonzero(begun & ~given)
    if not (size := cells[0].size):
        return []
    keys = {}
    for (dim, labels), places in zip(axes.items(), cells, strict=True):
        used, codes = np.unique(places, return_inverse=True)
        keys[dim] = Labels(codes, labels[used])
    rows, values = actuals[0].rows.at(np.arange(size)), {"actual": np.zeros(size)}
    return [ParsedRows(rows, keys, actuals[0].clock, values=values, may_repeat=True)]


def _note(
    parsed: ParsedRows, empty_counts: bool, axes: Axes, given: np.ndarray, first: np.ndarray
) -> None:
    """Mark the cells that have an actual, and bring each series' first time forward."""
    if not parsed.keys.keys() >= axes.keys():
        return
    present = empty_counts | ~np.isnan(next(iter(parsed.values.values())))
    time = parsed.keys["time"]
    places = [
        pd.Index(axes[d]).get_indexer(parsed.keys[d].values)[parsed.keys[d].codes] for d in axes
    ]
    present, ticks, *places = np.broadcast_arrays(present, time.by_row, *places)
    present = present & np.all([place >= 0 for place in places[1:]], axis=0)
    np.minimum.at(first, tuple(place[present] for place in places[1:]), ticks[present])
    if "actual" in parsed.values:
        given[tuple(place[present & (places[0] >= 0)] for place in places)] = True


def _note_stored(stored: xr.Dataset, axes: Axes, given: np.ndarray, first: np.ndarray) -> None:
    """The same from the store, which is read backwards only until every series is seen."""
    labels = {
        free_name(dim) if dim != "series" else dim: axes[dim].astype(str) for dim in [*axes][1:]
    }
    times, all_ticks = axes["time"], stored["time"].values.astype(np.int64)
    is_stored = np.isin(labels["series"], stored["series"].values.astype(str))
    for stop in range(all_ticks.searchsorted(times[-1], "right"), 0, -_TIMES_AT_ONCE):
        part = slice(max(stop - _TIMES_AT_ONCE, 0), stop)
        ticks = all_ticks[part]
        for name, present in _present(stored.isel(time=part), labels):
            seen = np.where(present.any(axis=0), ticks[present.argmax(axis=0)], _NEVER)
            np.minimum(first, seen, out=first)
            if name == "actual":
                given[np.isin(times, ticks)] |= present[np.isin(ticks, times)]
        if ticks[0] <= times[0] and not (is_stored & (first > times[0])).any():
            break


def _present(stored: xr.Dataset, labels: Axes) -> Iterator[tuple[str, np.ndarray]]:
    """Where the actuals and each kind of forecast have a value, by time and these labels."""
    for name in ("actual", *FORECAST_LEADS):
        if name not in stored or not all(dim in stored.dims for dim in labels):
            continue
        present = stored[name].compute(scheduler="synchronous").notnull()
        if "pmf_entry" in present.dims:
            present = present.groupby("pmf_series").any().rename(pmf_series="series")
        present = present.any(set(present.dims) - {"time", *labels})
        present = present.expand_dims(
            {d: stored[d] for d in ("time", *labels) if d not in present.dims}
        )
        present = present.assign_coords({dim: present[dim].astype(str) for dim in labels})
        yield name, present.reindex(labels, fill_value=False).transpose("time", *labels).values
