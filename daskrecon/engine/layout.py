"""Checking a base dataset's dimensions and coordinates, without reading its values."""

from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.clock.zones import as_stored
from daskrecon.core.errors import InputError, listing, not_in_hierarchy, suggest, warn
from daskrecon.core.limits import MAX_PMF_COUNT
from daskrecon.datasets.schema import BASE_VARIABLES, EXTRA, extra_dims, free_name, labels_variable
from daskrecon.datasets.source_layout import merged_attrs
from daskrecon.distributions.families import FAMILIES
from daskrecon.hierarchy import Hierarchy

_OWN_DIMS = {dim for variable in BASE_VARIABLES.values() for dim in variable.dims} - {EXTRA}
_DATED = ("origin", "period_time")
_MAY_LACK = {"time", "series", EXTRA}


def conform(base: Any, hierarchy: Hierarchy, source: str) -> xr.Dataset:
    """The same forecasts with plain coordinates of fixed types, in order of time."""
    try:
        return _conform(base, hierarchy)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _conform(base: Any, hierarchy: Hierarchy) -> xr.Dataset:
    if not isinstance(base, xr.Dataset):
        raise InputError(
            f"give an xarray Dataset, not a {type(base).__name__}. "
            "read_forecasts makes one from a file or a frame."
        )
    for name in ("time", "series", "family"):
        if name not in base.variables:
            raise InputError(f"it has no coordinate {name!r}.{suggest(name, base.variables)}")
    for name in map(str, base.data_vars):
        if name not in (*BASE_VARIABLES, "family", "pmf_series", "pmf_count"):
            warn(f"the variable {name!r} is not used.{suggest(name, BASE_VARIABLES)}")
    if base["time"].ndim == 0:
        base = base.assign_coords(time=("time", base["time"].values[None], base["time"].attrs))
    _check_variables(base)
    base = base.rename({dim: free_name(dim) for dim in extra_dims(base) if free_name(dim) != dim})

    coords: dict[str, Any] = {dim: _labels(base, dim) for dim in extra_dims(base)}
    coords["time"] = _times(base["time"])
    coords["series"] = labels_variable(
        "series", _series(base["series"].values, hierarchy, "series")
    )
    coords["family"] = _families(base)
    coords |= _entry_labels(base, hierarchy, coords["family"])
    kept = [name for name in BASE_VARIABLES if name in base.variables]
    conformed = xr.Dataset({name: base[name].variable for name in kept}, coords, merged_attrs(base))
    if "horizon" in base.coords and base["horizon"].ndim == 0:
        conformed.coords["horizon"] = base["horizon"].variable  # it still says where the origin is
    for dim in ("time", "residual_time", "sample"):
        if dim in conformed.indexes and not conformed.indexes[dim].is_monotonic_increasing:
            conformed = conformed.isel({dim: conformed.indexes[dim].argsort()})
    for dim in ("time", "series", *extra_dims(base)):
        if not conformed.sizes[dim]:
            raise InputError(f"its dimension {dim!r} is empty, so there is nothing to reconcile.")
    return conformed


def _check_variables(base: xr.Dataset) -> None:
    for name, variable in BASE_VARIABLES.items():
        if name not in base.variables:
            continue
        dims, kinds = set(map(str, base[name].dims)), "fiubM" if name in _DATED else "fiub"
        needed = set(variable.dims) - _MAY_LACK
        needed |= {"series"} if name in ("actual", "residual", "covariance") else set()
        wrong, lacking = dims & _OWN_DIMS - set(variable.dims), needed - dims
        if wrong or lacking:
            raise InputError(
                f"{name} has the dimensions ({', '.join(map(str, base[name].dims))}). "
                f"It needs ({', '.join(variable.dims)}), where ... are dimensions of your own."
            )
        if base[name].dtype.kind not in kinds:
            raise InputError(f"{name} holds {base[name].dtype}, not numbers. Convert it.")
    if "origin" in base and (base["origin"].dtype.kind == "M") != (base["time"].dtype.kind == "M"):
        raise InputError("origin and time must both be dates, or both be integers.")


