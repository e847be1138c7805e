"""Sums of scores that add up across blocks, and the groups `summary` and `pooled` made of them."""

import math
from collections.abc import Collection, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from daskrecon.clock.options import PERIODS
from daskrecon.core.flags import Effect, Status
from daskrecon.datasets.schema import (
    COORDINATES,
    RESULT_VARIABLES,
    SCORES,
    labels_variable,
    with_long_names,
)
from daskrecon.scores import measures
from daskrecon.scores.measures import skill

# ---
# Which series are summarised together: those of one level, and of one calendar period if any.


_LEVELS_PER_PERIOD = 10_000


def coarsest_first(result: xr.Dataset) -> list[str]:
    """The periods that a result may have."""
    return list(result.variables["period"].attrs.get("coarsest_first", PERIODS[::-1]))


def group_codes(result: xr.Dataset) -> np.ndarray:
    """A number for each series' group. Without periods it is the level."""
    level = result.variables["level"].values
    if not is_by_period(result):
        return level
    periods, of_series = np.unique(result.variables["period"].values.tolist(), return_inverse=True)
    ranks = np.array([coarsest_first(result).index(period) for period in periods])
    return ranks[of_series] * _LEVELS_PER_PERIOD + level


def is_by_period(result: xr.Dataset) -> bool:
    """Whether a result is of calendar periods. A user's own dimension may be called `period`."""
    return "period" in result.coords and result.variables["period"].dims == ("series",)


def sum_by_group(sums: xr.Dataset, dim: str, groups: np.ndarray) -> xr.Dataset:
    """Sum along `dim` within groups, which are numbered from 0 and become its labels."""
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    grouped = sums.drop_dims(dim).assign_coords({dim: np.arange(starts.size)})
    variables = {}
    for name, array in sums.data_vars.items():
        if dim in array.dims:
            axis = array.dims.index(dim)
            variables[name] = (
                array.dims,
                np.add.reduceat(array.values.take(order, axis), starts, axis),
            )
    return grouped.assign(variables)


# ---
# Sums over time that add up across blocks, and the `summary` group that follows from them.


# The first axis of a measure's sums: the number of values and their total; the number and total of
# those that base has a value for too ("paired"); base's total over those; and the summed skill.
PART = "partial_sum"
PARTS = ("n", "total", "n_paired", "paired", "paired_base", "skill")
N, TOTAL, N_PAIRED, PAIRED, PAIRED_BASE, SKILL = range(len(PARTS))

MEASURES = tuple(name for name, measure in measures.MEASURES.items() if measure.averaged)
FLAGS = {"effect": tuple(Effect)[1:], "status": tuple(Status)}
SUMMED_VARIABLES = (
    *MEASURES,
    *(f"{score}_skill" for score in SCORES),
    *FLAGS,
    "forecast_variance",
    "actual",
)

_ROUNDING = 1e-9  # a smaller relative change in a variance is rounding error


class MeasureSums(NamedTuple):
    name: str
    dims: tuple[str, ...]
    values: np.ndarray


def partial_sums(block: xr.Dataset) -> xr.Dataset:
    """Sum a block of results over its times."""
    variables = {
        name: (tuple(dim for dim in dims if dim != "time"), values.squeeze(dims.index("time")))
        for name, dims, values in sums_between(block, np.zeros(1, np.int64))
    }
    scored = block.variables["squared_error"].notnull()
    size = (scored * abs(block.variables["actual"])).sum("time")
    variables["absolute_actual"] = tuple(map(str, size.dims)), size.values
    used = {dim for dims, _ in variables.values() for dim in dims}
    # Sums are kept from run to run, and the levels may be renamed meanwhile.
    labels = {
        name: labels_variable(coord.dims, coord.values, coord.attrs)
        for name, coord in block.coords.items()
        if coord.dims and used.issuperset(coord.dims) and name != "level_name"
    }
    return xr.Dataset(variables, {**labels, **flag_labels()})


def combine(a: xr.Dataset, b: xr.Dataset) -> xr.Dataset:
    """Add the partial sums of two spans of time that have the same extra labels."""
    return a.copy(
        deep=False,
        data={name: a.variables[name].values + b.variables[name].values for name in a.data_vars},
    )


