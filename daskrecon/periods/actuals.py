"""From the actuals of the finest period to those of every step, and to what is already observed."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.core.errors import InputError, listing
from daskrecon.hierarchy.timeline import ticks_of
from daskrecon.periods.layout import SERIES_NAME
from daskrecon.periods.structure import PeriodHierarchy


def step_actuals(
    base: xr.Dataset,
    hierarchy: PeriodHierarchy,
    region: Mapping[str, slice],
    has_forecast: np.ndarray,
    absent_is_inactive: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' actual, and the part of it that lies at or before the origin.

    Both are row × series, as `has_forecast` is. Raises InputError if such a part is unknown.
    """
    schedule = hierarchy.schedule
    origins = schedule.rows(base["time"].values[region["time"]]).tolist()
    by_origin = has_forecast.reshape(len(origins), -1, has_forecast.shape[1])
    numbers = [schedule.numbers(row, schedule.sums(row)[0]) for row in origins]
    known = np.unique(np.concatenate(numbers))
    history = _history(base, hierarchy, region, known)
    actual, observed = np.zeros((2, *by_origin.shape))
    for at, row in enumerate(origins):
        finest = history[known.searchsorted(numbers[at])]
        present = _present(hierarchy, row, finest, by_origin[at]) if absent_is_inactive else True
        actual[at], observed[at] = _sums(hierarchy, row, finest, np.where(present, finest, 0.0))
        idle = ~by_origin[at].any(axis=1)  # with no forecast, a missing actual stops nothing
        observed[at, idle] = np.nan_to_num(observed[at, idle])
        if np.isnan(observed[at]).any():
            extra, series = np.argwhere(np.isnan(observed[at]))[0]
            lacking = (np.isnan(finest) & present)[:, extra]
            raise _missing(hierarchy, row, series, lacking, _labels(base, region, extra))
    return actual.reshape(has_forecast.shape), observed.reshape(has_forecast.shape)


