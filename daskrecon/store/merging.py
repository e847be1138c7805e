"""Merging two base datasets by label. The result is lazy: a read loads only its own region."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.core.errors import InputError, listing
from daskrecon.datasets.regions import FILLED as FILLED
from daskrecon.datasets.regions import SLAB_CELLS, RegionArray, Slab, slabs
from daskrecon.datasets.schema import BASE_VARIABLES, extra_dims
from daskrecon.datasets.source_layout import merged_attrs

# Together these are a forecast, and a revised forecast replaces them all.
_NOT_FORECASTS = ("actual", "origin", "residual", "covariance", "period_time", "period_actual")
FORECAST_VARIABLES = tuple(name for name in BASE_VARIABLES if name not in _NOT_FORECASTS)
_ENTRY_LABELS = ("pmf_series", "pmf_count")
# New labels of these dimensions go to the end, so that no stored value has to move.
_APPENDED = ("series", "other_series", "pmf_entry")


def has_forecasts(base: xr.Dataset) -> bool:
    return any(name in base for name in FORECAST_VARIABLES)


def holds_nothing(base: xr.Dataset, name: str, region: Mapping[str, slice]) -> bool:
    """Whether a variable is known to have no value in this region, without reading it."""
    if FILLED not in base.coords or name not in FORECAST_VARIABLES:
        return False
    filled = base.variables[FILLED]
    return not filled.values[tuple(region.get(str(dim), slice(None)) for dim in filled.dims)].any()


def merge(old: xr.Dataset, new: xr.Dataset, reconciliations: bool = False) -> xr.Dataset:
    """What `new` gives replaces what `old` has under the same labels. A gap replaces nothing.

    With `reconciliations`, any new forecast replaces all the old ones of its reconciliation.
    """
    check_same_times(old, new)
    if has_forecasts(old):
        _check_dimensions(old, new)
    axes = {str(dim): _Axis.of(old, new, str(dim)) for dim in {**old.sizes, **new.sizes}}
    revised = None
    if has_forecasts(old) and has_forecasts(new):
        revised = _Revised(new, reconciliations)
    variables = {}
    for name, declared in BASE_VARIABLES.items():
        sides = [
            _Side.of(base[name].variable, axes, number) if name in base else None
            for number, base in enumerate((old, new))
        ]
        if not any(sides):
            continue
        replaced = None
        if revised is not None and name in FORECAST_VARIABLES:
            replaced = revised.side(axes, by_entry=name == "pmf_probability")
        used = {dim for side in filter(None, (*sides, replaced)) for dim in side.variable.dims}
        extra = tuple(sorted(map(str, used - set(declared.dims))))
        sizes = {dim: len(axes[dim].labels) for dim in declared.dims_with(extra) if dim in used}
        variables[name] = _Merged(sizes, sides[0], sides[1], replaced).variable([*sizes])
    return xr.Dataset(variables, _coords(old, new, axes), merged_attrs(old, new))


def check_same_times(old: xr.Dataset, new: xr.Dataset) -> None:
    if "time" in old.coords and "time" in new.coords:
        before, now = _kind_of_times(old["time"]), _kind_of_times(new["time"])
        if before != now:
            raise InputError(f"its times are {before}, but the new ones are {now}")


def _kind_of_times(time: xr.DataArray) -> str:
    if time.dtype.kind != "M":
        return "integers"
    return f"dates {'with' if time.attrs.get('timezone') else 'without'} a time zone"


def _check_dimensions(old: xr.Dataset, new: xr.Dataset) -> None:
    before, now = extra_dims(old), extra_dims(new)
    if before != now if has_forecasts(new) else not set(now) <= set(before):
        raise InputError(
            f"its extra dimensions are {listing(before) or 'none'}, but the new tables' are "
            f"{listing(now) or 'none'}"
        )


@dataclass(frozen=True)
class _Axis:
    labels: pd.Index
    places: tuple[np.ndarray, ...]  # of each label in old and in new, or -1

    @classmethod
    def of(cls, old: xr.Dataset, new: xr.Dataset, dim: str) -> "_Axis":
        before, now = _labels(old, dim), _labels(new, dim)
        if len(before) and len(now) and (kinds := _kinds(before, now)):
            if kinds != {"i", "O"}:
                raise InputError(f"its labels of {dim!r} are of another type than the new ones")
            before, now = before.map(str), now.map(str)  # tonight's labels happen to be digits
        if not len(before) or not len(now):
            labels = before if len(before) else now
        elif (known := now.isin(before)).all():
            labels = before
        elif dim in _APPENDED:
            labels = before.append(now[~known])
        else:
            labels = before.union(now).sort_values()
        return cls(labels, (_places(before, labels), _places(now, labels)))


def _labels(base: xr.Dataset, dim: str) -> pd.Index:
    if dim not in base.dims:
        return pd.Index([])
    if dim == "pmf_entry":
        return pd.MultiIndex.from_arrays([_values(base[name]) for name in _ENTRY_LABELS])
    values = _values(base[dim])
    return pd.Index(values, dtype=values.dtype)


def _values(labels: xr.DataArray | xr.Variable) -> np.ndarray:
    values = np.asarray(labels.values)
    return values.astype(object) if values.dtype.kind in "UT" else values


def _kinds(*indexes: pd.Index) -> set[str]:
    """The dtype kinds of these indexes if they differ, and else an empty set."""
    kinds = {index.dtype.kind for index in indexes}
    return kinds if len(kinds) > 1 else set()


def _places(own: pd.Index, labels: pd.Index) -> np.ndarray:
    return own.get_indexer(labels) if len(own) else np.full(len(labels), -1)


@dataclass(frozen=True)
class _Side:
    """A variable of one dataset, read by positions on the merged axes."""

    variable: xr.Variable
    places: Mapping[Any, np.ndarray]

    @classmethod
    def of(cls, variable: xr.Variable, axes: Mapping[str, _Axis], number: int) -> "_Side":
        return cls(variable, {dim: axes[str(dim)].places[number] for dim in variable.dims})

    def take(self, region: Mapping[str, Any], blank: np.ndarray) -> np.ndarray:
        """Read a region of the merged axes, with `blank` where this dataset has no label.

        A dimension that the variable lacks gets an axis of length 1.
        """
        dims = [dim for dim in region if dim in self.places]
        picks = [self.places[dim][region[dim]] for dim in dims]
        taken = np.full([len(pick) for pick in picks], blank)
        found = [pick[pick >= 0] for pick in picks]
        if all(map(len, found)):
            window = {d: slice(f.min(), f.max() + 1) for d, f in zip(dims, found, strict=True)}
            values = self.variable.isel(window).compute().transpose(*dims).values
            for axis, positions in enumerate(found):
                if (np.diff(positions) != 1).any():
                    values = values.take(positions - positions.min(), axis)
            whole = values.shape == taken.shape
            taken[... if whole else np.ix_(*(pick >= 0 for pick in picks))] = values
        return np.expand_dims(taken, [i for i, dim in enumerate(region) if dim not in dims])


class _Merged(RegionArray):
    def __init__(
        self, sizes: Mapping[str, int], old: _Side | None, new: _Side | None, replaced: _Side | None
    ) -> None:
        self.dims, self.shape = tuple(sizes), tuple(sizes.values())
        self.old, self.new, self.replaced = old, new, replaced
        dates = any(side and side.variable.dtype.kind == "M" for side in (old, new))
        self.blank = np.array("NaT", "M8[ns]") if dates else np.array(np.nan)
        self.dtype = self.blank.dtype

    def read(self, key: Sequence[Any]) -> np.ndarray:
        parts, dropped = _with_all_axes(key)
        region = dict(zip(self.dims, parts, strict=True))
        old, new = (s.take(region, self.blank) if s else self.blank for s in (self.old, self.new))
        kept = pd.isna(self.replaced.take(region, self.blank) if self.replaced else new)
        return np.where(kept, old, new).squeeze(dropped)


def _with_all_axes(key: Sequence[Any]) -> tuple[list[Any], tuple[int, ...]]:
    """The key with a slice for each integer, and the axes that those integers would drop."""
    dropped = tuple(axis for axis, part in enumerate(key) if isinstance(part, int | np.integer))
    return [slice(p, p + 1) if axis in dropped else p for axis, p in enumerate(key)], dropped


def forecast_slabs(base: xr.Dataset) -> Iterator[Slab]:
    """Regions that hold all of the forecasts between them, in order of time."""
    sizes = {dim: base.sizes[dim] for dim in ("time", *extra_dims(base))}
    filled = base.variables.get(FILLED, xr.Variable((), True)).set_dims(sizes)
    widths = (base[name].size // filled.size for name in FORECAST_VARIABLES if name in base)
    return slabs(filled, max(base.sizes["series"], *widths))


def where_forecast(base: xr.Dataset) -> xr.Variable:
    """1 for each time, extra label and series that has a forecast, else NaN."""
    sizes = {dim: base.sizes[dim] for dim in ("time", *extra_dims(base), "series")}
    given = np.zeros(tuple(sizes.values()), bool)
    for name in (name for name in FORECAST_VARIABLES if name in base):
        known = base[name].variable.notnull()
        if name == "pmf_probability":
            series = _labels(base, "series").get_indexer(_values(base["pmf_series"]))
            outer = {dim: size for dim, size in sizes.items() if dim != "series"}
            *rows, entries = np.nonzero(known.set_dims(outer | {"pmf_entry": series.size}).values)
            given[(*rows, series[entries])] = True
        else:
            given |= (
                known.any([dim for dim in known.dims if dim not in sizes]).set_dims(sizes).values
            )
    return xr.Variable(tuple(sizes), np.where(given, np.float32(1), np.float32("nan")))


class _Revised(RegionArray):
    """`where_forecast` for any region, or with `whole` for any series of a reconciliation."""

    dtype = np.dtype(np.float32)

    def __init__(self, base: xr.Dataset, whole: bool) -> None:
        self.base, self.whole = base, whole
        self.dims = ("time", *extra_dims(base), *([] if whole else ["series"]))
        self.shape = tuple(base.sizes[dim] for dim in self.dims)
        is_small = base.nbytes < 8 * SLAB_CELLS
        self.values = self.read([slice(None)] * len(self.dims)) if is_small else None

    def read(self, key: Sequence[Any]) -> np.ndarray:
        parts, dropped = _with_all_axes(key)
        region = dict(zip(self.dims, parts, strict=True))
        series = region.pop("series", None)
        given = where_forecast(self.base.isel(region)).values
        return (np.fmax.reduce(given, -1) if self.whole else given[..., series]).squeeze(dropped)

    def side(self, axes: Mapping[str, _Axis], by_entry: bool) -> _Side:
        places = {dim: axes[dim].places[1] for dim in self.dims}
        if by_entry and not self.whole:
            series = axes["series"].labels.get_indexer(axes["pmf_entry"].labels.get_level_values(0))
            places["pmf_entry"] = places.pop("series")[series]
        if self.values is None:
            return _Side(self.variable([*places]), places)
        return _Side(xr.Variable([*places], self.values), places)


def _coords(old: xr.Dataset, new: xr.Dataset, axes: Mapping[str, _Axis]) -> dict[Any, Any]:
    coords: dict[Any, Any] = {
        name: coord.variable for name, coord in old.coords.items() if not coord.dims
    }
    for dim, axis in axes.items():
        if dim == "pmf_entry":
            series, counts = (axis.labels.get_level_values(level) for level in (0, 1))
            coords["pmf_series"] = dim, np.asarray(series, object)
            coords["pmf_count"] = dim, np.asarray(counts)
        elif labelled := [base for base in (old, new) if dim in base.coords]:
            coords[dim] = dim, np.asarray(axis.labels), labelled[-1][dim].attrs
    coords["family"] = _families(old, new, axes)
    sides = [(number, base) for number, base in enumerate((old, new)) if has_forecasts(base)]
    if sides and all(FILLED in base.coords for _, base in sides):
        region = dict.fromkeys(map(str, sides[0][1][FILLED].dims), slice(None))
        each = [_Side.of(base.variables[FILLED], axes, number) for number, base in sides]
        coords[FILLED] = (*region,), np.any([s.take(region, np.array(False)) for s in each], axis=0)
    return coords


def _families(old: xr.Dataset, new: xr.Dataset, axes: Mapping[str, _Axis]) -> xr.Variable:
    """Merge the families.

    A series has one family for all times, but a new model may bring another family for it.
    """
    named = [
        (number, base)
        for number, base in enumerate((old, new))
        if "family" in base.variables and (_values(base["family"]) != "").any()
    ]
    used = {str(dim) for _, base in named for dim in base["family"].dims}
    if len(named) > 1 and "model" in axes:
        used.add("model")
    dims = (*sorted(used - {"series"}), "series")
    merged = np.full([len(axes[dim].labels) for dim in dims], "", object)
    for number, base in named:
        family = xr.Variable(base["family"].dims, _values(base["family"]))
        side = _Side.of(family.set_dims({dim: base.sizes[dim] for dim in dims}), axes, number)
        names = side.take(dict.fromkeys(dims, slice(None)), np.array("", object))
        for place in map(tuple, np.argwhere((merged != names) & (merged != "") & (names != ""))):
            raise InputError(
                f"its series {axes['series'].labels[place[-1]]!r} has the family {merged[place]}, "
                f"but the new forecasts are {names[place]}, and a family cannot vary by time. To "
                f"keep the history, give them as {merged[place]}, with `family: {merged[place]}` "
                "and that family's columns"
            )
        merged = np.where(names == "", merged, names)
    return xr.Variable(dims, merged)
