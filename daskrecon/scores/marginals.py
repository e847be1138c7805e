"""Reducing one series' distribution to the few numbers that are kept of it.

A method hands over a pmf, a Gaussian, a base forecast or draws. For the actual y, PIT is
P(X < y) + P(X = y) / 2, and AT_ACTUAL is P(X = y).
"""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.continuous import (
    LEVEL_SLACK,
    SAME_VALUE,
    curve_below,
    curve_crps,
    curve_moments,
    curve_quantile,
    floored_crps,
    floored_moments,
    gaussian_crps,
)
from daskrecon.distributions.counts import TruncatedPmf, total
from daskrecon.distributions.forecasts import (
    CURVE,
    FLOORED,
    GAUSSIAN,
    MISSING,
    NBINOM,
    TABLE,
    Forecast,
    as_curve,
    cumulants,
    pmf_of,
)
from daskrecon.runtime.jit import kernel, vector_kernel

MEAN, VARIANCE, CRPS, PIT, AT_ACTUAL, QUANTILES = range(6)  # the last axis of `summary`

_LEAST_ATOM = 1e-9  # a smaller jump in a curve's CDF is rounding


class Marginals(NamedTuple):
    """The quantile levels to record, and arrays over reconciliation × series."""

    levels: np.ndarray  # ascending
    normal_quantiles: np.ndarray  # at those levels
    actual: np.ndarray
    summary: np.ndarray  # × the numbers named above, ending with each quantile
    pmf: np.ndarray  # × count; empty unless the pmfs are to be kept


@kernel
def record_pmf(marginals: Marginals, row: int, series: int, pmf: TruncatedPmf) -> None:
    """`pmf` need not be normalised."""
    first, values = pmf
    out, levels = marginals.summary[row, series], marginals.levels
    mass = total(values)
    out[MEAN], out[VARIANCE] = _moments(values, mass)
    out[MEAN] += first

    # CRPS is ∫ (F(x) − [x ≥ y])² dx, and F is flat from one count to the next.
    actual = marginals.actual[row, series] - first
    score = max(-actual, 0.0) + max(actual - (values.size - 1), 0.0)
    scale, so_far, level = 1 / mass, 0.0, 0
    for index in range(values.size - 1):
        so_far += values[index]
        cdf = so_far * scale
        while level < levels.size and cdf >= levels[level] - LEVEL_SLACK:
            out[QUANTILES + level] = first + index
            level += 1
        before = min(max(actual - index, 0.0), 1.0)
        score += before * cdf * cdf + (1 - before) * (1 - cdf) ** 2
    for rest in range(level, levels.size):
        out[QUANTILES + rest] = first + values.size - 1
    if math.isnan(actual):
        out[CRPS] = out[PIT] = out[AT_ACTUAL] = np.nan
    else:
        n_below = int(min(max(np.ceil(actual), 0.0), values.size))
        at_actual = values[n_below] * scale if n_below == actual and n_below < values.size else 0.0
        out[CRPS], out[AT_ACTUAL] = score, at_actual
        out[PIT] = min(total(values[:n_below]) * scale + at_actual / 2, 1.0)

    kept = marginals.pmf
    for count in range(kept.shape[2]):
        inside = 0 <= count - first < values.size
        kept[row, series, count] = values[count - first] * scale if inside else 0.0


@vector_kernel
def _moments(values: np.ndarray, mass: float) -> tuple[float, float]:
    mean = variance = 0.0
    for index in range(values.size):
        mean += values[index] * np.int32(index)
    mean /= mass
    for index in range(values.size):
        variance += values[index] * (np.int32(index) - mean) ** 2
    return mean, variance / mass


@kernel
def record_gaussians(
    marginals: Marginals, row: int, mean: np.ndarray, variance: np.ndarray
) -> None:
    for series in range(mean.size):
        _record_gaussian(marginals, row, series, mean[series], math.sqrt(variance[series]))


@kernel
def _record_gaussian(marginals: Marginals, row: int, series: int, mu: float, sigma: float) -> None:
    out = marginals.summary[row, series]
    out[MEAN], out[VARIANCE] = mu, sigma * sigma
    actual = marginals.actual[row, series]
    out[CRPS] = gaussian_crps(mu, sigma, actual)
    if sigma == 0 and abs(actual - mu) <= SAME_VALUE * abs(mu):
        out[PIT], out[AT_ACTUAL] = 0.5, 1.0
    else:
        out[PIT] = math.erfc((mu - actual) / (sigma * math.sqrt(2))) / 2
        out[AT_ACTUAL] = np.nan if math.isnan(out[PIT]) else 0.0
    for level in range(marginals.levels.size):
        out[QUANTILES + level] = mu + sigma * marginals.normal_quantiles[level]


