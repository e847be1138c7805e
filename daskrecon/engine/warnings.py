"""Things in the input that are allowed, but may be mistakes that the user should hear of."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from daskrecon.core.errors import listing
from daskrecon.distributions.families import FAMILIES
from daskrecon.engine.activity import has_forecast
from daskrecon.engine.block import Block
from daskrecon.hierarchy import Hierarchy

# ---
# Uppers whose variance is far above the sum of their bottoms'. It takes no actuals to find them.
#
# If the bottoms were independent, the two would be about equal. Where the upper's is twice the sum
# and is right, the 90% interval that conditioning gives it holds only about two thirds of actuals.


_FAR_ABOVE = 2
_OFTEN = 1 / 3  # of an upper's forecasts


class WideUppers(NamedTuple):
    """For each upper, how many forecasts were wide and how many were compared."""

    wide: np.ndarray | int = 0
    compared: np.ndarray | int = 0

    def __add__(self, other: "WideUppers") -> "WideUppers":  # type: ignore[override]
        return WideUppers(self.wide + other.wide, self.compared + other.compared)

    def describe(self, series: Sequence[str]) -> str | None:
        """A sentence on the upper that is most often wide, if any often is."""
        wide, compared = np.atleast_1d(self.wide, self.compared)
        share = wide / np.maximum(compared, 1)
        if not (share >= _OFTEN).any():
            return None
        worst = int(share.argmax())
        return (
            f"The variance of {series[worst]!r} is more than {_FAR_ABOVE} times the sum of its "
            f"bottoms' in {wide[worst]:,} of {compared[worst]:,} forecast(s)."
        )


def find_wide_uppers(block: Block, mean: np.ndarray, variance: np.ndarray) -> WideUppers:
    hierarchy, n_uppers = block.hierarchy, len(block.hierarchy.uppers)
    lacking, counts = np.ones(mean.shape), np.zeros(mean.shape, bool)
    for name, cells in block.given.items():
        lacking.flat[cells.index] = 0
        counts.flat[cells.index] = bool(FAMILIES[name].counts)
    sum_mean = hierarchy._sum_magnitudes(mean[:, n_uppers:])
    sum_variance = hierarchy._sum_variances(variance[:, n_uppers:])
    complete = lacking + hierarchy._sum_magnitudes(lacking[:, n_uppers:]) == 0
    compared = complete & (sum_variance > 0)
    # A count with a larger mean has a larger variance for that reason alone.
    larger = counts & (mean > sum_mean) & (sum_mean > 0)
    allowance = np.divide(mean, sum_mean, out=np.ones(mean.shape), where=larger)
    wide = compared & (variance > _FAR_ABOVE * allowance * sum_variance)
    return WideUppers(wide[:, :n_uppers].sum(axis=0), compared[:, :n_uppers].sum(axis=0))


# ---
# Bottoms that may really be totals, which would count everything below them twice.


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


# ---
# Collecting the warnings of a job, a block at a time.


_SAME_ACTUAL = 1e-6  # relative; sums of float32 values differ by less
_FEW_GAPS = 0.05  # of the actuals: too few to bias much
_MANY_BELOW_ZERO, _ENOUGH_FORECASTS = 0.25, 20


@dataclass(frozen=True)
class Finding:
    """How often something was seen, and the first place."""

    times: int = 0
    first: str = ""

    @classmethod
    def of(cls, block: Block, cells: np.ndarray) -> "Finding":
        return cls(cells.size, block.place_of_cell(cells[0])) if cells.size else cls()

    def __add__(self, other: "Finding") -> "Finding":
        places = [finding.first for finding in (self, other) if finding.times]
        return Finding(self.times + other.times, min(places, default=""))


@dataclass(frozen=True)
class InputWarnings:
    crossing: Finding = Finding()
    incoherent_actuals: Finding = Finding()
    inactive: Finding = Finding()  # forecasts for a series that is inactive at their time
    # Bottoms that lack what others have at the same time:
    forecast_gaps: Finding = Finding()
    actual_gaps: Finding = Finding()
    wide_uppers: WideUppers = field(default_factory=WideUppers)  # worded by methods.advice
    hidden_total: Finding = Finding()  # counts the rows of each block that seems to have one
    # Numbers of reconciliations:
    with_values: int = 0  # with any forecast or actual
    complete: int = 0  # with a forecast for every bottom
    # Numbers of actuals:
    actuals: int = 0
    zeros: int = 0
    small: int = 0  # near enough to 0 that a 0 is to be expected as well
    not_counts: int = 0  # negative, or not whole
    beside_forecasts: int = 0
    negatives: int = 0  # actuals, means, quantiles and draws, as given
    # Numbers of forecasts:
    forecasts: int = 0
    not_gaussian: int = 0
    below_zero: int = 0  # by the lowest quantile, or a Gaussian's 90% interval

    def merge(self, other: "InputWarnings") -> "InputWarnings":
        return InputWarnings(
            **{name: own + getattr(other, name) for name, own in vars(self).items()}
        )

    @property
    def unexpected_negatives(self) -> str:
        """What should not come out below 0: "quantiles" and means, "means" alone, or nothing.

        Gaussians have negative quantiles of their own, so those alone are no sign of a floor.
        """
        if self.negatives:
            return ""
        return "quantiles" if self.actuals or self.not_gaussian else "means"

    def warnings(self) -> Iterator[str]:
        if self.crossing.times:
            yield (
                f"{self.crossing.times:,} forecast(s) have quantiles that cross, as at "
                f"{self.crossing.first}. They are sorted."
            )
        if self.inactive.times:
            yield (
                f"{self.inactive.times:,} forecast(s) are for a series that is inactive at their "
                f"time, as at {self.inactive.first}. They are left out."
            )
        if 2 * self.hidden_total.times > self.with_values:
            yield f"{self.hidden_total.first}, so it may be their total. {REMEDY}"
        if self.incoherent_actuals.times:
            yield (
                f"{self.incoherent_actuals.times:,} upper actual(s) differ from the sum of their "
                f"bottoms, as at {self.incoherent_actuals.first}. They are scored as given. If "
                "they should add up, check the hierarchy, and which column holds its parents."
            )
        are_counts = self.small > 0 and not self.not_counts
        is_enough = min(self.actuals, self.below_zero) >= _ENOUGH_FORECASTS
        if are_counts and is_enough and self.below_zero > _MANY_BELOW_ZERO * self.forecasts:
            yield (
                f"the actuals are counts, but {self.below_zero / self.forecasts:.0%} of the "
                "forecasts have an interval that reaches below 0. `family: nbinom` reads "
                "intervals, or `mu` and `sigma`, as counts with the same mean and variance. A "
                "store keeps its families, so give another output with it."
            )
        if are_counts and self.actual_gaps.times > _FEW_GAPS * self.actuals and not self.zeros:
            yield (
                f"{self.actual_gaps.times:,} actual(s) are absent, as at {self.actual_gaps.first}, "
                "and no actual is 0. An absent one counts as unknown, so if they are zeros, fits "
                "and scores are biased: set `absent_actuals: zero`, or give them rows."
            )
        if self.actuals and not self.beside_forecasts:
            yield (
                "no actual is for a time that has a forecast, so nothing is scored. If some "
                "should be, check the dates, and any time of day or time zone."
            )


def find_input_warnings(block: Block, mean: np.ndarray, variance: np.ndarray) -> InputWarnings:
    """Look for likely mistakes in a block. `mean` and `variance` are row × series."""
    forecast, has_actual = has_forecast(block.given, block.actual.shape), ~np.isnan(block.actual)
    with_values, total = (
        int((forecast | has_actual).any(axis=1).sum()),
        find_hidden_total(block, mean),
    )
    return InputWarnings(
        _crossing(block),
        _incoherent_actuals(block),
        forecast_gaps=_gaps(block, forecast),
        actual_gaps=_gaps(block, has_actual),
        wide_uppers=find_wide_uppers(block, mean, variance),
        hidden_total=Finding(with_values, total) if total else Finding(),
        with_values=with_values,
        complete=int(forecast[:, len(block.hierarchy.uppers) :].all(axis=1).sum()),
        actuals=int(has_actual.sum()),
        zeros=int((block.actual == 0).sum()),
        small=int((block.actual < _SMALL).sum()),
        not_counts=int(((block.actual < 0) | (block.actual % 1 > 0)).sum()),
        beside_forecasts=int(has_actual[forecast.any(axis=1)].sum()),
        negatives=_count_negatives(block),
        forecasts=int(forecast.sum()),
        below_zero=_count_below_zero(block),
        not_gaussian=sum(c.index.size for name, c in block.given.items() if name != "gaussian"),
    )


def _count_negatives(block: Block) -> int:
    given = (cells.scalars.get("mu", cells.values) for cells in block.given.values())
    return sum(int((values < 0).sum()) for values in (block.actual, *given))


def _count_below_zero(block: Block) -> int:
    lowest = [np.empty(0)]
    if cells := block.given.get("gaussian"):
        lowest.append(cells.scalars["mu"] - 1.645 * cells.scalars["sigma"])
    if cells := block.given.get("quantiles"):
        lowest.append(cells.reduce(np.minimum, cells.values))
    return int((np.concatenate(lowest) < 0).sum())


def _crossing(block: Block) -> Finding:
    cells = block.given.get("quantiles")
    if cells is None:
        return Finding()
    falls = np.diff(cells.values, prepend=0.0) < 0
    falls[cells.pointer[:-1]] = False
    return Finding.of(block, cells.index[cells.reduce(np.logical_or, falls)])


def _incoherent_actuals(block: Block) -> Finding:
    bottoms = block.actual[:, len(block.hierarchy.uppers) :]
    sums, size = block.hierarchy.aggregate(bottoms), block.hierarchy._sum_magnitudes(bottoms)
    if block.observed is not None:
        sums, size = sums + block.observed, size + np.abs(block.observed)
    return Finding.of(block, np.flatnonzero(np.abs(block.actual - sums) > _SAME_ACTUAL * size))


def _gaps(block: Block, present: np.ndarray) -> Finding:
    is_bottom = np.arange(present.shape[1]) >= len(block.hierarchy.uppers)
    others_have = (present & is_bottom).any(axis=1, keepdims=True)
    return Finding.of(block, np.flatnonzero(is_bottom & ~present & others_have))
