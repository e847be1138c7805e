"""The model `combined`: its weights, and its members' forecasts laid into its rows.

No store holds its forecasts. A block gets the members' own, each with its weight, and their
quantile functions are averaged when the block's forecasts are built.

`learned` weighs a member by exp(−10 r), where r is the log of its past CRPS over the mean of all
members' on the same forecasts. Only the sums of those scores at each time are ever kept.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.core.errors import InputError, listing, suggest
from daskrecon.core.limits import MAX_SPAN
from daskrecon.datasets.regions import RegionArray
from daskrecon.datasets.schema import WEIGHT
from daskrecon.distributions import families
from daskrecon.distributions.families import FAMILIES, POINT_FAMILIES, member_key
from daskrecon.distributions.family import Cells
from daskrecon.engine.activity import (
    active_cells,
    has_forecast,
    select_cells,
    structures_of_rows,
)
from daskrecon.engine.batches import built_in_stretches
from daskrecon.engine.settings import COMBINED, CombineOptions
from daskrecon.methods.unreconciled import record_forecasts
from daskrecon.scores.marginals import CRPS, QUANTILES, Marginals

if TYPE_CHECKING:
    from daskrecon.engine.dataset import Inputs

Region = Mapping[str, slice]

_DISCOUNT = 0.98  # for each time back that has scores
_PRIOR_TIMES = 5  # with this many, a member's record counts half
_SHARPNESS = 10
_MOST_RATIO = 1000  # so that a perfect member's log is finite
_N_GROUPS = 3  # the top, the other uppers and the bottoms
_CELLS_AT_ONCE = 2**22
_POOLED = ("time", "horizon", "model")


def with_combined_label(base: xr.Dataset, options: CombineOptions, source: str) -> xr.Dataset:
    """The base with one more model, last, which has no family and so no forecasts of its own."""
    members = _members(base, options, source)
    family = base.variables["family"].set_dims(
        {"model": base.sizes["model"], **base["family"].sizes}
    )
    coords = {
        "model": np.array([*map(str, base["model"].values), COMBINED], object),
        "family": xr.Variable.concat([family, xr.full_like(family[:1], "")], "model"),
    }
    variables = {
        name: _WithCombined(variable, members, name == "origin").variable(variable.dims)
        for name, variable in base.data_vars.variables.items()
        if "model" in variable.dims
    }
    return base.drop_dims("model").assign_coords(coords).assign(variables)


class _WithCombined(RegionArray):
    """A variable whose last model has the members' mean, or their latest origin.

    That serves as its actuals and residuals, and shows where it has a forecast.
    """

    def __init__(self, given: xr.Variable, members: list[int], latest: bool) -> None:
        self.given, self.members, self.latest = given, members, latest
        self.axis = given.get_axis_num("model")
        self.shape = tuple(size + (dim == "model") for dim, size in given.sizes.items())
        self.dtype = given.dtype if given.dtype.kind in "fM" else np.dtype(float)

    def read(self, key: Sequence[Any]) -> np.ndarray:
        axis, n_models = self.axis, self.given.sizes["model"]
        parts = [part if np.ndim(part) or isinstance(part, slice) else [part] for part in key]
        wanted = np.arange(n_models + 1)[parts[axis]]
        parts[axis] = slice(None) if n_models in wanted else wanted
        values = self.given[tuple(parts)].compute(scheduler="synchronous").values.astype(self.dtype)
        if n_models in wanted:
            members = values.take(self.members, axis).swapaxes(0, axis)
            pooled = np.fmax.reduce(members)
            if not self.latest:  # values that agree, as actuals do, stay exact
                with np.errstate(invalid="ignore"):
                    pooled += sum(np.nan_to_num(members - pooled)) / sum(~np.isnan(members))
            values = np.append(values, pooled[None].swapaxes(0, axis), axis).take(wanted, axis)
        return values.squeeze(tuple(i for i, part in enumerate(key) if isinstance(part, Integral)))


def _members(base: xr.Dataset, options: CombineOptions, source: str) -> list[int]:
    """Their positions, in order of name so that no sum depends on the order of the models."""
    names = [*map(str, base["model"].values)] if "model" in base.dims else []
    if COMBINED in names:
        raise InputError(
            f"combine: {source} already has a model called {COMBINED!r}, which is the name that "
            "the combination gets. Rename that model, or leave `combine` out."
        )
    if len(names) < 2:
        raise InputError(
            f"combine: needs two models or more, but {source} has only one. Give each model's "
            "forecasts under its own name in a column `model`, with `dimensions: [model]`, or "
            "leave `combine` out."
        )
    if unknown := [name for name in options.models or () if name not in names]:
        raise InputError(
            f"combine.models: {source} has no model {listing(unknown)}.{suggest(unknown[0], names)}"
            f" Its models are {listing(names, 12)}."
        )
    return [names.index(name) for name in sorted(options.models or names)]


class _Members(NamedTuple):
    """The members' forecasts for the rows of the combination in some region."""

    given: list[dict[str, Cells]]
    weights: np.ndarray  # member × row × series; 0 where a member has no forecast


