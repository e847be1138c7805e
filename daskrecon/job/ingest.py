"""The ingest step: tonight's tables, the stored ones, a base store or a model become one base.

Nothing is written here, and what is stored already is read only where tonight's tables touch it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.zones import positions_of, time_span
from daskrecon.config.job_config import TABLES, Config
from daskrecon.core.errors import InputError, counted, without_secrets
from daskrecon.datasets.regions import Slab
from daskrecon.engine.block import label_text
from daskrecon.engine.dataset import Inputs
from daskrecon.hierarchy import Hierarchy
from daskrecon.job.compatibility import (
    cannot_update,
    check_config,
    hierarchy_for_run,
    outside_store,
    taken_over,
)
from daskrecon.job.sharing import Sharing
from daskrecon.periods.layout import flattened, no_hierarchy, without_empty_steps
from daskrecon.store.folder import open_folder
from daskrecon.store.merging import forecast_slabs, has_forecasts, merge, where_forecast
from daskrecon.store.reading import (
    ResultStore,
    base_of_result,
    open_base_store,
    open_inputs,
    result_holding,
    whole_base,
)
from daskrecon.store.stored_base import StoredBase

if TYPE_CHECKING:
    from distributed import Client

    from daskrecon.tables.reading import Provenance


# What a store holds of its own beside a base store or a model.
OBSERVED = ("actual", "period_actual", "residual")


@dataclass(frozen=True)
class Sources:
    config: Config
    hierarchy: Hierarchy
    outside: xr.Dataset | None  # a base store
    own: xr.Dataset | None  # what the result store is to hold itself
    fits: xr.Dataset | None
    sharing: Sharing  # if it has a shelf, then the workers can read `own`
    provenance: "Provenance | None" = None  # of this run's tables
    base_store: str | None = None  # the address of `outside`
    # Times at which `own` may differ from the stored base; None for any.
    times: pd.Index | None = None
    stored_series: Sequence[str] = ()  # with `periods`, those of the results so far
    warnings: Sequence[str] = ()  # to give once the input has passed its checks

    @property
    def name(self) -> str:
        """What to call the forecasts' source in messages."""
        paths = self.config.forecasts or self.config.actuals or (self.config.output or "",)
        others = f" and {len(paths) - 1:,} more" if paths[1:] else ""
        return without_secrets(paths[0]) + others

    def inputs(self) -> Inputs:
        if self.provenance:
            self.provenance.check(self.hierarchy.series if self.config.hierarchy else None)
        return open_inputs(
            whole_base(self.outside, self.own),
            self.hierarchy,
            self.config.settings,
            self.name,
            self.stored_series,
            past_errors=self.config.past_errors,
        )


def ingest(
    config: Config, stored: ResultStore | None, client: Callable[[], "Client"], sharing: Sharing
) -> Sources:
    """Parse the tables, merge them into the stored ones, repair those, and fit the model."""
    hierarchy = _read_hierarchy(config)
    if stored:
        check_config(stored, config, hierarchy)
    address, old = outside_store(config, stored), stored.stored_base if stored else None
    if old:
        old.put_off_damage()

    new, hierarchy, provenance = _parse(config, hierarchy, stored, sharing)
    copies = [*_copied(config, stored, address)]
    if config.since is not None and not copies:
        raise InputError(
            "since: it cuts the history that is copied from another result store, as with "
            "`forecasts: result.zarr/base`, and this run copies none. Remove it."
        )
    for copied in copies:
        new = whole_base(
            _by_period(copied, config, hierarchy, None) if config.periods else copied, new
        )
    own, warnings = new, list[str | None]()
    if stored and old:
        own = _merge(stored, old.with_filled(), new, config)
        _repair(stored, old, new, config)
        if new is not None and has_forecasts(new) and has_forecasts(old.dataset):
            warnings.append(_about_other_origins(old.dataset, new))
            if config.merge == "forecasts":
                warnings.append(_about_mixed_runs(old.dataset, new, hierarchy, sharing))

    outside, fits = None, None
    times = pd.Index([]) if new is None else new.indexes.get("time", pd.Index([]))
    if address:
        outside = open_base_store(open_folder(address, config.storage_options), hierarchy)
    elif config.model:
        own, fits = _fit(config, hierarchy, own, stored, client)
    elif own is None or not has_forecasts(own):
        if stored and (last := stored.root.attrs["base_store"]):
            raise InputError(f"forecasts: this key is required. The last run's were {last}.")
        raise InputError("forecasts: this key is required for a new store. Or give `model`.")
    if config.periods:
        outside, own = (
            _by_period(base, config, hierarchy, at) for base, at in ((outside, None), (own, times))
        )
    return Sources(
        config,
        hierarchy,
        outside=outside,
        own=own,
        fits=fits,
        sharing=sharing,
        provenance=provenance,
        base_store=address,
        times=None if config.model else times,
        stored_series=stored.dataset["series"].values.tolist() if stored and config.periods else (),
        warnings=[*filter(None, warnings)],
    )