def finish(sums: xr.Dataset) -> xr.Dataset:
    """Turn the sums over all times into the `summary` group."""
    summary: dict[str, tuple] = {}

    def put(name: str, measure: str, values: np.ndarray, long_name: str) -> None:
        dims = tuple(dim for dim in sums.variables[measure].dims if dim != PART)
        summary[name] = (dims, values, {"long_name": long_name})

    for name in MEASURES:
        parts, meaning = sums.variables[name].values, RESULT_VARIABLES[name].long_name
        put(name, name, ratio(parts[TOTAL], parts[N]), f"mean over time: {meaning}")
        if name in SCORES:
            mean_skill = ratio(parts[SKILL], parts[N_PAIRED])
            put(f"{name}_skill", name, mean_skill, f"mean over time of the skill: {meaning}")
            of_means = skill_of_means(parts)
            put(f"{name}_skill_of_means", name, of_means, f"skill of the mean scores: {meaning}")

    scored, fell, effects, statuses = (
        sums.variables[name].values
        for name in ("squared_error", "every_variance_fell", "effect_count", "status_count")
    )
    put("n_scored", "squared_error", scored[N], "number of times with a forecast and an actual")
    size = sums.variables["absolute_actual"].values
    put("absolute_actual", "crps", ratio(size, scored[N]), "mean over the scored times: |actual|")
    scaled_crps = ratio(sums.variables["crps"].values[TOTAL], size)
    put("scaled_crps", "crps", scaled_crps, "summed CRPS over summed |actual|")
    put(
        "every_variance_fell",
        "every_variance_fell",
        ratio(fell[TOTAL], fell[N]),
        "share of times at which the variance of every series fell",
    )
    shares = ratio(effects, effects.sum(-1, keepdims=True))
    put("effect_share", "effect_count", shares, "share of times with each effect")
    put("status_count", "status_count", statuses, "number of times with each status")
    return xr.Dataset(summary, sums.coords)


def ratio(total: np.ndarray, n: np.ndarray) -> np.ndarray:
    """total / n, and NaN where n is 0."""
    return np.divide(total, n, out=np.full(np.shape(total), np.nan), where=n != 0)


def skill_of_means(parts: np.ndarray) -> np.ndarray:
    return np.where(parts[N_PAIRED] > 0, skill(parts[PAIRED_BASE], parts[PAIRED]), np.nan)


