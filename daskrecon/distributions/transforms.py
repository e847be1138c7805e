"""Forecasts with a floor, less a known part, or read off at normal scores."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from daskrecon.distributions.continuous import (
    FAR,
    Curve,
    curve_below,
    curve_quantile,
    floored_location,
)
from daskrecon.distributions.counts import (
    PackedPmfs,
    TruncatedPmf,
    nbinom_bounds,
    nbinom_tilted,
    pack,
    take,
)
from daskrecon.distributions.families import from_curve
from daskrecon.distributions.forecasts import (
    CURVE,
    FLOORED,
    GAUSSIAN,
    NBINOM,
    TABLE,
    Forecast,
    Forecasts,
    as_curve,
    pick,
    replace,
    tilted,
)
from daskrecon.distributions.random import InverseCdf, finish_cdf, invert
from daskrecon.runtime.jit import inline_kernel, kernel

# ---
# Forecasts with a floor at 0: the probability that lay below 0 is put on 0.


# How far a lower tail is followed, in its own scales. No random level is as low as its end.
_DEEPEST = 40.0
_TAIL_KNOTS = np.linspace(1, 0, 33)[:-1] ** 2  # closest where the tail has most mass
_LEAST_MEAN = 1e-30  # in standard deviations: under this, a mean counts as certain


def floor_at_zero(forecasts: Forecasts, first_series: int = 0) -> Forecasts:
    """max(0, X) for the series from `first_series` on. What lies far above 0 stays as it is."""
    kind, a, b, start, stop, values = forecasts
    chosen = np.arange(kind.shape[1]) >= first_series
    normal = chosen & (kind == GAUSSIAN)
    zero = normal & (a <= -FAR * b)
    cut = normal & ~zero & (a < FAR * b)
    forecasts = forecasts._replace(
        kind=np.where(cut, FLOORED, kind), a=np.where(zero, 0.0, a), b=np.where(zero, 0.0, b)
    )
    curves = np.argwhere(chosen & (kind == CURVE))
    cells = tuple(curves.T)
    reaches_zero = values[(start[cells] + stop[cells]) // 2] < _DEEPEST * a[cells]
    changes = {
        (row, series): from_curve(_floor_curve(as_curve(pick(forecasts, row, series))))
        for row, series in curves[reaches_zero].tolist()
    }
    return replace(forecasts, changes)


def _floor_curve(curve: Curve) -> Curve:
    levels, values, lower_scale, upper_scale = curve
    if values[0] > 0:  # 0 lies in the exponential tail, which becomes straight pieces
        tail = values[0] * (1 - _TAIL_KNOTS)
        tail_levels = levels[0] * np.exp((tail - values[0]) / lower_scale)
        return Curve(np.append(tail_levels, levels), np.append(tail, values), 0.0, upper_scale)
    at_zero = curve_below(curve, 0.0) if values[0] < 0 else levels[0]
    if values[-1] < 0:
        at_zero = min(at_zero, math.nextafter(1.0, 0.0))
        return Curve(np.full(2, at_zero), np.zeros(2), 0.0, upper_scale)
    kept = values >= 0
    return Curve(np.append(at_zero, levels[kept]), np.append(0.0, values[kept]), 0.0, upper_scale)


def floored_gaussians(mean: np.ndarray, sigma: np.ndarray) -> Forecasts:
    """One row of max(0, X), with X normal of this sigma, and placed so that the means are these."""
    sigma = np.where(mean > _LEAST_MEAN * sigma, sigma, 0.0)
    cut = mean < FAR * sigma
    location = mean.copy()
    location[cut] = _locations(mean[cut], sigma[cut])
    kind, nowhere = np.where(cut, FLOORED, GAUSSIAN), np.zeros((1, mean.size), np.int64)
    return Forecasts(kind[None], location[None], sigma[None], nowhere, nowhere, np.empty(0))


@kernel
def _locations(mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    locations = np.empty(mean.size)
    for index in range(mean.size):
        locations[index] = floored_location(mean[index], sigma[index])
    return locations


# ---
# The forecast of X − k, for a sum of which the part k has been observed.


_FAR_TAIL = 1e-290  # about the least mass that float64 holds
_NEAR_TAIL = 1e-30
_MOST_PAST_NEAR_TAIL = 4096  # counts; a tail that is longer than this is very nearly geometric


def shifted(forecasts: Forecasts, observed: np.ndarray) -> Forecasts:
    """`observed` is reconciliation × series, and whole wherever the forecast is of a count."""
    kind, moved = forecasts.kind, observed != 0
    located = moved & ((kind == GAUSSIAN) | (kind == TABLE))
    changes = {}
    for row, series in np.argwhere(moved & ((kind == NBINOM) | (kind == CURVE))).tolist():
        cell = row, series
        a, b = forecasts.a[cell], forecasts.b[cell]
        if kind[cell] == NBINOM:
            changes[cell] = _shifted_nbinom(a, b, observed[cell])
        else:
            levels, quantiles = np.split(
                forecasts.values[forecasts.start[cell] : forecasts.stop[cell]], 2
            )
            values = np.concatenate([levels, quantiles - observed[cell]])
            changes[cell] = Forecast(CURVE, a, b, values)
    return replace(forecasts._replace(a=forecasts.a - np.where(located, observed, 0.0)), changes)


def counts_from_zero(forecasts: Forecasts) -> Forecasts:
    """max(0, X) for each table that a shift has moved below 0."""
    changes = {}
    for row, series in np.argwhere((forecasts.kind == TABLE) & (forecasts.a < 0)).tolist():
        cell = row, series
        pmf, decay = (
            forecasts.values[forecasts.start[cell] : forecasts.stop[cell]],
            forecasts.b[cell],
        )
        up_to_zero, above = np.split(pmf, [1 - int(forecasts.a[cell])])
        values = np.append(up_to_zero.sum(), above)
        changes[cell] = Forecast(TABLE, 0.0, decay if above.size else 0.0, values)
    return replace(forecasts, changes)


def _shifted_nbinom(mu: float, alpha: float, observed: float) -> Forecast:
    """As a table that reaches far into both tails, where conditioning may find its answer."""
    near = nbinom_bounds(mu, alpha, _NEAR_TAIL)[1]
    pmf = nbinom_tilted(mu, alpha, 0.0, _FAR_TAIL, -np.inf, near + _MOST_PAST_NEAR_TAIL).pmf
    last = pmf.first + pmf.values.size - 1
    is_cut = last == near + _MOST_PAST_NEAR_TAIL
    decay = mu * (1 + alpha * last) / ((1 + alpha * mu) * (last + 1)) if is_cut else 0.0
    return Forecast(TABLE, pmf.first - observed, decay, pmf.values)


# ---
# From normal scores z to values: each forecast's quantile at Φ(z).


# Φ is interpolated in a table, which is ten times as fast as erfc and within 3e-7 of it.
_WIDEST_SCORE, _STEPS = 6.0, 4096
_PHI = ndtr(np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, _STEPS + 1))
_TAIL = 1e-10  # of a pmf, which no score in the table reaches
# Small counts are found by comparing z with their steps, a few at a time, in SIMD lanes.
_STEPS_A_PASS = 8
_SMALL_COUNT, _MOSTLY = 48, 0.95  # that pays if this much of the mass lies under this count
_LONGEST_SMALL = 1024


class QuantileTables(NamedTuple):
    """The forecasts of one reconciliation, with a table for each count.

    A small count's table holds the scores at which it steps up. Another's holds its CDF, and
    has a guide.
    """

    forecasts: Forecasts
    row: int
    tables: PackedPmfs
    guide_pointer: np.ndarray
    guides: np.ndarray

    @classmethod
    def of(cls, forecasts: Forecasts, row: int) -> "QuantileTables":
        tables = _pmfs(forecasts, row)
        lengths, small = np.diff(tables.pointer), _are_small(tables)
        pointer = np.append(0, np.cumsum(np.where(small, 0, np.clip(lengths, 32, 4096))))
        guides = np.empty(pointer[-1], np.uint32)
        _to_cdfs(tables, pointer, guides)
        stepped = small.repeat(lengths)
        tables.values[stepped] = ndtri(tables.values[stepped])
        return cls(forecasts, int(row), tables, pointer, guides)

    def at(
        self, scores: np.ndarray, sign: float = 1.0, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The values at sign × `scores`, which is series × draw. A missing forecast gives 0."""
        out = np.empty(scores.shape) if out is None else out
        _fill(self, scores, sign, out)
        return out