def _by_period(
    base: xr.Dataset | None, config: Config, hierarchy: Hierarchy, origins: pd.Index | None
) -> xr.Dataset | None:
    """A base under this run's calendar. `origins` are those that may have lost some forecasts."""
    from daskrecon.tables.calendars import on_calendar

    if base is None:
        return None
    base, inactive = on_calendar(base, config), config.absent == "inactive"
    if inactive or (config.merge == "reconciliations" and origins is not None):
        return without_empty_steps(base, hierarchy, inactive, origins)
    return base


def _read_hierarchy(config: Config) -> Hierarchy:
    if config.hierarchy is None:
        return no_hierarchy()
    from daskrecon.tables import read_hierarchy

    return read_hierarchy(config.hierarchy, config, config.storage_options)


def _parse(
    config: Config, hierarchy: Hierarchy, stored: ResultStore | None, sharing: Sharing
) -> tuple[xr.Dataset | None, Hierarchy, "Provenance | None"]:
    """Tonight's tables, and the hierarchy of this run, which may hold only from their times on."""
    new, provenance = _read_tables(config, hierarchy, stored, sharing)
    if stored:
        hierarchy = hierarchy_for_run(stored, hierarchy, config, new)
    elif (config.base_store and config.hierarchy) and (
        source := result_holding(config.base_store, config.storage_options)
    ):
        hierarchy = taken_over(source, hierarchy)
    if new is not None and config.periods:
        if provenance and config.hierarchy:  # now, while the names are still the tables' own
            provenance.check(hierarchy.series)
        new = flattened(new, hierarchy)
    return new, hierarchy, provenance


def _copied(
    config: Config, stored: ResultStore | None, address: str | None
) -> Iterator[xr.Dataset]:
    """What this run takes over from the group `base` of other result stores."""
    options, last = config.storage_options, stored and stored.root.attrs["base_store"]
    forecasts = config.base_store or (last if config.tables("forecasts") else None)
    if forecasts and not address and (result := result_holding(forecasts, options)):
        base = _since(base_of_result(result), config.since)
        if last and stored and stored.base is not None:  # its own actuals were laid over these
            base = whole_base(base, stored.base)
        yield base
    for path in config.actuals:
        if result := result_holding(path, options):
            base = _since(base_of_result(result), config.since)
            yield _observed(base).drop_vars("family", errors="ignore").assign_coords(family="")


def _since(base: xr.Dataset, since: str | None) -> xr.Dataset:
    if since is None:
        return base
    first = positions_of(since, base["time"], "since").start
    if first == base.sizes["time"]:
        raise InputError(f"since: {since} leaves none of the store's {time_span(base['time'])}.")
    return base.isel(time=slice(first, None))


def _observed(base: xr.Dataset) -> xr.Dataset:
    return base[[name for name in OBSERVED if name in base]]


def _read_tables(
    config: Config, hierarchy: Hierarchy, stored: ResultStore | None, sharing: Sharing
) -> tuple[xr.Dataset, "Provenance"] | tuple[None, None]:
    tables = [
        [path for path in config.tables(role) if not result_holding(path, config.storage_options)]
        or None
        for role in TABLES
    ]
    if not any(tables):
        return None, None
    from daskrecon.tables.reading import read_for_job
    from daskrecon.tables.workers import Workers

    def hire(are_large: bool) -> Workers:
        # A model's forecasts are in this process, and the workers need not see another store.
        paths, options = (*config.forecasts, *config.actuals), config.storage_options
        if are_large and not (config.model or any(result_holding(p, options) for p in paths)):
            sharing.start()
        return Workers(sharing.map, sharing.shelf)

    base = stored.base if stored else None
    return read_for_job(
        tables, config, config.hierarchy, config.storage_options, base, hire, hierarchy.bottoms
    )


def _merge(
    stored: ResultStore, old: xr.Dataset, new: xr.Dataset | None, config: Config
) -> xr.Dataset:
    kept = _observed(old) if config.model else old  # a model makes its forecasts anew
    try:
        return kept if new is None else merge(kept, new, config.merge == "reconciliations")
    except InputError as error:
        raise cannot_update(stored, [str(error)]) from None


def _repair(stored: ResultStore, old: StoredBase, new: xr.Dataset | None, config: Config) -> None:
    """Refuse any damage to the stored base that neither the tables nor the model make good."""
    remade = [name for name in old.variables if config.model and name not in OBSERVED]
    old.heal(new, remade, lambda: stored.dataset)


