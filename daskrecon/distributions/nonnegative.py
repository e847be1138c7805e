"""Forecasts with a floor at 0: the probability that lay below 0 is put on 0."""

import math

import numpy as np

from daskrecon.distributions import floored
from daskrecon.distributions.curve import Curve, below
from daskrecon.distributions.families.quantiles import from_curve
from daskrecon.distributions.forecasts import (
    CURVE,
    FLOORED,
    GAUSSIAN,
    Forecasts,
    as_curve,
    pick,
    replace,
)
from daskrecon.runtime.jit import kernel

# How far a lower tail is followed, in its own scales. No random level is as low as its end.
_DEEPEST = 40.0
_TAIL_KNOTS = np.linspace(1, 0, 33)[:-1] ** 2  # closest where the tail has most mass
_LEAST_MEAN = 1e-30  # in standard deviations: under this, a mean counts as certain


def floor_at_zero(forecasts: Forecasts, first_series: int = 0) -> Forecasts:
    """max(0, X) for the series from `first_series` on. What lies far above 0 stays as it is."""
    kind, a, b, start, stop, values = forecasts
    chosen = np.arange(kind.shape[1]) >= first_series
    normal = chosen & (kind == GAUSSIAN)
    zero = normal & (a <= -floored.FAR * b)
    cut = normal & ~zero & (a < floored.FAR * b)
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
    at_zero = below(curve, 0.0) if values[0] < 0 else levels[0]
    if values[-1] < 0:
        at_zero = min(at_zero, math.nextafter(1.0, 0.0))
        return Curve(np.full(2, at_zero), np.zeros(2), 0.0, upper_scale)
    kept = values >= 0
    return Curve(np.append(at_zero, levels[kept]), np.append(0.0, values[kept]), 0.0, upper_scale)


def floored_gaussians(mean: np.ndarray, sigma: np.ndarray) -> Forecasts:
    """One row of max(0, X), with X normal of this sigma, and placed so that the means are these."""
    sigma = np.where(mean > _LEAST_MEAN * sigma, sigma, 0.0)
    cut = mean < floored.FAR * sigma
    location = mean.copy()
    location[cut] = _locations(mean[cut], sigma[cut])
    kind, nowhere = np.where(cut, FLOORED, GAUSSIAN), np.zeros((1, mean.size), np.int64)
    return Forecasts(kind[None], location[None], sigma[None], nowhere, nowhere, np.empty(0))


@kernel
def _locations(mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    locations = np.empty(mean.size)
    for index in range(mean.size):
        locations[index] = floored.location(mean[index], sigma[index])
    return locations
