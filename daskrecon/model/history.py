"""The counts that a model is fitted to, which series are fitted together, and when."""

import hashlib
import warnings
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.frequencies import to_offset

from daskrecon.clock.zones import zoned
from daskrecon.core.errors import InputError, listing, suggest, warn
from daskrecon.core.limits import MAX_COUNT_MEAN
from daskrecon.engine.activity import on_clock, only_bottoms
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.structure import DatedHierarchy, Structure
from daskrecon.model.options import FEWEST_OBSERVATIONS, ModelOptions


class Lifetimes(NamedTuple):
    active: np.ndarray  # time × series
    sums: np.ndarray  # time × series: the sum of the counts of its active bottoms
    founders: Structure | None  # the series of the first time that has any


@dataclass(frozen=True)
class CountHistory:
    actuals: xr.DataArray  # as given, at the times at which anything was observed
    counts: np.ndarray  # the same, with each missing upper the sum of its bottoms
    times: np.ndarray  # those times, and then the next one if it is known
    lifetimes: Lifetimes
    varies: bool  # whether series may come and go

    def with_forecasts(self, mu: np.ndarray, alpha: np.ndarray) -> xr.Dataset:
        """The base dataset, given parameters at each observation and the step after."""
        times, dims = self.times, ("time", "series")
        unknown = np.datetime64("NaT", "ns") if times.dtype.kind == "M" else np.nan
        actual = np.full(mu.shape, np.nan)
        actual[:-1] = self.actuals.values
        kept = slice(len(times))
        return xr.Dataset(
            {
                "mu": (dims, mu[kept]),
                "alpha": (dims, alpha[kept]),
                "actual": (dims, actual[kept]),
                "origin": ("time", np.append(unknown, times[:-1])),
            },
            {
                "time": ("time", times, self.actuals["time"].attrs),
                "series": self.actuals["series"].values,
                "family": ("series", np.full(mu.shape[1], "nbinom", dtype=object)),
            },
        )


def read_history(
    actuals: xr.DataArray, hierarchy: Hierarchy, options: ModelOptions, absent: str = "missing"
) -> CountHistory:
    extra = [dim for dim in actuals.dims if dim not in ("time", "series")]
    if extra:
        raise InputError(
            f"actuals: a model takes one history for each series, but these also vary by "
            f"{listing(extra)}. Make that a level of the hierarchy, or run a job for each value."
        )
    known = set(hierarchy.series)
    unknown = [name for name in actuals["series"].values.tolist() if name not in known]
    if unknown:
        raise InputError(
            f"actuals: the hierarchy has no series {listing(unknown)}."
            f"{suggest(unknown[0], hierarchy.series)} Add the series to it, or remove the rows."
        )
    # Skip times at which nothing was observed, such as a holiday that an earlier run forecast.
    actuals = actuals.transpose("time", "series").dropna("time", how="all").sortby("time")
    actuals = actuals.reindex(series=np.array(hierarchy.series, dtype=object)).astype(float)
    actuals = actuals.copy(data=_without_rounding_noise(actuals.values))
    given = actuals.values
    _check_counts(actuals)
    hierarchy, times = on_clock(hierarchy, actuals["time"]), actuals["time"].values
    varies = isinstance(hierarchy, DatedHierarchy) or absent == "inactive"
    _check_length(given, hierarchy, options, varies)

    following = _next_time(times, actuals["time"].attrs.get("timezone"), options.frequency)
    if following is not None:
        times = np.append(times, following)
    else:
        cause = (
            "the actuals' times are not regular, so the step after the last one has no date and is "
            "not forecast. To have it, set model.frequency: a pandas offset such as B for business "
            "days, or the step of integer times."
        )
        if options.first_origin == len(times):
            raise InputError(f"model.first_origin leaves no observation to forecast, and {cause}")
        warn(cause)
    lifetimes = find_lifetimes(hierarchy, times, given, from_first_count=absent == "inactive")
    counts = np.where(np.isnan(given), lifetimes.sums[: len(given)], given)
    return CountHistory(actuals, counts, times, lifetimes, varies)


def _without_rounding_noise(values: np.ndarray) -> np.ndarray:
    """Counts that were summed or scaled as floats, such as 1001.9999999999999, made whole."""
    nearest = np.rint(values) + 0.0  # never −0
    return np.where(np.isclose(values, nearest, rtol=1e-13, atol=1e-9), nearest, values)


def _check_counts(actuals: xr.DataArray) -> None:
    given = actuals.values
    bad = np.argwhere((given < 0) | (given > MAX_COUNT_MEAN) | (np.floor(given) < given))
    if len(bad):
        row, column = bad[0]
        raise InputError(
            f"actuals: series {actuals['series'].values[column]!r} is {given[row, column]:.15g} at "
            f"time {actuals.indexes['time'][row]}, but the model is for counts: whole numbers from "
            f"0 to {MAX_COUNT_MEAN:g}. Correct it or leave it empty; `daskrecon events` turns "
            "prices into counts."
        )


