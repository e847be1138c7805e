"""Finding things in a block's input that are allowed, but may be mistakes.

The findings of all blocks add up, and `warnings` then says what the user should hear of.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from daskrecon.distributions.families import FAMILIES, POINT_FAMILIES
from daskrecon.engine.activity import has_forecast
from daskrecon.engine.block import Block
from daskrecon.hierarchy import Hierarchy
from daskrecon.linalg.covariance import widest_sigma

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


_ACTUAL_TOLERANCE = 0.02
# Forecasts add up less well. With few siblings, though, one often nears their sum by chance.
_TOLERANCE_PER_SIBLING, _FORECAST_TOLERANCE = 0.025, 0.15
_MOST_ROWS, _ENOUGH_ROWS = 0.8, 10
_SMALL = 10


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
    matrix, n_uppers = hierarchy.matrix, len(hierarchy.uppers)
    order = np.argsort(size[n_uppers:], kind="stable")
    ranks = np.argsort(order)[matrix.indices]
    return n_uppers + order[np.maximum.reduceat(ranks, matrix.indptr[:-1])]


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
# Collecting the findings of a job, a block at a time.


_WILD = 15  # times the widest σ that the other series allow
_OTHER_SCALE, _FEWEST_VALUES = 100, 5
_SAME_ACTUAL = 1e-6  # relative; sums of float32 values differ by less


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
    wild: Finding = Finding()  # forecasts that are far wider than their neighbours allow
    residual_scale: Finding = Finding()  # residuals that cannot be errors of the forecasts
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


def find_input_warnings(block: Block, mean: np.ndarray, variance: np.ndarray) -> InputWarnings:
    """Look for likely mistakes in a block. `mean` and `variance` are row × series."""
    forecast, has_actual = has_forecast(block.given, block.actual.shape), ~np.isnan(block.actual)
    with_values, total = (
        int((forecast | has_actual).any(axis=1).sum()),
        find_hidden_total(block, mean),
    )
    sigma = _known_sigma(block, variance)
    too_wide, rows = np.zeros(sigma.shape, bool), forecast.any(axis=1)
    too_wide[rows] = sigma[rows] > _WILD * widest_sigma(block.hierarchy.matrix, sigma[rows])
    return InputWarnings(
        _crossing(block),
        _incoherent_actuals(block),
        forecast_gaps=_gaps(block, forecast),
        # Where a row spans many periods, those that are still to come are no gaps.
        actual_gaps=_gaps(block, has_actual) if block.observed is None else Finding(),
        wide_uppers=find_wide_uppers(block, mean, variance),
        hidden_total=Finding(with_values, total) if total else Finding(),
        wild=Finding.of(block, np.flatnonzero(too_wide)),
        residual_scale=_residual_scale(block, np.where(too_wide, np.nan, sigma)),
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
        not_gaussian=sum(
            c.index.size for name, c in block.given.items() if FAMILIES[name].name != "gaussian"
        ),
    )


def _known_sigma(block: Block, variance: np.ndarray) -> np.ndarray:
    """NaN for a point, and for a sum whose σ also covers periods that are already observed."""
    given = {
        name: c for name, c in block.given.items() if FAMILIES[name].name not in POINT_FAMILIES
    }
    known = has_forecast(given, variance.shape)
    if block.observed is not None:
        known &= block.observed == 0
    return np.where(known, np.sqrt(variance), np.nan)


def _residual_scale(block: Block, sigma: np.ndarray) -> Finding:
    """Residuals far from every size that errors could have: the σ, and the actuals' changes."""
    if block.history.residuals is None or not block.history.residuals.values.size:
        return Finding()
    residuals, n_series = block.history.residuals, sigma.shape[1]
    changes = np.diff(
        block.actual.reshape(block.shape[0] if block.rows is None else 1, -1, n_series), axis=0
    )
    sizes = np.array([_size(changes, _FEWEST_VALUES), _size(sigma, 1)])[:, residuals.series]
    own = _size(residuals.values, _FEWEST_VALUES)
    smaller, larger = np.fmin(*sizes) / own, own / np.fmax(*sizes)
    # Rare counts have a tiny σ, but now and then a whole error.
    ratio = np.fmax(smaller, np.where(own > 1, larger, 0.0))
    if not (ratio > _OTHER_SCALE).any():
        return Finding()
    worst = int(np.nanargmax(ratio))
    return Finding(
        int((ratio > _OTHER_SCALE).sum()),
        f"the residuals of {block.hierarchy.series[residuals.series[worst]]!r} are about "
        f"{own[worst]:.2g} in size, which is {ratio[worst]:,.0f} times "
        f"{'smaller' if smaller[worst] > 1 else 'larger'} than the spread of its "
        f"{'forecasts' if np.isnan(sizes[0, worst]) else 'actuals'}",
    )


def _size(values: np.ndarray, fewest: int) -> np.ndarray:
    """Each series' median size, zeros aside, so that spikes do not count. NaN with too few."""
    ordered = np.sort(
        np.where(values != 0, np.abs(values), np.nan).reshape(-1, values.shape[-1]), axis=0
    )
    count = (~np.isnan(ordered)).sum(axis=0)
    middle = ordered[count // 2, np.arange(count.size)] if len(ordered) else np.nan
    return np.where(count >= fewest, middle, np.nan)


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