def earlier_cycles(
    base: xr.Dataset, hierarchy: PeriodHierarchy, region: Mapping[str, slice]
) -> np.ndarray:
    """What lies ahead of each origin, as it was in earlier years: row × cycle × series.

    The origin's periods are moved back by whole cycles of the coarsest period, so that months meet
    the same months. The oldest cycle is first, and those before the first actual are NaN.
    """
    schedule, calendar = hierarchy.schedule, hierarchy.schedule.calendar
    oldest = int(calendar.number(calendar.finest, ticks_of(base["actual_time"].values).min()))
    found = []
    for row in schedule.rows(base["time"].values[region["time"]]).tolist():
        horizons = schedule.sums(row)[0]
        lengths = (schedule.stop - schedule.first)[row, schedule.is_active[row]]
        cycle, numbers = int(lengths.max(initial=1)), schedule.numbers(row, horizons)
        shift = cycle * max(math.ceil(horizons.max(initial=1) / cycle), 1)
        n_cycles = max(int(schedule.numbers(row, np.array(1)) - oldest) // shift, 1)
        windows = numbers - shift * np.arange(n_cycles, 0, -1)[:, None]
        history = _history(base, hierarchy, region, windows.T.ravel())
        n_extra = history.shape[1]
        history = history.reshape(numbers.size, n_cycles * n_extra, len(hierarchy.names))
        history[horizons < 1] = 0.0
        sums = _sums(hierarchy, row, history, history)[0]
        found.append(sums.reshape(n_cycles, n_extra, -1).swapaxes(0, 1))
    most = max(part.shape[1] for part in found)
    widths = [((0, 0), (most - part.shape[1], 0), (0, 0)) for part in found]
    padded = (np.pad(p, w, constant_values=np.nan) for p, w in zip(found, widths, strict=True))
    return np.concatenate(list(padded))


def naive_differences(
    base: xr.Dataset,
    hierarchy: PeriodHierarchy,
    region: Mapping[str, slice],
    last: int,
    season: int,
    absent_is_inactive: bool,
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each period, its totals less those of a season earlier, up to the origin `last`.

    They are time × extra label × name, and come with the first origin that had observed each.
    `season` counts finest periods, so 12 months are 4 quarters, or 1 year.
    """
    calendar = hierarchy.schedule.calendar
    observed = calendar.number(calendar.finest, hierarchy.schedule.origins)
    oldest = int(calendar.number(calendar.finest, ticks_of(base["actual_time"].values).min()))
    numbers = np.arange(oldest, observed[last] + 1)
    if not numbers.size:
        return
    starts, given = (
        calendar.start(calendar.finest, numbers),
        _history(base, hierarchy, region, numbers),
    )
    is_absent = np.isnan(given) & ~np.isnan(given).all(axis=2, keepdims=True) & absent_is_inactive
    filled = _across(hierarchy, starts.view("M8[ns]"), given, np.where(is_absent, 0.0, given))[1]
    filled[np.logical_and.accumulate(is_absent & (filled == 0))] = np.nan  # before its launch
    for period in calendar.periods:
        spanned = calendar.number(period, starts[[0, -1]])
        edges = calendar.first_finest(period, np.arange(spanned[0], spanned[1] + 2)) - oldest
        edges = np.unique(edges[(edges >= 0) & (edges <= numbers.size)])
        if edges.size > 2:
            totals = np.add.reduceat(filled[: edges[-1]], edges[:-1])
            lag = max(round(season / np.diff(edges).mean()), 1)
            over = observed.searchsorted(oldest + edges[1 + lag :] - 1)
            yield period, totals[lag:] - totals[:-lag], over


def _history(
    base: xr.Dataset, hierarchy: PeriodHierarchy, region: Mapping[str, slice], numbers: np.ndarray
) -> np.ndarray:
    """The actuals of these finest periods, as period × extra label × name."""
    sizes = {dim: part.stop - part.start for dim, part in region.items() if dim != "time"}
    values = np.full((numbers.size, math.prod(sizes.values()), len(hierarchy.names)), np.nan)
    if "period_actual" not in base:
        return values
    calendar = hierarchy.schedule.calendar
    ticks = ticks_of(base["actual_time"].values)
    places = pd.Index(calendar.number(calendar.finest, ticks)).get_indexer(numbers)
    if (found := np.flatnonzero(places >= 0)).size:
        window = slice(places[found].min(), places[found].max() + 1)
        part = base["period_actual"].variable.isel(
            {**region, "actual_time": window}, missing_dims="ignore"
        )
        columns = pd.Index(hierarchy.names).get_indexer(base["actual_series"].values.astype(object))
        shape = {"actual_time": window.stop - window.start, **sizes, "actual_series": columns.size}
        loaded = part.compute(scheduler="synchronous").set_dims(shape).values
        loaded = loaded.reshape(len(loaded), -1, columns.size)[places[found] - window.start]
        values[np.ix_(found, np.arange(values.shape[1]), columns)] = loaded
    return values


def _present(
    hierarchy: PeriodHierarchy, row: int, finest: np.ndarray, has_forecast: np.ndarray
) -> np.ndarray:
    """With `absent: inactive`, which series exist in each finest period.

    Ahead of the origin, those with a forecast, unless the reconciliation has none at all. Up to
    the origin, those with an actual, unless none has one.
    """
    schedule = hierarchy.schedule
    present = ~np.isnan(finest) | np.isnan(finest).all(axis=2, keepdims=True)
    steps = np.flatnonzero(schedule.is_finest & schedule.is_active[row])
    by_step = has_forecast[:, hierarchy.place].reshape(len(has_forecast), -1, finest.shape[2])
    ahead = by_step[:, steps] | ~by_step[:, steps].any(axis=(1, 2), keepdims=True)
    present[schedule.sums(row)[1][steps].indices] = ahead.transpose(1, 0, 2)
    return present


def _sums(
    hierarchy: PeriodHierarchy, row: int, given: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An upper's own actual is scored. What is observed is its bottoms', so that results add up."""
    horizons, in_time = hierarchy.schedule.sums(row)
    sums, filled = _across(hierarchy, hierarchy.schedule.starts(row, horizons), given, terms)
    sums[horizons >= 1] = 0.0

    def by_step(values: np.ndarray) -> np.ndarray:
        totals = (in_time @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        return totals.transpose(1, 0, 2).reshape(values.shape[1], -1)[:, hierarchy.cells]

    return by_step(filled), by_step(sums)


def _across(
    hierarchy: PeriodHierarchy, starts: np.ndarray, given: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In each finest period, the sums of the bottoms, and the actuals with those in their gaps."""
    sums, filled = np.zeros((2, *given.shape))
    for periods, summing, _, _ in hierarchy.epochs(starts):
        own = terms[periods]
        sums[periods] = (summing @ own.reshape(-1, own.shape[-1]).T).T.reshape(own.shape)
        is_given = ~np.isnan(given[periods]) & (np.diff(summing.indptr) > 0)
        filled[periods] = np.where(is_given & (own == given[periods]), own, sums[periods])
    return sums, filled


def _labels(base: xr.Dataset, region: Mapping[str, slice], extra: int) -> dict[str, object]:
    labels = {dim: base[dim].values[part] for dim, part in region.items() if dim != "time"}
    places = np.unravel_index(extra, [values.size for values in labels.values()])
    return {dim: values[at] for (dim, values), at in zip(labels.items(), places, strict=True)}


def _missing(
    hierarchy: PeriodHierarchy,
    row: int,
    series: int,
    lacking: np.ndarray,
    labels: dict[str, object],
) -> InputError:
    """`lacking` is period × name."""
    schedule, step = hierarchy.schedule, hierarchy.cells[series] // len(hierarchy.names)
    horizons = schedule.sums(row)[0]
    lacking = lacking & ((horizons >= schedule.first[row, step]) & (horizons < 1))[:, None]
    for epoch in hierarchy.epochs(schedule.starts(row, horizons)):
        lacking[epoch.periods] &= epoch.is_bottom
    numbers = schedule.numbers(row, horizons[lacking.any(axis=1)]).tolist()
    periods = [schedule.calendar.describe(schedule.calendar.finest, n) for n in numbers[:3]]
    more = f" and {len(numbers) - 3:,} more" if numbers[3:] else ""
    names = np.array(hierarchy.names)[lacking.any(axis=0)]
    names = [labels.pop(SERIES_NAME)] if SERIES_NAME in labels else names
    where = "".join(f", {dim} {label}" for dim, label in labels.items())
    return InputError(
        f"actuals: there is none for {', '.join(periods)}{more} of {listing(names)}{where}. "
        f"Such a period counts by its actual in {schedule.describe(row, step)}. Add the actual, "
        "or 0 if the series did not exist then, or leave that period's forecasts out."
    )
