"""A batch of base forecasts in flat arrays, and the one place that tells their kinds apart."""

import numpy as np

from daskrecon.distributions.continuous import (
    SAME_VALUE,
    Curve,
    curve_log_density,
    curve_moments,
    curve_quantile,
    floored_moments,
    gaussian_bounds,
    gaussian_cumulants,
    gaussian_log_density,
    gaussian_tilted,
)
from daskrecon.distributions.counts import (
    NEGLIGIBLE,
    Tilted,
    TruncatedPmf,
    nbinom_bounds,
    nbinom_cumulants,
    nbinom_log_pmf,
    nbinom_tilted,
    table_cumulants,
    table_highest,
    table_log_pmf,
    table_tilted,
)
from daskrecon.distributions.kinds import CURVE as CURVE
from daskrecon.distributions.kinds import FLOORED as FLOORED
from daskrecon.distributions.kinds import GAUSSIAN as GAUSSIAN
from daskrecon.distributions.kinds import MISSING as MISSING
from daskrecon.distributions.kinds import NBINOM as NBINOM
from daskrecon.distributions.kinds import TABLE as TABLE
from daskrecon.distributions.kinds import Forecast as Forecast
from daskrecon.distributions.kinds import Forecasts as Forecasts
from daskrecon.distributions.kinds import is_count as is_count
from daskrecon.distributions.kinds import replace as replace
from daskrecon.distributions.random import Key, fill_counts, fill_normal, uniform
from daskrecon.runtime.jit import inline_kernel, kernel

_WRONG_KIND = "this kernel has no case for this kind of forecast"


@inline_kernel
def pick(forecasts: Forecasts, row: int, series: int) -> Forecast:
    values = forecasts.values[forecasts.start[row, series] : forecasts.stop[row, series]]
    kind, a, b = forecasts.kind[row, series], forecasts.a[row, series], forecasts.b[row, series]
    return Forecast(kind, a, b, values)


@inline_kernel
def as_curve(forecast: Forecast) -> Curve:
    knots = forecast.values.size // 2
    return Curve(forecast.values[:knots], forecast.values[knots:], forecast.a, forecast.b)


@kernel
def support(forecast: Forecast) -> tuple[float, float]:
    """The least and the greatest possible value."""
    kind, a, b, values = forecast
    if kind == NBINOM:
        return 0.0, np.inf if a > 0 else 0.0
    if kind == TABLE:
        return a, np.inf if b > 0 else a + values.size - 1
    if kind == CURVE:
        return -np.inf if a > 0 else values[values.size // 2], np.inf if b > 0 else values[-1]
    if kind == GAUSSIAN and b == 0:
        return a - SAME_VALUE * abs(a), a + SAME_VALUE * abs(a)
    if kind == FLOORED:
        return 0.0, np.inf
    if kind in (GAUSSIAN, MISSING):
        return -np.inf, np.inf
    raise ValueError(_WRONG_KIND)


@kernel
def cumulants(forecast: Forecast, tilt: float) -> tuple[float, float, float]:
    """log E exp(tilt·X), and the tilted mean and variance. Not for curves."""
    kind, a, b, values = forecast
    if kind == NBINOM:
        return nbinom_cumulants(a, b, tilt)
    if kind == TABLE:
        return table_cumulants(a, b, values, tilt)
    if kind == GAUSSIAN:
        return gaussian_cumulants(a, b, tilt)
    raise ValueError(_WRONG_KIND)


@kernel
def highest(forecast: Forecast, tilt: float, tail: float) -> float:
    """An integer above which `tilted` has nothing. Not for curves."""
    kind, a, b, values = forecast
    if kind == NBINOM:
        return nbinom_bounds(nbinom_cumulants(a, b, tilt)[1], b, tail)[1]
    if kind == TABLE:
        return table_highest(a, b, values, tilt, tail)
    if kind == GAUSSIAN:
        return gaussian_bounds(gaussian_cumulants(a, b, tilt)[1], b, tail)[1]
    raise ValueError(_WRONG_KIND)


@kernel
def tilted(forecast: Forecast, tilt: float, tail: float, low: float, high: float) -> Tilted:
    """The tilted forecast on the integers from `low` to `high`, less two tails. Not for curves."""
    kind, a, b, values = forecast
    if kind == NBINOM:
        return nbinom_tilted(a, b, tilt, tail, low, high)
    if kind == TABLE:
        return table_tilted(a, b, values, tilt, tail, low, high)
    if kind == GAUSSIAN:
        return gaussian_tilted(a, b, tilt, tail, low, high)
    raise ValueError(_WRONG_KIND)


@kernel
def pmf_of(forecast: Forecast) -> TruncatedPmf:
    return tilted(forecast, 0.0, NEGLIGIBLE, -np.inf, np.inf).pmf


@kernel
def log_density(forecast: Forecast, value: float) -> float:
    kind, a, b, values = forecast
    if kind == NBINOM:
        return nbinom_log_pmf(a, b, value)
    if kind == TABLE:
        return table_log_pmf(a, b, values, value)
    if kind == GAUSSIAN:
        return gaussian_log_density(a, b, value)
    if kind == CURVE:
        return curve_log_density(as_curve(forecast), value)
    raise ValueError(_WRONG_KIND)


@kernel
def fill_draws(forecast: Forecast, key: Key, out: np.ndarray) -> None:
    if forecast.kind == GAUSSIAN:
        fill_normal(key, forecast.a, forecast.b, out)
    elif forecast.kind == FLOORED:
        fill_normal(key, forecast.a, forecast.b, out)
        for index in range(out.size):
            out[index] = max(out[index], 0.0)
    elif forecast.kind == CURVE:
        shape = as_curve(forecast)
        for index in range(out.size):
            out[index] = curve_quantile(shape, uniform(key, index))
    elif forecast.kind == MISSING:
        out.fill(np.nan)
    else:
        pmf = pmf_of(forecast)
        fill_counts(key, pmf.first, pmf.values, out)


@kernel
def moments(forecasts: Forecasts) -> tuple[np.ndarray, np.ndarray]:
    """Every forecast's mean and variance, NaN where it is missing."""
    mean, variance = np.empty_like(forecasts.a), np.empty_like(forecasts.a)
    for row in range(mean.shape[0]):
        for series in range(mean.shape[1]):
            forecast = pick(forecasts, row, series)
            if forecast.kind == MISSING:
                pair = (np.nan, np.nan)
            elif forecast.kind == CURVE:
                pair = curve_moments(as_curve(forecast))
            elif forecast.kind == FLOORED:
                pair = floored_moments(forecast.a, forecast.b)
            else:
                pair = cumulants(forecast, 0.0)[1:]
            mean[row, series], variance[row, series] = pair
    return mean, variance
