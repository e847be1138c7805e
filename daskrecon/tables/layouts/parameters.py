"""A forecast's parameters, where a table spreads them over rows or gives them in another form."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from daskrecon.core.errors import InputError, counted, warn
from daskrecon.core.limits import MAX_PMF_COUNT
from daskrecon.distributions.families import FAMILIES
from daskrecon.tables.cells import Labels
from daskrecon.tables.layouts.keyed import whole_labels
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Rows
from daskrecon.tables.table import Table

# ---
# Forecasts that take several rows or columns: pmfs, draws and quantiles.


# The family that a column of counts, draws or levels implies.
ENTRY_FAMILIES = {f.entry_columns[0]: name for name, f in FAMILIES.items() if f.entry_columns}

_LEVEL_NAME = re.compile(r"(quantile|percentile|ql|q|p)?[\s_=-]*(\d{1,3}|\d{0,2}[.,]\d+)\s*(%)?")


def entry_rows(parsed: ParsedRows, family: str, column: int, values: np.ndarray) -> ParsedRows:
    """`column` holds each row's count, draw or level."""
    rows = parsed.rows
    if family == "pmf":
        counts = whole_labels(rows, column, "count", 0, MAX_PMF_COUNT)
        return parsed.stating({"pmf_probability": values}, family, count=counts)
    if family == "samples":
        return parsed.stating({"sample_value": values}, family, sample=rows.names(column, "sample"))
    levels = rows.numeric_labels(column, "quantile level")
    if (bad := (levels.values < 0) | (levels.values > 1)).any():
        row = levels.first_row(bad)
        raise InputError(
            f"{rows.place(row, column)}: the level is {levels.values[levels.codes[row]]:g}. "
            "Give one between 0 and 1, such as 0.05, or a percentage with its sign, such as 5%."
        )
    return parsed.stating({"quantile_value": values}, family, quantile_level=levels)


def quantile_columns(parsed: ParsedRows, levels: dict[int, float]) -> ParsedRows:
    table = parsed.rows.table
    by_level: dict[float, int] = {}
    for column, level in levels.items():
        if by_level.setdefault(level, column) != column:
            raise InputError(
                f"{table.name}: the columns {table.column_name(by_level[level])} and "
                f"{table.column_name(column)} are both the quantile at {level:g}. Remove one."
            )
    values = np.stack([parsed.rows.numbers(column) for column in levels])
    across = Labels.across(list(levels.values()))
    return parsed.stating({"quantile_value": values}, "quantiles", quantile_level=across)


def levels_in_header(table: Table, columns: Sequence[int]) -> dict[int, float]:
    """The levels of columns such as `0.05`, `q0.05`, `q05`, `p5`, `q2.5`, `q975` and `5%`."""
    names = {c: m for c in columns if (m := _LEVEL_NAME.fullmatch(table.header[c].lower()))}
    numbers = {c: Decimal(name[2].replace(",", ".")) for c, name in names.items()}
    if "median" in (header := [name.lower() for name in table.header]) and names:
        median = {header.index("median"): 0.5}
    else:
        median = {}
    if not any(name[1] or name[3] or 0 < numbers[c] < 1 for c, name in names.items()):
        return {}
    in_percent = max(numbers.values()) > 1
    if in_percent and max(numbers.values()) < 50 and not all(n[3] for n in names.values()):
        return {}  # q1, q2 and q3 may as well be quartiles, or quarters
    levels = {}
    for column, name in names.items():
        per_mille = name[2].isdigit() and len(name[2]) == 3 and name[2] != "100"
        scale = 1000 if per_mille else 100 if in_percent or name[3] else 1
        levels[column] = float(numbers[column] / scale)
    return levels if 0.5 in levels.values() else levels | median


# ---
# Reading a Gaussian's standard deviation from prediction intervals around a point forecast.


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


# ---
# Negative binomials that are given by a probability, on which libraries disagree.


def mean_from(rows: Rows, size: np.ndarray, column: int, is_logit: bool) -> np.ndarray:
    convention, table = rows.options.nbinom_convention, rows.table
    if convention is None:
        raise InputError(
            f"{table.name}: libraries disagree on what {table.column_name(column)} means in a "
            "negative binomial. Set `nbinom_convention` to `scipy` or `r` if the mean is "
            "size·(1 − p)/p, to `torch` if it is size·p/(1 − p), or to `neuralforecast`, whose "
            "logits column holds Torch's p."
        )
    given = rows.numbers(column)
    counts_failures = convention in ("scipy", "r")
    with np.errstate(all="ignore"):
        if is_logit and convention != "neuralforecast":
            odds, bad = np.exp(-given if counts_failures else given), np.zeros(given.size, bool)
        else:
            odds = (1 - given) / given if counts_failures else given / (1 - given)
            bad = (given < 0) | (given > 1)
        mean = size * odds
    if (bad := bad | ~np.isfinite(mean) & ~np.isnan(given)).any():
        row = int(bad.argmax())
        raise InputError(
            f"{rows.place(row, column)}: {given[row]:g} with a size of {size[row]:g} is no "
            f"negative binomial in the convention of {convention}. Check both, and "
            "`nbinom_convention`."
        )
    return mean
