"""What the model does where series are launched, closed or moved during its history."""

from typing import NamedTuple

import numpy as np

from daskrecon.errors import listing, warn
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.structure import Structure
from daskrecon.inputs.activity import only_bottoms
from daskrecon.models import backtest
from daskrecon.models.options import FEWEST_OBSERVATIONS, ModelOptions


class Lifetimes(NamedTuple):
    active: np.ndarray  # time × series
    sums: np.ndarray  # time × series: the sum of the counts of its active bottoms
    founders: Structure | None  # the series of the first time that has any


def find_lifetimes(
    hierarchy: Hierarchy, times: np.ndarray, counts: np.ndarray, from_first_count: bool
) -> Lifetimes:
    """Find when each series is active.

    `times` may be one longer than `counts`, for the step that is not observed yet.

    With `from_first_count`, a bottom is also inactive until it is first observed.
    """
    counts = np.pad(counts, ((0, len(times) - len(counts)), (0, 0)), constant_values=np.nan)
    begun = np.logical_or.accumulate(~np.isnan(counts)) | (not from_first_count)
    active, sums, founders = np.zeros(counts.shape, bool), np.full(counts.shape, np.nan), None
    for rows, structure in hierarchy._structures(times):
        fixed, series = structure
        everywhere, bottoms = np.ix_(rows, series), np.ix_(rows, series[len(fixed.uppers) :])
        active[everywhere] = fixed._count_members(begun[bottoms]) > 0
        sums[everywhere] = fixed.aggregate(np.where(begun[bottoms], counts[bottoms], 0.0))
        founders = founders or only_bottoms(structure, begun[bottoms][0])
    return Lifetimes(active, np.where(active, sums, np.nan), founders)


def fitted_together(lifetimes: Lifetimes, options: ModelOptions) -> list[np.ndarray]:
    """The groups of series to fit.

    A series that is launched later is fitted alone, so that it changes no earlier forecast.
    """
    later, groups = np.ones(lifetimes.active.shape[1], bool), []
    if lifetimes.founders:
        fixed, series = lifetimes.founders
        groups, later[series] = [series[group] for group in backtest.groups(fixed, options)], False
    return [*groups, *np.flatnonzero(later)[:, None]]


def forecast_young_series(
    mu: np.ndarray,
    alpha: np.ndarray,
    counts: np.ndarray,
    wanted: np.ndarray,
    names: tuple[str, ...],
) -> None:
    """Fill in the wanted forecasts that no fit gives, from the counts so far.

    After n Poisson counts with the sum s, and with Jeffreys' prior for their rate, the next is
    negative binomial with the mean (s + ½) / n and the size s + ½.
    """
    seen = np.pad(np.cumsum(~np.isnan(counts), axis=0), ((1, 0), (0, 0)))
    size = np.pad(np.nancumsum(counts, axis=0), ((1, 0), (0, 0))) + 0.5
    young = wanted & np.isnan(mu) & (seen > 0)
    mu[young], alpha[young] = size[young] / seen[young], 1 / size[young]
    if young.any():
        warn(
            f"{young.sum():,} forecast(s) of {listing(np.array(names)[young.any(axis=0)])} come "
            f"from the mean so far, as no fit had {FEWEST_OBSERVATIONS} observations of them yet."
        )
