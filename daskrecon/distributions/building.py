"""Building a block's forecasts from its cells, with any combination of models among them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from daskrecon.distributions.continuous import Curve, curve_moments, curve_quantile
from daskrecon.distributions.families import FAMILIES, to_table
from daskrecon.distributions.family import Cells
from daskrecon.distributions.forecasts import (
    CURVE,
    GAUSSIAN,
    MISSING,
    NBINOM,
    TABLE,
    Forecast,
    Forecasts,
    as_curve,
    is_count,
    moments,
    pick,
    pmf_of,
    replace,
    support,
)
from daskrecon.hierarchy import Hierarchy
from daskrecon.runtime.jit import kernel

_ROUNDED_TAIL = 70  # scales of a lower tail to tabulate: under 1e-30 lies beyond


def build(given: Mapping[str, Cells], n_rows: int, counts: np.ndarray) -> Forecasts:
    """Build a block's forecasts. `counts` says which series' samples or quantiles are counts."""
    own = {name: cells for name, cells in given.items() if name in FAMILIES}
    return _with_members(_build(own, n_rows, counts), given, counts, smoothed=0)


def _with_members(
    forecasts: Forecasts, given: Mapping[str, Cells], counts: np.ndarray, smoothed: int
) -> Forecasts:
    """Add the combination of any members' forecasts, whose first `smoothed` series are smoothed."""
    by_model: dict[str, dict[str, Cells]] = {}
    for key, cells in given.items():
        if key not in FAMILIES and cells.index.size:
            family, rule, model = key.split(" ", 2)
            by_model.setdefault(model, {})[family] = cells
    if not by_model:
        return forecasts

    members, shape = [], (len(by_model), *forecasts.kind.shape)
    weights, points = np.zeros(shape), np.zeros(shape, bool)
    for member, (_, own) in enumerate(sorted(by_model.items())):
        members.append(_smooth(_build(own, shape[1], counts), own, smoothed))
        for family, cells in own.items():
            weights[member].flat[cells.index] = cells.scalars["weight"]
            points[member].flat[cells.index] = family == "point"
    return _with_combined(forecasts, members, weights, points, rule == "median")


def _build(given: Mapping[str, Cells], n_rows: int, counts: np.ndarray) -> Forecasts:
    size = n_rows * counts.size
    kind, start, stop = (np.zeros(size, np.int64) for _ in range(3))
    a, b = np.zeros(size), np.zeros(size)
    values = [np.empty(0)]
    for name, cells in given.items():
        if not cells.index.size:
            continue
        built = FAMILIES[name].build(cells, counts[cells.index % counts.size])
        lengths = np.broadcast_to(built.lengths, cells.index.shape)
        kind[cells.index], a[cells.index], b[cells.index] = built.kind, built.a, built.b
        stop[cells.index] = sum(part.size for part in values) + np.cumsum(lengths)
        start[cells.index] = stop[cells.index] - lengths
        values.append(built.values)
    fields = [field.reshape(n_rows, counts.size) for field in (kind, a, b, start, stop)]
    return Forecasts._make([*fields, np.concatenate(values)])


def smooth_uppers(
    forecasts: Forecasts, given: Mapping[str, Cells], hierarchy: Hierarchy, counts: np.ndarray
) -> Forecasts:
    """The forecasts with each upper smoothed, so that conditioning has a density to weight by."""
    n_uppers = len(hierarchy.uppers)
    forecasts = _smooth(forecasts, given, n_uppers)
    if any(name not in FAMILIES and FAMILIES[name].smooth for name in given):
        forecasts = _with_members(forecasts, given, counts, n_uppers)
    return _round_uppers(forecasts, hierarchy)


def _smooth(forecasts: Forecasts, given: Mapping[str, Cells], n_uppers: int) -> Forecasts:
    changes = {}
    for name, cells in given.items():
        smooth = FAMILIES[name].smooth
        if smooth is None or name not in FAMILIES:
            continue
        rows, series = np.divmod(cells.index, forecasts.kind.shape[1])
        for cell in np.flatnonzero(series < n_uppers):
            place = int(rows[cell]), int(series[cell])
            count = bool(is_count(forecasts.kind[place]))
            if smoothed := smooth(cells, int(cell), count):
                changes[place] = smoothed
    return replace(forecasts, changes)


def _round_uppers(forecasts: Forecasts, hierarchy: Hierarchy) -> Forecasts:
    """Round each continuous upper that lies over count bottoms to the nearest integer."""
    n_uppers = len(hierarchy.uppers)
    curves = forecasts.kind[:, :n_uppers] == CURVE
    if not curves.any():
        return forecasts
    continuous = ~is_count(forecasts.kind[:, n_uppers:])
    continuous_below = hierarchy._count_members(continuous)[:, :n_uppers]
    changes = {}
    for row, upper in np.argwhere(curves & (continuous_below == 0)).tolist():
        curve = as_curve(pick(forecasts, row, upper))
        floor = np.floor(curve.values[0] - _ROUNDED_TAIL * curve.lower_scale)
        changes[row, upper] = to_table(curve, floor)
    return replace(forecasts, changes)


# ---
# Combining forecasts by the weighted mean, or the median, of their quantile functions.
#
# Gaussians give a Gaussian, and counts give counts. Any other mix gives a curve. The weighted mean
# of the members' means is kept in each case.


# A mix is evaluated at the levels that people ask for, and far into both tails.
_TAILS = ndtr(-np.linspace(2.4, 5.0, 14))
_LEVELS = np.unique([*_TAILS, 0.025, *np.arange(1, 100) / 100, 0.975, *(1 - _TAILS)])
_SCORES = ndtri(_LEVELS)
_LEAST_MASS = 1e-15  # a CDF near 1 resolves no less


def _with_combined(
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
