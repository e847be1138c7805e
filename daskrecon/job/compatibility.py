"""Which settings a store keeps fixed, and the messages for a run that changes them."""

import json
import logging
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.config.job_config import PAST_ERRORS, Config
from daskrecon.core.errors import InputError, listing
from daskrecon.core.options import parse
from daskrecon.distributions.families import FAMILIES
from daskrecon.engine.activity import clock_of, on_clock
from daskrecon.engine.dataset import Inputs
from daskrecon.engine.settings import Settings
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.structure import DatedHierarchy
from daskrecon.hierarchy.timeline import LATEST, tick_text, ticks_of
from daskrecon.model.options import ModelOptions
from daskrecon.store.folder import Folder
from daskrecon.store.hierarchy import hierarchy_of_result
from daskrecon.store.merging import check_same_times, forecast_slabs, has_forecasts, where_forecast
from daskrecon.store.reading import ResultStore, result_holding
from daskrecon.store.root import last_run_had_old_floor

# A refusal names first the cure that keeps the history. Bad input is no reason to drop any.
_CORRECT = (
    "The store is as it was: correct the input, and run again. If the change is meant, give "
    "another output."
)
_UNDO = (
    "To go on with this store, undo the change. To start afresh, give another output, or else "
    "--overwrite, which drops all that the store holds."
)


def bound_settings(settings: Settings, past_errors: bool) -> dict[str, Any]:
    """The settings that change a result's numbers. Defaults are left out, so more can be added."""
    unused = set() if past_errors else {"error_window"}
    unused |= {"combine"}  # it changes no member, and its own blocks show what it does
    bound = settings.model_dump(mode="json", exclude_defaults=True, exclude=unused)
    return bound | {"methods": _by_label(settings)}


def same_settings(stored: ResultStore, inputs: Inputs) -> bool:
    """Whether the settings equal the store's, ignoring the methods.

    A few settings may differ without a refusal, but every block is then checked again.
    """
    before, now = (bound_settings(each.settings, each.past_errors) for each in (stored, inputs))
    return before | {"methods": None} == now | {"methods": None}


def _by_label(settings: Settings) -> dict[str, Any]:
    """The methods' options by label, since the order of the methods changes no result."""
    return {m.label: m.model_dump(mode="json", exclude_defaults=True) for m in settings.methods}


def outside_store(config: Config, stored: ResultStore | None) -> str | None:
    """The base store that the forecasts stay in, if they are not to be copied into the result.

    The base of another result store is copied, so that the new store can take tables later. Only
    a store that an earlier release made from one goes on reading it.
    """
    address = config.base_store
    if address and not (stored and stored.root.attrs["base_store"]):
        return None if result_holding(address, config.storage_options) else address
    return address


def check_config(stored: ResultStore, config: Config, hierarchy: Hierarchy) -> None:
    # Parsing gives its default to every option that is newer than the store.
    model = stored.config["model"] and parse(ModelOptions, stored.config["model"], stored.path)
    address = stored.root.attrs["base_store"]
    if address and config.tables("forecasts") and result_holding(address, config.storage_options):
        address = None  # this run copies it, and merges the tables into the copy
    before = _bound(stored.settings, stored.past_errors, model, address)
    now = _bound(config.settings, config.past_errors, config.model, outside_store(config, stored))
    if _by_label(stored.settings).items() <= _by_label(config.settings).items():
        now["methods"] = before["methods"]  # methods may be added, at any place in the list
    if not (config.forecasts or config.model or stored.config["model"]):  # only actuals tonight
        now["the source of forecasts"] = before["the source of forecasts"]
    if not stored.settings.combine:  # it may be added
        del now["combine"]
    del now["absent"]  # it may change, and every block is then computed again
    differences = [
        f"{key} was {_shown(before.get(key))}, and is now {_shown(now.get(key))}"
        for key in now
        if key in before and before[key] != now[key]
    ]
    of_hierarchy = [*filter(None, [refused_change(stored.hierarchy, hierarchy, config)])]
    if differences or of_hierarchy:
        same_source = before["the source of forecasts"] == now["the source of forecasts"]
        cure = _rerun(stored) if same_source and not of_hierarchy else ""
        raise cannot_update(stored, differences + of_hierarchy, cure + _UNDO)


