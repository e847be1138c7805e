"""The log densities that the chains look up, tabulated where a chain is likely to go.

An upper that is certain, or has holes, would wall the chains in. They therefore follow a softened
density q(k) = maxⱼ p(j) · exp(−slope · |k − j|), which is never under p. Keeping a state with
probability p / q then gives exactly the reconciled distribution.
"""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.forecasts import (
    MISSING,
    TABLE,
    Forecasts,
    cumulants,
    log_density,
    pick,
    pmf_of,
    support,
)
from daskrecon.distributions.truncated_pmf import PackedPmfs, TruncatedPmf, pack
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.runtime.jit import kernel

_SIGMAS = 7
_HALF_WIDTH = 2048  # of a table at most. Counts outside it are worked out as they come.


class Target(NamedTuple):
    """Tables end to end. The count k of a series lies at the place k + `shift`."""

    pointer: np.ndarray
    shift: np.ndarray
    log_p: np.ndarray  # less `peak`
    log_q: np.ndarray
    peak: np.ndarray  # each table's largest log density; −inf if the series can take no value
    low: np.ndarray  # the least count that each series can reach


def tabulate(nesting: Nesting, forecasts: Forecasts, row: int) -> Target:
    centre, sigma, low, high = _extents(forecasts, row)
    bottoms, hierarchy = slice(nesting.n_uppers, None), nesting.hierarchy
    low, high = hierarchy.aggregate(low[bottoms]), hierarchy.aggregate(high[bottoms])
    half = np.minimum(np.ceil(_SIGMAS * sigma) + 8, _HALF_WIDTH)
    centre = np.clip(np.rint(centre), low, high)
    first = np.maximum(centre - half, low).astype(np.int64)
    widths = np.minimum(centre + half, high).astype(np.int64) - first + 1
    pointer = np.concatenate([[0], np.cumsum(widths)])
    (log_p, log_q), peak = np.zeros((2, pointer[-1])), np.zeros(nesting.n_series)
    target = Target(pointer, pointer[:-1] - first, log_p, log_q, peak, low.astype(np.int64))
    _fill(target, forecasts, row)
    return target


@kernel
def _extents(forecasts: Forecasts, row: int) -> np.ndarray:
    """Each series' centre, standard deviation, and least and greatest value."""
    found = np.zeros((4, forecasts.kind.shape[1]))
    for series in range(found.shape[1]):
        forecast = pick(forecasts, row, series)
        if forecast.kind == MISSING:
            continue
        _, centre, variance = cumulants(forecast, 0.0)
        if forecast.kind == TABLE:  # its mean may lie in a hole
            mode = 0
            for index in range(forecast.values.size):
                mode = index if forecast.values[index] > forecast.values[mode] else mode
            centre = forecast.a + mode
        found[0, series], found[1, series] = centre, math.sqrt(variance)
        found[2, series], found[3, series] = support(forecast)
    return found


@kernel
def _fill(target: Target, forecasts: Forecasts, row: int) -> None:
    for series in range(target.peak.size):
        forecast, peak = pick(forecasts, row, series), -np.inf
        if forecast.kind == MISSING:
            continue
        start, stop = target.pointer[series], target.pointer[series + 1]
        for place in range(start, stop):
            target.log_p[place] = log_density(forecast, float(place - target.shift[series]))
            peak = max(peak, target.log_p[place])
        for place in range(start, stop):
            target.log_p[place] -= peak
            target.log_q[place] = target.log_p[place]
        target.peak[series] = peak


@kernel
def soften(target: Target, n_uppers: int, slope: float) -> None:
    log_p, log_q = target.log_p, target.log_q
    for upper in range(n_uppers):
        start, stop = target.pointer[upper], target.pointer[upper + 1]
        log_q[start] = log_p[start]
        for place in range(start + 1, stop):
            log_q[place] = max(log_p[place], log_q[place - 1] - slope)
        for place in range(stop - 2, start - 1, -1):
            log_q[place] = max(log_q[place], log_q[place + 1] - slope)


@kernel
def off_table(
    target: Target, forecasts: Forecasts, row: int, series: int, place: int, slope: float
) -> float:
    """log q at a place outside the series' table. With an infinite slope, that is log p."""
    count = float(place - target.shift[series])
    log_p = log_density(pick(forecasts, row, series), count) - target.peak[series]
    edge = min(max(place, target.pointer[series]), target.pointer[series + 1] - 1)
    return max(log_p, target.log_q[edge] - slope * abs(place - edge))


@kernel
def bottom_cdfs(forecasts: Forecasts, row: int, n_uppers: int) -> PackedPmfs:
    """The running sums of each bottom's base pmf."""
    cdfs = []  # with a comprehension here, Numba drops the writes below as dead code
    for series in range(n_uppers, forecasts.kind.shape[1]):
        first, values = pmf_of(pick(forecasts, row, series))
        for index in range(1, values.size):
            values[index] += values[index - 1]
        cdfs.append(TruncatedPmf(first, values))
    return pack(cdfs)
