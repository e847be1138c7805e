"""Sums over time that add up across blocks, and the `summary` group that follows from them."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import xarray as xr

from daskrecon.flags import Effect, Status
from daskrecon.schema import RESULT_VARIABLES, SCORES
from daskrecon.scores import measures
from daskrecon.scores.rules import skill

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
    labels = {
        name: xr.Variable(coord.dims, coord.values, coord.attrs)
        for name, coord in block.coords.items()
        if coord.dims and used.issuperset(coord.dims)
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
