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
_MOST_PASSES, _MOSTLY = 8, 0.95  # that pays if so many passes reach this much of the mass
_NEARLY_ALL = 0.999  # of the mass; the steps end there, so that they stay in the cache


class QuantileTables(NamedTuple):
    """The forecasts of one reconciliation, with a CDF and a guide table for each count."""

    forecasts: Forecasts
    row: int
    cdfs: PackedPmfs
    guide_pointer: np.ndarray
    guides: np.ndarray
    step_pointer: np.ndarray
    steps: np.ndarray  # pass × the scores at which a small count steps up

    @classmethod
    def of(cls, forecasts: Forecasts, row: int) -> "QuantileTables":
        cdfs = _pmfs(forecasts, row)
        lengths, passes = np.diff(cdfs.pointer), _accumulate(cdfs)
        sizes = np.where((passes > 0) | (lengths == 0), 1, np.clip(lengths, 32, 4096))
        guide_pointer, step_pointer = (np.append(0, np.cumsum(n)) for n in (sizes, passes))
        guides, steps = np.empty(sizes.sum(), np.uint32), np.empty((passes.sum(), _STEPS_A_PASS))
        tables = cls(forecasts, int(row), cdfs, guide_pointer, guides, step_pointer, steps)
        _finish(tables)
        return tables._replace(steps=ndtri(steps).astype(np.float32))

    def at(
        self, scores: np.ndarray, sign: float = 1.0, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The values at sign × `scores`, which is series × draw. A missing forecast gives 0."""
        out = np.empty(scores.shape) if out is None else out
        _search(self, _compare(self, scores, sign, out), scores, sign, out)
        return out


@kernel
def _pmfs(forecasts: Forecasts, row: int) -> PackedPmfs:
    pmfs = []
    for series in range(forecasts.kind.shape[1]):
        forecast = pick(forecasts, row, series)
        if forecast.kind in (NBINOM, TABLE):
            first, values = tilted(forecast, 0.0, _TAIL, -np.inf, np.inf).pmf
            pmfs.append(TruncatedPmf(first, values.copy()))  # as a view it would hold far more
        else:
            pmfs.append(TruncatedPmf(0, np.empty(0)))
    return pack(pmfs)


@kernel
def _accumulate(pmfs: PackedPmfs) -> np.ndarray:
    """Turn the pmfs into running sums, and give each one's passes: none if it is not small."""
    passes = np.zeros(pmfs.first.size, np.int64)
    for series in range(passes.size):
        cdf, n_steps = pmfs.values[pmfs.pointer[series] : pmfs.pointer[series + 1]], 1
        for index in range(1, cdf.size):
            n_steps += cdf[index - 1] < _NEARLY_ALL
            cdf[index] += cdf[index - 1]
        if cdf.size and cdf[min(cdf.size, _MOST_PASSES * _STEPS_A_PASS) - 1] > _MOSTLY:
            passes[series] = min(-(-n_steps // _STEPS_A_PASS), _MOST_PASSES)
    return passes


@kernel
def _finish(tables: QuantileTables) -> None:
    """Fill the guides, and the steps with their levels."""
    _, _, (_, pointer, entries), guide_pointer, guides, step_pointer, steps = tables
    for series in range(pointer.size - 1):
        cdf = entries[pointer[series] : pointer[series + 1]]
        if cdf.size:
            finish_cdf(cdf, guides[guide_pointer[series] : guide_pointer[series + 1]])
        levels = steps[step_pointer[series] : step_pointer[series + 1]].reshape(-1)
        for step in range(levels.size):
            levels[step] = cdf[min(step, cdf.size - 1)]


@inline_kernel
def _phi(score: float) -> float:
    place = min(max((score + _WIDEST_SCORE) * (_STEPS / (2 * _WIDEST_SCORE)), 0.0), _STEPS - 1.0)
    step = np.uint32(np.int32(place))
    return _PHI[step] + (place - step) * (_PHI[step + np.uint32(1)] - _PHI[step])


@inline_kernel
def _in_registers(steps: np.ndarray, at: int) -> tuple[float, ...]:
    """A loop that reads its steps from an array is not vectorised."""
    first_half = steps[at, 0], steps[at, 1], steps[at, 2], steps[at, 3]
    return first_half + (steps[at, 4], steps[at, 5], steps[at, 6], steps[at, 7])  # noqa: RUF005


@kernel
def _compare(
    tables: QuantileTables, scores: np.ndarray, sign: float, out: np.ndarray
) -> np.ndarray:
    """Fill in Gaussians and small counts. Return the score from which each series is left open."""
    forecasts, row, (firsts, _, _), _, _, step_pointer, steps = tables
    n_draws, open_from = out.shape[1], np.empty(len(out))
    real = out.dtype.type
    for series in range(len(out)):
        is_normal = forecasts.kind[row, series] == GAUSSIAN
        start = real(forecasts.a[row, series] if is_normal else firsts[series])
        slope = real(sign * forecasts.b[row, series] if is_normal else 0.0)
        for draw in range(n_draws):
            out[series, draw] = start + slope * scores[series, draw]
        open_from[series] = np.inf if is_normal else -np.inf
        for at in range(np.uint64(step_pointer[series]), np.uint64(step_pointer[series + 1])):
            ends, n_beyond = _in_registers(steps, at), np.int32(0)
            for draw in range(n_draws):
                score, count = real(sign) * scores[series, draw], out[series, draw]
                for end in ends:
                    count = count + real(1) if score >= end else count
                out[series, draw] = count
                n_beyond = np.int32(n_beyond + (score >= ends[-1]))
            open_from[series] = ends[-1] if n_beyond else np.inf
            if not n_beyond:
                break
    return open_from


@kernel
def _search(
    tables: QuantileTables, open_from: np.ndarray, scores: np.ndarray, sign: float, out: np.ndarray
) -> None:
    forecasts, row, (firsts, pointer, entries), guide_pointer, guides, _, _ = tables
    n_draws = out.shape[1]
    for series in np.nonzero(open_from < np.inf)[0]:
        if forecasts.kind[row, series] == CURVE:
            shape = as_curve(pick(forecasts, row, series))  # type: ignore[arg-type]
            for draw in range(n_draws):
                out[series, draw] = curve_quantile(shape, _phi(sign * scores[series, draw]))
        elif pointer[series] < pointer[series + 1]:
            cdf = InverseCdf(
                entries[pointer[series] : pointer[series + 1]],
                guides[guide_pointer[series] : guide_pointer[series + 1]],
            )
            for draw in range(n_draws):
                score = sign * scores[series, draw]
                if score >= open_from[series]:
                    out[series, draw] = firsts[series] + invert(cdf, _phi(score))
