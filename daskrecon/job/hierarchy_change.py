"""The hierarchy of a run, from the store's and the one that the config gives."""

import logging

import numpy as np
import xarray as xr

from daskrecon.config.job_config import Config
from daskrecon.errors import listing
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.dated import DatedHierarchy
from daskrecon.hierarchy.timeline import LATEST, ticks_of
from daskrecon.hierarchy.validity import tick_text
from daskrecon.inputs.activity import clock_of, on_clock
from daskrecon.store.folder import Folder
from daskrecon.store.hierarchy import hierarchy_of_result
from daskrecon.store.merging import has_forecasts, where_forecast
from daskrecon.store.reading import ResultStore

log = logging.getLogger("daskrecon")


def refused_change(before: Hierarchy, given: Hierarchy, config: Config) -> str | None:
    """How the hierarchy differs from the store's, unless the config says from when it holds."""
    if config.on_hierarchy_change == "continue" or _states_its_history(before, given):
        return None
    latest = _latest(before)
    if latest is not None and latest == given:
        return None
    changes, known = [], set(latest.series if latest else ())
    if added := sorted(set(given.series) - known):
        changes.append(f"has gained {listing(added)}")
    if lost := sorted(known - set(given.series)):
        changes.append(f"has lost {listing(lost)}")
    if latest and not changes:
        old, new = _members(latest), _members(given)
        changed = [name for name in given.series if old.get(name) != new.get(name)]
        changes.append(f"has other series under {listing(changed)}, or other weights")
    return (
        f"{'; '.join(f'the hierarchy {change}' for change in changes)} (to keep the history and "
        "use it from this run on, set `on_hierarchy_change: continue`, or give it the columns "
        "valid_from and valid_to)"
    )


def hierarchy_for_run(
    stored: ResultStore, given: Hierarchy, config: Config, tables: xr.Dataset | None
) -> Hierarchy:
    """The hierarchy for this run. Its series are the store's, in their order, then any new ones."""
    before, time = stored.hierarchy, stored.times
    dated = isinstance(before, DatedHierarchy) or isinstance(given, DatedHierarchy)
    if not dated and before == given:
        return _in_order_of(before, given)  # the levels may have been corrected
    clock = clock_of(time)
    old, new = before._history(clock), on_clock(given, time)._history(clock)
    series = list(dict.fromkeys((*before.series, *given.series)))
    if config.on_hierarchy_change == "refuse" and _states_its_history(before, given):
        timeline = new.with_names(series)
    elif not isinstance(given, DatedHierarchy) and _latest(before) == given:
        timeline = old
    elif (start := _start(time, config, tables)) is None:
        timeline = old.with_names(series)  # so that the actuals of a new series can be stored
    else:
        timeline = old.then(new, start)
        if not np.array_equal(timeline.digests, old.digests):
            log.info(f"The hierarchy has changed, and holds from {tick_text(start, clock)} on")
    return DatedHierarchy(timeline, series, given._arbitrary_bottoms)


def taken_over(source: Folder, given: Hierarchy) -> Hierarchy:
    """The hierarchy for a new store that copies another store's base.

    If `given` equals the latest hierarchy of that store, its whole history of changes is taken
    over.
    """
    if given._has_dates:
        return given
    before = hierarchy_of_result(source)
    return before if before._has_dates and _latest(before) == given else given


def _states_its_history(before: Hierarchy, given: Hierarchy) -> bool:
    """Whether `given` says what held at every time, by its columns `valid_from` and `valid_to`.

    If those columns are all empty, they count only for a store whose hierarchy has had dates.
    """
    return isinstance(given, DatedHierarchy) or (given._has_dates and before._has_dates)


def _latest(hierarchy: Hierarchy) -> Hierarchy | None:
    """The sums that hold after the last change, if any do."""
    found = next(hierarchy._structures(np.array([LATEST - 1])), None)
    return found[1].hierarchy if found else None


def _start(stored_times: xr.DataArray, config: Config, tables: xr.Dataset | None) -> int | None:
    """The earliest time of this run's forecasts. None if it brings none."""
    if config.base_store or config.model:  # these give all earlier times again in every run
        return int(ticks_of(stored_times.values)[-1]) + 1
    if tables is None or not has_forecasts(tables):
        return None
    given = where_forecast(tables).notnull()
    times = tables["time"].values[given.any([dim for dim in given.dims if dim != "time"]).values]
    # With periods the times are origins, and what is forecast lies after them.
    return int(ticks_of(times).min()) + bool(config.periods) if times.size else None


def _in_order_of(model: Hierarchy, given: Hierarchy) -> Hierarchy:
    position = {
        name: at for names in (given.uppers, given.bottoms) for at, name in enumerate(names)
    }
    uppers = np.array([position[name] for name in model.uppers], int)
    return given._take(uppers, np.array([position[name] for name in model.bottoms], int))


def _members(hierarchy: Hierarchy) -> dict[str, dict[str, float]]:
    """Each upper's bottoms, with their weights."""
    matrix = hierarchy.matrix.tolil()
    return {
        upper: {hierarchy.bottoms[column]: weight for column, weight in zip(*row, strict=True)}
        for upper, *row in zip(hierarchy.uppers, matrix.rows, matrix.data, strict=True)
    }