def _check_length(
    counts: np.ndarray, hierarchy: Hierarchy, options: ModelOptions, varies: bool
) -> None:
    if (options.first_origin or 0) > len(counts):
        raise InputError(
            f"model.first_origin is {options.first_origin:,}, but the actuals have only "
            f"{len(counts):,} times. It is the number of observations in the first fit: "
            "lower it, or give a longer history."
        )
    if varies and len(counts) >= FEWEST_OBSERVATIONS:
        return  # a series may be too young for a fit
    bottoms = set(hierarchy.bottoms)
    observed = np.isfinite(counts[:, [name in bottoms for name in hierarchy.series]])
    absent = [hierarchy.bottoms[i] for i in np.flatnonzero(~observed.any(axis=0))]
    if absent and len(counts):
        raise InputError(
            f"actuals: there are none of {listing(absent)}, and every bottom series needs a "
            "forecast. Add them, or take them out of the hierarchy. With the counts of "
            "`daskrecon events`, the hierarchy ends at the groups, not at their companies."
        )
    most = np.zeros(len(hierarchy.bottoms), dtype=int)
    for period in fit_periods(len(counts), options):
        most = np.maximum(most, observed[period.fitted].sum(axis=0))
    short = [hierarchy.bottoms[i] for i in np.flatnonzero(most < FEWEST_OBSERVATIONS)]
    if short:
        raise InputError(
            f"actuals: no fit would have the {FEWEST_OBSERVATIONS} observations that it needs of "
            f"{listing(short)}, and every bottom series needs a forecast. Give a longer history "
            "or a later fit (model.first_origin, model.refit_every), or take the series out of "
            "the hierarchy."
        )


def _next_time(
    times: np.ndarray, zone: str | None, frequency: str | int | None
) -> np.generic | None:
    if times.dtype.kind == "M":
        # Offsets such as "a business day" are meant in local time.
        dates = zoned(times, zone)
        frequency = _regular_frequency(dates) if frequency is None else frequency
        return None if frequency is None else _next_date(dates[-1], frequency)
    if frequency is None:
        steps = np.unique(np.diff(times))
        return times[-1] + steps[0] if len(steps) == 1 else None
    if isinstance(frequency, str) or not 1 <= frequency < 2**63 - int(times[-1]):
        raise InputError(
            f"model.frequency is {frequency!r}, but the actuals' times are integers. "
            "Give their step, such as 1."
        )
    return times[-1] + frequency


def _regular_frequency(dates: pd.DatetimeIndex) -> str | None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*infer_freq")  # it is to return an offset: take either
        found = pd.infer_freq(dates)
    return getattr(found, "freqstr", found)


def _next_date(last: pd.Timestamp, frequency: str | int) -> np.datetime64:
    try:
        # The range begins with `last` only if that is on the offset's calendar.
        dates = pd.date_range(last, periods=2, freq=to_offset(str(frequency)))
        return dates[dates > last][0].as_unit("ns").to_datetime64()
    except (ValueError, IndexError, ArithmeticError):
        raise InputError(
            f"model.frequency: {frequency!r} gives no time after {last}. Use a pandas offset, "
            "such as B (business days), D, W-FRI, MS (month starts) or h."
        ) from None


# ---
# Which series are fitted together, on which observations, and what each fit forecasts.


LARGEST_GROUP = 10  # a full matrix has this many entries squared, all to be estimated


class Period(NamedTuple):
    """One round of fits, by position among the observations."""

    fitted: slice
    forecast: slice  # the last one ends with the step after the last observation


def fit_periods(observations: int, options: ModelOptions) -> list[Period]:
    """The rounds of fits. They count from the first observation, so new days do not move them."""
    end = observations + 1
    if options.first_origin is None:
        return [Period(slice(0, observations), slice(0, end))]
    step = options.refit_every or end
    return [
        Period(
            slice(max(0, origin - (options.window or origin)), origin),
            slice(origin, min(origin + step, end)),
        )
        for origin in range(options.first_origin, end, step)
    ]


def fitted_groups(hierarchy: Hierarchy, options: ModelOptions) -> list[np.ndarray]:
    """Positions in `hierarchy.series` of the series that are fitted together.

    The data has no say, and members are in order of name, so that no file's order decides a bit.
    """
    uppers = len(hierarchy.uppers)
    bottoms = sorted(range(uppers, len(hierarchy.series)), key=hierarchy.series.__getitem__)
    if options.scaling == "per_series" and options.persistence == options.response == "diagonal":
        joint = [[bottom] for bottom in bottoms]  # nothing links them
    elif len(bottoms) <= LARGEST_GROUP:
        joint = [bottoms]
    else:
        above = hierarchy.matrix.tocsc()
        siblings = defaultdict(list)
        for bottom in bottoms:
            first, last = above.indptr[bottom - uppers : bottom - uppers + 2]
            siblings[frozenset(above.indices[first:last].tolist())].append(bottom)
        joint = []
        for family in siblings.values():
            joint += [family] if len(family) <= LARGEST_GROUP else [[one] for one in family]
    return [np.array(group) for group in [[upper] for upper in range(uppers)] + joint]


def fit_fingerprint(counts: np.ndarray, options: ModelOptions) -> str:
    """A hash of the counts and options that a fit depends on."""
    form = (options.name, options.scaling, options.persistence, options.response, counts.shape)
    digest = hashlib.blake2b(repr(form).encode(), digest_size=16)
    # NaN and zero each have several bit patterns.
    digest.update(np.where(np.isnan(counts), -1.0, counts + 0.0).tobytes())
    return digest.hexdigest()


# ---
# What the model does where series are launched, closed or moved during its history.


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
        groups, later[series] = [series[group] for group in fitted_groups(fixed, options)], False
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