class Combination:
    """Reads the combination for `Inputs`.

    Its scores have the axes time, each extra dimension but horizon and model, member, group, and
    then the member's CRPS beside the members' mean CRPS. A job keeps them from night to night.
    """

    def __init__(self, inputs: "Inputs", options: CombineOptions, scores: np.ndarray | None = None):
        self.inputs, self.options = inputs, options
        self.position = inputs.sizes["model"] - 1
        self.members = _members(inputs.given_base, options, inputs.source)
        self.learns = options.weights == "learned" and inputs.has_actuals
        self._n_series = len(inputs.sorted.series)
        self._apart = [dim for dim in inputs.sizes if dim not in _POOLED]
        sizes = (inputs.sizes[dim] for dim in self._apart)
        self._scores = np.empty((0, *sizes, len(self.members), _N_GROUPS, 2))
        if scores is not None:
            self.recall(scores)

    def is_in(self, region: Region) -> bool:
        return region["model"].stop > self.position

    def cells(self, region: Region) -> dict[str, Cells]:
        """The members' forecasts, as cells of the combination's rows in the region."""
        members, n_series = self._read(region), self._n_series
        median, given = self.options.weights == "median", {}
        left = np.asarray(members.weights.any(axis=0))
        for family in POINT_FAMILIES:
            given[family] = _of_points(members, family, median)
            left.flat[given[family].index] = False
        if self.inputs.settings.joint:
            given["samples"] = _of_joint_draws(members, median, self.inputs.settings.counts)
            left.flat[given["samples"].index] = False
        for member, own, weights in zip(self.members, *members, strict=True):
            for family, cells in active_cells(own, left).items():
                key = member_key(family, self.inputs.base["model"].values[member], median)
                given[key] = replace(
                    cells, scalars={**cells.scalars, "weight": weights.flat[cells.index]}
                )
        rows = _rows(region, self.position)
        return {
            key: replace(c, index=rows[c.index // n_series] * n_series + c.index % n_series)
            for key, c in given.items()
            if c.index.size
        }

    def weights(self, region: Region) -> xr.Variable:
        """Each model's weight in the region. NaN for one that takes no part."""
        found, series = self._read(region).weights, self.inputs.sorted.series
        weights = np.full((self.position + 1, *found.shape[1:]), np.nan)
        weights[self.members] = np.where(found > 0, found, np.nan)
        order = pd.Index(series, dtype=object).get_indexer(self.inputs.hierarchy.series)
        sizes = {dim: part.stop - part.start for dim, part in region.items() if dim != "model"}
        weights = weights[..., order].reshape(len(weights), *sizes.values(), -1)
        return xr.Variable(("model", *sizes, "series"), weights, WEIGHT.attrs)[
            region["model"]
        ].transpose(*region, "series")

    def _read(self, region: Region) -> _Members:
        models = {**region, "model": slice(min(self.members), max(self.members) + 1)}
        given, series = self.inputs.given_cells(models), np.arange(self._n_series)
        rows = [_rows(models, member) for member in self.members]
        each = [select_cells(given, series.size, own, series) for own in rows]
        weights = np.array([has_forecast(own, (rows[0].size, series.size)) for own in each], float)
        if self.learns and given:
            own = {**region, "model": slice(self.position, self.position + 1)}
            shape = [part.stop - part.start for part in own.values()]
            places = dict(zip(own, np.indices(shape).reshape(len(shape), -1), strict=True))
            apart = (places[dim] + own[dim].start for dim in self._apart)
            merit = self._merit[(self.inputs.known_times(own), *apart)].swapaxes(0, 1)
            groups = self._groups(region["time"], rows[0].size)
            weights *= np.take_along_axis(merit, groups[None], axis=2)
        total = sum(weights)
        return _Members(each, weights / np.where(total > 0, total, 1.0))

    def _groups(self, times: slice, n_rows: int) -> np.ndarray:
        """Row × series: 0 for the top, 1 for another upper and 2 for a bottom."""
        groups, labels = (
            np.full((n_rows, self._n_series), 2),
            self.inputs.base["time"].values[times],
        )
        for rows, (fixed, series) in structures_of_rows(self.inputs.sorted, labels, n_rows):
            uppers = slice(len(fixed.uppers))
            groups[np.ix_(rows, series[uppers])] = fixed.level[uppers] > 0
        return groups

    @cached_property
    def _merit(self) -> np.ndarray:
        """exp(−10 r), for each number of the first times that an origin may have known."""
        scores = self.learn()
        scored = scores[..., 1:] > 0
        terms = np.concatenate([scores, scored], axis=-1)
        discount = np.where(scored.any(axis=(-3, -2), keepdims=True), _DISCOUNT, 1.0)
        sums = np.zeros((len(terms) + 1, *terms.shape[1:]))
        for time, term in enumerate(terms):
            sums[time + 1] = discount[time] * sums[time] + term
        own, mean, n = np.moveaxis(sums, -1, 0)
        ratio = np.divide(own, mean, out=np.ones(own.shape), where=mean > 0)
        r = np.log(ratio.clip(1 / _MOST_RATIO, _MOST_RATIO)) * n / (n + _PRIOR_TIMES)
        n_groups = (n > 0).any(axis=-2, keepdims=True).sum(axis=-1, keepdims=True)
        r = (r + r.sum(axis=-1, keepdims=True) / np.maximum(n_groups, 1)) / 2
        return np.exp(-_SHARPNESS * r)

    def recall(self, scores: np.ndarray) -> None:
        """Take over the scores of the first times, unless members or labels were added since."""
        if scores.shape[1:] == self._scores.shape[1:]:
            self._scores = scores[: self.inputs.sizes["time"]]

    def learn(self, each: Callable[..., Iterable[np.ndarray]] = map) -> np.ndarray:
        """Score the remaining times, and return all. `each` is like `map`, but may use workers."""
        if slabs := self._slabs(len(self._scores)):
            self._scores = np.concatenate([self._scores, *each(self._scores_at, slabs)])
        return self._scores

    def _slabs(self, first: int) -> list[slice]:
        """The times from `first` on, in stretches that are small enough to score at once."""
        n_times, *extra = self.inputs.sizes.values()
        entries = max(
            self.inputs.base.sizes.get(dim, 1) for dim in ("quantile_level", "sample", "count")
        )
        size = max(_CELLS_AT_ONCE // (math.prod(extra) * self._n_series * entries), 1)
        return [slice(start, min(start + size, n_times)) for start in range(first, n_times, size)]

    def _scores_at(self, times: slice) -> np.ndarray:
        """The scores at these times. No sum depends on which other times are scored with it."""
        inputs, series = self.inputs, np.arange(self._n_series)
        region = inputs.whole({"time": times, "model": slice(self.position)})
        block = inputs.read(region, history=False)
        actual = np.where(inputs.in_hindsight(region)[:, None], np.nan, block.activity().actual)
        given = active_cells(block.given, ~np.isnan(actual))
        crps = np.array(
            [
                _crps(select_cells(given, series.size, rows, series), actual[rows], inputs)
                for rows in (_rows(region, member) for member in self.members)
            ]
        )
        scored = ~np.isnan(crps)
        mean = sum(np.where(scored, crps, 0.0)) / np.maximum(sum(scored), 1)

        sizes = {dim: part.stop - part.start for dim, part in region.items() if dim != "model"}
        shape = [size for dim, size in sizes.items() if dim != "horizon"]
        sum_of_row = np.arange(math.prod(shape)).reshape(
            [1 if d == "horizon" else n for d, n in sizes.items()]
        )
        sum_of_row = np.broadcast_to(sum_of_row, (*sizes.values(),)).reshape(-1, 1)
        bins = sum_of_row * _N_GROUPS + self._groups(times, sum_of_row.size)
        sums = [
            [
                np.bincount(bins[has], terms[has], math.prod(shape) * _N_GROUPS)
                for terms in (own, mean)
            ]
            for own, has in zip(crps, scored, strict=True)
        ]
        return np.moveaxis(np.reshape(sums, (len(sums), 2, *shape, -1)), (0, 1), (-3, -1)).astype(
            float
        )


def _rows(region: Region, model: int) -> np.ndarray:
    """The region's rows that are of the model at this position."""
    shape = [part.stop - part.start for part in region.values()]
    rows = np.arange(math.prod(shape)).reshape(shape)
    return rows.take(model - region["model"].start, axis=[*region].index("model")).ravel()


def _crps(given: dict[str, Cells], actual: np.ndarray, inputs: "Inputs") -> np.ndarray:
    """Row × series. Samples and quantiles are scored as given, unless `counts` is set.

    Whether their values are all whole depends on later forecasts, so that cannot decide here.
    """
    crps, sound = np.full(actual.shape, np.nan), np.ones(actual.shape, bool)
    forced = bool(inputs.settings.counts)
    with np.errstate(all="ignore"):  # the checks come later, and refuse what is left out here
        for name, cells in given.items():
            family = FAMILIES[name]
            bad = np.any([fault.where for fault in family.faults(cells)], axis=0)
            if family.counts or (family.counts is None and forced):
                bad |= family.extent(cells).span > MAX_SPAN
            sound.flat[cells.index[bad]] = False
    given = active_cells(given, sound & np.isfinite(actual))
    is_count, none = np.full(actual.shape[1], forced), np.empty(0)
    for rows, _, forecasts in built_in_stretches(given, len(actual), is_count):
        shape = forecasts.kind.shape
        summary, pmf = np.full((*shape, QUANTILES), np.nan), np.empty((*shape, 0))
        marginals = Marginals(none, none, actual[rows], summary, pmf)
        record_forecasts(marginals, forecasts, np.arange(shape[0]), 0)
        crps[rows] = summary[..., CRPS]
    return crps


def _of_points(members: _Members, family: str, median: bool) -> Cells:
    """Where all members give such a point so does the combination, and its own errors spread it."""
    points = np.full(members.weights.shape, np.nan)
    for values, given in zip(points, members.given, strict=True):
        if cells := given.get(family):
            values.flat[cells.index] = cells.scalars["mu"]
    present = members.weights > 0
    index = np.flatnonzero(present.any(axis=0) & (present == ~np.isnan(points)).all(axis=0))
    points, weights = (a.reshape(len(points), -1)[:, index] for a in (points, members.weights))
    mu = _pooled(points, weights, median) if index.size else np.empty(0)
    return Cells(index, {"mu": mu}, np.zeros(index.size + 1, np.int64), *np.empty((2, 0)))


def _pooled(values: np.ndarray, weights: np.ndarray, median: bool) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # the checks refuse infinite values
        if median:
            return np.nanmedian(values, axis=0)
        return np.asarray(sum(np.where(weights > 0, values, 0) * weights))


def _of_joint_draws(members: _Members, median: bool, counts: bool | None) -> Cells:
    """Averaged quantiles, in the order of the draws of the row's leading member.

    The combination thus has that member's dependence. Averaging draw by draw would narrow it.
    """
    draws = [
        dict(zip(cells.index.tolist(), cells.entries(), strict=True)) if cells else {}
        for cells in (given.get("samples") for given in members.given)
    ]
    weights, n_series = members.weights.reshape(len(draws), -1), members.weights.shape[2]
    # The members with the most series come first, and among those the heaviest.
    rank = np.lexsort((-members.weights.sum(axis=2), -(members.weights > 0).sum(axis=2)), axis=0)
    index, labels, values = [], [np.empty(0)], [np.empty(0)]
    labels_of_row: dict[int, np.ndarray] = {}
    for cell in sorted({cell for own in draws for cell in own}, reverse=True):  # bottoms first
        present = np.flatnonzero(weights[:, cell])
        if not all(cell in draws[member] for member in present):
            continue
        lead = next(draws[m][cell] for m in rank[:, cell // n_series] if cell in draws[m])
        numbers = labels_of_row.setdefault(cell // n_series, lead[0])
        levels = (np.arange(numbers.size) + 0.5) / numbers.size
        own = (np.sort(draws[member][cell][1]) for member in present)
        ordered = np.array([each[(levels * each.size).astype(int)] for each in own])
        whole = counts or (counts is None and (ordered == np.rint(ordered)).all())
        ordered = families.nearest_count(ordered) if whole else ordered
        pooled = _pooled(ordered, weights[present, cell, None], median)
        if whole:  # rounding the running sum keeps the mean
            pooled = np.sort(np.diff(np.rint(np.cumsum(pooled)), prepend=0.0))
        order = np.resize(lead[1], numbers.size).argsort(kind="stable").argsort()
        index.append(cell)
        labels.append(numbers)
        values.append(pooled[order])
    pointer = np.cumsum([0, *map(len, values[:0:-1])])
    flat = (np.concatenate(parts[::-1]) for parts in (labels, values))
    return Cells(np.array(index[::-1], np.int64), {}, pointer, *flat)
