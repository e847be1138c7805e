"""The forecast of X − k, for a sum of which the part k has been observed."""

import numpy as np

from daskrecon.distributions import nbinom
from daskrecon.distributions.forecasts import (
    CURVE,
    GAUSSIAN,
    NBINOM,
    TABLE,
    Forecast,
    Forecasts,
    replace,
)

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
    near = nbinom.bounds(mu, alpha, _NEAR_TAIL)[1]
    pmf = nbinom.tilted(mu, alpha, 0.0, _FAR_TAIL, -np.inf, near + _MOST_PAST_NEAR_TAIL).pmf
    last = pmf.first + pmf.values.size - 1
    is_cut = last == near + _MOST_PAST_NEAR_TAIL
    decay = mu * (1 + alpha * last) / ((1 + alpha * mu) * (last + 1)) if is_cut else 0.0
    return Forecast(TABLE, pmf.first - observed, decay, pmf.values)