def check_labels(stored: ResultStore, inputs: Inputs) -> None:
    """Refuse a base store that lacks a time, label or dimension which the results have."""
    before = stored.dataset
    extra = tuple(stored.chunks)[1:]
    if extra != inputs.extra:
        difference = f"its extra dimensions are {listing(extra) or 'none'}, "
        raise cannot_update(stored, [f"{difference}not {listing(inputs.extra) or 'none'}"])
    try:
        check_same_times(before, inputs.base)
    except InputError as error:
        raise cannot_update(stored, [str(error)]) from None
    for dim in inputs.sizes:
        labels = pd.Index(before[dim].values)
        if len(lost := labels[~labels.isin(inputs.base[dim].values)]):
            difference = f"it has results for {dim} {listing(lost, 3)}, which {inputs.source} lacks"
            raise cannot_update(stored, [difference])


def cannot_update(stored: ResultStore, differences: list[str], cure: str = _CORRECT) -> InputError:
    return InputError(f"{stored.path}: cannot take this run: {'; '.join(differences)}. {cure}")


def about_old_floor(stored: ResultStore, inputs: Inputs) -> str | None:
    """The notice for results of `projection` from before its floor kept the means."""
    labels = [method.label for method in stored.settings.methods if method.name == "projection"]
    if not (labels and last_run_had_old_floor(stored.root.folder)):
        return None
    counts = [FAMILIES[name].counts for name in set(inputs.families.values.flat) - {""}]
    if not (stored.settings.nonnegative or any(counts) or any(stored.counts.values())):
        return None
    rerun = _rerun(stored).replace("under the new settings", "as well")
    return (
        f"{stored.path}: its results by {listing(labels)} come from an earlier release, whose "
        "floor at 0 raised the means of series that are often near 0. They are kept as they were, "
        "and only what is computed from now on has the new floor. To compute them all again, run "
        f"with --overwrite and all of the input. {rerun}This is said only once."
    )


def _rerun(stored: ResultStore) -> str:
    """The sentence that tells the user how to copy the history to a store with other settings."""
    if "base" not in stored.root.nodes:
        return ""
    key = "actuals" if stored.root.attrs["base_store"] or stored.config["model"] else "forecasts"
    return (
        f"To keep the history under the new settings, run once with `{key}: {stored.path}/base` "
        "and another output. That store then takes the following nights' tables. "
    )


def _bound(
    settings: Settings, past_errors: bool, model: ModelOptions | None, base_store: str | None
) -> dict[str, Any]:
    # `counts` may change: the run then computes all results again, from the stored forecasts.
    free = {"counts"} if past_errors else {"counts", "error_window"}
    bound = settings.model_dump(mode="json", exclude=free)
    options = model.model_dump(mode="json", exclude={"frequency"}) if model else {}
    source = "a model" if model else "a base store" if base_store else "tables"
    return {
        **bound,
        "combine": settings.combine and settings.combine.weights,  # its members may change
        "methods": [m.model_dump(mode="json", exclude_defaults=True) for m in settings.methods],
        **{f"model.{key}": value for key, value in options.items()},
        "residuals": PAST_ERRORS if past_errors else f"not {PAST_ERRORS}",
        "the source of forecasts": source,
    }


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, dict) and "name" in value:  # a method
        given = [
            f"{k}: {item}" for k, item in value.items() if (k, item) != ("label", value["name"])
        ]
        return f"{{{', '.join(given)}}}" if given[1:] else value["name"]
    return value if isinstance(value, str) else "not set" if value is None else json.dumps(value)


# ---
# The hierarchy of a run, from the store's and the one that the config gives.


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
    return DatedHierarchy(timeline, series, given._arbitrary_bottoms, given._level_names)


def taken_over(source: Folder, given: Hierarchy) -> Hierarchy:
    """The hierarchy for a new store that copies another store's base.

    If `given` equals the latest hierarchy of that store, its whole history of changes is taken
    over.
    """
    if given._has_dates:
        return given
    before = hierarchy_of_result(source)
    before._level_names = given._level_names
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
    for part in map(tables.isel, forecast_slabs(tables)):
        given = where_forecast(part).notnull().values
        if (times := part["time"].values[given.reshape(len(given), -1).any(axis=1)]).size:
            # With periods the times are origins, and what is forecast lies after them.
            return int(ticks_of(times).min()) + bool(config.periods)
    return None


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