def variance_moves(base: np.ndarray, reconciled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the variance fell, and where it rose."""
    return reconciled < base * (1 - _ROUNDING), reconciled > base * (1 + _ROUNDING)


def flag_labels() -> dict[str, xr.Variable]:
    return {
        name: xr.Variable(
            name,
            np.array([flag.name for flag in flags], object),
            {"long_name": RESULT_VARIABLES[name].long_name},
        )
        for name, flags in FLAGS.items()
    }


def sums_between(block: xr.Dataset, starts: np.ndarray) -> Iterator[MeasureSums]:
    """Each measure and count, summed over the spans of time that begin at these positions.

    The block's first reconciler is `base`, and its dimensions are in the schema's order.
    """
    variables = block.variables

    def dims(name: str) -> tuple[str, ...]:
        return tuple(map(str, variables[name].dims))

    for name in MEASURES:
        skills = variables[f"{name}_skill"].values if name in SCORES else None
        yield MeasureSums(name, (PART, *dims(name)), _parts(variables[name].values, skills, starts))
    fell = _every_variance_fell(variables["forecast_variance"].values)
    yield MeasureSums("every_variance_fell", (PART, *dims("status")), _parts(fell, None, starts))
    forecasts = _span_sums(~np.isnan(variables["forecast_variance"].values), starts)
    yield MeasureSums("forecast_count", dims("forecast_variance"), forecasts)
    for name, flags in FLAGS.items():
        codes = variables[name].values
        counts = [_span_sums(codes == flag.value, starts) for flag in flags]
        yield MeasureSums(f"{name}_count", (*dims(name), name), np.stack(counts, axis=-1))


def _parts(values: np.ndarray, skills: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
    parts = np.zeros((len(PARTS), len(values), starts.size, *values.shape[2:]))
    known = ~np.isnan(values)
    if not known.any():  # as for times that have no actuals yet
        return parts
    if known.all():
        lengths = np.diff(starts, append=values.shape[1])
        parts[N] = parts[N_PAIRED] = lengths.reshape(-1, *[1] * (values.ndim - 2))
        parts[TOTAL] = parts[PAIRED] = _span_sums(values, starts)
        parts[PAIRED_BASE] = parts[TOTAL, :1]
    else:
        paired = known & known[:1]
        parts[N], parts[N_PAIRED] = _span_sums(known, starts), _span_sums(paired, starts)
        parts[TOTAL] = _span_sums(np.where(known, values, 0), starts)
        parts[PAIRED] = _span_sums(np.where(paired, values, 0), starts)
        parts[PAIRED_BASE] = _span_sums(np.where(paired, values[:1], 0), starts)
    if skills is not None:
        parts[SKILL] = _span_sums(np.where(np.isnan(skills), 0, skills), starts)
    return parts


def _span_sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    # einsum is several times faster than sum or reduceat over a middle axis of short rows.
    values = values.astype(np.float64, copy=False)
    sums = np.empty((len(values), starts.size, *values.shape[2:]))
    span = 0
    for length, equal in groupby(np.diff(starts, append=values.shape[1]).tolist()):
        n_spans = len(list(equal))
        part = values[:, starts[span] : starts[span] + n_spans * length]
        part = part.reshape(len(values), n_spans, length, *values.shape[2:])
        sums[:, span : span + n_spans] = np.einsum("rst...->rs...", part)
        span += n_spans
    return sums


def _every_variance_fell(variance: np.ndarray) -> np.ndarray:
    """1 if it fell for every series whose base variance is above 0. NaN if there is no such one."""
    can_fall = variance[:1] > 0
    fell = (variance_moves(variance[:1], variance)[0] | ~can_fall).all(-1)
    known = can_fall.any(-1) & ~(np.isnan(variance) & can_fall).any(-1)
    return np.where(known, fell, np.nan)


# ---
# The `pooled` group: a few sums from which `summary` answers without reading the results.
#
# Its size does not grow with the times or with extra dimensions such as `store`. The time axis is
# cut into at most 64 consecutive stretches, which the bootstrap resamples. Their length is a power
# of two, so when the axis grows, neighbouring stretches are merged and nothing is summed again.
#
# Each measure is stored twice. Under its own name it is summed by level, horizon and model. As
# `series_<name>` it is summed by series and model, and also by stretch if the series are few.


MAX_STRETCHES = 64
MAX_SERIES_WITH_STRETCHES = 200
KEPT_BY_LEVEL = ("horizon", "model")
KEPT_BY_SERIES = ("model",)


def pooled_sums(
    block: xr.Dataset,
    first_time: int,
    keep: Collection[str] | None = None,
    spans: np.ndarray | None = None,
    totals: xr.Dataset | None = None,
) -> xr.Dataset:
    """Pool a block of results whose first time is at this position on the store's time axis.

    `keep` names the extra dimensions to keep apart, in place of the usual ones. `spans` numbers
    each time of the store, in order, and equal numbers then take the place of the stretches.
    `totals` are the block's partial sums, which serve again if it lies in one stretch.
    """
    positions = first_time + np.arange(block.sizes["time"])
    length = 1 << (int(positions[-1]) // MAX_STRETCHES).bit_length()
    if spans is not None:
        positions, length = spans[positions], 1
    stretches, starts = np.unique(positions // length * length, return_index=True)
    extra = [str(dim) for dim in block.variables["status"].dims[2:]]
    by_level, by_series = (KEPT_BY_LEVEL, KEPT_BY_SERIES) if keep is None else (keep, keep)
    level_of = group_codes(block)
    levels = np.unique(level_of)
    in_level = (level_of[:, None] == levels).astype(np.float64)

    out_of_levels = [dim for dim in extra if dim not in by_level]
    out_of_series = [dim for dim in extra if dim not in by_series]
    if level_of.size > MAX_SERIES_WITH_STRETCHES and (spans is None or "series" not in by_series):
        out_of_series.append("time")

    variables, again = {}, totals is not None and starts.size == 1
    for name, dims, values in _as_one_span(totals) if again else sums_between(block, starts):
        kept, sums = _sum_out(dims, values, out_of_levels)
        if "series" in dims:
            variables[f"series_{name}"] = _sum_out(dims, values, out_of_series)
            axis = kept.index("series")
            sums = np.moveaxis(np.tensordot(sums, in_level, (axis, 0)), -1, axis)
            kept = (*kept[:axis], "level", *kept[axis + 1 :])
        variables[name] = kept, sums

    used = {dim for dims, _ in variables.values() for dim in dims}
    labels = {
        **{d: labels_variable(d, block[d].values) for d in sorted(used) if d in block.coords},
        **flag_labels(),
        PART: np.array(PARTS, object),
        "time": stretches,
        "level": levels,
        "series_level": ("series", level_of),
    }
    return xr.Dataset(variables, labels, {"stretch_length": length})


def _as_one_span(totals: Any) -> Iterator[MeasureSums]:
    for name, sums in totals.drop_vars("absolute_actual").data_vars.items():
        at = sums.dims.index("reconciler") + 1
        dims = (*sums.dims[:at], "time", *sums.dims[at:])
        yield MeasureSums(name, dims, np.expand_dims(sums.values, at))


def merge_pooled(a: xr.Dataset, b: xr.Dataset) -> xr.Dataset:
    """Add the pooled sums of any two disjoint parts of a store."""
    length = max(a.attrs["stretch_length"], b.attrs["stretch_length"])
    sides = [_coarsened(side, length) for side in (a, b)]
    joined = {
        dim: np.union1d(*(side.variables[dim].values for side in sides))
        for dim in a.dims
        if not np.array_equal(sides[0].variables[dim].values, sides[1].variables[dim].values)
    }
    places = [
        {dim: np.searchsorted(labels, side.variables[dim].values) for dim, labels in joined.items()}
        for side in sides
    ]
    variables = {}
    for name in a.data_vars:
        dims = a.variables[name].dims
        shape = [joined[dim].size if dim in joined else sides[0].sizes[dim] for dim in dims]
        total = np.zeros(shape)
        for side, place in zip(sides, places, strict=True):
            moved = [axis for axis, dim in enumerate(dims) if dim in place]
            front = range(len(moved))
            index = np.ix_(*(place[dims[axis]] for axis in moved))
            np.moveaxis(total, moved, front)[index] += np.moveaxis(
                side.variables[name].values, moved, front
            )
        variables[name] = dims, total
    labels = {name: sides[0].variables[name] for name in a.coords}
    return xr.Dataset(variables, {**labels, **joined}, {"stretch_length": length})


def described_pooled(sums: xr.Dataset) -> xr.Dataset:
    meanings = {
        **{str(name): f"pooled sums of {name}" for name in sums.data_vars},
        PART: "which of a measure's counts and sums",
        "time": "position on the time axis at which the stretch starts",
        "series_level": COORDINATES["level"],
    }
    return with_long_names(sums, meanings)


def _sum_out(
    dims: tuple[str, ...], values: np.ndarray, dropped: Collection[str]
) -> tuple[tuple[str, ...], np.ndarray]:
    kept = [axis for axis, dim in enumerate(dims) if dim not in dropped]
    names, shape = tuple(dims[axis] for axis in kept), [values.shape[axis] for axis in kept]
    if math.prod(shape) == values.size:  # nothing to add, so no copy
        return names, values.reshape(shape)
    return names, np.einsum(values, range(len(dims)), kept)


def _coarsened(sums: xr.Dataset, length: int) -> xr.Dataset:
    if sums.attrs["stretch_length"] == length:
        return sums
    firsts = sums.variables["time"].values // length * length
    stretches, starts = np.unique(firsts, return_index=True)
    variables = {}
    for name in sums.data_vars:
        dims, values = sums.variables[name].dims, sums.variables[name].values
        if "time" in dims:
            values = np.add.reduceat(values, starts, axis=dims.index("time"))
        variables[name] = dims, values
    labels = {name: sums.variables[name] for name in sums.coords}
    return xr.Dataset(variables, {**labels, "time": stretches})


# ---
# Scores with no units, so that small and large series can be averaged.
#
# For one series, over the forecasts that have an actual y:
#
#     scaled_crps = Σ CRPS / Σ |y|                                  (Rangapuram et al., 2021)
#     mase        = mean |y − median| / mean |y[t] − y[t − season]|  (Hyndman and Koehler, 2006)
#     rmsse       = √(mean (y − mean)² / mean (y[t] − y[t − season])²)
#
# The divisors of the last two are the errors of the naive forecast, over the actuals before the
# series' first forecast. A measure is NaN where its divisor is 0 or unknown.


HEADINGS = {"scaled_crps": "scaled CRPS", "mase": "MASE", "rmsse": "RMSSE"}
# The means over time that they are made of, as the `summary` group names them.
MEANS = ("crps", "absolute_actual", "absolute_error", "squared_error")


def scaled_scores(sums: xr.Dataset, naive: xr.Dataset) -> xr.Dataset:
    """From the sums of `MEANS`, their count `n_scored`, and the naive mean errors."""
    n = sums["n_scored"]

    def over(error: xr.DataArray, scale: xr.DataArray) -> xr.DataArray:
        return error / scale.where(scale > 0)

    return xr.Dataset(
        {
            "scaled_crps": over(sums["crps"], sums["absolute_actual"]),
            "mase": over(sums["absolute_error"], n * naive["absolute_error"]),
            "rmsse": np.sqrt(over(sums["squared_error"], n * naive["squared_error"])),
        }
    )