@kernel
def _are_small(pmfs: PackedPmfs) -> np.ndarray:
    small = np.empty(pmfs.first.size, np.bool_)
    for series in range(small.size):
        pmf = take(pmfs, series).values
        mostly = pmf.size <= _SMALL_COUNT or pmf[:_SMALL_COUNT].sum() > _MOSTLY
        small[series] = mostly and pmf.size <= _LONGEST_SMALL
    return small


@kernel
def _pmfs(forecasts: Forecasts, row: int) -> PackedPmfs:
    pmfs = []
    for series in range(forecasts.kind.shape[1]):
        forecast = pick(forecasts, row, series)
        if forecast.kind in (NBINOM, TABLE):
            pmfs.append(tilted(forecast, 0.0, _TAIL, -np.inf, np.inf).pmf)
        else:
            pmfs.append(TruncatedPmf(0, np.empty(0)))
    return pack(pmfs)


@kernel
def _to_cdfs(pmfs: PackedPmfs, guide_pointer: np.ndarray, guides: np.ndarray) -> None:
    for series in range(pmfs.first.size):
        cdf = pmfs.values[pmfs.pointer[series] : pmfs.pointer[series + 1]]
        for index in range(1, cdf.size):
            cdf[index] += cdf[index - 1]
        if cdf.size:
            finish_cdf(cdf, guides[guide_pointer[series] : guide_pointer[series + 1]])


