"""The four kinds of forecast that kernels know, and the arrays that hold them.

This module does not import Numba. The families build on it, so tables can be read without Numba.
"""

from typing import NamedTuple

import numpy as np

NEGLIGIBLE = 1e-17  # tail mass that no float64 score can show

#             a            b            values
MISSING = 0
NBINOM = 1  # mu           alpha
TABLE = 2  # first count   tail decay   pmf
GAUSSIAN = 3  # mu         sigma
CURVE = 4  # lower scale   upper scale  the levels, then the quantiles
FLOORED = 5  # mu          sigma        (max(0, X) for that Gaussian; only with `nonnegative`)


class Curve(NamedTuple):
    levels: np.ndarray
    values: np.ndarray
    lower_scale: float
    upper_scale: float


class Forecast(NamedTuple):
    kind: int
    a: float
    b: float
    values: np.ndarray


class Forecasts(NamedTuple):
    """Each field but `values` is reconciliation × series."""

    kind: np.ndarray
    a: np.ndarray
    b: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    values: np.ndarray


def is_count(kind: np.ndarray) -> np.ndarray:
    return (kind == NBINOM) | (kind == TABLE)


def replace(forecasts: Forecasts, changes: dict[tuple[int, int], Forecast]) -> Forecasts:
    """A copy with other forecasts at some (row, series)."""
    if not changes:
        return forecasts
    kind, a, b, start, stop = (field.copy() for field in forecasts[:-1])
    end = forecasts.values.size
    for cell, forecast in changes.items():
        kind[cell], a[cell], b[cell] = forecast[:-1]
        start[cell] = end
        stop[cell] = end = end + forecast.values.size
    values = np.concatenate([forecasts.values, *(change.values for change in changes.values())])
    return Forecasts(kind, a, b, start, stop, values)
