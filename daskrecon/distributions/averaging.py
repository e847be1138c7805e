"""Combining forecasts by the weighted mean, or the median, of their quantile functions.

Gaussians give a Gaussian, and counts give counts. Any other mix gives a curve. The weighted mean
of the members' means is kept in each case.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from daskrecon.distributions.continuous import Curve, curve_moments, curve_quantile
from daskrecon.distributions.forecasts import (
    CURVE,
    GAUSSIAN,
    MISSING,
    NBINOM,
    TABLE,
    Forecast,
    Forecasts,
    as_curve,
    moments,
    pick,
    pmf_of,
    support,
)
from daskrecon.runtime.jit import kernel

# A mix is evaluated at the levels that people ask for, and far into both tails.
_TAILS = ndtr(-np.linspace(2.4, 5.0, 14))
_LEVELS = np.unique([*_TAILS, 0.025, *np.arange(1, 100) / 100, 0.975, *(1 - _TAILS)])
_SCORES = ndtri(_LEVELS)
_LEAST_MASS = 1e-15  # a CDF near 1 resolves no less


def with_combined(
    forecasts: Forecasts,
    members: Sequence[Forecasts],
    weights: np.ndarray,
    points: np.ndarray,
    median: bool,
) -> Forecasts:
    """`forecasts`, with the members' combination wherever a member has a forecast.

    `weights` and `points` are member × row × series. A point says nothing of the spread, so it
    counts as a Gaussian with the mean σ of the members that have one.
    """
    cells = np.flatnonzero(np.any([member.kind != MISSING for member in members], axis=0))
    kind, a, b, start, stop = (
        np.array([member[field].flat[cells] for member in members]) for field in range(5)
    )
    offsets = np.cumsum([0, *(member.values.size for member in members)])[:-1, None]
    values = np.concatenate([member.values for member in members])
    stacked = Forecasts(kind, a, b, start + offsets, stop + offsets, values)
    weights, points = (array.reshape(len(members), -1)[:, cells] for array in (weights, points))
    mean, variance = (np.nan_to_num(moment) for moment in moments(stacked))
    if points.any():
        spread = np.where(points, 0.0, weights)
        total = sum(spread)
        sigma = sum(spread * np.sqrt(variance)) / np.where(total > 0, total, 1.0)
        stacked = stacked._replace(b=np.where(points, sigma, b))

    found = _combine(
        stacked, np.ascontiguousarray(weights), np.asarray(sum(weights * mean)), median
    )
    fields = [field.copy() for field in forecasts[:-1]]
    for field, own, offset in zip(fields, found, (0, 0, 0, 1, 1), strict=False):
        field.flat[cells] = own[0] + offset * forecasts.values.size
    return Forecasts._make([*fields, np.concatenate([forecasts.values, found.values])])


@kernel
def _combine(members: Forecasts, weights: np.ndarray, mean: np.ndarray, median: bool) -> Forecasts:
    """From member × cell to 1 × cell."""
    shape = 1, mean.size
    kind, start, stop = (
        np.empty(shape, np.int64),
        np.empty(shape, np.int64),
        np.empty(shape, np.int64),
    )
    a, b, size = np.empty(shape), np.empty(shape), 0
    parts = []
    for cell in range(mean.size):
        present = np.flatnonzero(members.kind[:, cell] != MISSING)
        forecasts = [pick(members, int(member), cell) for member in present]
        one = _combined(forecasts, weights[present, cell], mean[cell], median)
        kind[0, cell], a[0, cell], b[0, cell] = one.kind, one.a, one.b
        start[0, cell], stop[0, cell] = size, size + one.values.size
        size += one.values.size
        parts.append(one.values)
    values = np.empty(size)
    for cell in range(mean.size):
        for index in range(parts[cell].size):
            values[start[0, cell] + index] = parts[cell][index]
    return Forecasts(kind, a, b, start, stop, values)


@kernel
def _combined(members: list[Forecast], weights: np.ndarray, mean: float, median: bool) -> Forecast:
    first, counts, gaussians, same_levels = members[0], True, True, True
    if len(members) == 1:
        return first
    knots = first.values.size // 2
    a, b = np.empty(len(members)), np.empty(len(members))
    for index, member in enumerate(members):
        a[index], b[index] = member.a, member.b
        counts &= member.kind in (NBINOM, TABLE)
        # The median of Gaussians is one only if their quantile functions never cross.
        gaussians &= member.kind == GAUSSIAN and (member.b == first.b or not median)
        same_levels &= member.kind == CURVE and member.values.size == first.values.size
        for knot in range(knots if same_levels else 0):
            same_levels &= member.values[knot] == first.values[knot]
    if counts:
        return _of_counts(members, weights, median)
    if not (gaussians or same_levels):
        return _on_levels(members, weights, mean, median)
    pooled = _pool(a, weights, median), _pool(b, weights, median)
    values = first.values.copy()
    for knot in range(knots, values.size):
        for index, member in enumerate(members):
            a[index] = member.values[knot]
        values[knot] = _pool(a, weights, median)
    return Forecast(first.kind, pooled[0], pooled[1], values)


@kernel
def _pool(values: np.ndarray, weights: np.ndarray, median: bool) -> float:
    """Equal values give that value exactly, and no value's rise can lower the result."""
    total, lowest, highest = 0.0, np.inf, -np.inf
    for index in range(values.size):
        value, weight = values[index], weights[index]
        if median:
            rank = 0
            for other in range(values.size):
                rank += values[other] < value or (values[other] == value and other < index)
            weight = ((rank == values.size // 2) + (rank == (values.size - 1) // 2)) / 2
        total += weight * value
        lowest, highest = min(lowest, value), max(highest, value)
    return min(max(total, lowest), highest)


@kernel
def _of_counts(members: list[Forecast], weights: np.ndarray, median: bool) -> Forecast:
    """Walk up all the CDFs together. Each step's value is shared between the two nearest counts."""
    pmfs = [pmf_of(member) for member in members]
    at, last, left = np.empty(len(pmfs)), np.empty(len(pmfs)), np.empty(len(pmfs))
    unbounded = False
    for index, (first, values) in enumerate(pmfs):
        at[index], last[index], left[index] = first, first + values.size - 1, values[0]
        unbounded |= support(members[index])[1] == np.inf
    lowest = math.floor(_pool(at, weights, median))
    pmf = np.zeros(math.floor(_pool(last, weights, median)) - lowest + 2)
    while True:
        mass, member = np.inf, 0
        for index in range(left.size):
            if left[index] < mass:
                mass, member = left[index], index
        value = _pool(at, weights, median) - lowest
        below = math.floor(value + 1e-9)
        share = value - below if value - below > 1e-9 else 0.0
        pmf[below] += mass * (1 - share)
        pmf[below + 1] += mass * share
        if at[member] == last[member]:
            break
        for index in range(left.size):
            left[index] -= mass
        at[member] += 1
        left[member] = pmfs[member].values[int(at[member]) - pmfs[member].first]
    start, stop = 0, pmf.size
    while pmf[start] == 0:
        start += 1
    while pmf[stop - 1] < _LEAST_MASS:
        stop -= 1
    # Past what float64 resolves the tail goes on geometrically, so that no count is ruled out.
    decay = 0.5 if unbounded and pmf[stop - 1] < 1e-12 else 0.0
    return Forecast(TABLE, float(lowest + start), decay, pmf[start:stop])


@kernel
def _on_levels(members: list[Forecast], weights: np.ndarray, mean: float, median: bool) -> Forecast:
    size = _LEVELS.size
    quantiles, knots = np.empty((size, len(members))), np.empty(2 * size)
    for index, member in enumerate(members):
        if member.kind == GAUSSIAN:
            for knot in range(size):
                quantiles[knot, index] = member.a + member.b * _SCORES[knot]
        elif member.kind == CURVE:
            for knot in range(size):
                quantiles[knot, index] = curve_quantile(as_curve(member), _LEVELS[knot])
        else:
            (first, pmf), count = pmf_of(member), 0
            reached = pmf[0]
            for knot in range(size):
                while reached < _LEVELS[knot] and count + 1 < pmf.size:
                    count += 1
                    reached += pmf[count]
                quantiles[knot, index] = first + count
    levels, values = knots[:size], knots[size:]
    for knot in range(size):
        levels[knot], values[knot] = _LEVELS[knot], _pool(quantiles[knot], weights, median)
    width = math.log(_LEVELS[1] / _LEVELS[0])
    lower, upper = (values[1] - values[0]) / width, (values[-1] - values[-2]) / width

    # Straight pieces miss the mean a little. Stretching from the lowest value keeps a floor.
    lowest, found = values[0], curve_moments(Curve(levels, values, lower, upper))[0]
    if not median and min(found, mean) > lowest:
        stretch = (mean - lowest) / (found - lowest)
        for knot in range(size):
            values[knot] = lowest + stretch * (values[knot] - lowest)
        lower, upper = stretch * lower, stretch * upper
    return Forecast(CURVE, lower, upper, knots)
