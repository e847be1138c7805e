"""Which series are active in each reconciliation, by the hierarchy's dates and by `absent`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from daskrecon.clock.zones import in_utc
from daskrecon.core.errors import InputError
from daskrecon.distributions.family import Cells
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.structure import DatedHierarchy, Structure
from daskrecon.hierarchy.timeline import CLOCK_NAMES, DAY, EARLIEST, LATEST, Clock, ranges


class Activity(NamedTuple):
    """Which series are active, and their actuals. Both arrays are row × series."""

    active: np.ndarray
    actual: np.ndarray  # NaN if inactive; a missing upper is filled with the sum of its bottoms


def varies(hierarchy: Hierarchy, settings: Settings) -> bool:
    """Whether reconciliations may differ in their series or their sums."""
    return hierarchy._varies or settings.absent == "inactive"


def find_activity(
    hierarchy: Hierarchy,
    settings: Settings,
    times: np.ndarray,
    given: Mapping[str, Cells],
    actual: np.ndarray,
) -> Activity:
    """Find each row's active series and actuals.

    The rows are in order of `times`, with the same number of rows for each time.
    """
    if not varies(hierarchy, settings):
        return Activity(np.broadcast_to(True, actual.shape), filled_actuals(hierarchy, actual))
    forecast = has_forecast(given, actual.shape)
    active, sums = np.zeros(actual.shape, bool), np.full(actual.shape, np.nan)
    for rows, (fixed, series) in structures_of_rows(hierarchy, times, len(actual)):
        everywhere, bottoms = np.ix_(rows, series), np.ix_(rows, series[len(fixed.uppers) :])
        if settings.absent == "inactive":
            active[everywhere] = fixed._count_members(present_bottoms(forecast[bottoms])) > 0
        else:
            active[everywhere] = True
        sums[everywhere] = fixed.aggregate(np.where(active[bottoms], actual[bottoms], 0.0))
    return Activity(active, np.where(active, np.where(np.isnan(actual), sums, actual), np.nan))


def filled_actuals(hierarchy: Hierarchy, actual: np.ndarray) -> np.ndarray:
    """The actuals, with each missing upper filled by the sum of its bottoms."""
    sums = hierarchy.aggregate(actual[..., len(hierarchy.uppers) :])
    return np.where(np.isnan(actual), sums, actual)


def present_bottoms(forecast: np.ndarray) -> np.ndarray:
    """Which bottoms exist under `absent: inactive`: those with a forecast.

    In a row where no bottom has a forecast, all are taken to exist.
    """
    return forecast | ~forecast.any(axis=1, keepdims=True)


def has_forecast(given: Mapping[str, Cells], shape: tuple[int, ...]) -> np.ndarray:
    found = np.zeros(shape, bool)
    for cells in given.values():
        found.flat[cells.index] = True
    return found


def structures_of_rows(
    hierarchy: Hierarchy, times: np.ndarray, n_rows: int
) -> Iterator[tuple[np.ndarray, Structure]]:
    """Yield (rows, structure) for each structure that the hierarchy has at these times."""
    each = n_rows // times.size
    for positions, structure in hierarchy._structures(times):
        yield ranges(positions * each, np.full(positions.size, each)), structure


def only_bottoms(structure: Structure, present: np.ndarray) -> Structure | None:
    """The structure with only the `present` bottoms, and the uppers that still have any.

    Returns None if no upper is left.
    """
    if present.all():
        return structure
    fixed, n_uppers = structure.hierarchy, len(structure.hierarchy.uppers)
    active = fixed._count_members(present) > 0
    if not active[:n_uppers].any():
        return None
    part = fixed._take(np.flatnonzero(active[:n_uppers]), np.flatnonzero(present))
    return Structure(part, structure.series[active])


def select_cells(
    given: Mapping[str, Cells], n_series: int, rows: np.ndarray, series: np.ndarray
) -> dict[str, Cells]:
    """The forecasts of these rows and series, renumbered from 0. `rows` must be ascending."""
    column = np.full(n_series, -1)
    column[series] = np.arange(series.size)
    selected = {}
    for name, cells in given.items():
        first = cells.index.searchsorted(rows * n_series)
        in_row = cells.index.searchsorted((rows + 1) * n_series) - first
        chosen = ranges(first, in_row)
        columns = column[cells.index[chosen] % n_series]
        index = np.repeat(np.arange(rows.size), in_row) * series.size + columns
        kept = np.flatnonzero(columns >= 0)
        if (np.diff(series) < 0).any():  # a series that is an upper at other times
            kept = kept[np.argsort(index[kept], kind="stable")]
        if kept.size:
            selected[name] = _take(cells, chosen[kept], index[kept])
    return selected


def active_cells(given: Mapping[str, Cells], active: np.ndarray) -> dict[str, Cells]:
    if active.all():
        return dict(given)
    kept = {}
    for name, cells in given.items():
        if (chosen := np.flatnonzero(active.flat[cells.index])).size:
            kept[name] = _take(cells, chosen, cells.index[chosen])
    return kept


def joined_cells(given: Mapping[str, Cells], more: Mapping[str, Cells]) -> dict[str, Cells]:
    """Both sets of forecasts, which are of different cells."""
    joined = {**given, **more}
    for name in given.keys() & more.keys():
        one, other = given[name], more[name]
        both = Cells(
            np.append(one.index, other.index),
            {key: np.append(values, other.scalars[key]) for key, values in one.scalars.items()},
            np.append(one.pointer, one.pointer[-1] + other.pointer[1:]),
            np.append(one.labels, other.labels),
            np.append(one.values, other.values),
        )
        order = both.index.argsort()
        joined[name] = _take(both, order, both.index[order])
    return joined


def _take(cells: Cells, chosen: np.ndarray, index: np.ndarray) -> Cells:
    scalars = {name: values[chosen] for name, values in cells.scalars.items()}
    if not cells.values.size:
        return Cells(index, scalars, np.zeros(index.size + 1, np.int64), cells.labels, cells.values)
    lengths = cells.lengths[chosen]
    entries = ranges(cells.pointer[chosen], lengths)
    pointer = np.concatenate([[0], np.cumsum(lengths)])
    return Cells(index, scalars, pointer, cells.labels[entries], cells.values[entries])


def clock_of(time: xr.DataArray) -> Clock:
    if time.dtype.kind != "M":
        return "integers"
    return "instants" if time.attrs.get("timezone") else "dates"


def on_clock(hierarchy: Hierarchy, time: xr.DataArray) -> Hierarchy:
    """The hierarchy with its dates on the same clock as `time`.

    Dates with no zone are taken to be in the zone of `time`.
    """
    clock = clock_of(time)
    if not isinstance(hierarchy, DatedHierarchy) or hierarchy._timeline.clock == clock:
        return hierarchy
    timeline = hierarchy._timeline
    if (timeline.clock, clock) != ("dates", "instants"):
        raise InputError(
            f"hierarchy: valid_from and valid_to are {CLOCK_NAMES[timeline.clock]}, but the times "
            f"of the forecasts are {CLOCK_NAMES[clock]}. Write them in the same way."
        )
    zone = time.attrs["timezone"]
    roles, terms = (
        facts._replace(start=_in_utc(facts.start, zone), stop=_in_utc(facts.stop, zone))
        for facts in timeline.facts
    )
    moved = replace(timeline, roles=roles, terms=terms, clock=clock)
    return DatedHierarchy(moved, hierarchy.series, level_names=hierarchy._level_names)


def _in_utc(ticks: np.ndarray, zone: str) -> np.ndarray:
    limited = (ticks > EARLIEST + DAY) & (ticks < LATEST - DAY)
    moved = ticks.copy()
    moved[limited] = in_utc(ticks[limited], zone)
    return moved