def _fit(
    config: Config,
    hierarchy: Hierarchy,
    history: xr.Dataset | None,
    stored: ResultStore | None,
    client: Callable[[], "Client"],
) -> tuple[xr.Dataset, xr.Dataset]:
    from daskrecon.model.forecasting import forecast_from_model

    assert config.model is not None
    if history is None or "actual" not in history:
        raise InputError("actuals: `model` needs this key, for the counts that it is fitted to.")
    previous = None if stored is None or stored.model is None else stored.model.compute()
    base, fits = forecast_from_model(
        history["actual"].compute(),
        hierarchy,
        config.model,
        client=client,
        previous=previous,
        absent=config.absent,
    )
    return (merge(base, history[["residual"]]) if "residual" in history else base), fits


# ---
# Warnings about how tonight's forecasts meet those of earlier runs.


def _about_other_origins(stored: xr.Dataset, tables: xr.Dataset) -> str | None:
    """A store with no `horizon` has room for one origin at each time."""
    if "horizon" in stored.dims or "origin" not in stored or "origin" not in tables:
        return None
    now = tables["origin"].variable.compute()
    found = {str(dim): _positions(stored[dim].values, tables[dim].values) for dim in now.dims}
    now = now.isel({dim: np.flatnonzero(at >= 0) for dim, at in found.items()})
    theirs = {dim: at[at >= 0] for dim, at in found.items()}
    if not now.size:
        return None
    before = stored["origin"].variable.isel(theirs, missing_dims="ignore").set_dims(now.sizes)
    differs = (before.notnull() & now.notnull() & (before != now)).values
    if not differs.any():
        return None
    first = np.unravel_index(differs.argmax(), differs.shape)
    old, new = (
        label_text(o if o.dtype.kind == "M" else o.astype(np.int64))
        for o in (before.values[first], now.values[first])
    )
    time = label_text(stored["time"].values[theirs["time"][first[0]]])
    return (
        f"in {counted(differs.sum(), 'reconciliation')}, forecasts from another origin were "
        f"replaced, as at time {time}, where those from {old} give way to those from {new}. This "
        "store has no `horizon`, so it keeps one origin for each time. To keep them all, run the "
        "tables into another output with `dimensions: [horizon]`."
    )


def _about_mixed_runs(
    stored: xr.Dataset, tables: xr.Dataset, hierarchy: Hierarchy, sharing: Sharing
) -> str | None:
    """Only the stored forecasts at the tables' own times are read."""
    is_stored = tables.indexes["time"].isin(stored.indexes["time"])
    overlapping = (slab for slab in forecast_slabs(tables) if is_stored[slab["time"]].any())
    found = [*filter(None, sharing.map(partial(_mixed, stored, tables, hierarchy), overlapping))]
    if not found:
        return None
    return (
        f"in {counted(sum(n for n, _ in found), 'reconciliation')}, this run's forecasts are mixed "
        f"with others kept from an earlier run, as that of {found[0][1]}. To drop what a table "
        "leaves out, set `merge: reconciliations`, and if the series has ended, "
        "`absent: inactive` too."
    )


def _mixed(
    stored: xr.Dataset, tables: xr.Dataset, hierarchy: Hierarchy, slab: Slab
) -> tuple[int, str] | None:
    """How many reconciliations keep an earlier forecast beside new ones, and the first such."""
    tables = tables.isel(slab)
    new = where_forecast(tables).notnull()
    mentioned = new.any("series")
    dims = list(map(str, mentioned.dims))
    ours, theirs = {}, {}
    for dim in dims:
        others = [other for other in dims if other != dim]
        used = np.flatnonzero(mentioned.any(others).values)
        found = _positions(stored[dim].values, tables[dim].values[used])
        ours[dim], theirs[dim] = used[found >= 0], found[found >= 0]
        if not ours[dim].size:
            return None
    kept = where_forecast(stored.isel(theirs)).notnull().values
    series = stored["series"].values
    resent = _positions(tables["series"].values, series)
    kept &= ~(new.isel(ours).values[..., resent] & (resent >= 0))
    kept &= mentioned.isel(ours).values[..., None]
    if not kept.any():
        return None

    times = tables["time"].values[ours["time"]]
    active = np.zeros((times.size, len(hierarchy.series)), bool)
    for positions, structure in hierarchy._structures(times):
        active[np.ix_(positions, structure.series)] = True
    known = _positions(np.array(hierarchy.series, object), series)
    active = active[:, known] | (known < 0)  # the series of calendar periods have other names
    kept &= np.expand_dims(active, tuple(range(1, len(dims))))
    if not kept.any():
        return None
    *first, name = np.unravel_index(kept.argmax(), kept.shape)
    labels = (tables[dim].values[ours[dim][at]] for dim, at in zip(dims, first, strict=True))
    place = ", ".join(f"{d} {label_text(label)}" for d, label in zip(dims, labels, strict=True))
    return int(kept.any(axis=-1).sum()), f"{series[name]!r} at {place}"


def _positions(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """-1 for a label that is not known. Labels that look like numbers may be stored as text."""
    if known.dtype.kind != labels.dtype.kind:
        known, labels = known.astype(str), labels.astype(str)
    return pd.Index(known).get_indexer(pd.Index(labels))