def record_forecast(marginals: Marginals, row: int, series: int, forecast: Forecast) -> None:
    # Counts and the rest have a kernel each, so that a job compiles only what it has.
    record = record_count if forecast.kind in (NBINOM, TABLE) else record_continuous
    record(marginals, row, series, forecast)


@kernel
def record_count(marginals: Marginals, row: int, series: int, forecast: Forecast) -> None:
    record_pmf(marginals, row, series, pmf_of(forecast))
    out = marginals.summary[row, series]
    _, out[MEAN], out[VARIANCE] = cumulants(forecast, 0.0)


@kernel
def record_continuous(marginals: Marginals, row: int, series: int, forecast: Forecast) -> None:
    out = marginals.summary[row, series]
    if forecast.kind == GAUSSIAN:
        _record_gaussian(marginals, row, series, forecast.a, forecast.b)
    elif forecast.kind == FLOORED:
        mu, sigma, actual = forecast.a, forecast.b, marginals.actual[row, series]
        _record_gaussian(marginals, row, series, mu, sigma)
        out[MEAN], out[VARIANCE] = floored_moments(mu, sigma)
        out[CRPS] = floored_crps(mu, sigma, actual)
        if actual <= 0:
            out[AT_ACTUAL] = out[PIT] if actual == 0 else 0.0
            out[PIT] = out[AT_ACTUAL] / 2
        for level in range(QUANTILES, out.size):
            out[level] = max(out[level], 0.0)
    elif forecast.kind == CURVE:
        shape, actual = as_curve(forecast), marginals.actual[row, series]
        out[MEAN], out[VARIANCE] = curve_moments(shape)
        out[CRPS] = curve_crps(shape, actual)
        below = curve_below(shape, actual)
        jump = curve_below(shape, np.nextafter(actual, np.inf)) - below
        out[AT_ACTUAL] = 0.0 if jump < _LEAST_ATOM else jump
        out[PIT] = below + out[AT_ACTUAL] / 2
        for level in range(marginals.levels.size):
            out[QUANTILES + level] = curve_quantile(shape, marginals.levels[level])
    elif forecast.kind != MISSING:
        raise ValueError("this kernel has no case for this kind of forecast")


def histogram(counts: np.ndarray) -> TruncatedPmf:
    first, last = int(counts.min()), int(counts.max())
    times = np.zeros(last - first + 1, np.int64)
    _count(np.ascontiguousarray(counts, np.float64), first, times)
    return TruncatedPmf(first, times / counts.size)


@kernel
def _count(counts: np.ndarray, first: int, times: np.ndarray) -> None:
    for index in range(counts.size):
        times[np.uint64(int(counts[index]) - first)] += 1


def record_sample(
    marginals: Marginals, row: int, series: int, draws: np.ndarray, counts: bool
) -> None:
    """The empirical distribution of equally weighted draws."""
    if counts:
        record_pmf(marginals, row, series, histogram(draws))
    else:
        _record_sorted(marginals, int(row), int(series), np.sort(draws).astype(float, copy=False))


@kernel
def _record_sorted(marginals: Marginals, row: int, series: int, ordered: np.ndarray) -> None:
    out, actual, size = marginals.summary[row, series], marginals.actual[row, series], ordered.size
    median = ordered[size // 2]  # sums about it keep a constant exact, and lose few digits
    shift = squares = half_spread = distance = 0.0
    below = through = 0
    for index in range(size):
        value = ordered[index]
        centred = value - median
        shift += centred
        squares += centred * centred
        half_spread += centred * (2.0 * index + 1 - size)
        distance += abs(value - actual)
        below += value < actual
        through += value <= actual
    out[MEAN], out[VARIANCE] = median + shift / size, max(squares / size - (shift / size) ** 2, 0.0)
    out[CRPS] = distance / size - half_spread / size**2
    if not math.isnan(actual):
        out[PIT], out[AT_ACTUAL] = (below + through) / (2 * size), (through - below) / size
    for level in range(marginals.levels.size):
        rank = math.ceil((marginals.levels[level] - LEVEL_SLACK) * size) - 1
        out[QUANTILES + level] = ordered[max(rank, 0)]
