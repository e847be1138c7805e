"""The warning that a reconciliation has some forecasts from this run and some from earlier ones."""

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.errors import counted
from daskrecon.hierarchy import Hierarchy
from daskrecon.inputs.block import label_text
from daskrecon.store.merging import has_forecasts, where_forecast


def about_mixed_runs(stored: xr.Dataset, tables: xr.Dataset, hierarchy: Hierarchy) -> str | None:
    """Only the stored forecasts at the tables' own times are read."""
    if not (has_forecasts(stored) and has_forecasts(tables)):
        return None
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
    return (
        f"in {counted(kept.any(axis=-1).sum(), 'reconciliation')}, this run's forecasts are mixed "
        f"with others kept from an earlier run, as that of {series[name]!r} at {place}. To drop "
        "what a table leaves out, set `merge: reconciliations`, and if the series has ended, "
        "`absent: inactive` too."
    )


def _positions(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """-1 for a label that is not known. Labels that look like numbers may be stored as text."""
    if known.dtype.kind != labels.dtype.kind:
        known, labels = known.astype(str), labels.astype(str)
    return pd.Index(known).get_indexer(pd.Index(labels))