def _distinct(labels: np.ndarray, dim: str) -> np.ndarray:
    index = pd.Index(labels.ravel(), dtype=object if labels.dtype.kind == "O" else None)
    if labels.ndim != 1 or index.hasnans:
        dates = labels.dtype.kind == "M"
        hint = " xarray appends dates as NaT unless their unit is ns." if dates else ""
        raise InputError(
            f"the coordinate {dim!r} needs one label for each position, with no gap.{hint}"
        )
    if not index.is_unique:
        repeated = listing(index[index.duplicated()].unique())
        raise InputError(f"the coordinate {dim!r} holds {repeated} more than once. Keep one.")
    return labels


def _is_whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" or (
        values.dtype.kind == "f" and bool((np.isfinite(values) & (values == np.rint(values))).all())
    )


def factorize(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes and distinct labels. It is quick on runs of one label, as `pmf_series` has."""
    starts = np.arange(labels.size)
    if labels.dtype == object:  # a run usually repeats one object, and addresses compare quickly
        starts = _run_starts(np.frombuffer(labels.tobytes(), np.intp))
    with suppress(TypeError):  # pd.NA cannot be compared
        starts = starts[_run_starts(labels[starts])]
    codes, distinct = pd.factorize(labels[starts], use_na_sentinel=False)
    return np.repeat(codes, np.diff(starts, append=labels.size)), distinct


def _run_starts(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.append(True, values[1:] != values[:-1])[: values.size])


def _texts(values: np.ndarray) -> np.ndarray:
    codes, texts = _coded_texts(values)
    return texts[codes.ravel()].reshape(codes.shape)


def _coded_texts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's place among the distinct texts, and those texts."""
    codes, items = factorize(values.ravel().astype(object, copy=False))
    if set(map(type, items)) <= {str}:
        return codes.reshape(values.shape), items
    texts = [item.decode() if isinstance(item, bytes) else str(item) for item in items.tolist()]
    places, distinct = pd.factorize(np.array(texts, dtype=object))  # 1 and "1" are now the same
    return places[codes].reshape(values.shape), distinct


def _labels(base: xr.Dataset, dim: str) -> np.ndarray:
    labels = _distinct(np.asarray(base[dim].values), dim)
    if labels.dtype.kind in "Mm":
        return labels.astype(f"{labels.dtype.kind}8[ns]")
    if _is_whole(labels):
        return labels.astype(np.int64)
    return labels.astype(np.float64) if labels.dtype.kind == "f" else _texts(labels)


def _times(time: xr.DataArray) -> xr.Variable:
    if time.dims != ("time",):
        raise InputError("time must be a dimension of its own.")
    index = time.to_index()
    attrs = {key: time.attrs[key] for key in ("timezone",) if key in time.attrs}
    if isinstance(index, pd.DatetimeIndex):
        try:
            values, own_zone = as_stored(index)
            attrs |= own_zone
        except pd.errors.OutOfBoundsDatetime:
            raise InputError("its times must lie between the years 1678 and 2261.") from None
    elif _is_whole(time.values):
        values = time.values.astype(np.int64)
    else:
        raise InputError(f"time holds {listing(time.values, 2)}. Give dates or whole numbers.")
    return xr.Variable("time", _distinct(values, "time"), attrs)


def _series(names: np.ndarray, hierarchy: Hierarchy, dim: str) -> np.ndarray:
    codes, distinct = _coded_series(names, hierarchy)
    return _distinct(np.asarray(distinct[codes], object), dim)


def _coded_series(names: np.ndarray, hierarchy: Hierarchy) -> tuple[np.ndarray, np.ndarray]:
    codes, distinct = _coded_texts(np.asarray(names))
    known = set(hierarchy.series)
    if unknown := [name for name in distinct.tolist() if name not in known]:
        raise InputError(not_in_hierarchy(unknown, hierarchy.series))
    return codes, distinct


def _families(base: xr.Dataset) -> xr.Variable:
    family = base["family"]
    if wrong := set(map(str, family.dims)) & _OWN_DIMS - {"series"}:
        raise InputError(f"family may vary by series and by model, but not by {listing(wrong)}.")
    values = np.asarray(family.values)
    names = np.where(pd.isna(values), "", _texts(values))
    for name in set(names.ravel()) - {""}:
        if name not in FAMILIES:
            raise InputError(
                f"unknown family {name!r}.{suggest(name, FAMILIES)} "
                f"The families are {', '.join(FAMILIES)}."
            )
        for either in _needs(name):
            if not any(variable in base.variables for variable in either):
                raise InputError(f"the family {name} needs the variable {' or '.join(either)}.")
    return labels_variable(family.dims, names)


def _needs(family: str) -> list[tuple[str, ...]]:
    """Groups of variables, such as (size, alpha). The family needs one variable from each group."""
    if (entries := FAMILIES[family].entries) is not None:
        return [(entries, "pmf_probability") if family == "pmf" else (entries,)]
    return [
        (*group, "covariance") if "sigma" in group else group for group in FAMILIES[family].columns
    ]


def _entry_labels(base: xr.Dataset, hierarchy: Hierarchy, family: xr.Variable) -> dict[str, Any]:
    coords: dict[str, Any] = {}
    if "probability" in base and "pmf_probability" in base:
        raise InputError("give probability or pmf_probability, not both.")
    if "probability" in base:
        coords["count"] = _distinct(_counts(base["count"].values), "count")
    if "pmf_probability" in base:
        if not {"pmf_series", "pmf_count"} <= set(base.variables):
            raise InputError("pmf_probability needs the coordinates pmf_series and pmf_count.")
        codes, names = _coded_series(base["pmf_series"].values, hierarchy)
        counts = _counts(base["pmf_count"].values)
        if not pd.Index(codes * (MAX_PMF_COUNT + 1) + counts).is_unique:
            raise InputError("pmf_series and pmf_count name the same entry more than once.")
        series = names[codes]
        coords["pmf_series"] = xr.Variable("pmf_entry", series, fastpath=True)  # no type inference
        coords["pmf_count"] = "pmf_entry", counts
    if "quantile_value" in base:
        levels = np.asarray(base["quantile_level"].values)
        if levels.dtype.kind != "f" or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError("the coordinate quantile_level must hold numbers between 0 and 1.")
        coords["quantile_level"] = _distinct(levels.astype(np.float64), "quantile_level")
    if "covariance" in base:
        others = base["other_series" if "other_series" in base.coords else "series"].values
        coords["other_series"] = _series(others, hierarchy, "other_series")
        has_forecast = (family != "").any(set(family.dims) - {"series"})
        names = _texts(base["series"].values)
        forecast = names[np.broadcast_to(has_forecast.values, names.shape)]
        if not set(forecast) <= set(coords["other_series"]) <= set(names):
            raise InputError("other_series must hold the same names as series.")
    for dim in {"sample", "residual_time", "actual_time"} & set(base.indexes):
        coords[dim] = _distinct(np.asarray(base[dim].values), dim)
    for dim in {"period_step", "actual_series"} & set(base.indexes):
        coords[dim] = _distinct(_texts(np.asarray(base[dim].values)), dim)
    return coords


def _counts(counts: np.ndarray) -> np.ndarray:
    if not _is_whole(counts) or ((counts < 0) | (counts > MAX_PMF_COUNT)).any():
        raise InputError(f"a pmf's counts must be whole numbers from 0 to {MAX_PMF_COUNT:,}.")
    return counts.astype(np.int64)


# ---
# Labels in the type that all of xarray works with, for results that are handed to a user.


Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def with_plain_labels(result: Labelled) -> Labelled:
    """Text labels as NumPy's fixed-width strings, and every coordinate in memory.

    `idxmin` and `where` fail on StringDType, which Zarr's text loads as, and plots fail on objects
    too. The encoding makes `to_zarr` still write the variable-width text that Zarr specifies.
    """
    coords = {}
    for name, coord in result.coords.items():
        if _is_text(coord):
            labels = np.array(coord.values.tolist(), str)
            coords[name] = xr.Variable(coord.dims, labels, coord.attrs, {"dtype": object})
        elif coord.chunks:
            coords[name] = coord.variable.compute(scheduler="synchronous")
    return result.assign_coords(coords)


def _is_text(coord: xr.DataArray) -> bool:
    return coord.dtype.kind in "OT" and set(map(type, coord.values.flat)) <= {str, np.str_}
