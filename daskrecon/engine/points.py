"""Giving point forecasts a distribution: the point plus its series' residuals or past errors.

The errors are centred, so that the mean stays the point. They are scaled so that the variance is
their mean square, in which a bias counts as spread, as it does in MinT.
"""

from collections.abc import Callable

import numpy as np

from daskrecon.distributions.forecasts import CURVE, Forecasts
from daskrecon.limits import FEWEST_POINT_ERRORS
from daskrecon.methods.mint.covariance import CovarianceSource

_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2  # closest in the tails
ENTRIES_EACH = 2 * _LEVELS.size


def spread_points(
    forecasts: Forecasts, points: np.ndarray, source_of: Callable[[int], CovarianceSource]
) -> tuple[Forecasts, Forecasts, np.ndarray]:
    """The forecasts with a spread for the `points`, which are row × series and start with none.

    Also returns the same with those as Gaussians, and the points that have too few errors.
    """
    sigma, curved, bare = forecasts.b.copy(), np.zeros_like(points), points.copy()
    knots, previous = [forecasts.values], None
    for row in np.flatnonzero(points.any(axis=1)).tolist():
        source = source_of(row)
        if source.residuals is None or len(source.residuals) < FEWEST_POINT_ERRORS:
            continue
        if source is not previous:
            previous, (shape, size) = source, _error_quantiles(source.residuals)
        columns = np.flatnonzero(points[row, source.columns] & ~np.isnan(size))
        series = source.columns[columns]
        sigma[row, series], bare[row, series] = size[columns], False
        columns = columns[shape[columns].any(axis=1)]  # errors that are all alike have no shape
        series = source.columns[columns]
        curved[row, series] = True
        values = forecasts.a[row, series, None] + size[columns, None] * shape[columns]
        knots.append(np.hstack([np.broadcast_to(_LEVELS, values.shape), values]).ravel())

    stop = forecasts.values.size + ENTRIES_EACH * curved.cumsum().reshape(curved.shape)
    spread = Forecasts(
        np.where(curved, CURVE, forecasts.kind),
        np.where(curved, 0.0, forecasts.a),
        np.where(curved, 0.0, sigma),
        np.where(curved, stop - ENTRIES_EACH, forecasts.start),
        np.where(curved, stop, forecasts.stop),
        np.concatenate(knots),
    )
    return spread, forecasts._replace(b=sigma), bare


def _error_quantiles(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' quantiles, standardised, and its root mean square (NaN with too few errors)."""
    ordered = np.sort(errors.T, axis=1)  # NaN sorts last
    count = (~np.isnan(ordered)).sum(axis=1)
    np.nan_to_num(ordered, copy=False)
    size = np.sqrt(np.einsum("ij,ij->i", ordered, ordered) / np.maximum(count, 1))
    last = np.maximum(count - 1, 0)[:, None]
    rank = (_LEVELS * last).astype(np.int64)
    low, high = (np.take_along_axis(ordered, at, 1) for at in (rank, np.minimum(rank + 1, last)))
    shape = low + (_LEVELS * last - rank) * (high - low) - ordered[:, :1]

    # The moments of a quantile function that is straight between its knots.
    mass = np.diff(_LEVELS)
    shape -= ((shape[:, :-1] + shape[:, 1:]) / 2 * mass).sum(axis=1, keepdims=True)
    start, stop = shape[:, :-1], shape[:, 1:]
    spread = np.sqrt(((start * start + start * stop + stop * stop) / 3 * mass).sum(axis=1))
    shape /= np.where(spread > 0, spread, 1.0)[:, None]
    return shape, np.where(count >= FEWEST_POINT_ERRORS, size, np.nan)
