"""Bottoms that may really be totals, which would count everything below them twice."""

import re

import numpy as np

from daskrecon.errors import listing
from daskrecon.hierarchy import Hierarchy
from daskrecon.inputs.block import Block

REMEDY = (
    "A total among the bottoms is counted twice. With key columns, name it in the hierarchy's "
    "`total` or `aggregated`. With edges or a matrix, make it the parent of the others."
)
_NAMES = re.compile(
    r"(^|[/=])\s*((grand[ _]|sub-?|__)?totals?|all|overall|<aggregated>)\s*($|/)", re.IGNORECASE
)
_ACTUAL_TOLERANCE = 0.02
# Forecasts add up less well. With few siblings, though, one often nears their sum by chance.
_TOLERANCE_PER_SIBLING, _FORECAST_TOLERANCE = 0.025, 0.15
_MOST_ROWS, _ENOUGH_ROWS = 0.8, 10
_SMALL = 10


def about_names(hierarchy: Hierarchy) -> str | None:
    if hierarchy._arbitrary_bottoms:
        return None  # constraints may well make a total one of the free series
    named = [name for name in hierarchy.bottoms if _NAMES.search(name)]
    return f"the bottom series {listing(named)} is named like a total. {REMEDY}" if named else None


def find_hidden_total(block: Block, mean: np.ndarray) -> str | None:
    """Describe a bottom whose actuals, or else its forecasts, are about the sum of its siblings'.

    `mean` holds the forecasts' means by row and series.
    """
    hierarchy = block.hierarchy
    if (hierarchy.matrix.data != 1).any():
        return None
    n_uppers, siblings = len(hierarchy.uppers), np.diff(hierarchy.matrix.indptr) - 1
    centres = _centres(block, mean)
    largest = _largest_bottoms(hierarchy, np.nansum(centres, axis=0) + np.nansum(block.actual, 0))
    tolerance = np.minimum(_TOLERANCE_PER_SIBLING * siblings, _FORECAST_TOLERANCE)
    by_forecasts = _compare(hierarchy, centres, largest, tolerance)
    by_actuals = _compare(hierarchy, block.actual, largest, _ACTUAL_TOLERANCE)

    compared, matching, _ = np.where(by_actuals[0] > 0, by_actuals, by_forecasts)
    contradicted = by_actuals[2] + by_forecasts[2] > 0.5 * (by_actuals[0] + by_forecasts[0])
    tested = (compared > 0) & (siblings >= 2)
    suspect = tested & (matching >= _MOST_ROWS * compared) & ~contradicted
    # Among many sums, a few match by chance. A real marker of totals is in most of its level.
    level = hierarchy.level[:n_uppers]
    common = 2 * np.bincount(level, suspect) >= np.bincount(level, tested)
    suspect &= common[level] | (matching >= _ENOUGH_ROWS)
    if not suspect.any():
        return None
    upper = int(np.argmax(suspect * siblings))
    return (
        f"the {'actuals' if by_actuals[0, upper] else 'forecasts'} of the bottom series "
        f"{hierarchy.series[largest[upper]]!r} are about the sum of the other {siblings[upper]:,} "
        f"under {hierarchy.uppers[upper]!r}"
    )


def _centres(block: Block, mean: np.ndarray) -> np.ndarray:
    """A central value of each forecast: its mean, or its middle quantile. NaN if there is none."""
    centres = np.full(mean.size, np.nan)
    for family, cells in block.given.items():
        centres[cells.index] = mean.flat[cells.index]
        if family == "quantiles":
            first, last = cells.pointer[:-1], cells.pointer[1:] - 1
            middle = cells.values[(first + last) // 2] + cells.values[(first + last + 1) // 2]
            centres[cells.index] = middle / 2
    return centres.reshape(mean.shape)


def _largest_bottoms(hierarchy: Hierarchy, size: np.ndarray) -> np.ndarray:
    """For each upper, the position among all series of its largest bottom."""
    matrix, members = hierarchy.matrix, hierarchy.matrix.indices + len(hierarchy.uppers)
    uppers = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return members[np.lexsort((size[members], uppers))[matrix.indptr[1:] - 1]]


def _compare(
    hierarchy: Hierarchy, values: np.ndarray, largest: np.ndarray, tolerance: np.ndarray | float
) -> np.ndarray:
    """Count three kinds of row for each upper.

    They are the rows that can be compared, those in which the largest bottom is about the sum of
    the others, and those in which the upper's own value shows that all its bottoms belong in it.
    """
    n_uppers = len(hierarchy.uppers)
    bottoms, own, candidate = values[:, n_uppers:], values[:, :n_uppers], values[:, largest]
    sums = hierarchy.aggregate(bottoms)[:, :n_uppers]
    compared = ~np.isnan(sums) & (hierarchy._count_members(bottoms > 0)[:, :n_uppers] >= 3)
    # Small whole numbers often add up by chance, as 1 + 2 = 3 does, so the upper must agree.
    small = (candidate < _SMALL) & (candidate == np.rint(candidate))
    compared &= ~small | (np.abs(own - candidate) <= tolerance * candidate)
    matching = np.abs(sums - 2 * candidate) <= tolerance * candidate
    contradicting = np.abs(own - sums) < np.abs(own - candidate)
    return np.array([(compared & rows).sum(axis=0) for rows in (True, matching, contradicting)])
