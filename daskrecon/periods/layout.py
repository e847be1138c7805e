"""Turning forecasts by (step, series) into the series that the engine reconciles together."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from daskrecon.clock.calendar import Step
from daskrecon.core.errors import InputError, listing, suggest
from daskrecon.datasets.origins import FORECAST_LEADS
from daskrecon.datasets.schema import BASE_VARIABLES, extra_dims
from daskrecon.datasets.source_layout import calendar_of
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.builders import Parts

SERIES_NAME = "series_name"  # the user's series, since `series` also tells the steps apart
ALONE = ""  # the name of the one series in a reconciliation without a hierarchy
_JOINT = " | "


def no_hierarchy() -> Hierarchy:
    """One series and no sum, which stands for each series that is reconciled alone."""
    parts = Parts([], [ALONE], sparse.csr_array((0, 1)), np.zeros(1, np.int64))
    return Hierarchy(parts, _needs_uppers=False)


def joined_names(series: Iterable[str], steps: Iterable[object]) -> np.ndarray:
    """Step × series, as in "Bern | month 3". A series that is reconciled alone needs no name."""
    prefixes = np.array([name and name + _JOINT for name in series], object)
    return prefixes + np.array([str(step) for step in steps], object)[:, None]


def split_name(name: str) -> tuple[str, str]:
    """The series and the step."""
    series, _, step = name.rpartition(_JOINT)
    return series, step


def flattened(base: xr.Dataset, hierarchy: Hierarchy) -> xr.Dataset:
    """With a hierarchy, every series at every step becomes one label of `series`.

    Without one, `series` holds only the steps, and the user's series become an extra dimension,
    which spreads them over the blocks. A base that is flat already is returned as it is.
    """
    stepped = [name for name, array in base.data_vars.items() if "period_step" in array.dims]
    if stepped == ["period_time"] or SERIES_NAME in base.dims:
        return base
    if hierarchy.series == (ALONE,):
        base = _each_alone(base)
    else:
        _check_names(base, hierarchy)
    return _stacked(base) if stepped else base


def without_empty_steps(
    flat: xr.Dataset, hierarchy: Hierarchy, inactive: bool, origins: pd.Index | None = None
) -> xr.Dataset:
    """A step whose forecasts were withdrawn loses its date, so that no sum counts on it.

    With `absent: inactive`, so does one at which no bottom exists, if any does at a later or an
    earlier step of that period. Only the forecasts from `origins` are read; None means all.
    """
    if "period_time" not in flat:
        return flat
    times = flat.indexes["time"]
    rows = np.arange(times.size) if origins is None else np.flatnonzero(times.isin(origins))
    steps, bottoms = pd.Index(flat["period_step"].values.tolist()), set(hierarchy.bottoms)
    by_any, by_bottom = np.zeros((2, steps.size, rows.size), bool)
    for lead in (flat[name] for name in FORECAST_LEADS if name in flat and rows.size):
        dim, labels = ("pmf_entry", "pmf_series") if "pmf_entry" in lead.dims else ("series",) * 2
        given = lead.variable.isel(time=rows, missing_dims="ignore").notnull()
        given = given.any(set(given.dims) - {"time", dim})
        has = given.set_dims({dim: flat.sizes[dim], "time": rows.size}).values
        names, own = zip(*map(split_name, flat[labels].values), strict=True)
        is_bottom = np.array([name in bottoms for name in names])
        np.logical_or.at(by_any, steps.get_indexer(pd.Index(own)), has)
        np.logical_or.at(by_bottom, steps.get_indexer(pd.Index(own)), has & is_bottom[:, None])
    if inactive:
        finest = np.isin([Step.parse(step).period for step in steps], calendar_of(flat).periods[:1])
        by_any[finest] &= by_bottom[finest] | ~by_bottom[finest].any(axis=0)
    dates = flat["period_time"].variable.transpose("time", "period_step").compute().copy()
    dates.values[rows] = np.where(by_any.T, dates.values[rows], np.datetime64("NaT", "ns"))
    return flat.assign(period_time=dates)


def _check_names(base: xr.Dataset, hierarchy: Hierarchy) -> None:
    known = set(hierarchy.series)
    for dim, role in (("series", "forecasts"), ("actual_series", "actuals")):
        if unknown := [name for name in base.indexes.get(dim, ()) if name not in known]:
            raise InputError(
                f"{role}: the series {listing(unknown)} {'are' if unknown[1:] else 'is'} not in "
                f"the hierarchy.{suggest(unknown[0], known)} Correct the name, or add it."
            )


def _each_alone(base: xr.Dataset) -> xr.Dataset:
    if "pmf_probability" in base:
        base = _with_entries_by_series(base)
    dims = [dim for dim in ("series", "actual_series") if dim in base.dims]
    names = np.array(sorted({name for dim in dims for name in base.indexes[dim]}), object)
    base = base.reindex(dict.fromkeys(dims, names), fill_value={"family": ""})
    variables = {}
    for name, variable in base.drop_vars(dims).variables.items():
        for dim in set(dims) & set(variable.dims):
            renamed = [SERIES_NAME if own == dim else own for own in variable.dims]
            variable = xr.Variable(renamed, variable.data)
            if name != "pmf_probability":
                variable = variable.set_dims({**variable.sizes, dim: 1})
        variables[name] = variable
    coords = {SERIES_NAME: names, **dict.fromkeys(dims, np.array([ALONE], object))}
    alone = xr.Dataset(variables, coords, base.attrs)
    return alone.set_coords([name for name in base.coords if name in alone.variables])


def _with_entries_by_series(base: xr.Dataset) -> xr.Dataset:
    """An entry of a ragged pmf names its series, which an extra dimension has to do instead."""
    ragged = base["pmf_probability"].variable.transpose(..., "pmf_entry")
    counts, places = np.unique(base["pmf_count"].values, return_inverse=True)
    values = np.full((*ragged.shape[:-1], base.sizes["series"], counts.size), np.nan)
    owners = base.indexes["series"].get_indexer(pd.Index(base["pmf_series"].values))
    values[..., owners, places] = ragged.values
    base = base.drop_dims("pmf_entry").assign_coords(
        pmf_series=("pmf_entry", np.full(counts.size, ALONE, object)),
        pmf_count=("pmf_entry", counts),
    )
    return base.assign(pmf_probability=((*ragged.dims[:-1], "series", "pmf_entry"), values))


def _stacked(base: xr.Dataset) -> xr.Dataset:
    steps = base["period_step"].values
    names = joined_names(base["series"].values, steps).ravel()
    along = {"series": {"series": names}}
    if "pmf_probability" in base:
        along["pmf_entry"] = {
            "pmf_series": joined_names(base["pmf_series"].values, steps).ravel(),
            "pmf_count": np.tile(base["pmf_count"].values, steps.size),
        }
    flat, extra = base.drop_dims(along), extra_dims(base)
    for dim, labels in along.items():
        flat = flat.assign_coords({name: (dim, values) for name, values in labels.items()})
        for name in ("family", *base.data_vars):
            variable = base[name].variable
            if dim in variable.dims:
                whole = variable.set_dims({**variable.sizes, "period_step": steps.size})
                stacked = whole.stack(joined=("period_step", dim))
                order = BASE_VARIABLES.get(str(name), BASE_VARIABLES["mu"]).dims_with(extra)
                flat[name] = xr.Variable((*stacked.dims[:-1], dim), stacked.data).transpose(
                    *order, missing_dims="ignore"
                )
    return _without_unused(flat.set_coords("family"))


def _without_unused(flat: xr.Dataset) -> xr.Dataset:
    """Not every series is forecast at every step, and one that is not has no family there."""
    used = np.zeros(flat.sizes["series"], bool)
    if "pmf_probability" in flat:
        flat = flat.dropna("pmf_entry", how="all", subset=["pmf_probability"])
        used |= flat.indexes["series"].isin(flat["pmf_series"].values)
    for name, array in flat.data_vars.items():
        if "series" in array.dims and name != "residual":
            used |= array.notnull().any(set(array.dims) - {"series"}).values
    family = flat["family"].variable.where(xr.Variable("series", used), "")
    return flat.assign_coords(family=family)
