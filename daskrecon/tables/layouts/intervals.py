"""Reading a Gaussian's standard deviation from prediction intervals around a point forecast."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from daskrecon.errors import InputError, counted, warn
from daskrecon.tables.layouts.parsed_rows import ParsedRows
from daskrecon.tables.parsing.rows import Rows

_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of three values, each rounded and then printed
_NORMAL_SHAPE = 0.01  # how far apart the sigmas that two intervals imply may be


class Interval(NamedTuple):
    lower: int  # the columns of its ends
    upper: int
    z: float  # how many sigmas a Gaussian's upper end lies above its mean


class GaussianFit(NamedTuple):
    """Each field has an entry for each row."""

    sigma: np.ndarray  # from the row's widest interval; NaN if it has none
    clipped: np.ndarray  # a lower end is 0, where a symmetric one would be negative
    lopsided: np.ndarray  # an interval is not symmetric for any other reason
    misshapen: np.ndarray  # its intervals imply different sigmas


def central_intervals(levels: dict[int, float]) -> list[Interval]:
    """The intervals that the columns pair up into, the widest first. Empty if one has no pair."""
    ends = sorted((level, column) for column, level in levels.items() if level != 0.5)
    pairs = list(zip(ends, reversed(ends), strict=True))[: len(ends) // 2]
    if len(ends) % 2 or any(
        low <= 0 or abs(low + high - 1) > 1e-12 for (low, _), (high, _) in pairs
    ):
        return []
    return [Interval(lower, upper, float(ndtri(level))) for (_, lower), (level, upper) in pairs]


@np.errstate(invalid="ignore", over="ignore")
def fit_gaussian(rows: Rows, mu: np.ndarray, intervals: list[Interval]) -> GaussianFit:
    sigma = np.full(mu.size, np.nan)
    clipped, lopsided, misshapen = np.zeros((3, mu.size), bool)
    for lower, upper, z in intervals:
        low, high = rows.numbers(lower), rows.numbers(upper)
        slack = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        uneven = np.abs(low + high - 2 * mu) > slack
        cut = uneven & (low == 0) & (mu >= 0) & (high > 2 * mu)
        clipped |= cut
        lopsided |= uneven & ~cut
        own = (high - low) / (2 * z)
        misshapen |= ~clipped & (np.abs(own - sigma) > _NORMAL_SHAPE * sigma + slack / z)
        sigma = np.where(np.isnan(sigma), own, sigma)
    return GaussianFit(sigma, clipped, lopsided, misshapen)


def check_ends(rows: Rows, mu: np.ndarray, intervals: list[Interval]) -> None:
    for lower, upper, _ in intervals:
        low, high = rows.numbers(lower), rows.numbers(upper)
        if (bad := ((high < low) | (np.isnan(low) != np.isnan(high))) & ~np.isnan(mu)).any():
            row = int(bad.argmax())
            raise InputError(
                f"{rows.place(row, upper)}: the interval runs from {low[row]:g} to "
                f"{high[row]:g}. Give both ends, in order, or leave both empty."
            )


def warn_of_fit(parsed: ParsedRows, fit: GaussianFit) -> None:
    """Say where the Gaussian does not match the intervals."""
    if fit.lopsided.any():
        warn(
            f"{_first(parsed, fit.lopsided)} intervals that are not symmetric. The store "
            "has this model as Gaussian, so each sigma is taken from the interval's width. Set "
            "`family: gaussian` if that is right."
        )
    elif fit.clipped.any():
        warn(
            f"{_first(parsed, fit.clipped)} intervals that are cut off at 0. They are read "
            "as Gaussians with the point forecast as the mean and an interval of the same width. "
            "Set `family: gaussian` if that is right. A new store can take `family: quantiles`, "
            "which makes the point forecast the median."
        )
    elif fit.misshapen.any():
        warn(
            f"{_first(parsed, fit.misshapen)} intervals that are symmetric, but do not have a "
            "Gaussian's widths. Each sigma is taken from the widest one. Set `family: quantiles` "
            "to use them all."
        )


def without_bare_points(
    parsed: ParsedRows, points: np.ndarray, lacks_spread: np.ndarray
) -> np.ndarray:
    """The point forecasts, with NaN for each that has no spread, so that it counts as missing."""
    if not (bare := lacks_spread & ~np.isnan(points)).any():
        return points
    warn(f"{_first(parsed, bare)} a point but no spread. Such a forecast counts as missing.")
    return np.where(bare, np.nan, points)


def _first(parsed: ParsedRows, flagged: np.ndarray) -> str:
    row, n = int(flagged.argmax()), int(flagged.sum())
    others = f" and {counted(n - 1, 'other')} have" if n > 1 else " has"
    return f"{parsed.rows.place(row)}: the forecast for {parsed.describe(row)}{others}"