@inline_kernel
def _phi(score: float) -> float:
    place = min(max((score + _WIDEST_SCORE) * (_STEPS / (2 * _WIDEST_SCORE)), 0.0), _STEPS - 1.0)
    step = np.uint32(np.int32(place))
    return _PHI[step] + (place - step) * (_PHI[step + np.uint32(1)] - _PHI[step])


@kernel
def _fill(tables: QuantileTables, scores: np.ndarray, sign: float, out: np.ndarray) -> None:
    forecasts, row, (firsts, pointer, entries), guide_pointer, guides = tables
    n_draws = out.shape[1]
    for series in range(len(out)):
        kind = forecasts.kind[row, series]
        if kind == GAUSSIAN:
            mu, sigma = forecasts.a[row, series], sign * forecasts.b[row, series]
            for draw in range(n_draws):
                out[series, draw] = mu + sigma * scores[series, draw]
        elif kind == CURVE:
            shape = as_curve(pick(forecasts, row, series))
            for draw in range(n_draws):
                out[series, draw] = curve_quantile(shape, _phi(sign * scores[series, draw]))
        elif guide_pointer[series] < guide_pointer[series + 1]:
            cdf = InverseCdf(
                entries[pointer[series] : pointer[series + 1]],
                guides[guide_pointer[series] : guide_pointer[series + 1]],
            )
            for draw in range(n_draws):
                out[series, draw] = firsts[series] + invert(cdf, _phi(sign * scores[series, draw]))
        else:
            first, start, last = float(firsts[series]), pointer[series], pointer[series + 1] - 1
            for draw in range(n_draws):
                out[series, draw] = first
            while start < last:  # the last step is at infinity
                steps, n_beyond = _next_steps(entries, start, last), 0
                for draw in range(n_draws):
                    score, count = sign * scores[series, draw], out[series, draw]
                    for step in range(_STEPS_A_PASS):
                        count += 1.0 if score >= steps[step] else 0.0
                    out[series, draw] = count
                    n_beyond += score >= steps[-1]
                start = start + _STEPS_A_PASS if n_beyond else last


@inline_kernel
def _next_steps(entries: np.ndarray, start: int, last: int) -> tuple[float, ...]:
    """As a tuple, which stays in registers."""

    def at(step: int) -> float:
        return entries[np.uint64(min(start + step, last))]

    return at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)
