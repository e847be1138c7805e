"""The counts that a model is fitted to: checked, with uppers summed and the next time added."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.frequencies import to_offset

from daskrecon.errors import InputError, listing, suggest, warn
from daskrecon.hierarchy import Hierarchy
from daskrecon.hierarchy.dated import DatedHierarchy
from daskrecon.inputs.activity import on_clock
from daskrecon.job.model.launches import Lifetimes, find_lifetimes
from daskrecon.limits import MAX_COUNT_MEAN
from daskrecon.models import backtest
from daskrecon.models.options import FEWEST_OBSERVATIONS, ModelOptions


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
    for period in backtest.periods(len(counts), options):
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
        dates = pd.DatetimeIndex(times)
        dates = dates.tz_localize("UTC").tz_convert(zone) if zone else dates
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
